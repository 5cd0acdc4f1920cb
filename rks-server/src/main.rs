//! `rks`, a Record Keeping Server for cable telephony.
//!
//! `commands` defines the command line, with one file for each subcommand. `rks serve` calls
//! `daemon`, which starts the parts of the server: the crates in `crates/`. Most other commands are
//! clients of a running server's HTTP API. They find its address and its admin token in the
//! `data_dir`, where the daemon writes them.
//!
//! To follow an event from the socket to its CDR, read `daemon::parts`, then the module `radius` of
//! the crate `ingest`, and then the module `correlation` of the crate `pipeline`.

mod commands;
mod daemon;
mod data_dir;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

/// Correlation allocates many small values, for which mimalloc is faster than the system allocator.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Err(error) = commands::Cli::parse().run() else { return ExitCode::SUCCESS };
    // A reader that closes the pipe early, as in `rks cdrs | head`, is not a failure.
    if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("rks: {}", config::describe(&error));
    ExitCode::FAILURE
}

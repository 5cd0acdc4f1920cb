//! `rks`, a Record Keeping Server for cable telephony. This crate has the commands and the start-up.
//! The parts that it wires together are the crates in `crates/`.

mod commands;
mod daemon;
mod data_dir;

use std::io::ErrorKind;
use std::process::ExitCode;

use clap::Parser;

/// Correlation makes and drops many small values, and this allocator is much the faster at that.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Err(error) = commands::Cli::parse().run() else { return ExitCode::SUCCESS };
    // As in `rks cdrs | head`.
    if error.downcast_ref::<std::io::Error>().is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) {
        return ExitCode::SUCCESS;
    }
    eprintln!("rks: {}", config::describe(&error));
    ExitCode::FAILURE
}

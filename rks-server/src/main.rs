//! `rks`, a Record Keeping Server for cable telephony. Every socket, clock and SQL statement of
//! the product is in this crate, a folder for each concern.

mod archive;
mod attachments;
mod backfill;
mod clocks;
mod commands;
mod config;
mod correlation;
mod daemon;
mod durable;
mod embedded;
mod event_view;
mod export;
mod failures;
mod files;
mod filter;
mod ftp;
mod http;
mod journal;
mod manager;
mod metrics;
mod name;
mod number_query;
mod radius;
mod record_csv;
mod stats;
mod store;
mod webhook;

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
    eprintln!("rks: {}", describe(&error));
    ExitCode::FAILURE
}

/// An error and its causes on one line. Some libraries repeat the cause in their own message.
fn describe(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = error.chain().map(ToString::to_string).collect();
    parts.dedup_by(|cause, outer| outer.contains(cause.as_str()));
    parts.join(": ")
}

/// The wall clock.
fn now() -> correlator::Time {
    jiff::Timestamp::now().into()
}

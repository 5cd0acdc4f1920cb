//! The command line.

mod archive;
mod attachments;
mod cdrs;
mod check;
mod client;
mod console;
mod decode;
mod export;
mod filter_args;
mod import;
mod local;
mod manuals;
mod output;
mod password;
mod replay;
mod serve;
mod simulate;
mod status;
mod token;

use std::path::PathBuf;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

/// A Record Keeping Server for cable telephony: event messages in, call detail records out.
#[derive(Parser)]
#[command(name = "rks", version)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Serve),
    /// Check a configuration and its rules, or its database
    Check(check::Check),
    /// Show how a running server is doing
    Status(status::Status),
    /// List call detail records, or show one
    Cdrs(Box<cdrs::Cdrs>),
    /// Print a link that signs in to the web console, once
    Console(console::Console),
    /// Create, list or revoke the API's tokens
    #[command(subcommand)]
    Token(token::Token),
    /// Load, list or release the subscribers' attachments, which Ru tells of
    #[command(subcommand)]
    Attachments(attachments::Attachments),
    /// Print event messages in readable form
    Decode(decode::Decode),
    /// Import event-message files, packet captures or FreeRADIUS detail files
    Import(import::Import),
    /// Write what is new in the feed as batch files for billing
    Export(export::Export),
    /// Write the stored events as standard files, or verify such an archive
    Archive(archive::Archive),
    /// Hash an FTP user's password, read from standard input
    Password,
    /// Correlate stored calls again, under today's rules
    Replay(replay::Replay),
    /// Send made-up calls as a CMS, a CMTS and an MGC would
    Simulate(Box<simulate::Simulate>),
    /// Print a shell's completion script
    Completions { shell: clap_complete::Shell },
    /// Write the man pages into a folder
    Man { folder: PathBuf },
}

impl Cli {
    pub fn run(self) -> Result<()> {
        match self.command {
            Command::Serve(serve) => serve.run(),
            Command::Check(check) => check.run(),
            Command::Status(status) => status.run(),
            Command::Cdrs(cdrs) => cdrs.run(),
            Command::Console(console) => console.run(),
            Command::Token(token) => token.run(),
            Command::Attachments(attachments) => attachments.run(),
            Command::Export(export) => export.run(),
            Command::Decode(decode) => decode.run(),
            Command::Import(import) => import.run(),
            Command::Archive(archive) => archive.run(),
            Command::Password => password::run(),
            Command::Replay(replay) => replay.run(),
            Command::Simulate(simulate) => simulate.run(),
            Command::Completions { shell } => manuals::print_completions(Self::command(), shell),
            Command::Man { folder } => manuals::write_man_pages(Self::command(), &folder),
        }
    }
}

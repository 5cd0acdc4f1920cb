//! The command line, with one file for each subcommand.
//!
//! The doc comments on the subcommands and their flags are the text of `--help` and the man pages.
//! The subcommands share `local` and `client`, which find and call a server, and `output`.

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

/// A Record Keeping Server for cable telephony, which stores PacketCable event messages and turns
/// them into call detail records (CDRs).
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
    /// Check the configuration and rules files, or the database's settings
    Check(check::Check),
    /// Show the status of a running server
    Status(status::Status),
    /// List CDRs, or show one CDR with its events
    Cdrs(Box<cdrs::Cdrs>),
    /// Print a single-use link that signs in to the web console
    Console(console::Console),
    /// Create, list or revoke API tokens
    #[command(subcommand)]
    Token(token::Token),
    /// Load, list or release subscriber profiles (attachments) for the application manager
    #[command(subcommand)]
    Attachments(attachments::Attachments),
    /// Print event messages from files or hex in readable form
    Decode(decode::Decode),
    /// Import event-message files, packet captures or FreeRADIUS detail files
    Import(import::Import),
    /// Write new CDRs to batch files for billing
    Export(export::Export),
    /// Archive the stored events as event-message files, or verify an archive
    Archive(archive::Archive),
    /// Read a password from standard input, and print its hash for an [[ftp.user]]
    Password,
    /// Correlate stored calls again with the current rules and configuration
    Replay(replay::Replay),
    /// Send the event messages of simulated calls, or simulate a P-CSCF or a CMTS
    Simulate(Box<simulate::Simulate>),
    /// Print a shell completion script
    Completions {
        /// The shell to print the script for
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// The folder to write to, which is created if necessary
        folder: PathBuf,
    },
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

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
mod manuals;
mod output;
mod password;
mod replay;
mod simulate;
mod status;
mod token;

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use config::{Config, LogFormat};

use crate::daemon::{self, DataDir};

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
    Serve(Serve),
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
            Command::Completions { shell } => manuals::print_completions(shell),
            Command::Man { folder } => manuals::write_man_pages(&folder),
        }
    }
}

/// Which local server is meant.
#[derive(Args)]
#[command(next_help_heading = "Server")]
struct Local {
    /// The configuration file
    #[arg(long, short, env = "RKS_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// The data directory [default: /var/lib/rks for root, else $XDG_DATA_HOME/rks]
    #[arg(long, env = "RKS_DATA_DIR", value_name = "DIR")]
    data_dir: Option<PathBuf>,
}

impl Local {
    fn data_dir(&self) -> Result<DataDir> {
        match (&self.data_dir, &self.config) {
            (None, Some(config)) => DataDir::new(Config::data_dir_in(config)?),
            (chosen, _) => DataDir::new(chosen.clone()),
        }
    }
}

#[derive(Args)]
struct Serve {
    /// Where to listen for RADIUS, in place of [radius] listen; may be repeated
    #[arg(long, value_name = "ADDRESS")]
    radius_listen: Vec<SocketAddr>,
    /// Where to listen for HTTP, in place of [http] listen
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<SocketAddr>,
    /// How to write the log, in place of [log] format
    #[arg(long, env = "RKS_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    local: Local,
}

impl Serve {
    fn run(self) -> Result<()> {
        let mut config = Config::load(self.local.config.as_deref())?;
        if !self.radius_listen.is_empty() {
            config.radius_listen = self.radius_listen;
        }
        config.http.listen = self.http_listen.unwrap_or(config.http.listen);
        config.log.format = self.log_format.unwrap_or(config.log.format);
        let data_dir = DataDir::new(self.local.data_dir.or(config.data_dir.clone()))?;
        daemon::serve(config, self.local.config, data_dir)
    }
}

//! Sets up the log.

use std::io::IsTerminal;

use config::{Log, LogFormat, LogLevel};
use store::warning_layer;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::prelude::*;

/// Logs to standard error. `RUST_LOG` overrides the level.
pub(super) fn init(log: Log) {
    let level = match log.level {
        LogLevel::Error => "error",
        LogLevel::Warn => "warn",
        LogLevel::Info => "warn,rks=info",
        LogLevel::Debug => "warn,rks=debug",
    };
    let filter = EnvFilter::try_from_default_env().unwrap_or_else(|_| EnvFilter::new(level));
    // No setting may turn these targets on. The FTP library's spans contain passwords, the pool
    // logs every failed connection attempt, and the numbering library logs telephone numbers.
    let filter = ["libunftp=off", "unftp_core=off", "sqlx_core::pool=off", "rlibphonenumber=off"]
        .into_iter()
        .flat_map(str::parse)
        .fold(filter, EnvFilter::add_directive);
    // A closed standard error must not stop the server.
    let logger =
        tracing_subscriber::fmt::layer().with_writer(std::io::stderr).log_internal_errors(false);
    let logger = match log.format {
        LogFormat::Text => {
            logger.with_target(false).with_ansi(std::io::stderr().is_terminal()).boxed()
        }
        LogFormat::Json => logger.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(logger.with_filter(filter)).with(warning_layer()).init();
}

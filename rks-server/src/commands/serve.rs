//! `rks serve`: applies the flags to the configuration, and starts the server.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;
use config::{Config, LogFormat};

use super::local::Local;
use crate::daemon;
use crate::data_dir::DataDir;

#[derive(Args)]
pub(super) struct Serve {
    /// The address and port to listen on for RADIUS. May be repeated. Overrides radius.listen
    #[arg(long, value_name = "ADDRESS")]
    radius_listen: Vec<SocketAddr>,
    /// The address and port to listen on for HTTP. Overrides http.listen
    #[arg(long, value_name = "ADDRESS")]
    http_listen: Option<SocketAddr>,
    /// The format of the log. Overrides log.format
    #[arg(long, env = "RKS_LOG_FORMAT", value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    #[command(flatten)]
    local: Local,
}

impl Serve {
    pub fn run(self) -> Result<()> {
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

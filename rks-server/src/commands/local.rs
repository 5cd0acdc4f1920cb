//! The `--config` and `--data-dir` flags, with which a command finds the server on this host.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use config::Config;

use crate::data_dir::DataDir;

#[derive(Args)]
#[command(next_help_heading = "Server")]
pub(super) struct Local {
    /// The configuration file
    #[arg(long, short, env = "RKS_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// The data directory [default: /var/lib/rks for root, otherwise $XDG_DATA_HOME/rks]
    #[arg(long, env = "RKS_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,
}

impl Local {
    pub fn data_dir(&self) -> Result<DataDir> {
        match (&self.data_dir, &self.config) {
            (None, Some(config)) => DataDir::new(Config::data_dir_in(config)?),
            (chosen, _) => DataDir::new(chosen.clone()),
        }
    }
}

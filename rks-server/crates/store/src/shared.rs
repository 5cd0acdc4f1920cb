use std::path::PathBuf;
use std::sync::Arc;

use config::metrics::Metrics;
use config::{Live, Settings, Signals};
use tokio_util::sync::CancellationToken;

use crate::connection::primary::Store;

/// What the parts of one instance have in common.
#[derive(Clone)]
pub struct Shared {
    pub store: Store,
    pub live: Live,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
    pub stop: CancellationToken,
    pub data_dir: PathBuf,
}

impl Shared {
    /// The settings in force now.
    pub fn settings(&self) -> Arc<Settings> {
        self.live.borrow().clone()
    }
}

//! What the handlers of the API and the console work with.

use std::path::PathBuf;
use std::sync::Arc;

use config::metrics::Metrics;
use config::{LiveSettings, Settings};
use export::Exports;
use ingest::files::Uploads;
use ingest::radius::Listener;
use pam_server::PamServer;
use store::Store;
use tokio_util::sync::CancellationToken;

use crate::auth::Authenticator;

/// The other parts of the server that request handlers use.
pub struct AppState {
    pub store: Store,
    pub live: LiveSettings,
    pub metrics: Arc<Metrics>,
    pub auth: Authenticator,
    /// Tells whether events can be stored, and which senders were refused.
    pub radius: Arc<Listener>,
    /// Stores imported files.
    pub uploads: Arc<Uploads>,
    /// The application manager, if this instance runs one.
    pub pam: Option<Arc<PamServer>>,
    pub exports: Exports,
    /// The directory in which the console builds its downloads.
    pub data_dir: PathBuf,
    /// Cancelled when the instance shuts down.
    pub stop: CancellationToken,
}

/// The extractor through which a handler receives the [`AppState`].
pub(crate) type State = axum::extract::State<Arc<AppState>>;

impl AppState {
    /// The settings in force now.
    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.live.borrow().clone()
    }
}

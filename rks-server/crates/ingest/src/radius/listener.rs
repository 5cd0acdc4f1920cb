//! The state that the RADIUS thread shares with the rest of the server.

use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::batch::Probe;
use super::refusals::Refusals;
use super::retransmit::RetransmitRequests;

const MAX_QUEUED_PROBES: usize = 64;
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

/// A handle to the RADIUS listener, for use from any thread.
pub struct Listener {
    pub refusals: Refusals,
    pub retransmit_requests: RetransmitRequests,
    probes: mpsc::Sender<Probe>,
}

impl Listener {
    /// Returns the handle, and the channel on which the RADIUS thread receives readiness probes.
    pub(super) fn new() -> (Self, mpsc::Receiver<Probe>) {
        let (probes, receiver) = mpsc::channel(MAX_QUEUED_PROBES);
        let (refusals, retransmit_requests) = Default::default();
        (Self { refusals, retransmit_requests, probes }, receiver)
    }

    /// Whether an event would be stored now. To find out, this adds a probe to the pending batch
    /// and waits for the batch to commit, as a request would.
    pub async fn is_storing(&self) -> bool {
        let (probe, committed) = oneshot::channel();
        let result = async { self.probes.send(probe).await.is_ok() && committed.await.is_ok() };
        timeout(PROBE_TIMEOUT, result).await.unwrap_or(false)
    }
}

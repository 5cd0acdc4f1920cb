//! The settings, the counters and the errors of RADIUS delivery.

use std::net::SocketAddr;
use std::time::Duration;

use em_codec::radius::STANDARD_SECRET;
use serde::Serialize;

/// The settings of the elements' RADIUS clients.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The primary server, then the others in order of failover.
    pub servers: Vec<SocketAddr>,
    /// The shared secret.
    pub secret: Vec<u8>,
    /// The maximum number of events in one request.
    pub batch: usize,
    /// The maximum number of unanswered requests of one element.
    pub window: u8,
    /// How long to wait for each answer.
    pub timeout: Duration,
    /// How many times to retry a request before failing over to the next server.
    pub retries: u32,
    /// How many times to try the whole list of servers before giving up.
    pub rounds: u32,
    /// The fraction of events that are withheld until a server asks for them.
    pub withhold: f64,
    /// The fraction of events that are sent twice.
    pub duplicate: f64,
    /// The fraction of events that are sent ahead of earlier events.
    pub reorder: f64,
    /// How long to wait, at the end, for the next request for withheld events.
    pub linger: Duration,
    /// The seed of the random choice of events for those faults.
    pub seed: u64,
}

impl Delivery {
    /// No faults, and the timing of a common CMTS: one retry, after a second.
    pub fn to(servers: Vec<SocketAddr>) -> Self {
        Self {
            servers,
            secret: STANDARD_SECRET.to_vec(),
            batch: 1,
            window: 64,
            timeout: Duration::from_secs(1),
            retries: 1,
            rounds: 1,
            withhold: 0.0,
            duplicate: 0.0,
            reorder: 0.0,
            linger: Duration::from_secs(10),
            seed: 1,
        }
    }
}

/// Counters for one delivery.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Distinct events.
    pub events: u64,
    /// Accounting-Requests, not counting retries.
    pub requests: u64,
    /// Retries of unanswered requests.
    pub retries: u64,
    /// Failovers to another server.
    pub failovers: u64,
    /// Events held back.
    pub withheld: u64,
    /// Withheld events that were never delivered.
    pub never_asked_for: u64,
    /// Retransmit requests by sequence number.
    pub asked_by_sequence: u64,
    /// Retransmit requests by time.
    pub asked_by_time: u64,
}

/// Why traffic was not delivered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeliveryError {
    /// A request went unanswered by every server.
    #[error(
        "no answer from {}: check that the server is running, and that it lists this address with the same shared secret. `rks status` shows the senders that it refused",
        Vec::from_iter(.0.iter().map(ToString::to_string)).join(" or ")
    )]
    NoAnswer(Vec<SocketAddr>),
    /// A socket failed.
    #[error("cannot send: {0}")]
    Socket(#[from] std::io::Error),
}

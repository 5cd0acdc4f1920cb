//! The table of connected Diameter peers, and the requests that the PAM sends to them.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use correlator::Time;
use pam::diameter::{self, Builder, Capabilities, Command, Identity};
use serde::Serialize;
use tokio::sync::oneshot;
use utoipa::ToSchema;

use crate::transport::SendBuffer;
use crate::util::{lock, now_ms};

/// How many closed or refused connections the status list keeps.
const MAX_CLOSED: usize = 32;

/// The next Hop-by-Hop and End-to-End Identifier. The first value is derived from the time, as
/// RFC 6733 clause 3 suggests.
static NEXT_IDENTIFIER: LazyLock<AtomicU32> =
    LazyLock::new(|| AtomicU32::new(((now_ms() / 1000) as u32) << 20 | fastrand::u32(..1 << 20)));

#[derive(Default)]
pub(crate) struct Peers {
    /// Oldest first.
    open: Mutex<Vec<Arc<Peer>>>,
    /// Newest first.
    closed: Mutex<VecDeque<(SocketAddr, PeerStatus)>>,
}

/// A connection that has completed its capabilities exchange.
pub(crate) struct Peer {
    pub identity: Identity,
    pub capabilities: Capabilities,
    pub send_buffer: Arc<SendBuffer>,
    address: SocketAddr,
    since: Time,
    /// The requests that are waiting for an answer, by Hop-by-Hop Identifier.
    pending: Mutex<HashMap<u32, oneshot::Sender<Vec<u8>>>>,
}

/// A Diameter connection of this instance.
#[derive(Clone, Serialize, ToSchema)]
pub struct PeerStatus {
    /// Null if the connection ended before the peer sent its Origin-Host.
    pub origin_host: Option<String>,
    pub address: String,
    pub connected: bool,
    /// When the peer connected or, if it is not connected, when the connection ended or was
    /// refused.
    pub since: Time,
    /// The applications that both sides support: `rx`, `ru` or both.
    pub applications: Vec<&'static str>,
    /// Why the connection ended or was refused.
    pub detail: Option<String>,
}

impl Peers {
    /// An older connection from the same host stays open until its watchdog fails, but the PAM
    /// sends its requests on the newest connection.
    pub fn add(&self, peer: Arc<Peer>) {
        lock(&self.closed).retain(|(address, old)| {
            address.ip() != peer.address.ip()
                || old.origin_host.as_ref().is_some_and(|host| *host != peer.identity.host)
        });
        lock(&self.open).push(peer);
    }

    pub fn remove(&self, peer: &Arc<Peer>) {
        lock(&self.open).retain(|open| !Arc::ptr_eq(open, peer));
        lock(&peer.pending).clear();
    }

    /// Records why a connection ended. Returns whether the cause differs from the peer's previous
    /// one.
    pub fn record_failure(
        &self,
        address: SocketAddr,
        origin_host: Option<String>,
        cause: &str,
    ) -> bool {
        let mut closed = lock(&self.closed);
        let same_peer = closed.iter().position(|(old, status)| {
            old.ip() == address.ip() && status.origin_host == origin_host
        });
        let previous_cause =
            same_peer.and_then(|index| closed.remove(index)).and_then(|(_, status)| status.detail);
        let status = PeerStatus {
            origin_host,
            address: address.to_string(),
            connected: false,
            since: config::now(),
            applications: Vec::new(),
            detail: Some(cause.to_owned()),
        };
        closed.push_front((address, status));
        closed.truncate(MAX_CLOSED);
        previous_cause.as_deref() != Some(cause)
    }

    /// The newest connection that passes `test`.
    pub fn find(&self, test: impl Fn(&Peer) -> bool) -> Option<Arc<Peer>> {
        lock(&self.open).iter().rfind(|peer| test(peer)).cloned()
    }

    /// The newest connection with this Origin-Host.
    pub fn by_host(&self, host: &str) -> Option<Arc<Peer>> {
        self.find(|peer| peer.identity.host.eq_ignore_ascii_case(host))
    }

    /// The open connections, followed by the most recent ones that ended or were refused.
    pub fn statuses(&self) -> Vec<PeerStatus> {
        let mut statuses: Vec<_> = lock(&self.open).iter().map(|peer| peer.status()).collect();
        statuses.extend(lock(&self.closed).iter().map(|(_, status)| status.clone()));
        statuses
    }
}

impl Peer {
    pub fn new(
        identity: Identity,
        address: SocketAddr,
        capabilities: Capabilities,
        send_buffer: Arc<SendBuffer>,
    ) -> Self {
        let (since, pending) = (config::now(), Mutex::default());
        Self { identity, capabilities, send_buffer, address, since, pending }
    }

    /// Sends an Ru request from `origin`, and returns the answer if it arrives within `timeout`. Ru
    /// keeps no session state, so each request has a new Session-Id.
    pub async fn request(
        &self,
        origin: &Identity,
        command: Command,
        body: &Builder,
        timeout: Duration,
    ) -> Option<Vec<u8>> {
        let session_id = format!("{};{};{}", origin.host, now_ms() / 1000, next_identifier());
        let request = origin.request(command, &session_id, &self.identity, body);
        let (sender, answer) = oneshot::channel();
        let identifier = send_request(&self.send_buffer, request);
        lock(&self.pending).insert(identifier, sender);
        let answer = tokio::time::timeout(timeout, answer).await;
        lock(&self.pending).remove(&identifier);
        answer.ok()?.ok()
    }

    /// Passes an answer to the request that is waiting for it. Other answers are dropped.
    pub fn deliver(&self, hop_by_hop: u32, answer: &[u8]) {
        lock(&self.pending).remove(&hop_by_hop).map(|waiter| waiter.send(answer.to_vec()));
    }

    fn status(&self) -> PeerStatus {
        let Capabilities { rx, ru, .. } = self.capabilities;
        PeerStatus {
            origin_host: Some(self.identity.host.clone()),
            address: self.address.to_string(),
            connected: true,
            since: self.since,
            applications: [rx.then_some("rx"), ru.then_some("ru")].into_iter().flatten().collect(),
            detail: None,
        }
    }
}

/// Sends a request without waiting for its answer. Returns the request's identifier.
pub(crate) fn send_request(send_buffer: &SendBuffer, mut request: Vec<u8>) -> u32 {
    let identifier = next_identifier();
    diameter::stamp(&mut request, identifier, identifier);
    send_buffer.push(&request);
    identifier
}

fn next_identifier() -> u32 {
    NEXT_IDENTIFIER.fetch_add(1, Ordering::Relaxed)
}

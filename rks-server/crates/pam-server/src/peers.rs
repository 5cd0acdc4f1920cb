//! The Diameter peers that are connected, and requests to them.

use std::collections::{HashMap, VecDeque};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use correlator::Time;
use pam::diameter::{self, Capabilities, Identity};
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::time::timeout;
use utoipa::ToSchema;

use super::lock;
use super::transport::Outbox;

/// How many connections that have ended are remembered.
const REMEMBERED: usize = 32;

/// Serves as both identifiers. It starts from the time, as RFC 6733 clause 3 suggests.
static NEXT_IDENTIFIER: LazyLock<AtomicU32> = LazyLock::new(|| {
    AtomicU32::new(((super::now_ms() / 1000) as u32) << 20 | fastrand::u32(..1 << 20))
});

/// One connection that has exchanged capabilities.
pub(super) struct Peer {
    pub identity: Identity,
    pub address: SocketAddr,
    pub capabilities: Capabilities,
    pub outbox: Arc<Outbox>,
    since: Time,
    waiting: Mutex<HashMap<u32, oneshot::Sender<Vec<u8>>>>,
}

/// A Diameter connection of this instance.
#[derive(Clone, Serialize, ToSchema)]
pub struct PeerStatus {
    /// Null if it never got as far as saying.
    pub origin_host: Option<String>,
    pub address: String,
    pub connected: bool,
    /// When it connected, or else when it ended or was refused.
    pub since: Time,
    /// `rx` and `ru`, as far as both sides speak them.
    pub applications: Vec<&'static str>,
    /// Why it ended or was refused.
    pub detail: Option<String>,
}

#[derive(Default)]
pub(super) struct Peers {
    /// The newest last.
    open: Mutex<Vec<Arc<Peer>>>,
    ended: Mutex<VecDeque<(SocketAddr, PeerStatus)>>,
}

pub(super) fn next_identifier() -> u32 {
    NEXT_IDENTIFIER.fetch_add(1, Ordering::Relaxed)
}

/// Sends a request, and gives its identifier.
pub(super) fn post_request(outbox: &Outbox, mut request: Vec<u8>) -> u32 {
    let identifier = next_identifier();
    diameter::stamp(&mut request, identifier, identifier);
    outbox.post(&request);
    identifier
}

impl Peer {
    pub fn new(
        identity: Identity,
        address: SocketAddr,
        capabilities: Capabilities,
        outbox: Arc<Outbox>,
    ) -> Self {
        Self {
            identity,
            address,
            capabilities,
            outbox,
            since: config::now(),
            waiting: Mutex::default(),
        }
    }

    /// The answer, if one comes in time.
    pub async fn ask(&self, request: Vec<u8>, patience: Duration) -> Option<Vec<u8>> {
        let (sender, answer) = oneshot::channel();
        let identifier = post_request(&self.outbox, request);
        lock(&self.waiting).insert(identifier, sender);
        let answer = timeout(patience, answer).await;
        lock(&self.waiting).remove(&identifier);
        answer.ok()?.ok()
    }

    /// Hands an answer to whoever waits for it. Nobody waits for most.
    pub fn deliver(&self, hop_by_hop: u32, answer: &[u8]) {
        lock(&self.waiting).remove(&hop_by_hop).map(|waiter| waiter.send(answer.to_vec()));
    }
}

impl Peers {
    /// An older connection of the same host stays until its watchdog ends it, and is not used.
    pub fn add(&self, peer: Arc<Peer>) {
        lock(&self.ended).retain(|(address, old)| {
            address.ip() != peer.address.ip()
                || old.origin_host.as_ref().is_some_and(|host| *host != peer.identity.host)
        });
        lock(&self.open).push(peer);
    }

    pub fn remove(&self, peer: &Arc<Peer>) {
        lock(&self.open).retain(|open| !Arc::ptr_eq(open, peer));
        lock(&peer.waiting).clear();
    }

    /// Notes why a connection ended, and says whether that is news.
    pub fn note_end(&self, address: SocketAddr, origin_host: Option<String>, why: &str) -> bool {
        let mut ended = lock(&self.ended);
        let same = ended.iter().position(|(old, status)| {
            old.ip() == address.ip() && status.origin_host == origin_host
        });
        let before =
            same.and_then(|index| ended.remove(index)).and_then(|(_, status)| status.detail);
        let status = PeerStatus {
            origin_host,
            address: address.to_string(),
            connected: false,
            since: config::now(),
            applications: Vec::new(),
            detail: Some(why.to_owned()),
        };
        ended.push_front((address, status));
        ended.truncate(REMEMBERED);
        before.as_deref() != Some(why)
    }

    /// The newest connection that passes a test.
    pub fn find(&self, test: impl Fn(&Peer) -> bool) -> Option<Arc<Peer>> {
        lock(&self.open).iter().rfind(|peer| test(peer)).cloned()
    }

    pub fn named(&self, host: &str) -> Option<Arc<Peer>> {
        self.find(|peer| peer.identity.host.eq_ignore_ascii_case(host))
    }

    pub fn statuses(&self) -> Vec<PeerStatus> {
        let status = |peer: &Arc<Peer>| {
            let spoken = [("rx", peer.capabilities.rx), ("ru", peer.capabilities.ru)];
            PeerStatus {
                origin_host: Some(peer.identity.host.clone()),
                address: peer.address.to_string(),
                connected: true,
                since: peer.since,
                applications: spoken
                    .into_iter()
                    .filter(|(_, is_spoken)| *is_spoken)
                    .map(|(name, _)| name)
                    .collect(),
                detail: None,
            }
        };
        let mut statuses: Vec<_> = lock(&self.open).iter().map(status).collect();
        statuses.extend(lock(&self.ended).iter().map(|(_, status)| status.clone()));
        statuses
    }
}

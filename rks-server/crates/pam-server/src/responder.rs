//! Sends the answers to Rx and Ru requests, and detects retransmitted requests.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use config::metrics::Metrics;
use pam::Client;
use pam::diameter::{Code, Command, Fault, Identity, Message, Outcome, Reply};
use tracing::debug;

use crate::peers::Peer;
use crate::util::lock;

/// The answer cache has two generations of this size.
const GENERATION_SIZE: usize = 32_768;

pub(crate) struct Responder {
    identity: Identity,
    metrics: Arc<Metrics>,
    answers: Mutex<AnswerCache>,
}

/// A request that has passed the base protocol's checks and is waiting to be served.
pub(crate) struct QueuedRequest {
    pub bytes: Vec<u8>,
    /// The node that originated the request.
    pub client: Client,
    /// The connection that the request arrived on, and that its answer is sent on.
    pub peer: Arc<Peer>,
    pub arrived: Instant,
}

impl Responder {
    pub fn new(identity: Identity, metrics: Arc<Metrics>) -> Self {
        Self { identity, metrics, answers: Mutex::default() }
    }

    /// Answers a request with the result of `handle`. A retransmission of a request that succeeded
    /// gets the earlier answer, and `handle` is not called.
    pub async fn respond(
        &self,
        queued: &QueuedRequest,
        handle: impl AsyncFnOnce(&Message<'_>) -> Result<Reply, Fault>,
    ) {
        let Some(request) = queued.message() else { return };
        let fingerprint = lock(&self.answers).fingerprint(&request);
        let earlier = lock(&self.answers).get(fingerprint);
        let reply = match earlier {
            Some(reply) => reply,
            None => handle(&request).await.unwrap_or_else(|fault| {
                debug!(session = request.session_id().ok(), "refused with {fault}");
                fault.into()
            }),
        };
        self.answer(&queued.peer, &request, &reply);
        self.metrics.pam_seconds.observe(queued.arrived.elapsed().as_secs_f64());
        // Refused requests and UDRs change nothing, so they can safely be processed again.
        if reply.outcome.is_success() && request.command != Command::USER_DATA {
            lock(&self.answers).insert(fingerprint, reply);
        }
    }

    /// Sends an answer and counts it.
    pub fn answer(&self, peer: &Peer, request: &Message<'_>, reply: &Reply) {
        self.metrics.pam_answers.with(&reply.outcome.code.to_string()).inc();
        peer.send_buffer.push(&self.identity.answer(request, reply));
    }
}

impl QueuedRequest {
    pub fn message(&self) -> Option<Message<'_>> {
        Message::parse(&self.bytes)
    }

    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// The error for a request that is shed under overload.
pub(crate) fn overloaded(request: &Message<'_>) -> Fault {
    let outcome = match request.command {
        Command::PUSH => Outcome::SYSTEM_UNAVAILABLE,
        Command::USER_DATA => Outcome::USER_DATA_NOT_AVAILABLE,
        _ => Outcome::TOO_BUSY,
    };
    Fault::new(outcome, "there are more requests than can be served in time")
}

/// The latest answers, for duplicate detection (RFC 6733 clause 5.5.4).
#[derive(Default)]
struct AnswerCache {
    hasher: RandomState,
    recent: HashMap<u64, Reply>,
    older: HashMap<u64, Reply>,
}

impl AnswerCache {
    /// A retransmission has the same End-to-End Identifier and the same AVPs, except that it may
    /// have taken another route.
    fn fingerprint(&self, request: &Message<'_>) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        (request.command, request.end_to_end).hash(&mut hasher);
        let is_routing =
            |code| [Code::ROUTE_RECORD, Code::PROXY_INFO, Code::DESTINATION_HOST].contains(&code);
        request.avps.filter(|avp| !is_routing(avp.code)).for_each(|avp| avp.data.hash(&mut hasher));
        hasher.finish()
    }

    fn get(&self, fingerprint: u64) -> Option<Reply> {
        self.recent.get(&fingerprint).or_else(|| self.older.get(&fingerprint)).cloned()
    }

    fn insert(&mut self, fingerprint: u64, reply: Reply) {
        if self.recent.len() == GENERATION_SIZE {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(fingerprint, reply);
    }
}

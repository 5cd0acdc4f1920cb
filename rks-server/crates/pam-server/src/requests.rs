//! Takes in Rx and Ru requests, ranks them, and sees that each is answered once.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, Hasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pam::diameter::{Code, Command, Fault, Message, Outcome, RU, RX, Reply};
use pam::{Client, Rank, rx};
use tracing::debug;

use super::peers::Peer;
use super::upkeep::Task;
use super::{Job, Manager, lock, ru};

/// By now the P-CSCF is about to give up, and a gate would be made for nobody.
const STALE_AFTER: Duration = Duration::from_secs(3);

/// Between this many and twice as many answers are remembered.
const REMEMBERED: usize = 32_768;

/// A request that waits for its turn.
pub(super) struct Inbound {
    bytes: Vec<u8>,
    client: Client,
    peer: Arc<Peer>,
    arrived: Instant,
}

impl Inbound {
    pub fn size(&self) -> usize {
        self.bytes.len()
    }
}

/// The latest answers, for requests that are sent again (RFC 6733 clause 5.5.4).
#[derive(Default)]
pub(super) struct Answered {
    hasher: RandomState,
    recent: HashMap<u64, Reply>,
    older: HashMap<u64, Reply>,
}

impl Answered {
    /// A retransmission has the same End-to-End Identifier and says the same, by whatever route.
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
        if self.recent.len() == REMEMBERED {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(fingerprint, reply);
    }
}

impl Manager {
    /// Never waits, so that a request that matters is not stuck in a socket behind others.
    pub(super) fn take_request(&self, peer: &Arc<Peer>, request: &Message<'_>, bytes: &[u8]) {
        if let Err(fault) = self.enqueue(peer, request, bytes) {
            self.answer(peer, request, &fault.into());
        }
    }

    fn enqueue(&self, peer: &Arc<Peer>, request: &Message<'_>, bytes: &[u8]) -> Result<(), Fault> {
        let Command { application, code } = request.command;
        let is_agreed = [(0, true), (RX, peer.capabilities.rx), (RU, peer.capabilities.ru)]
            .contains(&(application, true));
        if !is_agreed {
            let why = format!("application {application} is not served on this connection");
            return Err(Fault::new(Outcome::APPLICATION_UNSUPPORTED, why));
        }
        if ![Command::AUTHORIZE, Command::TERMINATE, Command::USER_DATA, Command::PUSH]
            .contains(&request.command)
        {
            return Err(Fault::new(
                Outcome::COMMAND_UNSUPPORTED,
                format!("command {code} is not served"),
            ));
        }
        let client = Client { identity: request.check()?, via: peer.identity.host.clone() };
        let id = request.session_id()?;
        request.avps.required(Code::DESTINATION_REALM)?;
        if self.shared.stop.is_cancelled() {
            return Err(Fault::new(Outcome::TOO_BUSY, "the server is stopping"));
        }
        let inbound =
            Inbound { bytes: bytes.to_vec(), client, peer: peer.clone(), arrived: Instant::now() };
        if application == RU {
            let lane = self.ru_lane(request).unwrap_or_else(|| id.to_owned());
            let shed = self.profiles.push(&lane, Rank::Upkeep, inbound.size(), inbound);
            shed.iter().for_each(|inbound| self.shed(inbound));
        } else if ru::is_standing(id) {
            return Err(request
                .avps
                .required(Code::SESSION_ID)?
                .invalid("is kept for the PAM's own use"));
        } else {
            self.submit(id, self.rank(id, request), Job::Request(inbound));
        }
        Ok(())
    }

    /// A later request need not repeat its session's priority.
    fn rank(&self, id: &str, request: &Message<'_>) -> Rank {
        let policy = &self.settings().policy;
        let rank = |(priority, is_emergency): (Option<u32>, bool)| match priority.unwrap_or(0) {
            _ if is_emergency => Rank::Emergency,
            level if policy.is_preferential(priority) => Rank::Preferential(level),
            _ if request.command == Command::TERMINATE => Rank::Upkeep,
            level => Rank::Ordinary(level),
        };
        let kept = self.vault.memory().session(id).map_or((None, false), |session| {
            (session.service.highest_priority(), session.service.is_emergency())
        });
        rank(rx::Request::urgency(request.avps)).max(rank(kept))
    }

    pub(super) async fn serve_rx(&self, id: &str, inbound: Inbound) {
        self.serve_once(&inbound, async |request| {
            if request.command == Command::TERMINATE {
                return self.keep_up(id, Task::End).await.map(|()| Outcome::SUCCESS.into());
            }
            if inbound.arrived.elapsed() > STALE_AFTER && !self.rank(id, request).is_privileged() {
                return Err(overloaded(request));
            }
            self.authorize(id, &inbound.client, &rx::Request::read(request.avps)?)
                .await
                .map(Reply::from)
        })
        .await;
    }

    pub(super) async fn serve_ru(&self, inbound: Inbound) {
        self.serve_once(&inbound, async |request| self.answer_ru(request).await).await;
    }

    pub(super) fn shed(&self, inbound: &Inbound) {
        let Some(request) = Message::parse(&inbound.bytes) else { return };
        // A P-CSCF does not repeat an STR, so it is carried out when there is time.
        let is_deferred = request.command == Command::TERMINATE
            && request.session_id().is_ok_and(|id| self.vault.memory().defer_end(id));
        let reply = if is_deferred { Outcome::SUCCESS.into() } else { overloaded(&request).into() };
        self.answer(&inbound.peer, &request, &reply);
    }

    async fn serve_once(
        &self,
        inbound: &Inbound,
        serve: impl AsyncFnOnce(&Message<'_>) -> Result<Reply, Fault>,
    ) {
        let Some(request) = Message::parse(&inbound.bytes) else { return };
        let fingerprint = lock(&self.answered).fingerprint(&request);
        let earlier = lock(&self.answered).get(fingerprint);
        let reply = match earlier {
            Some(reply) => reply,
            None => serve(&request).await.unwrap_or_else(|fault| {
                debug!(session = request.session_id().ok(), "refused with {fault}");
                fault.into()
            }),
        };
        self.answer(&inbound.peer, &request, &reply);
        self.shared.metrics.pam_seconds.observe(inbound.arrived.elapsed().as_secs_f64());
        // A refusal has changed nothing, and neither has a question, so those may be tried afresh.
        if reply.outcome.is_success() && request.command != Command::USER_DATA {
            lock(&self.answered).insert(fingerprint, reply);
        }
    }

    fn answer(&self, peer: &Peer, request: &Message<'_>, reply: &Reply) {
        self.shared.metrics.pam_answers.with(&reply.outcome.code.to_string()).inc();
        peer.outbox.post(&self.fixed.identity.answer(request, reply));
    }
}

fn overloaded(request: &Message<'_>) -> Fault {
    let outcome = match request.command {
        Command::PUSH => Outcome::SYSTEM_UNAVAILABLE,
        Command::USER_DATA => Outcome::USER_DATA_NOT_AVAILABLE,
        _ => Outcome::TOO_BUSY,
    };
    Fault::new(outcome, "there are more requests than can be served in time")
}

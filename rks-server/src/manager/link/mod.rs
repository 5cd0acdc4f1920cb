//! One policy server or CMTS: commands to it, and their responses.

mod connection;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use correlator::Time;
use em_codec::ApplicationManagerId;
use pam::Gate;
use pam::cops::{self, Command, CommandType, GateState, Message};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use serde::Serialize;
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::lock;
use super::mark::Mark;
use super::transport::Outbox;
use crate::config::{Pam, PolicyServer};
use crate::metrics::Metrics;

/// The only version whose DOCSIS profiles are known here. Those of others have other lengths.
const VERSION: (u16, u16) = (4, 0);

/// Past this many, gates that could not be deleted are left to their timers.
const MAX_UNDELETED: usize = 100_000;

/// The most gates that a synchronization may report: some 200 MB of them.
const MAX_SIGHTINGS: usize = 4_000_000;

pub(super) struct Link {
    pub server: PolicyServer,
    /// Whether it takes only the first edition's classifiers.
    pub is_legacy: AtomicBool,
    /// Every AMID that gates are set under.
    managers: Vec<ApplicationManagerId>,
    timeout: Duration,
    keep_alive_s: u16,
    state: Mutex<State>,
    doubt: Notify,
    attempted: CancellationToken,
    is_up: Gauge,
    /// Commands that were done, refused and left unanswered.
    outcomes: [Counter; 3],
}

#[derive(Default)]
struct State {
    open: Option<Open>,
    waiting: HashMap<u16, Waiter>,
    last_transaction: u16,
    undeleted: Vec<Gate>,
    since: Time,
    complaint: Option<String>,
}

struct Open {
    outbox: Arc<Outbox>,
    handle: Vec<u8>,
    pep_id: String,
    version: (u16, u16),
    local: SocketAddr,
    can_synchronize: bool,
    has_decided: bool,
}

/// It stays after its time-out, so that a late acknowledgement is known for what it is.
struct Waiter {
    reply: oneshot::Sender<(Command, Vec<Sighting>)>,
    subscriber: Option<IpAddr>,
    makes_gate: bool,
    sightings: Vec<Sighting>,
}

/// What a report says of a gate.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub gate_id: u32,
    pub subscriber: IpAddr,
    pub manager: ApplicationManagerId,
    pub state: GateState,
    pub usage_kb: u64,
    pub mark: Mark,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Failure {
    #[error("answered with {0}")]
    Refused(cops::Error),
    /// The command may have been done, or may yet be.
    #[error("did not answer")]
    Silent,
    #[error("is not connected")]
    Unreachable,
}

/// This instance's connection to a policy server or CMTS.
#[derive(Serialize, ToSchema)]
pub struct LinkStatus {
    pub address: String,
    pub connected: bool,
    /// When it connected, or else when it was lost.
    pub since: Time,
    /// Its own name for itself.
    pub pep_id: Option<String>,
    /// The version of PacketCable Multimedia in use.
    pub version: Option<String>,
    /// Whether its gates can be listed, and so reconciled with the sessions.
    pub synchronizes: Option<bool>,
    /// Why it is not connected.
    pub detail: Option<String>,
}

impl Link {
    pub fn new(server: &PolicyServer, settings: &Pam, metrics: &Metrics) -> Self {
        let mut types: Vec<_> =
            settings.policy.application_types.values().copied().chain([0]).collect();
        types.sort_unstable();
        types.dedup();
        Self {
            server: server.clone(),
            is_legacy: AtomicBool::new(server.has_legacy_classifiers),
            managers: types
                .into_iter()
                .map(|kind| ApplicationManagerId::new(kind, settings.manager_tag))
                .collect(),
            timeout: settings.timeout,
            keep_alive_s: settings.keep_alive_s,
            state: Mutex::new(State { since: crate::now(), ..State::default() }),
            doubt: Notify::new(),
            attempted: CancellationToken::new(),
            is_up: metrics.pam_policy_server_up.with(&server.address.to_string()),
            outcomes: ["done", "refused", "unanswered"]
                .map(|outcome| metrics.pam_gate_commands.with(outcome)),
        }
    }

    /// Our own end of the connection, if there is one.
    pub fn local_address(&self) -> Option<IpAddr> {
        lock(&self.state).open.as_ref().map(|open| open.local.ip())
    }

    pub fn has_docsis_profiles(&self) -> bool {
        lock(&self.state).open.as_ref().is_none_or(|open| open.version == VERSION)
    }

    pub fn can_synchronize(&self) -> bool {
        lock(&self.state).open.as_ref().is_some_and(|open| open.can_synchronize)
    }

    pub fn prefers_legacy(&self) -> bool {
        self.is_legacy.load(Ordering::Relaxed)
    }

    /// Waits until it has connected or failed to, once.
    pub async fn first_attempt(&self) {
        self.attempted.cancelled().await;
    }

    /// Notes that its gates may no longer be those of the sessions.
    pub fn raise_doubt(&self) {
        self.doubt.notify_one();
    }

    pub async fn doubt(&self) {
        self.doubt.notified().await;
    }

    /// Sends a command, and gives its acknowledgement.
    pub async fn ask(&self, command: Command) -> Result<Command, Failure> {
        self.exchange(command).await.map(|(response, _)| response)
    }

    /// When it last connected, or was lost.
    pub fn since_ms(&self) -> i64 {
        lock(&self.state).since.unix_ms()
    }

    /// Whether the CMTS may have restarted since the gate was set, and given its ID to another.
    pub fn is_newer_than(&self, gate: &Gate) -> bool {
        self.since_ms() >= gate.set_at_ms
    }

    /// Gate-Info. A gate that has this one's ID and is another's counts as none.
    pub async fn inspect(&self, gate: &Gate) -> Result<Command, Failure> {
        let gone = Err(Failure::Refused(cops::Error::GATE_GONE));
        match self.ask(gate.command(CommandType::INFO)).await {
            Ok(info) if Mark(info.opaque).is_of(gate) == Some(false) => gone,
            Err(Failure::Refused(error)) if error.is_wrong_party() => gone,
            result => result,
        }
    }

    /// A Gate-Delete-Err counts as success (J.368 clause 6.2.2), and so does silence: the gate is
    /// then deleted later.
    pub async fn delete(&self, gate: &Gate) {
        let found = if self.is_newer_than(gate) { self.inspect(gate).await.err() } else { None };
        let failure = match found {
            Some(Failure::Refused(error)) if error.is_gate_gone() => None,
            None | Some(Failure::Refused(_)) => {
                self.ask(gate.command(CommandType::DELETE)).await.err()
            }
            unanswered => unanswered,
        };
        match failure {
            None => {}
            Some(Failure::Refused(error)) if error.is_gate_gone() => {}
            Some(Failure::Refused(_)) => self.raise_doubt(),
            Some(_) => {
                let undeleted = &mut lock(&self.state).undeleted;
                undeleted.extend((undeleted.len() < MAX_UNDELETED).then(|| gate.clone()));
            }
        }
    }

    /// Deletes a gate that no session has. If that fails, the next listing shows it again.
    pub async fn delete_stray(&self, seen: Sighting) {
        let mut command = Command::new(CommandType::DELETE);
        (command.subscriber, command.gate_id) = (Some(seen.subscriber), Some(seen.gate_id));
        command.managers.push(seen.manager);
        if matches!(self.ask(command).await, Err(Failure::Refused(error)) if !error.is_gate_gone())
        {
            self.raise_doubt();
        }
    }

    pub fn take_undeleted(&self) -> Vec<Gate> {
        std::mem::take(&mut lock(&self.state).undeleted)
    }

    /// Every gate that it holds for us (Multimedia clause 6.5.15.2).
    pub async fn list_gates(&self) -> Result<Vec<Sighting>, Failure> {
        let mut gates = Vec::new();
        for manager in &self.managers {
            let mut request = Command::new(CommandType::SYNCH_REQUEST);
            request.managers.push(*manager);
            match self.exchange(request).await {
                Ok((_, sightings)) => {
                    gates.extend(sightings.into_iter().filter(|seen| seen.manager == *manager))
                }
                // It has no state for this AMID, so it has no gates under it.
                Err(Failure::Refused(cops::Error { code: 24, .. })) => {}
                Err(failure) => return Err(failure),
            }
        }
        Ok(gates)
    }

    pub fn status(&self) -> LinkStatus {
        let state = lock(&self.state);
        let open = state.open.as_ref();
        LinkStatus {
            address: self.server.address.to_string(),
            connected: open.is_some(),
            since: state.since,
            pep_id: open.map(|open| open.pep_id.clone()),
            version: open.map(|open| format!("{}.{}", open.version.0, open.version.1)),
            synchronizes: open.map(|open| open.can_synchronize),
            detail: state.complaint.clone(),
        }
    }

    async fn exchange(&self, command: Command) -> Result<(Command, Vec<Sighting>), Failure> {
        let (reply, mut response) = oneshot::channel();
        let transaction = lock(&self.state).send(command, reply).ok_or(Failure::Unreachable)?;
        let mut progress = 0;
        let result = loop {
            match timeout(self.timeout, &mut response).await {
                Ok(Ok((Command { error: Some(error), .. }, _))) => {
                    break Err(Failure::Refused(error));
                }
                Ok(response) => break response.or(Err(Failure::Silent)),
                // A synchronization may take as long as it goes on reporting.
                Err(_) => match lock(&self.state)
                    .waiting
                    .get(&transaction)
                    .map(|waiter| waiter.sightings.len())
                {
                    Some(reported) if reported > progress => progress = reported,
                    _ => break Err(Failure::Silent),
                },
            }
        };
        let [done, refused, unanswered] = &self.outcomes;
        match result {
            Ok(_) => done.inc(),
            Err(Failure::Refused(_)) => refused.inc(),
            Err(_) => {
                self.raise_doubt();
                unanswered.inc()
            }
        };
        result
    }

    /// Pairs a response with its command.
    fn take_response(&self, response: Command) {
        let mut state = lock(&self.state);
        let is_about = |waiter: &&mut Waiter| {
            waiter.subscriber.zip(response.subscriber).is_none_or(|(a, b)| a == b)
        };
        let Some(waiter) = state.waiting.get_mut(&response.transaction).filter(is_about) else {
            return if response.kind == CommandType::SET_ACK {
                self.raise_doubt()
            };
        };
        if response.kind == CommandType::SYNCH_REPORT {
            let has_room = waiter.sightings.len() < MAX_SIGHTINGS && !waiter.reply.is_closed();
            return waiter.sightings.extend(Sighting::of(&response).filter(|_| has_room));
        }
        let Some(Waiter { reply, makes_gate, sightings, .. }) =
            state.waiting.remove(&response.transaction)
        else {
            return;
        };
        if let Err((late, _)) = reply.send((response, sightings))
            && makes_gate
            && late.kind == CommandType::SET_ACK
        {
            // Its AAR has been refused, so nobody knows of this gate.
            state.send(late.about_the_same(CommandType::DELETE), oneshot::channel().0);
        }
    }
}

impl State {
    /// Gives the transaction's number, unless there is no connection.
    fn send(
        &mut self,
        mut command: Command,
        reply: oneshot::Sender<(Command, Vec<Sighting>)>,
    ) -> Option<u16> {
        let open = self.open.as_mut()?;
        let is_free = |number: &u16| {
            *number != 0 && self.waiting.get(number).is_none_or(|old| old.reply.is_closed())
        };
        let number =
            (1..=u16::MAX).map(|step| self.last_transaction.wrapping_add(step)).find(is_free)?;
        let makes_gate = command.kind == CommandType::SET && command.gate_id.is_none();
        self.waiting.insert(
            number,
            Waiter { reply, subscriber: command.subscriber, makes_gate, sightings: Vec::new() },
        );
        (self.last_transaction, command.transaction) = (number, number);
        open.decide(command);
        Some(number)
    }
}

impl Open {
    /// The first decision is the answer to the PEP's request.
    fn decide(&mut self, command: Command) {
        let is_solicited = !std::mem::replace(&mut self.has_decided, true);
        let decision = Message::Decision {
            handle: self.handle.clone(),
            is_solicited,
            command: Box::new(command),
        };
        self.outbox.post(&decision.encode());
    }

    /// Each key is owed a receipt (Multimedia clause 6.4.3.1).
    fn acknowledge(&mut self, report: &Command) {
        if report.receipt_key.is_some() {
            let mut receipt = Command::new(CommandType::MSG_RECEIPT);
            receipt.receipt_key = report.receipt_key;
            self.decide(receipt);
        }
    }
}

impl Sighting {
    pub fn of(report: &Command) -> Option<Self> {
        Some(Self {
            gate_id: report.gate_id?,
            subscriber: report.subscriber?,
            manager: *report.managers.first()?,
            state: report.state?.0,
            usage_kb: report.usage_kb.unwrap_or(0),
            mark: Mark(report.opaque),
        })
    }

    /// Two policy servers may front one CMTS, so the server that reported it decides only where
    /// there is no mark.
    pub fn is_of(&self, gate: &Gate, is_same_server: bool) -> bool {
        (gate.id, gate.setting.subscriber) == (self.gate_id, self.subscriber)
            && self.mark.is_of(gate).unwrap_or(is_same_server)
    }
}

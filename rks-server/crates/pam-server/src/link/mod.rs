//! One policy server or CMTS: what is known of it, and what it is asked about its gates.

mod connection;
mod exchange;
mod sighting;

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use config::metrics::Metrics;
use config::{Pam, PolicyServer};
use correlator::Time;
use em_codec::ApplicationManagerId;
use pam::Gate;
use pam::cops::{self, Command, CommandType};
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use serde::Serialize;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use self::exchange::Waiter;
pub(super) use self::sighting::Sighting;
use super::lock;
use super::mark::Mark;
use super::transport::Outbox;

/// The only version whose DOCSIS profiles are known here. Those of others have other lengths.
const VERSION: (u16, u16) = (4, 0);

/// Past this many, gates that could not be deleted are left to their timers.
const MAX_UNDELETED: usize = 100_000;

pub(super) struct Link {
    pub server: PolicyServer,
    /// Whether it takes only the first edition's classifiers.
    is_legacy: AtomicBool,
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
            state: Mutex::new(State { since: config::now(), ..State::default() }),
            doubt: Notify::new(),
            attempted: CancellationToken::new(),
            is_up: metrics.pam_policy_server_up.with(&server.address.to_string()),
            outcomes: ["done", "refused", "unanswered"]
                .map(|outcome| metrics.pam_gate_commands.with(outcome)),
        }
    }

    pub fn is_connected(&self) -> bool {
        lock(&self.state).open.is_some()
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

    pub fn prefer_legacy(&self) {
        self.is_legacy.store(true, Ordering::Relaxed);
    }

    /// Waits until it has connected or failed to, once.
    pub async fn first_attempt(&self) {
        self.attempted.cancelled().await;
    }

    /// Notes that its gates may no longer be those of the sessions.
    pub fn raise_doubt(&self) {
        self.doubt.notify_one();
    }

    pub async fn wait_for_doubt(&self) {
        self.doubt.notified().await;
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
}

//! Sends gate commands to one policy server, and holds the state that outlives a connection.

use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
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
use tokio::sync::{Notify, oneshot};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use utoipa::ToSchema;

use super::connection::{Connection, Response};
use super::gate_report::GateReport;
use super::gate_tag::GateTag;
use crate::util::lock;

/// The only version of PacketCable Multimedia whose DOCSIS traffic profiles the PAM can encode. The
/// profiles have different lengths in other versions.
pub(super) const PREFERRED_VERSION: (u16, u16) = (4, 0);

/// The most failed deletions that are retried. Further gates remain until their timers expire.
const MAX_PENDING_DELETIONS: usize = 100_000;

/// The error code with which a policy server says that it has no state for an AMID.
const NO_STATE: u16 = 24;

/// One configured policy server, whether or not it is connected.
pub(crate) struct Link {
    pub server: PolicyServer,
    /// Every Application Manager ID (AMID) under which the PAM sets gates.
    pub(super) amids: Vec<ApplicationManagerId>,
    pub(super) timeout: Duration,
    pub(super) keep_alive_s: u16,
    prefers_legacy_classifiers: AtomicBool,
    state: Mutex<State>,
    resync_requested: Notify,
    /// Cancelled when the first attempt to connect has succeeded or failed.
    first_attempt: CancellationToken,
    is_up: Gauge,
    commands_done: Counter,
    commands_refused: Counter,
    commands_unanswered: Counter,
}

#[derive(Default)]
struct State {
    connection: Option<Connection>,
    /// When the connection was last established or lost.
    since: Time,
    last_error: Option<String>,
    /// Gates whose Gate-Delete was not sent or not answered.
    pending_deletions: Vec<Gate>,
}

/// Why a gate command failed. The text follows "the policy server" in a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CommandError {
    #[error("answered with {0}")]
    Refused(cops::Error),
    /// The command may have taken effect, or may still take effect.
    #[error("did not answer")]
    Unanswered,
    #[error("is not connected")]
    NotConnected,
}

impl CommandError {
    /// Whether the policy server says that the gate does not exist.
    pub fn is_gate_gone(self) -> bool {
        matches!(self, Self::Refused(error) if error.is_gate_gone())
    }
}

/// This instance's connection to a policy server or CMTS.
#[derive(Serialize, ToSchema)]
pub struct LinkStatus {
    pub address: String,
    pub connected: bool,
    /// When the connection was established or, if there is none, when it was lost.
    pub since: Time,
    /// The name that the policy server gave in its Client-Open message.
    pub pep_id: Option<String>,
    /// The version of PacketCable Multimedia in use.
    pub version: Option<String>,
    /// Whether the policy server can list its gates, so that they can be reconciled with the
    /// sessions.
    pub synchronizes: Option<bool>,
    /// Why the policy server is not connected.
    pub detail: Option<String>,
}

impl Link {
    pub fn new(server: &PolicyServer, settings: &Pam, metrics: &Metrics) -> Self {
        let mut types: Vec<_> =
            settings.policy.application_types.values().copied().chain([0]).collect();
        types.sort_unstable();
        types.dedup();
        let amid = |kind| ApplicationManagerId::new(kind, settings.manager_tag);
        Self {
            server: server.clone(),
            amids: types.into_iter().map(amid).collect(),
            timeout: settings.timeout,
            keep_alive_s: settings.keep_alive_s,
            prefers_legacy_classifiers: AtomicBool::new(server.has_legacy_classifiers),
            state: Mutex::new(State { since: config::now(), ..State::default() }),
            resync_requested: Notify::new(),
            first_attempt: CancellationToken::new(),
            is_up: metrics.pam_policy_server_up.with(&server.address.to_string()),
            commands_done: metrics.pam_gate_commands.with("done"),
            commands_refused: metrics.pam_gate_commands.with("refused"),
            commands_unanswered: metrics.pam_gate_commands.with("unanswered"),
        }
    }

    /// Sends a command, and returns its acknowledgement.
    pub async fn request(&self, command: Command) -> Result<Command, CommandError> {
        self.transact(command).await.map(|(response, _)| response)
    }

    /// Sends Gate-Info. If the GateID now belongs to another session, the gate counts as gone.
    pub async fn gate_info(&self, gate: &Gate) -> Result<Command, CommandError> {
        let gone = Err(CommandError::Refused(cops::Error::GATE_GONE));
        match self.request(gate.command(CommandType::INFO)).await {
            Ok(info) if GateTag(info.opaque).has_owner_of(gate) == Some(false) => gone,
            Err(CommandError::Refused(error)) if error.is_wrong_party() => gone,
            result => result,
        }
    }

    /// Deletes a gate. This cannot fail for the caller (J.368 clause 6.2.2): after a
    /// Gate-Delete-Err or a timeout, a later resync deletes the gate.
    pub async fn delete(&self, gate: &Gate) {
        let info_error =
            if self.is_newer_than(gate) { self.gate_info(gate).await.err() } else { None };
        let error = match info_error {
            Some(error) if error.is_gate_gone() => None,
            None | Some(CommandError::Refused(_)) => {
                self.request(gate.command(CommandType::DELETE)).await.err()
            }
            unanswered => unanswered,
        };
        match error {
            None => {}
            Some(error) if error.is_gate_gone() => {}
            Some(CommandError::Refused(_)) => self.request_resync(),
            Some(_) => {
                let pending = &mut lock(&self.state).pending_deletions;
                pending.extend((pending.len() < MAX_PENDING_DELETIONS).then(|| gate.clone()));
            }
        }
    }

    /// Deletes a gate that belongs to no session. If this fails, the next resync finds the gate
    /// again.
    pub async fn delete_orphan(&self, report: GateReport) {
        let mut command = Command::new(CommandType::DELETE);
        (command.subscriber, command.gate_id) = (Some(report.subscriber), Some(report.gate_id));
        command.managers.push(report.amid);
        if let Err(CommandError::Refused(error)) = self.request(command).await
            && !error.is_gate_gone()
        {
            self.request_resync();
        }
    }

    /// Lists every gate that the policy server has under the PAM's AMIDs (Multimedia clause
    /// 6.5.15.2).
    pub async fn list_gates(&self) -> Result<Vec<GateReport>, CommandError> {
        let mut gates = Vec::new();
        for amid in &self.amids {
            let mut request = Command::new(CommandType::SYNCH_REQUEST);
            request.managers.push(*amid);
            match self.transact(request).await {
                Ok((_, reports)) => {
                    gates.extend(reports.into_iter().filter(|report| report.amid == *amid))
                }
                // There are no gates under this AMID.
                Err(CommandError::Refused(cops::Error { code: NO_STATE, .. })) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(gates)
    }

    pub fn take_pending_deletions(&self) -> Vec<Gate> {
        std::mem::take(&mut lock(&self.state).pending_deletions)
    }

    /// Asks the reconciler for a resync, because the gates may no longer match the sessions.
    pub fn request_resync(&self) {
        self.resync_requested.notify_one();
    }

    pub async fn wait_for_resync_request(&self) {
        self.resync_requested.notified().await;
    }

    /// Waits until the first attempt to connect has succeeded or failed.
    pub async fn wait_for_first_attempt(&self) {
        self.first_attempt.cancelled().await;
    }

    pub fn is_connected(&self) -> bool {
        lock(&self.state).connection.is_some()
    }

    /// The local address of the connection, if there is a connection.
    pub fn local_address(&self) -> Option<IpAddr> {
        self.with_connection(|connection| connection.local_address.ip())
    }

    pub fn has_docsis_profiles(&self) -> bool {
        self.with_connection(|connection| connection.version == PREFERRED_VERSION).unwrap_or(true)
    }

    pub fn can_synchronize(&self) -> bool {
        self.with_connection(|connection| connection.can_synchronize).unwrap_or(false)
    }

    /// Whether the policy server accepts only the classifiers of the standard's first edition.
    pub fn prefers_legacy_classifiers(&self) -> bool {
        self.prefers_legacy_classifiers.load(Ordering::Relaxed)
    }

    pub fn prefer_legacy_classifiers(&self) {
        self.prefers_legacy_classifiers.store(true, Ordering::Relaxed);
    }

    /// When the connection was last established or lost.
    pub fn since_ms(&self) -> i64 {
        lock(&self.state).since.unix_ms()
    }

    /// Whether the connection has changed since the gate was set. If so, the CMTS may have
    /// restarted and reused the GateID.
    pub fn is_newer_than(&self, gate: &Gate) -> bool {
        self.since_ms() >= gate.set_at_ms
    }

    pub fn status(&self) -> LinkStatus {
        let state = lock(&self.state);
        let connection = state.connection.as_ref();
        LinkStatus {
            address: self.server.address.to_string(),
            connected: connection.is_some(),
            since: state.since,
            pep_id: connection.map(|open| open.pep_id.clone()),
            version: connection.map(|open| format!("{}.{}", open.version.0, open.version.1)),
            synchronizes: connection.map(|open| open.can_synchronize),
            detail: state.last_error.clone(),
        }
    }

    pub(super) fn set_connected(&self, connection: Connection) {
        let mut state = lock(&self.state);
        (state.connection, state.since, state.last_error) = (Some(connection), config::now(), None);
        self.is_up.set(1);
        self.first_attempt.cancel();
        self.request_resync();
    }

    /// Fails the commands that are waiting for a response. The gates outlive the connection.
    pub(super) fn set_disconnected(&self) {
        let mut state = lock(&self.state);
        if state.connection.take().is_some() {
            state.since = config::now();
        }
        self.is_up.set(0);
    }

    /// Records why a connection failed. Returns whether the cause differs from the previous one.
    pub(super) fn record_error(&self, error: &str) -> bool {
        self.first_attempt.cancel();
        lock(&self.state).last_error.replace(error.to_owned()).as_deref() != Some(error)
    }

    pub(super) fn acknowledge(&self, report: &Command) {
        self.with_connection(|connection| connection.acknowledge(report));
    }

    /// Passes a response to the command that is waiting for it.
    pub(super) fn deliver(&self, response: Command) {
        let is_set_ack = response.kind == CommandType::SET_ACK;
        let is_matched = self.with_connection(|connection| connection.deliver(response));
        // A gate has been created or changed, and its session is unknown.
        if is_set_ack && is_matched != Some(true) {
            self.request_resync();
        }
    }

    async fn transact(&self, command: Command) -> Result<Response, CommandError> {
        let (reply, mut response) = oneshot::channel();
        let id = self.with_connection(|connection| connection.start_transaction(command, reply));
        let id = id.flatten().ok_or(CommandError::NotConnected)?;
        let mut report_count = 0;
        let result = loop {
            match timeout(self.timeout, &mut response).await {
                Ok(Ok((Command { error: Some(error), .. }, _))) => {
                    break Err(CommandError::Refused(error));
                }
                Ok(response) => break response.or(Err(CommandError::Unanswered)),
                // A synchronization does not time out while its reports continue to arrive.
                Err(_) => match self.with_connection(|connection| connection.report_count(id)) {
                    Some(count) if count > report_count => report_count = count,
                    _ => break Err(CommandError::Unanswered),
                },
            }
        };
        match result {
            Ok(_) => self.commands_done.inc(),
            Err(CommandError::Refused(_)) => self.commands_refused.inc(),
            Err(_) => {
                self.request_resync();
                self.commands_unanswered.inc()
            }
        };
        result
    }

    /// `None` if the policy server is not connected.
    fn with_connection<T>(&self, action: impl FnOnce(&mut Connection) -> T) -> Option<T> {
        lock(&self.state).connection.as_mut().map(action)
    }
}

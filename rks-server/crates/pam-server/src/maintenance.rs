//! Maintains a session after its AAR: refreshes its gates, applies reports from the CMTS, and ends
//! it.

use std::sync::Arc;

use pam::Session;
use pam::diameter::Fault;

use crate::gates::GateControl;
use crate::peers::{Peers, send_request};
use crate::provision::Provisioner;
use crate::queue::Task;
use crate::ru::{InitialGates, is_initial_gates_session};
use crate::sessions::{
    MAX_ATTEMPTS, SessionStore, Snapshot, UpdateError, database_unavailable, too_many_conflicts,
};
use crate::settings::Settings;
use crate::util::now_ms;

pub(crate) struct Maintenance {
    pub settings: Settings,
    pub sessions: Arc<SessionStore>,
    pub peers: Arc<Peers>,
    pub gates: Arc<GateControl>,
    pub provisioner: Arc<Provisioner>,
    pub initial_gates: InitialGates,
}

impl Maintenance {
    /// Performs a task, and starts again if another instance changes the session meanwhile. Only
    /// the session's running job may call this. Other code uses the session queue.
    pub async fn perform(&self, id: &str, task: Task) -> Result<(), Fault> {
        let task = if self.sessions.cache().has_ended(id) { Task::End } else { task };
        for attempt in 0..MAX_ATTEMPTS {
            let result = match (self.sessions.load(id, attempt > 0).await, task) {
                (Some(Snapshot { session: None, .. }), Task::End) if attempt > 0 => Ok(()),
                (Some(snapshot), Task::End) => self.provisioner.end(id, snapshot).await,
                // A P-CSCF does not repeat an STR, so the STR waits until the database is
                // available.
                (None, Task::End) if self.sessions.cache().defer_end(id) => Ok(()),
                (None, _) => Err(database_unavailable().into()),
                (Some(snapshot), Task::Wake) if is_initial_gates_session(id) => {
                    self.initial_gates.update(id, snapshot).await
                }
                (Some(snapshot), _) => self.update(snapshot, task).await,
            };
            match result {
                Ok(()) => return Ok(()),
                Err(UpdateError::Refused(fault)) => return Err(fault),
                Err(UpdateError::Conflict) => {}
            }
        }
        Err(too_many_conflicts())
    }

    /// Applies the task to the session, does whatever else is due, and stores the session.
    async fn update(&self, snapshot: Snapshot, task: Task) -> Result<(), UpdateError> {
        let Snapshot { session: Some(mut session), version } = snapshot else { return Ok(()) };
        let policy = &self.settings.current().policy;
        if self.sessions.is_unavailable() && self.gates.were_changed_elsewhere(&session).await {
            self.sessions.cache().evict(&session.id);
            return Ok(());
        }
        if session.has_expired(now_ms()) {
            let gates = session.abort(now_ms());
            self.gates.delete(&gates).await;
            self.notify_client(&mut session);
            return Ok(self.sessions.remove(&session.id, version).await?);
        }
        let mut to_delete = match task {
            Task::Report { server, report } if report.is_about_session(&session, server) => {
                session.observe(report.gate_id, report.state, report.usage_kb, policy, now_ms())
            }
            Task::Verify => self.gates.verify(&mut session, policy).await,
            Task::Abort => session.abort(now_ms()),
            _ => Vec::new(),
        };
        let due = session.chores(policy, now_ms());
        to_delete.append(&mut session.lose(&due.lapsed, now_ms()));
        to_delete.append(&mut self.gates.refresh(&mut session, &due.refresh).await);
        self.gates.delete(&to_delete).await;
        self.notify_client(&mut session);
        if session.client.is_some() {
            session.back_off(now_ms());
        }
        Ok(self.sessions.save(&session, version, Vec::new(), policy).await?)
    }

    /// Sends the session's pending RAR or ASR, if its P-CSCF or the relay is connected. The answer
    /// is not awaited, because some P-CSCFs never send one.
    fn notify_client(&self, session: &mut Session) {
        let (Some(notice), Some(client)) = (&session.owed, &session.client) else { return };
        if let Some(peer) =
            self.peers.by_host(&client.identity.host).or_else(|| self.peers.by_host(&client.via))
        {
            let (command, body) = notice.request();
            let identity = &self.settings.fixed.identity;
            let request = identity.request(command, &session.id, &client.identity, &body);
            send_request(&peer.send_buffer, request);
            session.owed = None;
        }
    }
}

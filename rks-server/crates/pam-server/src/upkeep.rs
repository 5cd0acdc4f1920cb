//! What befalls a session after its AAR: timers, reports from the CMTS, and its end.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use pam::cops::GateState;
use pam::diameter::{Fault, Outcome};
use pam::{Gate, Rank, Session};
use store::failures;
use tokio::sync::oneshot;
use tokio::time::sleep;

use super::authorize::{ATTEMPTS, Setback, contended, database_away};
use super::link::{Failure, Sighting};
use super::mark::Mark;
use super::peers::post_request;
use super::vault::Held;
use super::{Job, Manager, now_ms, ru};

const TICK: Duration = Duration::from_millis(100);

/// The most sessions that one tick wakes, and the backlog from which it claims fewer.
const WAKE_BATCH: usize = 512;

/// A session that was woken and not written since is woken again after this.
const LEASE_MS: i64 = 10_000;

#[derive(Clone, Copy)]
pub(super) enum Task {
    /// Its time has come.
    Wake,
    /// A Gate-Report-State has come.
    Observe { server: SocketAddr, seen: Sighting },
    /// Its gates may not be as it has them.
    Verify,
    /// Its subscriber has left the network, or `abort_on_refusal` applies.
    Abort,
    /// An STR has come.
    End,
}

impl Manager {
    pub(super) fn schedule(&self, id: &str, task: Task) {
        self.submit(id, Rank::Upkeep, Job::Upkeep(task, None));
    }

    /// Has a task done in its session's turn, and waits for it.
    pub(super) async fn perform(&self, id: &str, task: Task) -> Result<(), Fault> {
        let (waiter, result) = oneshot::channel();
        self.submit(id, Rank::Upkeep, Job::Upkeep(task, Some(waiter)));
        result.await.unwrap_or_else(|_| Err(Fault::new(Outcome::TOO_BUSY, "the PAM is overloaded")))
    }

    /// Wakes the sessions that are due, whichever instance made them.
    pub(super) async fn keep_time(&self) {
        let mut was_away = false;
        loop {
            sleep(TICK).await;
            let is_away = self.vault.is_away();
            if std::mem::replace(&mut was_away, is_away) && !is_away {
                // Reports were dropped meanwhile, and writes had unknown ends.
                self.links.iter().for_each(|link| link.raise_doubt());
            }
            let waiting = self.sessions.waiting();
            self.shared.metrics.pam_backlog.set(waiting as i64);
            let due = self.vault.memory().take_due(now_ms(), is_away, WAKE_BATCH);
            for id in due {
                self.schedule(&id, Task::Wake);
            }
            // Under overload there is room for few, and a call that is up comes before a new one.
            let (now, room) =
                (config::now(), if waiting < WAKE_BATCH { WAKE_BATCH } else { WAKE_BATCH / 8 });
            if !is_away {
                let claim = store::pam_sessions::claim_due(
                    &self.shared.store,
                    now,
                    now.plus_ms(LEASE_MS),
                    room,
                );
                let due = store::with_timeout(claim).await;
                for id in
                    due.inspect_err(|e| failures::report("session_timers", e)).unwrap_or_default()
                {
                    self.schedule(&id, Task::Wake);
                }
            }
        }
    }

    pub(super) async fn keep_up(&self, id: &str, task: Task) -> Result<(), Fault> {
        let task = if self.vault.memory().has_ended(id) { Task::End } else { task };
        for attempt in 0..ATTEMPTS {
            let result = match (self.vault.load(id, attempt > 0).await, task) {
                (Some(Held { session: None, .. }), Task::End) if attempt > 0 => Ok(()),
                (Some(held), Task::End) => self.end(id, held).await,
                // A P-CSCF does not repeat an STR, so it is kept until the database is back.
                (None, Task::End) if self.vault.memory().defer_end(id) => Ok(()),
                (None, _) => Err(database_away().into()),
                (Some(held), Task::Wake) if ru::is_standing(id) => self.enforce(id, held).await,
                (Some(held), _) => self.tend(held, task).await,
            };
            match result {
                Ok(()) => return Ok(()),
                Err(Setback::Refused(fault)) => return Err(fault),
                Err(Setback::Overtaken) => {}
            }
        }
        Err(contended())
    }

    /// The gates go first: a crash in between then leaves a row, which expires, and no gate.
    pub(super) async fn end(&self, id: &str, held: Held) -> Result<(), Setback> {
        let Some(session) = held.session else {
            self.vault.memory().forget(id);
            return Err(Fault::new(Outcome::UNKNOWN_SESSION_ID, "there is no such session").into());
        };
        self.delete(&session.gates).await;
        Ok(self.vault.remove(id, held.stamp).await?)
    }

    async fn tend(&self, held: Held, task: Task) -> Result<(), Setback> {
        let Some(mut session) = held.session else { return Ok(()) };
        let policy = &self.settings().policy;
        if self.vault.is_away() && self.is_outdated(&session).await {
            self.vault.memory().drop_copy(&session.id);
            return Ok(());
        }
        if session.has_expired(now_ms()) {
            let gates = session.abort(now_ms());
            self.delete(&gates).await;
            self.notify(&mut session);
            return Ok(self.vault.remove(&session.id, held.stamp).await?);
        }
        let mut surplus = match task {
            Task::Observe { server, seen }
                if session.gates.iter().any(|gate| seen.is_of(gate, gate.server == server)) =>
            {
                session.observe(seen.gate_id, seen.state, seen.usage_kb, policy, now_ms())
            }
            Task::Verify => self.verify(&mut session, policy).await,
            Task::Abort => session.abort(now_ms()),
            _ => Vec::new(),
        };
        let chores = session.chores(policy, now_ms());
        surplus.append(&mut session.lose(&chores.lapsed, now_ms()));
        surplus.append(&mut self.refresh(&mut session, &chores.refresh).await);
        self.delete(&surplus).await;
        self.notify(&mut session);
        if session.client.is_some() {
            session.back_off(now_ms());
        }
        Ok(self.vault.save(&session, held.stamp, Vec::new(), policy).await?)
    }

    /// Whether another instance has changed the gates since this copy of their session was made.
    async fn is_outdated(&self, session: &Session) -> bool {
        let ask = async |gate: &Gate| {
            let info = self.link_of(gate)?.inspect(gate).await.ok()?;
            let mark = Mark(info.opaque);
            Some(mark.belies(gate) && !mark.is_by(self.run))
        };
        join_all(session.gates.iter().map(ask)).await.contains(&Some(true))
    }

    /// Asks the CMTS about each gate. Gives those that must now be deleted.
    async fn verify(&self, session: &mut Session, policy: &pam::Policy) -> Vec<Gate> {
        let ask = async |gate: &mut Gate| {
            let link = self.link_of(gate)?;
            let info = match link.inspect(gate).await {
                Ok(info) => info,
                Err(Failure::Refused(error)) if error.is_gate_gone() => {
                    return Some((gate.id, (GateState::CLOSED, 0)));
                }
                Err(_) => {
                    gate.is_unsure = true;
                    return None;
                }
            };
            gate.is_unsure |= Mark(info.opaque).belies(gate);
            gate.server = link.server.address;
            Some((gate.id, (info.state?.0, info.usage_kb.unwrap_or(0))))
        };
        let states = join_all(session.gates.iter_mut().map(ask)).await.into_iter().flatten();
        states
            .flat_map(|(id, (state, usage_kb))| {
                session.observe(id, state, usage_kb, policy, now_ms())
            })
            .collect()
    }

    /// Sends the RAR or ASR that is owed, if there is a way to. Nothing depends on its answer,
    /// which some P-CSCFs never give.
    fn notify(&self, session: &mut Session) {
        let (Some(notice), Some(client)) = (&session.owed, &session.client) else { return };
        if let Some(peer) =
            self.peers.named(&client.identity.host).or_else(|| self.peers.named(&client.via))
        {
            let (command, body) = notice.request();
            post_request(
                &peer.outbox,
                self.fixed.identity.request(command, &session.id, &client.identity, &body),
            );
            session.owed = None;
        }
    }
}

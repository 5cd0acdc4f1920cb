//! Keeps the gates that a policy server holds the same as those of the sessions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use pam::Session;
use pam::cops::GateState;
use tokio::time::sleep;
use tracing::{info, warn};

use super::gates::belies;
use super::link::{Failure, Link, Sighting};
use super::upkeep::Task;
use super::{Manager, now_ms, shuttle};
use crate::store;

/// How many repairs are under way at once.
const AT_ONCE: usize = 32;

impl Manager {
    /// Reconciles after each connection, and whenever a command's end is unknown.
    pub(super) async fn keep_reconciled(&self, link: &Link) {
        loop {
            link.doubt().await;
            let started = Instant::now();
            if let Err(error) = self.reconcile(link).await {
                warn!(address = %link.server.address, "its gates could not be reconciled: {}", crate::describe(&error));
                // A peer that refuses will refuse again, and a new connection raises its own doubt.
                if error.downcast_ref::<Failure>().is_none() {
                    link.raise_doubt();
                }
            }
            // A full listing is hard work for a CMTS.
            sleep(
                (started.elapsed() * 10)
                    .clamp(self.fixed.timeout, Duration::from_secs(60).max(self.fixed.timeout)),
            )
            .await;
        }
    }

    async fn reconcile(&self, link: &Link) -> Result<()> {
        if link.local_address().is_none() {
            return Ok(());
        }
        let undeleted = link.take_undeleted();
        if !link.can_synchronize() {
            stream::iter(undeleted)
                .for_each_concurrent(AT_ONCE, |command| link.delete(command))
                .await;
            return Ok(());
        }
        let listed_at_ms = now_ms();
        let listed = match link.list_gates().await {
            Err(refusal @ Failure::Refused(_)) => {
                stream::iter(undeleted)
                    .for_each_concurrent(AT_ONCE, |command| link.delete(command))
                    .await;
                return Err(refusal.into());
            }
            listed => listed?,
        };
        let mut strays: HashMap<_, _> =
            listed.into_iter().map(|seen| ((seen.gate_id, seen.subscriber), seen)).collect();
        self.let_jobs_finish().await?;

        let mut suspects = Vec::new();
        let mut tick_off = |session: &Session| {
            let mut is_suspect = false;
            for gate in session.gates.iter().filter(|gate| gate.server == link.server.address) {
                let agrees = |seen: Sighting| {
                    seen.state == gate.setting.envelope.into() && !belies(seen.opaque, gate)
                };
                let is_as_stored =
                    strays.remove(&(gate.id, gate.setting.subscriber)).is_some_and(agrees);
                is_suspect |= gate.set_at_ms <= listed_at_ms && !is_as_stored;
            }
            suspects.extend(is_suspect.then(|| session.id.clone()));
        };
        let unsaved = self.vault.unsaved();
        unsaved.iter().for_each(&mut tick_off);
        let stored = |session: &Session| {
            if unsaved.iter().all(|newer| newer.id != session.id) {
                tick_off(session);
            }
        };
        self.shared.store.visit_sessions_at(link.server.address, stored).await?;

        // That may be an emergency call of which no record could be made. Its timers will end it.
        strays.retain(|_, seen| {
            !self.is_anothers_secret(seen.opaque) || seen.state == GateState::COMMITTED_RECOVERY
        });
        if !strays.is_empty() || !suspects.is_empty() {
            let (address, gates, sessions) = (link.server.address, strays.len(), suspects.len());
            info!(%address, "deleting {gates} gates that no session has, and checking {sessions} sessions");
        }
        stream::iter(strays.into_values())
            .for_each_concurrent(AT_ONCE, |seen| link.delete(seen.delete_command()))
            .await;
        let verify = async |id: String| {
            if self.perform(&id, Task::Verify).await.is_err() {
                link.raise_doubt();
            }
        };
        stream::iter(suspects).for_each_concurrent(AT_ONCE, verify).await;
        Ok(())
    }

    /// Waits until every gate that has been made so far is either stored or given up.
    async fn let_jobs_finish(&self) -> Result<()> {
        self.sessions.settle().await;
        if store::in_time(self.shared.store.has_other_runs(self.run)).await? {
            // The longest that a job can take from its Gate-Set to its write.
            sleep(3 * self.fixed.timeout + 2 * shuttle::DEADLINE).await;
        }
        Ok(())
    }

    /// Finds the session that a Gate-Report-State is about.
    pub(super) fn take_report(self: &Arc<Self>, link: usize, seen: Sighting) {
        let Ok(place) = self.searches.clone().try_acquire_owned() else {
            return self.links[link].raise_doubt();
        };
        let manager = self.clone();
        tokio::spawn(async move {
            let link = &manager.links[link];
            if manager.follow_up(link, seen).await.is_err() {
                link.raise_doubt();
            }
            drop(place);
        });
    }

    async fn follow_up(&self, link: &Link, seen: Sighting) -> Result<()> {
        if seen.manager.tag != self.fixed.manager_tag {
            return Ok(());
        }
        let server = link.server.address;
        let owner = |sessions: Vec<Session>| {
            sessions
                .into_iter()
                .find(|session| session.gates.iter().any(|gate| seen.is_of(gate, server)))
        };
        for is_last_look in [false, true] {
            let found = match owner(self.vault.kept_within(seen.subscriber.into())) {
                None => owner(self.vault.stored_within(seen.subscriber.into()).await?),
                kept => kept,
            };
            match found {
                Some(session) => {
                    return Ok(self.perform(&session.id, Task::Observe { server, seen }).await?);
                }
                None if is_last_look => {}
                None => self.let_jobs_finish().await?,
            }
        }
        if seen.state == GateState::COMMITTED_RECOVERY {
            link.delete(seen.delete_command()).await;
        }
        Ok(())
    }
}

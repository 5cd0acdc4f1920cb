//! Keeps the gates that a policy server holds the same as those of the sessions.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use futures_util::{StreamExt, stream};
use pam::cops::GateState;
use pam::{Gate, Session};
use tokio::time::sleep;
use tracing::{info, warn};

use super::link::{Link, Sighting};
use super::upkeep::Task;
use super::{Manager, now_ms};

/// How many repairs are under way at once.
const AT_ONCE: usize = 32;

impl Manager {
    /// Reconciles after each connection, and whenever a command's end is unknown.
    pub(super) async fn keep_reconciled(&self, link: &Link) {
        let mut verified_ms = 0;
        loop {
            link.wait_for_doubt().await;
            let started = Instant::now();
            if let Err(error) = self.reconcile(link, &mut verified_ms).await {
                warn!(address = %link.server.address, "its gates could not be reconciled: {}", config::describe(&error));
                link.raise_doubt();
            }
            // A full listing is hard work for a CMTS.
            let pause = (started.elapsed() * 10).min(Duration::from_secs(60));
            sleep(pause.max(self.fixed.timeout)).await;
        }
    }

    /// `verified_ms` is when the connection was made that last had every session checked.
    async fn reconcile(&self, link: &Link, verified_ms: &mut i64) -> Result<()> {
        if !link.is_connected() {
            return Ok(());
        }
        let undeleted = link.take_undeleted();
        stream::iter(&undeleted).for_each_concurrent(AT_ONCE, |gate| link.delete(gate)).await;

        let (since_ms, listed_at_ms) = (link.since_ms(), now_ms());
        let listed = if link.can_synchronize() { Some(link.list_gates().await) } else { None };
        let suspects = match listed {
            Some(Ok(listed)) => self.compare(link, listed, listed_at_ms).await?,
            // With no list to go by, each gate from before this connection is asked about.
            _ if *verified_ms < since_ms => {
                self.suspects(link, |gate| link.is_newer_than(gate)).await?
            }
            _ => Vec::new(),
        };
        *verified_ms = since_ms;
        let verify = async |id: String| self.perform(&id, Task::Verify).await.is_ok();
        let results = stream::iter(suspects).map(verify).buffer_unordered(AT_ONCE);
        if !results.fold(true, async |all, one| all && one).await {
            *verified_ms = 0;
            link.raise_doubt();
        }
        Ok(())
    }

    /// Deletes the listed gates that no session has. Gives the sessions that differ from the list.
    async fn compare(
        &self,
        link: &Link,
        listed: Vec<Sighting>,
        listed_at_ms: i64,
    ) -> Result<Vec<String>> {
        let mut strays: HashMap<_, _> =
            listed.into_iter().map(|seen| ((seen.gate_id, seen.subscriber), seen)).collect();
        self.let_jobs_finish().await?;
        let differs = |gate: &Gate| {
            let key = (gate.id, gate.setting.subscriber);
            let is_listed = strays.get(&key).is_some_and(|seen| seen.is_of(gate, true));
            let agrees = |seen: Sighting| {
                seen.state == gate.setting.envelope.into() && !seen.mark.belies(gate)
            };
            let is_as_stored = is_listed && strays.remove(&key).is_some_and(agrees);
            gate.set_at_ms <= listed_at_ms && (!is_as_stored || gate.server != link.server.address)
        };
        let suspects = self.suspects(link, differs).await?;

        let delete = async |seen: Sighting| {
            // That may be an emergency call of which no record could be made. Its timers will end it.
            let is_spared = seen.mark.is_unrecorded_by_another(self.run)
                && seen.state != GateState::COMMITTED_RECOVERY;
            let owner = self.owner_of(link, seen).await;
            if owner.is_err() {
                link.raise_doubt();
            }
            let is_stray = !is_spared && matches!(owner, Ok(None));
            if is_stray {
                link.delete_stray(seen).await;
            }
            usize::from(is_stray)
        };
        let deletions = stream::iter(strays.into_values()).map(delete).buffer_unordered(AT_ONCE);
        let (gates, sessions) =
            (deletions.fold(0, async |sum, one| sum + one).await, suspects.len());
        if gates + sessions > 0 {
            info!(address = %link.server.address, "deleted {gates} gates that no session has, and checking {sessions} sessions");
        }
        Ok(suspects)
    }

    /// Shows each gate at a policy server to `is_suspect`, and gives the sessions of those that are.
    async fn suspects(
        &self,
        link: &Link,
        mut is_suspect: impl FnMut(&Gate) -> bool,
    ) -> Result<Vec<String>> {
        let mut suspects = Vec::new();
        let mut look_at = |session: &Session| {
            let here = session
                .gates
                .iter()
                .filter(|gate| self.link_of(gate).is_some_and(|own| std::ptr::eq(own, link)));
            // Not `any`: the test may have to see every gate.
            if here.filter(|gate| is_suspect(gate)).count() > 0 {
                suspects.push(session.id.clone());
            }
        };
        let unsaved = self.vault.memory().unsaved();
        unsaved.iter().for_each(&mut look_at);
        let stored = |session: &Session| {
            if unsaved.iter().all(|newer| newer.id != session.id) {
                look_at(session);
            }
        };
        let others = self
            .links
            .iter()
            .map(|other| other.server.address)
            .filter(|other| *other != link.server.address);
        store::pam_sessions::visit_not_at(&self.shared.store, others.collect(), stored).await?;
        Ok(suspects)
    }

    async fn owner_of(&self, link: &Link, seen: Sighting) -> Result<Option<Session>> {
        let owner = |sessions: Vec<Session>| {
            let is_it = |gate: &Gate| seen.is_of(gate, gate.server == link.server.address);
            sessions.into_iter().find(|session| session.gates.iter().any(is_it))
        };
        let kept = owner(self.vault.memory().within(seen.subscriber.into()));
        if kept.is_some() {
            return Ok(kept);
        }
        Ok(owner(self.vault.stored_within(seen.subscriber.into()).await?))
    }

    /// Waits until every gate that has been made so far is either stored or given up.
    async fn let_jobs_finish(&self) -> Result<()> {
        self.sessions.settle().await;
        if store::with_timeout(store::pam_sessions::has_other_runs(&self.shared.store, self.run))
            .await?
        {
            // The longest that a job can take from its Gate-Set to its write.
            sleep(3 * self.fixed.timeout + 2 * self.vault.deadline).await;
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
        let mut owner = self.owner_of(link, seen).await?;
        if owner.is_none() {
            // The job that made the gate may not have stored it yet.
            self.let_jobs_finish().await?;
            owner = self.owner_of(link, seen).await?;
        }
        if let Some(session) = owner {
            return Ok(self.perform(&session.id, Task::Observe { server, seen }).await?);
        }
        if seen.state == GateState::COMMITTED_RECOVERY {
            link.delete_stray(seen).await;
        }
        Ok(())
    }
}

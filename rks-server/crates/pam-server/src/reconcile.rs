//! Keeps the gates at each policy server consistent with the sessions. It follows up the gate
//! reports that a policy server sends, and compares all gates after a request for a resync.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use config::Pam;
use futures_util::{StreamExt, stream};
use pam::cops::GateState;
use pam::{Gate, Session};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tracing::{info, warn};

use crate::cops::{GateReport, Link, PolicyServers};
use crate::queue::{SessionQueue, Task};
use crate::sessions::SessionStore;
use crate::util::now_ms;

/// How many gate deletions or session checks a resync runs concurrently.
const CONCURRENCY: usize = 32;

/// The most gate reports that may be in progress. Further reports are dropped, and cause a resync.
const MAX_PENDING_REPORTS: usize = 4096;

pub(crate) struct Reconciler {
    settings: Arc<Pam>,
    sessions: Arc<SessionStore>,
    policy_servers: Arc<PolicyServers>,
    queue: Arc<SessionQueue>,
    report_permits: Arc<Semaphore>,
}

impl Reconciler {
    pub fn new(
        settings: Arc<Pam>,
        sessions: Arc<SessionStore>,
        policy_servers: Arc<PolicyServers>,
        queue: Arc<SessionQueue>,
    ) -> Self {
        let report_permits = Arc::new(Semaphore::new(MAX_PENDING_REPORTS));
        Self { settings, sessions, policy_servers, queue, report_permits }
    }

    /// Resyncs one policy server on request: after each new connection, and whenever the result of
    /// a command is unknown. Never returns.
    pub async fn run(&self, link: &Link) {
        let mut verified_ms = 0;
        loop {
            link.wait_for_resync_request().await;
            let started = Instant::now();
            if let Err(error) = self.resync(link, &mut verified_ms).await {
                warn!(address = %link.server.address, "the policy server's gates could not be reconciled: {}", config::describe(&error));
                link.request_resync();
            }
            // Listing every gate is expensive for a CMTS.
            let pause = (started.elapsed() * 10).min(Duration::from_secs(60));
            sleep(pause.max(self.settings.timeout)).await;
        }
    }

    /// Passes a Gate-Report-State to its session, in the background.
    pub fn handle_report(self: &Arc<Self>, link: &Arc<Link>, report: GateReport) {
        let Ok(permit) = self.report_permits.clone().try_acquire_owned() else {
            return link.request_resync();
        };
        let (reconciler, link) = (self.clone(), link.clone());
        tokio::spawn(async move {
            if reconciler.deliver_report(&link, report).await.is_err() {
                link.request_resync();
            }
            drop(permit);
        });
    }

    async fn deliver_report(&self, link: &Link, report: GateReport) -> Result<()> {
        if report.amid.tag != self.settings.manager_tag {
            return Ok(());
        }
        let mut owner = self.find_owner(link, report).await?;
        if owner.is_none() {
            // The job that created the gate may not have stored its session yet.
            self.wait_for_unstored_gates().await?;
            owner = self.find_owner(link, report).await?;
        }
        if let Some(session) = owner {
            let task = Task::Report { server: link.server.address, report };
            return Ok(self.queue.schedule_and_wait(&session.id, task).await?);
        }
        if report.state == GateState::COMMITTED_RECOVERY {
            link.delete_orphan(report).await;
        }
        Ok(())
    }

    /// `verified_ms` is the start time of the last connection on which every session was checked.
    async fn resync(&self, link: &Link, verified_ms: &mut i64) -> Result<()> {
        if !link.is_connected() {
            return Ok(());
        }
        let pending = link.take_pending_deletions();
        stream::iter(&pending).for_each_concurrent(CONCURRENCY, |gate| link.delete(gate)).await;

        let (connected_ms, listed_at_ms) = (link.since_ms(), now_ms());
        let listed = if link.can_synchronize() { Some(link.list_gates().await) } else { None };
        let to_verify = match listed {
            Some(Ok(listed)) => self.compare(link, listed, listed_at_ms).await?,
            // Without a list, every gate that was set before this connection must be checked.
            _ if *verified_ms < connected_ms => {
                self.find_sessions(link, |gate| link.is_newer_than(gate)).await?
            }
            _ => Vec::new(),
        };
        *verified_ms = connected_ms;
        let verify =
            async |id: String| self.queue.schedule_and_wait(&id, Task::Verify).await.is_ok();
        let results = stream::iter(to_verify).map(verify).buffer_unordered(CONCURRENCY);
        if !results.fold(true, async |all, one| all && one).await {
            *verified_ms = 0;
            link.request_resync();
        }
        Ok(())
    }

    /// Deletes the orphans among the listed gates. Returns the IDs of the sessions whose gates
    /// differ from the list.
    async fn compare(
        &self,
        link: &Link,
        listed: Vec<GateReport>,
        listed_at_ms: i64,
    ) -> Result<Vec<String>> {
        let mut unmatched: HashMap<_, _> = listed
            .into_iter()
            .map(|report| ((report.gate_id, report.subscriber), report))
            .collect();
        self.wait_for_unstored_gates().await?;
        let differs = |gate: &Gate| {
            let key = (gate.id, gate.setting.subscriber);
            let is_listed = unmatched.get(&key).is_some_and(|report| report.is_about(gate, true));
            let agrees = |report: GateReport| {
                report.state == gate.setting.envelope.into()
                    && !report.tag.has_other_setting_than(gate)
            };
            let is_as_stored = is_listed && unmatched.remove(&key).is_some_and(agrees);
            gate.set_at_ms <= listed_at_ms && (!is_as_stored || gate.server != link.server.address)
        };
        let differing = self.find_sessions(link, differs).await?;

        let deletions = stream::iter(unmatched.into_values())
            .map(|report| self.delete_if_orphan(link, report))
            .buffer_unordered(CONCURRENCY);
        let gates = deletions.fold(0, async |sum, is_deleted| sum + usize::from(is_deleted)).await;
        let sessions = differing.len();
        if gates + sessions > 0 {
            info!(address = %link.server.address, "deleted {gates} orphan gates, and checking {sessions} sessions");
        }
        Ok(differing)
    }

    /// Returns whether the gate was an orphan.
    async fn delete_if_orphan(&self, link: &Link, report: GateReport) -> bool {
        // Such a gate may carry an emergency call that could not be stored. Its timers will end it.
        let is_exempt = report.tag.is_from_outage_in_other_run(self.sessions.run_id)
            && report.state != GateState::COMMITTED_RECOVERY;
        let owner = self.find_owner(link, report).await;
        if owner.is_err() {
            link.request_resync();
        }
        let is_orphan = !is_exempt && matches!(owner, Ok(None));
        if is_orphan {
            link.delete_orphan(report).await;
        }
        is_orphan
    }

    /// Calls `test` on every gate that the sessions have at a policy server. Returns the IDs of the
    /// sessions in which any gate passed.
    async fn find_sessions(
        &self,
        link: &Link,
        mut test: impl FnMut(&Gate) -> bool,
    ) -> Result<Vec<String>> {
        let is_at_link = |gate: &&Gate| {
            self.policy_servers.for_gate(gate).is_some_and(|own| std::ptr::eq(own, link))
        };
        let mut found = Vec::new();
        let visit = |session: &Session| {
            // `any` would stop early, and `test` must see every gate.
            if session.gates.iter().filter(is_at_link).filter(|gate| test(gate)).count() > 0 {
                found.push(session.id.clone());
            }
        };
        let servers = self.policy_servers.links().map(|other| other.server.address);
        let others = servers.filter(|other| *other != link.server.address).collect();
        self.sessions.for_each_not_at(others, visit).await?;
        Ok(found)
    }

    /// The session that has the reported gate.
    async fn find_owner(&self, link: &Link, report: GateReport) -> Result<Option<Session>> {
        let owner = |sessions: Vec<Session>| {
            sessions
                .into_iter()
                .find(|session| report.is_about_session(session, link.server.address))
        };
        let cached = owner(self.sessions.cache().within(report.subscriber.into()));
        if cached.is_some() {
            return Ok(cached);
        }
        Ok(owner(self.sessions.stored_within(report.subscriber.into()).await?))
    }

    /// Waits until every gate that any instance has created so far is either stored or rolled back.
    async fn wait_for_unstored_gates(&self) -> Result<()> {
        self.queue.wait_for_running_jobs().await;
        if self.sessions.has_other_instances().await? {
            // The longest time that a job can take from its Gate-Set to its write.
            sleep(3 * self.settings.timeout + 2 * self.sessions.timeout).await;
        }
        Ok(())
    }
}

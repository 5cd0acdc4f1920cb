//! The application manager (PAM): Diameter on one side, COPS on the other, sessions in between.
//!
//! A job reads its session from the database and writes it back before it answers, so any
//! instance can serve any session, and memory does not grow with them.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod authorize;
mod bcids;
mod connection;
mod dispatcher;
mod gates;
mod link;
mod mark;
mod peers;
mod reconcile;
mod requests;
mod ru;
mod shuttle;
mod transport;
mod upkeep;
mod vault;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::{Result, anyhow};
use config::Pam;
use futures_util::future::join_all;
use pam::Rank;
use store::Shared;
use tokio::sync::{Semaphore, oneshot};
use tokio::task::{JoinSet, LocalSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::bcids::Bcids;
use self::dispatcher::Dispatcher;
use self::link::Link;
pub use self::link::LinkStatus;
pub use self::peers::PeerStatus;
use self::peers::Peers;
use self::requests::{Answered, Inbound};
pub use self::ru::OWN_PD_PE;
pub use self::transport::Listeners;
use self::upkeep::Task;
use self::vault::Vault;

/// Past this many reports that wait for their session, a reconciliation makes up for the rest.
const MAX_SEARCHES: usize = 4096;

pub struct Manager {
    shared: Shared,
    /// The settings at start, for what a reload cannot change.
    fixed: Arc<Pam>,
    /// Where this instance takes event messages.
    radius: Option<SocketAddr>,
    run: i32,
    bcids: Mutex<Bcids>,
    peers: Peers,
    links: Vec<Link>,
    vault: Vault,
    /// With a lane for each session.
    sessions: Dispatcher<Job>,
    /// With a lane for each address. It is apart, because its jobs wait for those of `sessions`.
    profiles: Dispatcher<Inbound>,
    answered: Mutex<Answered>,
    admissions: ru::Turns,
    pulls: ru::Pulls,
    /// Places for reports whose session is being looked for.
    searches: Arc<Semaphore>,
    /// Ends the connections, once what was under way has been answered.
    hang_up: CancellationToken,
    connections: TaskTracker,
}

enum Job {
    Request(Inbound),
    /// The sender, if there is one, hears how it went.
    Upkeep(Task, Option<oneshot::Sender<Result<(), pam::diameter::Fault>>>),
}

impl Manager {
    pub async fn new(
        shared: Shared,
        settings: Arc<Pam>,
        radius: Option<SocketAddr>,
    ) -> Result<Self> {
        let run = store::pam_sessions::new_run(&shared.store).await?;
        let link = |server| Link::new(server, &settings, &shared.metrics);
        Ok(Self {
            radius,
            run,
            bcids: Mutex::new(Bcids::new(settings.element_id, run)),
            peers: Peers::default(),
            links: settings.policy_servers.iter().map(link).collect(),
            vault: Vault::open(&shared, &settings, run).await?,
            sessions: Dispatcher::new(),
            profiles: Dispatcher::new(),
            answered: Mutex::default(),
            admissions: ru::Turns::default(),
            pulls: ru::Pulls::default(),
            searches: Arc::new(Semaphore::new(MAX_SEARCHES)),
            hang_up: CancellationToken::new(),
            connections: TaskTracker::new(),
            fixed: settings,
            shared,
        })
    }

    /// Blocks until the instance stops. It has a thread to itself, so that nothing else that the
    /// server does holds up a call.
    pub fn run(self: Arc<Self>, listeners: Listeners) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        LocalSet::new().block_on(&runtime, self.serve(listeners))
    }

    pub fn peer_statuses(&self) -> Vec<PeerStatus> {
        self.peers.statuses()
    }

    pub fn link_statuses(&self) -> Vec<LinkStatus> {
        self.links.iter().map(Link::status).collect()
    }

    async fn serve(self: Arc<Self>, listeners: Listeners) -> Result<()> {
        let mut parts = JoinSet::new();
        macro_rules! start {
            ($on:expr, |$manager:ident| $part:expr) => {{
                let $manager = self.clone();
                $on.spawn_local(async move { $part.await });
            }};
        }
        start!(parts, |manager| manager.vault.keep_reading());
        start!(parts, |manager| manager.vault.keep_writing());
        start!(parts, |manager| manager.sessions.run(|id, job| manager.work(id, job)));
        start!(parts, |manager| manager.profiles.run(|_, inbound| manager.serve_ru(inbound)));
        for index in 0..self.links.len() {
            start!(self.connections, |manager| {
                let link = &manager.links[index];
                link.run(&manager.hang_up, |report| manager.take_report(index, report))
            });
            start!(parts, |manager| manager.keep_reconciled(&manager.links[index]));
        }
        // A P-CSCF that is quicker to reconnect than we are would have its first calls refused.
        let _ =
            timeout(self.fixed.timeout, join_all(self.links.iter().map(Link::first_attempt))).await;
        start!(parts, |manager| manager.keep_time());
        start!(parts, |manager| manager.keep_pushing());
        start!(parts, |manager| manager.keep_dialling());
        for socket in listeners.into_sockets()? {
            start!(parts, |manager| manager.accept(socket));
        }

        // No part ends unless it panics.
        if let Some(Some(Err(panic))) =
            self.shared.stop.run_until_cancelled(parts.join_next()).await
        {
            return Err(anyhow!(panic));
        }
        let _ = timeout(self.fixed.timeout, self.sessions.settle()).await;
        self.hang_up.cancel();
        self.connections.close();
        let _ = timeout(Duration::from_secs(1), self.connections.wait()).await;
        Ok(())
    }

    async fn work(&self, id: String, job: Job) {
        match job {
            Job::Request(inbound) => self.serve_rx(&id, inbound).await,
            Job::Upkeep(task, waiter) => {
                let result = self.keep_up(&id, task).await;
                waiter.map(|waiter| waiter.send(result));
            }
        }
    }

    fn submit(&self, id: &str, rank: Rank, job: Job) {
        let size = match &job {
            Job::Request(inbound) => inbound.size(),
            Job::Upkeep(..) => 0,
        };
        for shed in self.sessions.push(id, rank, size, job) {
            match shed {
                Job::Request(inbound) => self.shed(&inbound),
                // What it would have learnt can be had from the policy server again.
                Job::Upkeep(Task::Observe { server, .. }, _) => {
                    self.link(server).into_iter().for_each(Link::raise_doubt)
                }
                Job::Upkeep(..) => {}
            }
        }
    }

    /// The settings in force now.
    fn settings(&self) -> Arc<Pam> {
        self.shared.live.borrow().pam.clone().unwrap_or_else(|| self.fixed.clone())
    }

    fn link(&self, address: SocketAddr) -> Option<&Link> {
        self.links.iter().find(|link| link.server.address == address)
    }
}

/// A panic under a lock stops the whole server, so there is no poison to mind.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn now_ms() -> i64 {
    config::now().unix_ms()
}

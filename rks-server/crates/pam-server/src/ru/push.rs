//! Sends changes of attachments to the PD-PEs, including the PAM itself (clauses 7.2.2.2 and
//! 7.2.3.2).

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::PeerRole;
use correlator::Period;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use pam::diameter::{Command, Message, Outcome};
use pam::ru::Push;
use store::profiles::{self, Origin, PendingPush};
use store::{Store, failures, with_timeout};
use tokio::time::interval;
use tracing::warn;

use super::enforcer::Enforcer;
use crate::peers::{Peer, Peers};
use crate::sessions::SessionStore;
use crate::settings::Settings;

/// In a list of PD-PE host names, this stands for the application managers that share this
/// database.
pub const OWN_PD_PE: &str = "";

const TICK: Duration = Duration::from_millis(100);
const BATCH_SIZE: usize = 32;

/// If an instance has not finished a push within this time, any instance may claim the push again.
const LEASE: Period = Period::from_seconds(30);

pub(crate) struct Pusher {
    pub settings: Settings,
    pub store: Store,
    pub sessions: Arc<SessionStore>,
    pub peers: Arc<Peers>,
    pub enforcer: Enforcer,
}

impl Pusher {
    /// Serves each PD-PE independently, so that an unresponsive PD-PE does not delay the others.
    pub async fn run(self) {
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
        let mut tick = interval(TICK);
        loop {
            tokio::select! {
                Some(host) = running.next() => drop(busy.take(&host)),
                _ = tick.tick() => {
                    for host in self.settings.current().hosts_with(PeerRole::PdPe).chain([OWN_PD_PE]) {
                        if busy.insert(host.to_owned()) {
                            running.push(self.push_all(host.to_owned()));
                        }
                    }
                }
            }
        }
    }

    /// Sends the pushes that are due for `host`, and then returns `host`.
    async fn push_all(&self, host: String) -> String {
        loop {
            let peer = self.peers.by_host(&host).filter(|_| host != OWN_PD_PE);
            // Without a connection, the pushes are left for another instance, which may have one.
            let can_push = !self.sessions.is_unavailable() && (peer.is_some() || host == OWN_PD_PE);
            if !can_push || !self.push_batch(&host, peer.as_deref()).await {
                return host;
            }
        }
    }

    /// Returns whether more pushes may be due. `peer` is `None` for the PAM itself.
    async fn push_batch(&self, host: &str, peer: Option<&Peer>) -> bool {
        let store = &self.store;
        let report = |error: &store::Error| failures::report("profile_pushes", error);
        let due = with_timeout(profiles::claim_pushes(store, host, LEASE, BATCH_SIZE)).await;
        let due = due.inspect_err(report).unwrap_or_default();
        let retry = self.settings.current().ru.as_ref().map_or(LEASE, |ru| ru.retry);
        let push = async |pending: &PendingPush| {
            let delivered = match peer {
                Some(peer) => self.push_to(peer, pending).await,
                None => self.apply_locally(pending).await,
            };
            // If the result cannot be written, the lease expires and the push is repeated.
            let written = match delivered {
                Ok(()) => with_timeout(profiles::finish_push(store, host, pending)).await,
                Err(_) => with_timeout(profiles::postpone_push(store, host, pending, retry)).await,
            };
            written.inspect_err(report)
        };
        join_all(due.iter().map(push)).await.len() == BATCH_SIZE
    }

    /// Returns an error only if a retry could succeed.
    async fn push_to(&self, peer: &Peer, pending: &PendingPush) -> Result<()> {
        let (key, fixed) = (&pending.key, &self.settings.fixed);
        let current = with_timeout(profiles::get(&self.store, Origin::Own, key)).await?;
        let release = pending.released_at.map(|_| Push::Release(key.clone()));
        let profile = current.map(|stored| Push::Profile(stored.key, Box::new(stored.profile)));
        // The timeout is longer than usual, because a PD-PE sets gates before it answers.
        let timeout = 4 * fixed.timeout;
        for push in [release, profile].into_iter().flatten() {
            let answer = peer.request(&fixed.identity, Command::PUSH, &push.write(), timeout).await;
            match answer.as_deref().and_then(Message::parse).context("no answer")?.result() {
                Err(fault) if fault.outcome.is_transient() => return Err(fault.into()),
                Err(fault) if fault.outcome != Outcome::USER_UNKNOWN => {
                    warn!(host = peer.identity.host, address = %key.address, "a push was refused with {fault}");
                }
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns an error only if a retry could succeed.
    async fn apply_locally(&self, pending: &PendingPush) -> Result<()> {
        let key = &pending.key;
        if let Some(released_at) = pending.released_at {
            self.enforcer.abort_sessions_after_release(key, released_at.unix_ms()).await?;
        }
        match self.enforcer.update_initial_gates(key).await {
            Err(fault) if fault.outcome.is_transient() => return Err(fault.into()),
            Err(fault) => {
                warn!(address = %key.address, "the subscriber's initial gates are not enforced: {}", fault.message)
            }
            Ok(()) => {}
        }
        Ok(())
    }
}

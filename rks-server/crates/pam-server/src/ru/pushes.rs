//! Tells the PD-PEs, our own among them, of changes to attachments (clauses 7.2.2.2 and 7.2.3.2).

use std::collections::HashSet;
use std::time::Duration;

use anyhow::{Context, Result};
use config::PeerRole;
use correlator::Period;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use pam::diameter::{Command, Message, Outcome};
use pam::ru::Push;
use store::profiles::{Origin, Pending};
use store::{failures, with_timeout};
use tokio::time::interval;
use tracing::warn;

use crate::Manager;
use crate::peers::Peer;

/// Stands for this database's own application managers among the PD-PEs.
pub const OWN_PD_PE: &str = "";

const TICK: Duration = Duration::from_millis(100);
const AT_ONCE: usize = 32;

/// A push that its instance has not finished by then is taken over.
const LEASE: Period = Period::from_seconds(30);

impl Manager {
    pub(crate) async fn keep_pushing(&self) {
        if self.fixed.ru.is_none() {
            return std::future::pending().await;
        }
        // Each goes at its own pace, so that a silent PD-PE holds up no other.
        let (mut running, mut busy) = (FuturesUnordered::new(), HashSet::new());
        let mut tick = interval(TICK);
        loop {
            tokio::select! {
                Some(host) = running.next() => drop(busy.take(&host)),
                _ = tick.tick() => {
                    for host in self.settings().hosts_with(PeerRole::PdPe).chain([OWN_PD_PE]) {
                        if busy.insert(host.to_owned()) {
                            running.push(self.push_all(host.to_owned()));
                        }
                    }
                }
            }
        }
    }

    /// Gives `host` back when nothing is due.
    async fn push_all(&self, host: String) -> String {
        loop {
            let peer = self.peers.named(&host).filter(|_| host != OWN_PD_PE);
            // Another instance may have the connection that this one lacks.
            let can_push = !self.vault.is_away() && (peer.is_some() || host == OWN_PD_PE);
            if !can_push || !self.push_batch(&host, peer.as_deref()).await {
                return host;
            }
        }
    }

    /// Says whether there may be more.
    async fn push_batch(&self, host: &str, peer: Option<&Peer>) -> bool {
        let store = &self.shared.store;
        let report = |error: &store::Error| failures::report("profile_pushes", error);
        let due = with_timeout(store::profiles::claim_pushes(store, host, LEASE, AT_ONCE)).await;
        let due = due.inspect_err(report).unwrap_or_default();
        let retry = self.settings().ru.as_ref().map_or(LEASE, |ru| ru.retry);
        let push = async |pending: &Pending| {
            let delivered = match peer {
                Some(peer) => self.push_to(peer, pending).await,
                None => self.push_to_own(pending).await,
            };
            // If neither can be written, the lease runs out and the push is repeated.
            let written = match delivered {
                Ok(()) => with_timeout(store::profiles::finish_push(store, host, pending)).await,
                Err(_) => {
                    with_timeout(store::profiles::postpone_push(store, host, pending, retry)).await
                }
            };
            written.inspect_err(report)
        };
        join_all(due.iter().map(push)).await.len() == AT_ONCE
    }

    /// Fails only if trying again could help.
    async fn push_to(&self, peer: &Peer, pending: &Pending) -> Result<()> {
        let key = &pending.key;
        let current =
            with_timeout(store::profiles::get(&self.shared.store, Origin::Own, key)).await?;
        let release = pending.released_at.map(|_| Push::Release(key.clone()));
        let profile = current.map(|stored| Push::Profile(stored.key, Box::new(stored.profile)));
        for push in [release, profile].into_iter().flatten() {
            let request = self.fixed.identity.request(
                Command::PUSH,
                &self.new_session_id(),
                &peer.identity,
                &push.write(),
            );
            // A PD-PE sets gates before it answers.
            let answer = peer.ask(request, 4 * self.fixed.timeout).await;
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

    async fn push_to_own(&self, pending: &Pending) -> Result<()> {
        if let Some(released_at) = pending.released_at {
            // An AAR may have been admitted just before.
            self.sessions.settle().await;
            self.abort_sessions(&pending.key, released_at.unix_ms()).await?;
        }
        match self.renew_standing(&pending.key).await {
            Err(fault) if fault.outcome.is_transient() => return Err(fault.into()),
            Err(fault) => {
                warn!(address = %pending.key.address, "its initial gates are not enforced: {}", fault.message)
            }
            Ok(()) => {}
        }
        Ok(())
    }
}

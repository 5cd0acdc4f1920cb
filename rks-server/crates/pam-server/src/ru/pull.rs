//! Finds a subscriber's profile in the database, or else pulls it from a TLM-PE.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use config::{Pam, PeerRole};
use pam::diameter::{Command, Message};
use pam::ru::{Key, Profile};
use store::{Store, profiles, with_timeout};
use tracing::debug;

use super::initial_gates::initial_gates_session_id;
use crate::peers::{Peer, Peers};
use crate::queue::{SessionQueue, Task};
use crate::settings::Settings;

pub(crate) struct ProfileFinder {
    settings: Settings,
    store: Store,
    peers: Arc<Peers>,
    queue: Arc<SessionQueue>,
    breaker: CircuitBreaker,
}

impl ProfileFinder {
    pub fn new(
        settings: Settings,
        store: Store,
        peers: Arc<Peers>,
        queue: Arc<SessionQueue>,
    ) -> Self {
        Self { settings, store, peers, queue, breaker: CircuitBreaker::default() }
    }

    /// Returns the profile with its own key, which may be a prefix that contains the address.
    pub async fn find(&self, wanted: Key, current: &Pam) -> Result<Option<(Key, Profile)>> {
        if let Some(stored) = with_timeout(profiles::best_match(&self.store, &wanted, None)).await?
        {
            return Ok(Some((stored.key, stored.profile)));
        }
        let Some((key, profile)) = self.pull(wanted, current).await else { return Ok(None) };
        with_timeout(profiles::save_received(&self.store, &key, &profile, false)).await?;
        if profile.initial_gates.is_some() {
            self.queue.schedule(&initial_gates_session_id(&key), Task::Wake);
        }
        Ok(Some((key, profile)))
    }

    /// Sends a UDR (clause 7.2.1.2). If the TLM-PE fails or does not answer, the subscriber is
    /// treated as having no profile.
    async fn pull(&self, wanted: Key, current: &Pam) -> Option<(Key, Profile)> {
        let peer = self.tlm_pe(current)?;
        let (fixed, body) = (&self.settings.fixed, wanted.write());
        let request = peer.request(&fixed.identity, Command::USER_DATA, &body, fixed.timeout);
        let bytes = self.breaker.call(request).await?;
        let answer = Message::parse(&bytes)?;
        let read = answer.result().and_then(|()| {
            Ok((Key::read(answer.avps, &wanted.realm)?, Profile::read(answer.avps)?))
        });
        let (key, profile) = read
            .inspect_err(
                |fault| debug!(address = %wanted.address, "no profile was pulled: {fault}"),
            )
            .ok()?;
        // The answer may be for a whole prefix that contains the address.
        let contains_wanted =
            |key: &Key| key.realm == wanted.realm && key.address.contains(&wanted.address);
        Some((key.filter(contains_wanted).unwrap_or(wanted), profile))
    }

    /// The first connected peer that is configured as a TLM-PE. If no peer has that role, any peer
    /// that supports Ru and is not configured as a PD-PE.
    fn tlm_pe(&self, current: &Pam) -> Option<Arc<Peer>> {
        let is_pd_pe = |peer: &Peer| {
            current
                .hosts_with(PeerRole::PdPe)
                .any(|host| host.eq_ignore_ascii_case(&peer.identity.host))
        };
        match current.hosts_with(PeerRole::TlmPe).next() {
            Some(_) => {
                current.hosts_with(PeerRole::TlmPe).find_map(|host| self.peers.by_host(host))
            }
            None => self.peers.find(|peer| peer.capabilities.ru && !is_pd_pe(peer)),
        }
    }
}

/// After a UDR times out, only one AAR at a time waits for the TLM-PE, until it answers again.
#[derive(Default)]
struct CircuitBreaker {
    is_unresponsive: AtomicBool,
    probe: tokio::sync::Mutex<()>,
}

impl CircuitBreaker {
    /// Returns `None` without starting `request` if another call is probing an unresponsive peer.
    async fn call<T>(&self, request: impl Future<Output = Option<T>>) -> Option<T> {
        let is_unresponsive = self.is_unresponsive.load(Ordering::Relaxed);
        let _probe = if is_unresponsive { Some(self.probe.try_lock().ok()?) } else { None };
        let answer = request.await;
        self.is_unresponsive.store(answer.is_none(), Ordering::Relaxed);
        answer
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    /// Makes a call that the peer would answer at once, while an earlier call is still waiting.
    fn call_while_another_waits(breaker: &CircuitBreaker) -> Option<u8> {
        let mut earlier = pin!(breaker.call(pending::<Option<u8>>()));
        assert_eq!(earlier.as_mut().now_or_never(), None);
        breaker.call(ready(Some(1))).now_or_never().unwrap()
    }

    #[test]
    fn an_unresponsive_peer_delays_one_call_at_a_time_until_it_answers() {
        let breaker = CircuitBreaker::default();
        assert_eq!(call_while_another_waits(&breaker), Some(1));
        assert_eq!(breaker.call(ready(None::<u8>)).now_or_never(), Some(None));
        assert_eq!(call_while_another_waits(&breaker), None);
        assert_eq!(breaker.call(ready(Some(2))).now_or_never(), Some(Some(2)));
        assert_eq!(call_while_another_waits(&breaker), Some(1));
    }
}

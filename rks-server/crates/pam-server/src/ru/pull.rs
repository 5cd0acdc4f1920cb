//! Finds a subscriber's profile, and asks a TLM-PE for one that is not stored.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use config::{Pam, PeerRole};
use pam::diameter::{Command, Message};
use pam::ru::{Key, Profile};
use store::with_timeout;
use tracing::debug;

use super::standing;
use crate::Manager;
use crate::peers::Peer;
use crate::upkeep::Task;

/// Once a UDR has gone unanswered, one AAR at a time waits for the next.
#[derive(Default)]
pub struct Pulls {
    is_silent: AtomicBool,
    probe: tokio::sync::Mutex<()>,
}

impl Pulls {
    /// Gives `None` at once, and leaves `answer` unstarted, if another is probing a silent peer.
    async fn attempt<T>(&self, answer: impl Future<Output = Option<T>>) -> Option<T> {
        let is_silent = self.is_silent.load(Ordering::Relaxed);
        let _probe = if is_silent { Some(self.probe.try_lock().ok()?) } else { None };
        let answer = answer.await;
        self.is_silent.store(answer.is_none(), Ordering::Relaxed);
        answer
    }
}

impl Manager {
    pub(super) async fn find_profile(
        &self,
        asked: Key,
        settings: &Pam,
    ) -> Result<Option<(Key, Profile)>> {
        let store = &self.shared.store;
        if let Some(stored) = with_timeout(store::profiles::best_match(store, &asked, None)).await?
        {
            return Ok(Some((stored.key, stored.profile)));
        }
        let Some((key, profile)) = self.pull(asked, settings).await else { return Ok(None) };
        with_timeout(store::profiles::save_received(store, &key, &profile, false)).await?;
        if profile.initial_gates.is_some() {
            self.schedule(&standing::id_of(&key), Task::Wake);
        }
        Ok(Some((key, profile)))
    }

    /// Clause 7.2.1.2. A TLM-PE that fails or is silent counts as one that has no record.
    async fn pull(&self, asked: Key, settings: &Pam) -> Option<(Key, Profile)> {
        let peer = self.tlm_pe(settings)?;
        let request = self.fixed.identity.request(
            Command::USER_DATA,
            &self.new_session_id(),
            &peer.identity,
            &asked.write(),
        );
        let bytes = self.pulls.attempt(peer.ask(request, self.fixed.timeout)).await?;
        let answer = Message::parse(&bytes)?;
        let read = answer.result().and_then(|()| {
            Ok((Key::read(answer.avps, &asked.realm)?, Profile::read(answer.avps)?))
        });
        let (named, profile) = read
            .inspect_err(|fault| debug!(address = %asked.address, "no profile was pulled: {fault}"))
            .ok()?;
        // The answer may be for the whole prefix that the address is in.
        let is_wider =
            |named: &Key| named.realm == asked.realm && named.address.contains(&asked.address);
        Some((named.filter(is_wider).unwrap_or(asked), profile))
    }

    /// The first connected peer that has the role. If none is given it, any that could have it.
    fn tlm_pe(&self, settings: &Pam) -> Option<Arc<Peer>> {
        let is_pd_pe = |peer: &Peer| {
            settings
                .hosts_with(PeerRole::PdPe)
                .any(|host| host.eq_ignore_ascii_case(&peer.identity.host))
        };
        match settings.hosts_with(PeerRole::TlmPe).next() {
            Some(_) => settings.hosts_with(PeerRole::TlmPe).find_map(|host| self.peers.named(host)),
            None => self.peers.find(|peer| peer.capabilities.ru && !is_pd_pe(peer)),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    /// The answer of a peer that gives one at once, while an earlier pull is still waiting.
    fn beside_another(pulls: &Pulls) -> Option<u8> {
        let mut earlier = pin!(pulls.attempt(pending::<Option<u8>>()));
        assert_eq!(earlier.as_mut().now_or_never(), None);
        pulls.attempt(ready(Some(1))).now_or_never().unwrap()
    }

    #[test]
    fn a_silent_peer_holds_up_one_call_at_a_time_until_it_answers() {
        let pulls = Pulls::default();
        assert_eq!(beside_another(&pulls), Some(1));
        assert_eq!(pulls.attempt(ready(None::<u8>)).now_or_never(), Some(None));
        assert_eq!(beside_another(&pulls), None);
        assert_eq!(pulls.attempt(ready(Some(2))).now_or_never(), Some(Some(2)));
        assert_eq!(beside_another(&pulls), Some(1));
    }
}

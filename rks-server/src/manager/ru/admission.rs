//! Finds a subscriber's profile, pulling it if need be, and holds an AAR to it.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use pam::diameter::{Command, Fault, Message, Outcome};
use pam::ru::{Key, Profile};
use pam::{Session, Setting};
use tokio::sync::OwnedMutexGuard;
use tracing::debug;

use super::standing;
use crate::config::{Pam, PeerRole, Verdict};
use crate::manager::authorize::database_away;
use crate::manager::peers::Peer;
use crate::manager::upkeep::Task;
use crate::manager::{Manager, lock};
use crate::store::in_time;

/// Lets one AAR of a subscriber be admitted and stored before the next is added up.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    pub(super) async fn take(&self, key: &Key) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = lock(&self.0);
            if turns.len() >= 2048 {
                turns.retain(|_, turn| turn.strong_count() > 0);
            }
            let turn = turns.get(key).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(key.clone(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

/// Once a UDR has gone unanswered, one AAR at a time waits for the next.
#[derive(Default)]
pub struct Pulls {
    is_silent: AtomicBool,
    probe: tokio::sync::Mutex<()>,
}

impl Manager {
    /// Whether a session may have these gates. The subscriber's turn lasts while the result is held.
    pub(in crate::manager) async fn admit(
        &self,
        session: &Session,
        wanted: &[Setting],
        settings: &Pam,
    ) -> Result<Option<OwnedMutexGuard<()>>, Fault> {
        let ru = settings.ru.as_ref().filter(|_| self.fixed.ru.is_some());
        let (Some(ru), Some(subscriber)) = (ru, session.service.subscriber()) else {
            return Ok(None);
        };
        let is_privileged = session.is_privileged(&settings.policy);
        let held: Vec<_> = session.gates.iter().map(|gate| gate.setting.clone()).collect();
        let is_held = |gate: &Setting| held.iter().any(|old| old.covers(gate));
        if session.service.is_emergency()
            || (is_privileged && !ru.check_preferential)
            || wanted.iter().all(is_held)
        {
            return Ok(None);
        }

        let judged = async {
            let Some((key, profile)) =
                self.find_profile(Key::new(subscriber, self.address_realm()), settings).await?
            else {
                let why = format!("{} has no profile", subscriber.addr());
                let is_allowed = ru.unknown_subscriber == Verdict::Allow;
                return Ok(if is_allowed {
                    Ok(None)
                } else {
                    Err(Fault::new(Outcome::IP_CAN_SESSION_NOT_AVAILABLE, why))
                });
            };
            let turn = self.admissions.take(&key).await;
            let range = if subscriber.contains(&key.address) { subscriber } else { key.address };
            let sessions = self.vault.stored_within(range).await?.into_iter();
            let others = sessions.filter(|other| other.id != session.id && other.client.is_some());
            let others: Vec<_> =
                others.flat_map(|other| other.gates).map(|gate| gate.setting).collect();
            anyhow::Ok(profile.admit(wanted, &held, &others).map(|()| Some(turn)))
        };
        let judged = if self.vault.is_away() { None } else { judged.await.ok() };
        judged.unwrap_or_else(|| if is_privileged { Ok(None) } else { Err(database_away()) })
    }

    async fn find_profile(&self, asked: Key, settings: &Pam) -> Result<Option<(Key, Profile)>> {
        let store = &self.shared.store;
        if let Some(stored) = in_time(store.profile_for(&asked, None)).await? {
            return Ok(Some((stored.key, stored.profile)));
        }
        let Some((key, profile)) = self.pull(asked, settings).await else { return Ok(None) };
        in_time(store.receive_profile(&key, &profile, false)).await?;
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
        let Pulls { is_silent, probe } = &self.pulls;
        let _probe =
            is_silent.load(Ordering::Relaxed).then(|| probe.try_lock()).transpose().ok()?;
        let bytes = peer.ask(request, self.fixed.timeout).await;
        is_silent.store(bytes.is_none(), Ordering::Relaxed);
        let bytes = bytes?;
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

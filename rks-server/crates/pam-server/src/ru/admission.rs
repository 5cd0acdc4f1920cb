//! Holds an AAR to its subscriber's profile.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use config::{Pam, Verdict};
use ipnet::IpNet;
use pam::diameter::{Fault, Outcome};
use pam::ru::Key;
use pam::{Session, Setting};
use store::failures;
use tokio::sync::OwnedMutexGuard;

use crate::authorize::database_away;
use crate::{Manager, lock};

/// At this many turns, those that nobody holds are cleared out.
const SWEEP_AT: usize = 2048;

/// Lets one AAR of a subscriber be admitted and stored before the next is added up.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl Turns {
    async fn take(&self, key: &Key) -> OwnedMutexGuard<()> {
        let turn = {
            let mut turns = lock(&self.0);
            if turns.len() >= SWEEP_AT {
                turns.retain(|_, turn| turn.strong_count() > 0);
            }
            let turn = turns.get(key).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(key.clone(), Arc::downgrade(&turn));
            turn
        };
        turn.lock_owned().await
    }
}

impl Manager {
    /// Whether a session may have these gates. The subscriber's turn lasts while the result is held.
    pub(crate) async fn admit(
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

        let unchecked = || if is_privileged { Ok(None) } else { Err(database_away()) };
        if self.vault.is_away() {
            return unchecked();
        }
        let failed = |error: anyhow::Error| {
            failures::report("admission", &error);
            unchecked()
        };
        let asked = Key::new(subscriber, self.address_realm());
        let (key, profile) = match self.find_profile(asked, settings).await {
            Ok(Some(found)) => found,
            Ok(None) if ru.unknown_subscriber == Verdict::Allow => return Ok(None),
            Ok(None) => {
                let why = format!("{} has no profile", subscriber.addr());
                return Err(Fault::new(Outcome::IP_CAN_SESSION_NOT_AVAILABLE, why));
            }
            Err(error) => return failed(error),
        };
        let turn = self.admissions.take(&key).await;
        let range = if subscriber.contains(&key.address) { subscriber } else { key.address };
        let others = match self.gates_beside(session, range).await {
            Ok(others) => others,
            Err(error) => return failed(error),
        };
        profile.admit(wanted, &held, &others)?;
        Ok(Some(turn))
    }

    /// The gates of the other calls in a range. Standing gates count towards no limit.
    async fn gates_beside(&self, session: &Session, range: IpNet) -> Result<Vec<Setting>> {
        let sessions = self.vault.stored_within(range).await?.into_iter();
        let others = sessions.filter(|other| other.id != session.id && other.client.is_some());
        Ok(others.flat_map(|other| other.gates).map(|gate| gate.setting).collect())
    }
}

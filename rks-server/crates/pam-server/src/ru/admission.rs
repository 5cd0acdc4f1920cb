//! Admission control: checks the gates of an AAR against its subscriber's profile.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, Weak};

use anyhow::Result;
use config::{Pam, Permission};
use ipnet::IpNet;
use pam::diameter::{Fault, Outcome};
use pam::ru::Key;
use pam::{Session, Setting};
use store::failures;
use tokio::sync::OwnedMutexGuard;

use super::pull::ProfileFinder;
use crate::sessions::{SessionStore, database_unavailable};
use crate::settings::Settings;
use crate::util::lock;

/// When the table of subscriber locks reaches this size, the unused locks are removed.
const PRUNE_AT: usize = 2048;

pub(crate) struct Admission {
    settings: Settings,
    sessions: Arc<SessionStore>,
    profiles: ProfileFinder,
    locks: SubscriberLocks,
}

impl Admission {
    pub fn new(settings: Settings, sessions: Arc<SessionStore>, profiles: ProfileFinder) -> Self {
        Self { settings, sessions, profiles, locks: SubscriberLocks::default() }
    }

    /// Checks that a session may have the `wanted` gates. If a profile was applied, returns the
    /// subscriber's lock, which the caller must hold until it has stored the session.
    pub async fn admit(
        &self,
        session: &Session,
        wanted: &[Setting],
        current: &Pam,
    ) -> Result<Option<OwnedMutexGuard<()>>, Fault> {
        let ru = current.ru.as_ref().filter(|_| self.settings.is_ru_enabled());
        let (Some(ru), Some(subscriber)) = (ru, session.service.subscriber()) else {
            return Ok(None);
        };
        let is_privileged = session.is_privileged(&current.policy);
        let existing: Vec<_> = session.gates.iter().map(|gate| gate.setting.clone()).collect();
        let is_covered = |gate: &Setting| existing.iter().any(|old| old.covers(gate));
        if session.service.is_emergency()
            || (is_privileged && !ru.check_preferential)
            || wanted.iter().all(is_covered)
        {
            return Ok(None);
        }

        let without_database =
            || if is_privileged { Ok(None) } else { Err(database_unavailable()) };
        if self.sessions.is_unavailable() {
            return without_database();
        }
        let on_error = |error: anyhow::Error| {
            failures::report("admission", &error);
            without_database()
        };
        let address = Key::new(subscriber, self.settings.address_realm());
        let (key, profile) = match self.profiles.find(address, current).await {
            Ok(Some(found)) => found,
            Ok(None) if ru.unknown_subscriber == Permission::Allow => return Ok(None),
            Ok(None) => {
                let why = format!("{} has no profile", subscriber.addr());
                return Err(Fault::new(Outcome::IP_CAN_SESSION_NOT_AVAILABLE, why));
            }
            Err(error) => return on_error(error),
        };
        let guard = self.locks.acquire(&key).await;
        let range = if subscriber.contains(&key.address) { subscriber } else { key.address };
        let others = match self.gates_of_other_calls(session, range).await {
            Ok(others) => others,
            Err(error) => return on_error(error),
        };
        profile.admit(wanted, &existing, &others)?;
        Ok(Some(guard))
    }

    /// Initial gates are left out, because they do not count towards any limit.
    async fn gates_of_other_calls(&self, session: &Session, range: IpNet) -> Result<Vec<Setting>> {
        let sessions = self.sessions.stored_within(range).await?.into_iter();
        let others = sessions.filter(|other| other.id != session.id && other.client.is_some());
        Ok(others.flat_map(|other| other.gates).map(|gate| gate.setting).collect())
    }
}

/// Serializes each subscriber's AARs, so that the total for one AAR includes the gates of the last.
#[derive(Default)]
struct SubscriberLocks(Mutex<HashMap<Key, Weak<tokio::sync::Mutex<()>>>>);

impl SubscriberLocks {
    async fn acquire(&self, key: &Key) -> OwnedMutexGuard<()> {
        let mutex = {
            let mut locks = lock(&self.0);
            if locks.len() >= PRUNE_AT {
                locks.retain(|_, mutex| mutex.strong_count() > 0);
            }
            let mutex = locks.get(key).and_then(Weak::upgrade).unwrap_or_default();
            locks.insert(key.clone(), Arc::downgrade(&mutex));
            mutex
        };
        mutex.lock_owned().await
    }
}

//! The gates of an Initial-Gate-Setting. They are kept as a session that has no P-CSCF.

use ipnet::IpNet;
use pam::diameter::{Fault, Outcome};
use pam::ru::Key;
use pam::rx::Request;
use store::with_timeout;

use crate::authorize::{Setback, database_away};
use crate::upkeep::Task;
use crate::vault::Held;
use crate::{Manager, now_ms};

const ID_PREFIX: &str = "initial gates of ";

/// The wait before gates that could not be set are tried again.
const RETRY_MS: i64 = 30_000;

pub fn is_standing(session_id: &str) -> bool {
    session_id.starts_with(ID_PREFIX)
}

pub(super) fn id_of(key: &Key) -> String {
    format!("{ID_PREFIX}{}", key.address)
}

impl Manager {
    /// Makes an address's standing gates those of its profile, or none if it has no profile.
    pub(super) async fn renew_standing(&self, key: &Key) -> Result<(), Fault> {
        if key.realm == self.address_realm() {
            self.perform(&id_of(key), Task::Wake).await
        } else {
            Ok(())
        }
    }

    pub(crate) async fn enforce(&self, id: &str, held: Held) -> Result<(), Setback> {
        let subscriber: IpNet = id.trim_start_matches(ID_PREFIX).parse().unwrap_or_default();
        let key = Key::new(subscriber, self.address_realm());
        let stored = with_timeout(store::profiles::best_match(&self.shared.store, &key, None))
            .await
            .map_err(|_| database_away())?;
        let initial = stored
            .filter(|stored| stored.key == key)
            .and_then(|stored| stored.profile.initial_gates);
        let Some(initial) = initial else {
            return if held.session.is_some() { self.end(id, held).await } else { Ok(()) };
        };

        let policy = &self.settings().policy;
        let mut session = held.session.clone().unwrap_or_else(|| self.new_session(id));
        let mut request = Request::default();
        request.set_subscriber(subscriber.addr());
        session.service = session.service.updated(&request)?;
        let link = self.route(&session, subscriber.addr())?;
        let (wanted, shortfall) = initial.gates(subscriber, policy);
        if let Err(setback) = self
            .provision(link, held, session.clone(), wanted, |session| session.retry_ms = None)
            .await
        {
            let held = self.vault.load(id, false).await.ok_or_else(database_away)?;
            let mut session = held.session.unwrap_or(session);
            session.retry_ms = Some(now_ms() + RETRY_MS);
            self.vault.save(&session, held.stamp, Vec::new(), policy).await?;
            return Err(setback);
        }
        shortfall.map_or(Ok(()), |why| Err(Fault::new(Outcome::LIMITED_SUCCESS, why).into()))
    }
}

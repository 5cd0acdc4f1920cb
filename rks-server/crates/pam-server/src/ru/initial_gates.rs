//! The gates of a profile's Initial-Gate-Setting. They are stored as a session that has no P-CSCF.

use std::sync::Arc;

use ipnet::IpNet;
use pam::Session;
use pam::diameter::{Fault, Outcome};
use pam::ru::Key;
use pam::rx::Request;
use store::{Store, profiles, with_timeout};

use crate::cops::PolicyServers;
use crate::provision::Provisioner;
use crate::sessions::{SessionStore, Snapshot, UpdateError, database_unavailable};
use crate::settings::Settings;
use crate::util::now_ms;

/// The Session-Id of such a session is this prefix and the address. The ID is stored in the
/// database.
const ID_PREFIX: &str = "initial gates of ";

/// The delay before another attempt to set gates that could not be set.
const RETRY_MS: i64 = 30_000;

pub(crate) struct InitialGates {
    pub settings: Settings,
    pub store: Store,
    pub sessions: Arc<SessionStore>,
    pub policy_servers: Arc<PolicyServers>,
    pub provisioner: Arc<Provisioner>,
}

impl InitialGates {
    /// Makes the gates of the session `id` match the profile of its address, or ends the session if
    /// there is no Initial-Gate-Setting.
    pub async fn update(&self, id: &str, snapshot: Snapshot) -> Result<(), UpdateError> {
        let subscriber: IpNet = id.trim_start_matches(ID_PREFIX).parse().unwrap_or_default();
        let key = Key::new(subscriber, self.settings.address_realm());
        let stored = with_timeout(profiles::best_match(&self.store, &key, None))
            .await
            .map_err(|_| database_unavailable())?;
        let initial = stored
            .filter(|stored| stored.key == key)
            .and_then(|stored| stored.profile.initial_gates);
        let Some(initial) = initial else {
            return match snapshot.session {
                Some(_) => self.provisioner.end(id, snapshot).await,
                None => Ok(()),
            };
        };

        let policy = &self.settings.current().policy;
        let mut session = self.provisioner.existing_or_new(id, &snapshot);
        let mut request = Request::default();
        request.set_subscriber(subscriber.addr());
        session.service = session.service.updated(&request)?;
        let link = self.policy_servers.for_session(&session, subscriber.addr())?;
        let (wanted, unenforced) = initial.gates(subscriber, policy);
        let clear_retry = |session: &mut Session| session.retry_ms = None;
        if let Err(error) =
            self.provisioner.provision(link, snapshot, session.clone(), wanted, clear_retry).await
        {
            let snapshot = self.sessions.load(id, false).await.ok_or_else(database_unavailable)?;
            let mut session = snapshot.session.unwrap_or(session);
            session.retry_ms = Some(now_ms() + RETRY_MS);
            self.sessions.save(&session, snapshot.version, Vec::new(), policy).await?;
            return Err(error);
        }
        unenforced.map_or(Ok(()), |why| Err(Fault::new(Outcome::LIMITED_SUCCESS, why).into()))
    }
}

pub(crate) fn is_initial_gates_session(session_id: &str) -> bool {
    session_id.starts_with(ID_PREFIX)
}

pub(super) fn initial_gates_session_id(key: &Key) -> String {
    format!("{ID_PREFIX}{}", key.address)
}

//! Ru (ITU-T Q.3223 clause 7.2): the PAM as PD-PE, and `rks` as TLM-PE.

mod admission;
mod pull;
mod pushes;
mod standing;

use anyhow::Result;
use futures_util::future::try_join_all;
use pam::diameter::{Command, Fault, Message, Outcome, Reply};
use pam::ru::{Key, Profile, Push, Question};
use store::profiles::Origin;
use store::with_timeout;
use tracing::warn;

pub(super) use self::admission::Turns;
pub(super) use self::pull::Pulls;
pub use self::pushes::OWN_PD_PE;
pub(super) use self::standing::is_standing;
use super::peers::next_identifier;
use super::upkeep::Task;
use super::{Manager, now_ms};

impl Manager {
    /// The realm of the addresses that Rx names.
    fn address_realm(&self) -> &str {
        self.fixed.ru.as_ref().map_or("", |ru| &ru.address_realm)
    }

    /// A push and a release of one address must not overtake each other.
    pub(super) fn ru_lane(&self, request: &Message<'_>) -> Option<String> {
        let key = Key::read(request.avps, self.address_realm()).ok()??;
        Some(format!("{} {}", key.realm, key.address))
    }

    pub(super) async fn answer_ru(&self, request: &Message<'_>) -> Result<Reply, Fault> {
        if request.command == Command::USER_DATA {
            return self.look_up(Question::read(request.avps, self.address_realm())?).await;
        }
        match Push::read(request.avps, self.address_realm())? {
            Push::Profile(key, profile) => self.take_profile(&key, &profile).await?,
            Push::Release(key) => self.take_release(&key).await?,
        }
        Ok(Outcome::SUCCESS.into())
    }

    /// Clause 7.2.1.3.
    async fn look_up(&self, question: Question) -> Result<Reply, Fault> {
        let store = &self.shared.store;
        let found = match &question {
            Question::Address(key) => {
                with_timeout(store::profiles::best_match(store, key, Some(Origin::Own)))
                    .await
                    .map(Vec::from_iter)
            }
            Question::User(name) => {
                with_timeout(store::profiles::list(store, Origin::Own, Some(name), None, 2)).await
            }
        };
        let mut found = found.map_err(database_fault(Outcome::USER_DATA_NOT_AVAILABLE))?;
        let only = found
            .pop()
            .ok_or_else(|| Fault::new(Outcome::USER_UNKNOWN, "there is no such attachment"))?;
        if !found.is_empty() {
            return Err(Fault::new(
                Outcome::UNABLE_TO_COMPLY,
                "the user has several attachments; ask by address",
            ));
        }
        let mut reply = Reply::from(Outcome::SUCCESS);
        reply.avps = Push::Profile(only.key, Box::new(only.profile)).write();
        Ok(reply)
    }

    /// Clause 7.2.2.3. Sessions that are running are left alone.
    async fn take_profile(&self, key: &Key, profile: &Profile) -> Result<(), Fault> {
        let stored =
            with_timeout(store::profiles::save_received(&self.shared.store, key, profile, true))
                .await;
        stored.map_err(database_fault(Outcome::SYSTEM_UNAVAILABLE))?;
        let why = if key.realm != self.address_realm() && profile.initial_gates.is_some() {
            "no gates are set in that realm".to_owned()
        } else if let Err(fault) = self.renew_standing(key).await {
            fault.message
        } else {
            return Ok(());
        };
        let why =
            format!("the profile is stored, and its Initial-Gate-Setting is not enforced: {why}");
        Err(Fault::new(Outcome::LIMITED_SUCCESS, why))
    }

    /// Clause 7.2.3.3. The record goes last, so that a release that fails can be repeated.
    async fn take_release(&self, key: &Key) -> Result<(), Fault> {
        fn unavailable(error: impl Into<anyhow::Error>) -> Fault {
            database_fault(Outcome::SYSTEM_UNAVAILABLE)(error)
        }
        let store = &self.shared.store;
        if with_timeout(store::profiles::get(store, Origin::Received, key))
            .await
            .map_err(unavailable)?
            .is_none()
        {
            return Err(Fault::new(Outcome::USER_UNKNOWN, "there is no profile for this address"));
        }
        self.abort_sessions(key, i64::MAX).await.map_err(unavailable)?;
        with_timeout(store::profiles::delete_received(store, key)).await.map_err(unavailable)?;
        // An AAR may have been admitted meanwhile.
        self.sessions.settle().await;
        self.abort_sessions(key, i64::MAX).await.map_err(unavailable)?;
        self.renew_standing(key).await.or_else(|fault| {
            if fault.outcome.is_transient() { Err(unavailable(fault)) } else { Ok(()) }
        })
    }

    /// Deletes the gates of the sessions that an address had by then, and tells their P-CSCFs.
    async fn abort_sessions(&self, key: &Key, until_ms: i64) -> Result<()> {
        if key.realm != self.address_realm() {
            return Ok(());
        }
        let mut sessions = self.vault.stored_within(key.address).await?;
        sessions.extend(self.vault.memory().within(key.address));
        sessions.retain(|session| session.client.is_some() && session.started_ms <= until_ms);
        try_join_all(sessions.iter().map(|session| self.perform(&session.id, Task::Abort))).await?;
        Ok(())
    }

    /// Ru keeps no sessions, so each request has a new Session-Id.
    fn new_session_id(&self) -> String {
        format!("{};{};{}", self.fixed.identity.host, now_ms() / 1000, next_identifier())
    }
}

/// `transient` is for what may pass. Anything else is DIAMETER_UNABLE_TO_COMPLY.
fn database_fault<E: Into<anyhow::Error>>(transient: Outcome) -> impl Fn(E) -> Fault + Copy {
    move |error| {
        let error = error.into();
        warn!("an Ru request failed: {}", config::describe(&error));
        let may_pass = store::Error::find_in(&error)
            .is_none_or(|error| error.is_transient() || !matches!(error, store::Error::Sql(_)));
        Fault::new(
            if may_pass { transient } else { Outcome::UNABLE_TO_COMPLY },
            "the database failed; the server's log says how",
        )
    }
}

//! Serves Ru requests: User-Data-Requests (UDRs), and pushes of profiles and releases.

use std::sync::Arc;

use pam::diameter::{Command, Fault, Message, Outcome, Reply};
use pam::ru::{Key, Profile, Push, Question};
use store::profiles::{self, Origin};
use store::{Store, with_timeout};
use tracing::warn;

use super::enforcer::Enforcer;
use crate::responder::{QueuedRequest, Responder};
use crate::settings::Settings;

pub(crate) struct RuHandler {
    pub settings: Settings,
    pub store: Store,
    pub responder: Arc<Responder>,
    pub enforcer: Enforcer,
}

impl RuHandler {
    /// Carries out a request, and answers it.
    pub async fn serve(&self, queued: QueuedRequest) {
        self.responder.respond(&queued, async |request| self.handle(request).await).await;
    }

    async fn handle(&self, request: &Message<'_>) -> Result<Reply, Fault> {
        let realm = self.settings.address_realm();
        if request.command == Command::USER_DATA {
            return self.look_up(Question::read(request.avps, realm)?).await;
        }
        match Push::read(request.avps, realm)? {
            Push::Profile(key, profile) => self.save_profile(&key, &profile).await?,
            Push::Release(key) => self.release(&key).await?,
        }
        Ok(Outcome::SUCCESS.into())
    }

    /// Answers a UDR from this database's own attachments (clause 7.2.1.3).
    async fn look_up(&self, query: Question) -> Result<Reply, Fault> {
        let store = &self.store;
        let found = match &query {
            Question::Address(key) => {
                let best = with_timeout(profiles::best_match(store, key, Some(Origin::Own))).await;
                best.map(Vec::from_iter)
            }
            Question::User(name) => {
                with_timeout(profiles::list(store, Origin::Own, Some(name), None, 2)).await
            }
        };
        let mut found =
            found.map_err(|error| database_fault(error, Outcome::USER_DATA_NOT_AVAILABLE))?;
        let attachment = found
            .pop()
            .ok_or_else(|| Fault::new(Outcome::USER_UNKNOWN, "there is no such attachment"))?;
        if !found.is_empty() {
            return Err(Fault::new(
                Outcome::UNABLE_TO_COMPLY,
                "the user has several attachments; ask by address",
            ));
        }
        let mut reply = Reply::from(Outcome::SUCCESS);
        reply.avps = Push::Profile(attachment.key, Box::new(attachment.profile)).write();
        Ok(reply)
    }

    /// Stores a pushed profile (clause 7.2.2.3). Calls in progress are not affected.
    async fn save_profile(&self, key: &Key, profile: &Profile) -> Result<(), Fault> {
        let saved = with_timeout(profiles::save_received(&self.store, key, profile, true)).await;
        saved.map_err(push_fault)?;
        let why = if key.realm != self.settings.address_realm() && profile.initial_gates.is_some() {
            "no gates are set in that realm".to_owned()
        } else if let Err(fault) = self.enforcer.update_initial_gates(key).await {
            fault.message
        } else {
            return Ok(());
        };
        let why =
            format!("the profile is stored, and its Initial-Gate-Setting is not enforced: {why}");
        Err(Fault::new(Outcome::LIMITED_SUCCESS, why))
    }

    /// Releases an address (clause 7.2.3.3). The sessions are aborted before the profile is
    /// deleted, so that the TLM-PE can repeat a release that has failed.
    async fn release(&self, key: &Key) -> Result<(), Fault> {
        let stored = with_timeout(profiles::get(&self.store, Origin::Received, key)).await;
        if stored.map_err(push_fault)?.is_none() {
            return Err(Fault::new(Outcome::USER_UNKNOWN, "there is no profile for this address"));
        }
        self.enforcer.abort_sessions(key, i64::MAX).await.map_err(push_fault)?;
        with_timeout(profiles::delete_received(&self.store, key)).await.map_err(push_fault)?;
        self.enforcer.abort_sessions_after_release(key, i64::MAX).await.map_err(push_fault)?;
        match self.enforcer.update_initial_gates(key).await {
            Err(fault) if fault.outcome.is_transient() => Err(push_fault(fault)),
            _ => Ok(()),
        }
    }
}

fn push_fault(error: impl Into<anyhow::Error>) -> Fault {
    database_fault(error, Outcome::SYSTEM_UNAVAILABLE)
}

/// Logs an error, and returns the fault to answer with. Its result code is `if_transient` if a
/// retry may succeed, and otherwise DIAMETER_UNABLE_TO_COMPLY.
fn database_fault(error: impl Into<anyhow::Error>, if_transient: Outcome) -> Fault {
    let error = error.into();
    warn!("an Ru request failed: {}", config::describe(&error));
    let is_transient = store::Error::find_in(&error)
        .is_none_or(|error| error.is_transient() || !matches!(error, store::Error::Sql(_)));
    Fault::new(
        if is_transient { if_transient } else { Outcome::UNABLE_TO_COMPLY },
        "the database failed; see the server's log for the cause",
    )
}

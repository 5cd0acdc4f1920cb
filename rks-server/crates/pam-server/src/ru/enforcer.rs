//! Applies a change of an address's profile to the sessions of that address.

use std::sync::Arc;

use anyhow::Result;
use futures_util::future::try_join_all;
use pam::diameter::Fault;
use pam::ru::Key;

use super::initial_gates::initial_gates_session_id;
use crate::queue::{SessionQueue, Task};
use crate::sessions::SessionStore;
use crate::settings::Settings;

/// Addresses outside the PAM's own address realm have no sessions, and are ignored.
pub(crate) struct Enforcer {
    pub settings: Settings,
    pub sessions: Arc<SessionStore>,
    pub queue: Arc<SessionQueue>,
}

impl Enforcer {
    /// Makes an address's initial gates match its profile, or deletes them if it has no profile.
    pub async fn update_initial_gates(&self, key: &Key) -> Result<(), Fault> {
        if key.realm != self.settings.address_realm() {
            return Ok(());
        }
        self.queue.schedule_and_wait(&initial_gates_session_id(key), Task::Wake).await
    }

    /// Aborts the calls of an address that started no later than `until_ms`: deletes their gates,
    /// and notifies their P-CSCFs.
    pub async fn abort_sessions(&self, key: &Key, until_ms: i64) -> Result<()> {
        if key.realm != self.settings.address_realm() {
            return Ok(());
        }
        let mut sessions = self.sessions.stored_within(key.address).await?;
        sessions.extend(self.sessions.cache().within(key.address));
        sessions.retain(|session| session.client.is_some() && session.started_ms <= until_ms);
        let aborts =
            sessions.iter().map(|session| self.queue.schedule_and_wait(&session.id, Task::Abort));
        try_join_all(aborts).await?;
        Ok(())
    }

    /// Like `abort_sessions`, for a profile that has just been deleted. It first waits for the
    /// running jobs, because an AAR that was admitted under the profile may not have stored its
    /// session yet.
    pub async fn abort_sessions_after_release(&self, key: &Key, until_ms: i64) -> Result<()> {
        self.queue.wait_for_running_jobs().await;
        self.abort_sessions(key, until_ms).await
    }
}

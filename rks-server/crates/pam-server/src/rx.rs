//! Serves Rx requests. An AAR takes effect completely or not at all (J.368 clauses 6.2.1 and
//! 6.2.2).

use std::sync::Arc;
use std::time::Duration;

use config::Pam;
use pam::diameter::{Command, Fault, Outcome, Reply};
use pam::rx::{Grant, Request, Usage};
use pam::{Client, Session};

use crate::cops::PolicyServers;
use crate::maintenance::Maintenance;
use crate::provision::Provisioner;
use crate::queue::{SessionQueue, Task};
use crate::responder::{QueuedRequest, Responder, overloaded};
use crate::ru::Admission;
use crate::sessions::{
    MAX_ATTEMPTS, SessionStore, Snapshot, UpdateError, database_unavailable, too_many_conflicts,
};
use crate::settings::Settings;
use crate::util::now_ms;

/// An ordinary AAR that has waited this long is refused. The P-CSCF is about to time out, so the
/// gates would never be used.
const MAX_QUEUE_TIME: Duration = Duration::from_secs(3);

pub(crate) struct RxHandler {
    pub settings: Settings,
    pub sessions: Arc<SessionStore>,
    pub policy_servers: Arc<PolicyServers>,
    pub queue: Arc<SessionQueue>,
    pub responder: Arc<Responder>,
    pub admission: Admission,
    pub provisioner: Arc<Provisioner>,
    pub maintenance: Arc<Maintenance>,
}

impl RxHandler {
    /// Carries out an AAR or an STR for the session `id`, and answers it.
    pub async fn serve(&self, id: &str, queued: QueuedRequest) {
        let respond = self.responder.respond(&queued, async |request| {
            if request.command == Command::TERMINATE {
                self.maintenance.perform(id, Task::End).await?;
                return Ok(Outcome::SUCCESS.into());
            }
            if queued.arrived.elapsed() > MAX_QUEUE_TIME
                && !self.queue.rank(id, request).is_privileged()
            {
                return Err(overloaded(request));
            }
            self.authorize(id, &queued.client, &Request::read(request.avps)?).await.map(Reply::from)
        });
        respond.await;
    }

    /// Carries out an AAR, and starts again if another instance changes the session meanwhile.
    async fn authorize(
        &self,
        id: &str,
        client: &Client,
        request: &Request,
    ) -> Result<Grant, Fault> {
        let settings = self.settings.current();
        if self.sessions.cache().has_ended(id) {
            let why = "the session has been ended by an STR";
            return Err(Fault::new(Outcome::UNKNOWN_SESSION_ID, why));
        }
        for attempt in 0..MAX_ATTEMPTS {
            let snapshot = self.sessions.load(id, attempt > 0).await;
            let existing = snapshot.as_ref().and_then(|snapshot| snapshot.session.as_ref());
            let aborts_on_refusal = settings.aborts_on_refusal
                && existing.is_some_and(|session| !session.is_privileged(&settings.policy));
            match self.try_authorize(id, snapshot, client, request, &settings).await {
                Ok(grant) => return Ok(grant),
                Err(UpdateError::Refused(fault)) => {
                    if aborts_on_refusal {
                        self.queue.schedule(id, Task::Abort);
                    }
                    return Err(fault);
                }
                Err(UpdateError::Conflict) => {}
            }
        }
        Err(too_many_conflicts())
    }

    /// `snapshot` is `None` if the database is unavailable and the session is not cached.
    async fn try_authorize(
        &self,
        id: &str,
        snapshot: Option<Snapshot>,
        client: &Client,
        request: &Request,
        settings: &Pam,
    ) -> Result<Grant, UpdateError> {
        let is_loaded = snapshot.is_some();
        let snapshot = snapshot.unwrap_or_default();
        let mut session = self.provisioner.existing_or_new(id, &snapshot);
        if is_loaded {
            check_subscription(request, &session, settings)?;
        }
        session.service = session.service.updated(request)?;
        session.client = Some(client.clone());
        // Without the database, an emergency or preferential AAR that names its subscriber is
        // treated as the first AAR of its session.
        let needs_no_database =
            session.is_privileged(&settings.policy) && session.service.subscriber().is_some();
        if !is_loaded && !needs_no_database {
            return Err(database_unavailable().into());
        }
        let subscriber = session.service.subscriber().ok_or_else(Request::lacks_subscriber)?;
        let link = self.policy_servers.for_session(&session, subscriber.addr())?;
        let wanted = settings.policy.gates(&session.service, link.has_docsis_profiles())?;
        let _subscriber_lock = self.admission.admit(&session, &wanted, settings).await?;
        let grant = |session: &mut Session| session.authorize(request, &settings.policy, now_ms());
        self.provisioner.provision(link, snapshot, session, wanted, grant).await
    }
}

/// Refuses an AAR that only subscribes to the status of the signalling path, unless the session has
/// signalling gates or the settings allow such an AAR.
fn check_subscription(request: &Request, session: &Session, settings: &Pam) -> Result<(), Fault> {
    let has_signalling = session.gates.iter().any(|gate| gate.setting.usage == Usage::Signalling);
    if request.is_bare_subscription() && !has_signalling && !settings.accepts_subscriptions {
        let why =
            "the status of the signalling path cannot be subscribed to (ITU-T J.368 clause 6.2.4)";
        return Err(Fault::new(Outcome::UNABLE_TO_COMPLY, why));
    }
    Ok(())
}

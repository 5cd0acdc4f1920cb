//! An AAR, from start to finish: all of it is done, or none (J.368 clauses 6.2.1 and 6.2.2).

use std::collections::BTreeSet;

use config::Pam;
use correlator::Source;
use em_codec::{Bcid, EventTime, Framing};
use jiff::tz::Offset;
use pam::diameter::{Fault, Outcome};
use pam::rx::{Grant, Request, Usage};
use pam::{Client, Session, Setting};
use store::journal_entry::{Content, Entry};

use super::link::Link;
use super::upkeep::Task;
use super::vault::{Held, Unsaved};
use super::{Manager, lock, now_ms};

/// How often a job starts afresh because another instance has changed its session meanwhile.
pub(super) const ATTEMPTS: usize = 3;

/// Why a change was not made.
pub(super) enum Setback {
    Refused(Fault),
    /// Another instance got there first.
    Overtaken,
}

impl From<Unsaved> for Setback {
    fn from(unsaved: Unsaved) -> Self {
        match unsaved {
            Unsaved::Overtaken => Self::Overtaken,
            Unsaved::Away => Self::Refused(database_away()),
        }
    }
}

impl From<Fault> for Setback {
    fn from(fault: Fault) -> Self {
        Self::Refused(fault)
    }
}

pub(super) fn database_away() -> Fault {
    Fault::new(
        Outcome::TOO_BUSY,
        "the database is away, so only emergency and preferential calls are served",
    )
}

pub(super) fn contended() -> Fault {
    Fault::new(Outcome::TOO_BUSY, "another instance keeps changing this session")
}

impl Manager {
    pub(super) async fn authorize(
        &self,
        id: &str,
        client: &Client,
        request: &Request,
    ) -> Result<Grant, Fault> {
        let settings = self.settings();
        if self.vault.memory().has_ended(id) {
            return Err(Fault::new(Outcome::UNKNOWN_SESSION_ID, "the session's STR has come"));
        }
        for attempt in 0..ATTEMPTS {
            let held = self.vault.load(id, attempt > 0).await;
            let is_ordinary = |session: &Session| !session.is_privileged(&settings.policy);
            let is_abortable = settings.aborts_on_refusal
                && held.as_ref().and_then(|held| held.session.as_ref()).is_some_and(is_ordinary);
            match self.try_to_authorize(id, held, client, request, &settings).await {
                Ok(grant) => return Ok(grant),
                Err(Setback::Refused(fault)) => {
                    if is_abortable {
                        self.schedule(id, Task::Abort);
                    }
                    return Err(fault);
                }
                Err(Setback::Overtaken) => {}
            }
        }
        Err(contended())
    }

    async fn try_to_authorize(
        &self,
        id: &str,
        held: Option<Held>,
        client: &Client,
        request: &Request,
        settings: &Pam,
    ) -> Result<Grant, Setback> {
        let is_known = held.is_some();
        let held = held.unwrap_or_default();
        let mut session = held.session.clone().unwrap_or_else(|| self.new_session(id));
        let has_signalling =
            session.gates.iter().any(|gate| gate.setting.usage == Usage::Signalling);
        if is_known
            && request.is_bare_subscription()
            && !has_signalling
            && !settings.accepts_subscriptions
        {
            let why = "the status of the signalling path cannot be subscribed to (ITU-T J.368 clause 6.2.4)";
            return Err(Fault::new(Outcome::UNABLE_TO_COMPLY, why).into());
        }
        session.service = session.service.updated(request)?;
        session.client = Some(client.clone());
        // While the database is away, a request that describes its call is taken for the first.
        let cannot_wait =
            session.is_privileged(&settings.policy) && session.service.subscriber().is_some();
        if !is_known && !cannot_wait {
            return Err(database_away().into());
        }
        let subscriber = session.service.subscriber().ok_or_else(Request::lacks_subscriber)?;
        let link = self.route(&session, subscriber.addr())?;
        let wanted = settings.policy.gates(&session.service, link.has_docsis_profiles())?;
        let _turn = self.admit(&session, &wanted, settings).await?;
        self.provision(link, held, session, wanted, |session| {
            session.authorize(request, &settings.policy, now_ms())
        })
        .await
    }

    pub(super) fn new_session(&self, id: &str) -> Session {
        let now = config::now();
        Session::new(id.to_owned(), lock(&self.bcids).next(now.timestamp()), now.unix_ms())
    }

    /// Sets the wanted gates, stores the session as `finish` leaves it, and deletes the gates that
    /// it no longer has. If any of that fails, the CMTS and the session are as they were.
    pub(super) async fn provision<T>(
        &self,
        link: &Link,
        held: Held,
        mut session: Session,
        wanted: Vec<Setting>,
        finish: impl FnOnce(&mut Session) -> T,
    ) -> Result<T, Setback> {
        let policy = &self.settings().policy;
        let plan = session.plan(wanted);
        let attempt = self.attempt(link, &session, &plan).await;
        let known = |bcid: &Bcid| {
            held.session.iter().flat_map(|old| &old.gates).any(|gate| gate.bcid == *bcid)
        };
        let mut bcids: BTreeSet<_> = attempt.bcids().filter(|bcid| !known(bcid)).collect();

        let setback = match attempt.fault() {
            Some(fault) => {
                // A refused change must not replace the note that the session's own BCID has.
                bcids.retain(|bcid| {
                    held.session.as_ref().is_none_or(|old| old.notes == 0 || old.bcid != *bcid)
                });
                self.vault.journal(self.notes(&mut session, bcids));
                Setback::Refused(fault)
            }
            None => {
                session.gates = plan.keep.iter().chain(attempt.gates()).cloned().collect();
                session.gates.sort_by_key(|gate| gate.setting.key);
                if held.session.as_ref().is_some_and(|old| old.note() != session.note()) {
                    bcids.extend(session.gates.iter().map(|gate| gate.bcid));
                }
                let (finished, notes) = (finish(&mut session), self.notes(&mut session, bcids));
                match self.vault.save(&session, held.stamp, notes, policy).await {
                    Ok(()) => {
                        self.delete(&plan.delete).await;
                        return Ok(finished);
                    }
                    Err(unsaved) => unsaved.into(),
                }
            }
        };

        let mut restored = held.session.clone().unwrap_or(session);
        self.undo(attempt, &mut restored).await;
        if held.session.is_some_and(|old| old != restored)
            && self.vault.save(&restored, held.stamp, Vec::new(), policy).await.is_err()
        {
            link.raise_doubt();
        }
        Err(setback)
    }

    /// The session's note on each of these BCIDs, as a journal body.
    fn notes(&self, session: &mut Session, bcids: BTreeSet<Bcid>) -> Vec<u8> {
        if session.client.is_none() {
            return Vec::new();
        }
        let (mut body, at) = (Vec::new(), config::now());
        for bcid in bcids {
            session.notes += 1;
            let time = EventTime::new(Offset::UTC.to_datetime(at.timestamp()));
            let note = session.note().to_event(bcid, self.fixed.element_id, time, session.notes);
            let mut bytes = Vec::new();
            if Framing::Radius.encode(&note, &mut bytes).is_ok() {
                let content = Content::Attributes(Framing::Radius);
                Entry { at, source: Source::Pam, server: None, content, bytes: &bytes }
                    .write(&mut body);
            }
        }
        body
    }
}

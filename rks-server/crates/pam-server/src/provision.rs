//! Changes a session's gates and its stored state together, so that the two agree.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use correlator::Source;
use em_codec::{Bcid, EventTime, Framing};
use jiff::tz::Offset;
use pam::diameter::{Fault, Outcome};
use pam::{Session, Setting};
use store::journal_entry::{Content, Entry};

use crate::bcids::BcidGenerator;
use crate::cops::Link;
use crate::gates::GateControl;
use crate::sessions::{SessionStore, Snapshot, UpdateError};
use crate::settings::Settings;
use crate::util::lock;

pub(crate) struct Provisioner {
    settings: Settings,
    sessions: Arc<SessionStore>,
    gates: Arc<GateControl>,
    bcids: Mutex<BcidGenerator>,
}

impl Provisioner {
    pub fn new(settings: Settings, sessions: Arc<SessionStore>, gates: Arc<GateControl>) -> Self {
        let bcids = Mutex::new(BcidGenerator::new(settings.fixed.element_id, sessions.run_id));
        Self { settings, sessions, gates, bcids }
    }

    /// A copy of the snapshot's session or, if there is none, an empty session with a new BCID.
    pub fn existing_or_new(&self, id: &str, snapshot: &Snapshot) -> Session {
        snapshot.session.clone().unwrap_or_else(|| {
            let now = config::now();
            Session::new(id.to_owned(), lock(&self.bcids).next(now.timestamp()), now.unix_ms())
        })
    }

    /// Sets the wanted gates, applies `finish` to the session, stores the session, and deletes the
    /// gates that it no longer needs. On failure, the gates and the session are rolled back.
    pub async fn provision<T>(
        &self,
        link: &Link,
        before: Snapshot,
        mut session: Session,
        wanted: Vec<Setting>,
        finish: impl FnOnce(&mut Session) -> T,
    ) -> Result<T, UpdateError> {
        let policy = &self.settings.current().policy;
        let plan = session.plan(wanted);
        let results = self.gates.apply(link, &session, &plan).await;
        let old = before.session.as_ref();
        let is_in_use =
            |bcid: &Bcid| old.is_some_and(|old| old.gates.iter().any(|gate| gate.bcid == *bcid));
        let mut bcids: BTreeSet<_> = results.bcids().filter(|bcid| !is_in_use(bcid)).collect();

        let error = match results.fault() {
            Some(fault) => {
                // A refused change must not replace the existing note on the session's own BCID.
                bcids.retain(|bcid| old.is_none_or(|old| old.notes == 0 || old.bcid != *bcid));
                self.sessions.journal(self.encode_notes(&mut session, bcids));
                UpdateError::Refused(fault)
            }
            None => {
                session.gates = plan.keep.iter().chain(results.gates()).cloned().collect();
                session.gates.sort_by_key(|gate| gate.setting.key);
                if old.is_some_and(|old| old.note() != session.note()) {
                    bcids.extend(session.gates.iter().map(|gate| gate.bcid));
                }
                let finished = finish(&mut session);
                let notes = self.encode_notes(&mut session, bcids);
                match self.sessions.save(&session, before.version, notes, policy).await {
                    Ok(()) => {
                        self.gates.delete(&plan.delete).await;
                        return Ok(finished);
                    }
                    Err(error) => error.into(),
                }
            }
        };

        let mut restored = old.cloned().unwrap_or(session);
        self.gates.roll_back(results, &mut restored).await;
        if old.is_some_and(|old| *old != restored)
            && self.sessions.save(&restored, before.version, Vec::new(), policy).await.is_err()
        {
            link.request_resync();
        }
        Err(error)
    }

    /// Deletes a session's gates and then its row. In that order, a crash between the two steps
    /// leaves a row that will expire, and no orphan gate.
    pub async fn end(&self, id: &str, snapshot: Snapshot) -> Result<(), UpdateError> {
        let Some(session) = snapshot.session else {
            self.sessions.cache().forget(id);
            return Err(Fault::new(Outcome::UNKNOWN_SESSION_ID, "there is no such session").into());
        };
        self.gates.delete(&session.gates).await;
        Ok(self.sessions.remove(id, snapshot.version).await?)
    }

    /// Encodes the session's note once for each BCID, as a journal body. A note gives the
    /// correlator the facts about a call that the CMTS's event messages lack.
    fn encode_notes(&self, session: &mut Session, bcids: BTreeSet<Bcid>) -> Vec<u8> {
        if session.client.is_none() {
            return Vec::new();
        }
        let (mut body, at) = (Vec::new(), config::now());
        let element = self.settings.fixed.element_id;
        for bcid in bcids {
            session.notes += 1;
            let time = EventTime::new(Offset::UTC.to_datetime(at.timestamp()));
            let note = session.note().to_event(bcid, element, time, session.notes);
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

//! Where sessions are kept: in the database, and the privileged ones in memory too, so that
//! emergency and preferential calls go on while the database is away.

mod memory;

use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, ensure};
use config::Pam;
use ipnet::IpNet;
use pam::{Policy, Session};
use store::pam_sessions::{self, ABSENT, Change, SessionReader, SessionRow, SessionWriter};
use store::{Shared, with_timeout};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tracing::{error, info};

use self::memory::{MAX_KEPT, Memory};
use super::lock;
use super::shuttle::{self, Shuttle};

const PROBE_EVERY: Duration = Duration::from_millis(200);

pub(super) struct Vault {
    shared: Shared,
    run: i32,
    /// After this the database counts as away. It is short, because an emergency call waits it out.
    pub deadline: Duration,
    reads: Shuttle<String, Option<(i64, Vec<u8>)>>,
    /// Each write learns whether it took effect.
    writes: Shuttle<Change, bool>,
    is_away: AtomicBool,
    memory: Mutex<Memory>,
    /// Leaves most of the pool to the API when a whole CMTS reports at once.
    queries: Semaphore,
}

/// A session or the lack of one, as it was read.
#[derive(Clone, Default)]
pub(super) struct Held {
    pub session: Option<Session>,
    pub stamp: i64,
}

pub(super) enum Unsaved {
    /// Another instance has written the session since it was read.
    Overtaken,
    Away,
}

impl Vault {
    pub async fn open(shared: &Shared, settings: &Pam, run: i32) -> Result<Self> {
        let mut memory = Memory::default();
        for (stamp, session) in store::pam_sessions::privileged(&shared.store, MAX_KEPT).await? {
            memory.keep(&session, stamp, false, &settings.policy);
        }
        Ok(Self {
            shared: shared.clone(),
            run,
            deadline: (settings.timeout * 3 / 4).max(Duration::from_millis(1500)),
            reads: Shuttle::new(),
            writes: Shuttle::new(),
            is_away: AtomicBool::new(false),
            memory: Mutex::new(memory),
            queries: Semaphore::new(4),
        })
    }

    pub fn memory(&self) -> MutexGuard<'_, Memory> {
        lock(&self.memory)
    }

    pub fn is_away(&self) -> bool {
        self.is_away.load(Ordering::Relaxed)
    }

    /// `None` if the database is away and the session is not kept here. After a race with another
    /// instance, either's Gate-Set may have come last, so every gate is in doubt.
    pub async fn load(&self, id: &str, has_raced: bool) -> Option<Held> {
        let stored = if self.is_away() { None } else { self.reads.send(id.to_owned()).await };
        let stored = stored.map(|row| match row {
            Some((stamp, state)) => {
                let session = pam_sessions::decode(&state)
                    .inspect_err(|damage| error!(session = id, "{damage}"));
                Held { session: session.ok(), stamp }
            }
            None => Held::default(),
        });
        let mut memory = self.memory();
        let mut held = memory.newest(id, stored)?;
        match &mut held.session {
            Some(session) => session.gates.iter_mut().for_each(|gate| gate.is_unsure |= has_raced),
            None => memory.drop_copy(id),
        }
        Some(held)
    }

    /// Stores a session that had the stamp `expected`, and journals `notes` in the same commit.
    pub async fn save(
        &self,
        session: &Session,
        expected: i64,
        notes: Vec<u8>,
        policy: &Policy,
    ) -> Result<(), Unsaved> {
        self.memory().add_notes(&notes);
        let stamp = fastrand::i64(ABSENT + 1..);
        let row = Some(SessionRow::of(session, policy));
        let written = self.write(Change { id: session.id.clone(), expected, stamp, row }).await;
        let mut memory = self.memory();
        let is_privileged = session.is_privileged(policy);
        match written {
            Ok(()) if is_privileged => _ = memory.keep(session, stamp, false, policy),
            Ok(()) => memory.drop_copy(&session.id),
            Err(Unsaved::Away) if is_privileged => {
                if !memory.keep(session, expected, true, policy) {
                    return Err(Unsaved::Away);
                }
            }
            Err(unsaved) => return Err(unsaved),
        }
        Ok(())
    }

    pub async fn remove(&self, id: &str, expected: i64) -> Result<(), Unsaved> {
        let change = Change { id: id.to_owned(), expected, stamp: ABSENT, row: None };
        // One that was never saved may still have a row, from a write whose end is unknown.
        match self.write(change).await {
            Err(Unsaved::Away) if self.memory().defer_end(id) => Ok(()),
            Err(Unsaved::Overtaken) if expected != ABSENT => Err(Unsaved::Overtaken),
            Err(Unsaved::Away) => Err(Unsaved::Away),
            _ => {
                self.memory().forget(id);
                Ok(())
            }
        }
    }

    /// Journals notes that no session is stored with.
    pub fn journal(&self, notes: Vec<u8>) {
        if !notes.is_empty() {
            self.memory().add_notes(&notes);
            self.writes.call();
        }
    }

    pub async fn stored_within(&self, range: IpNet) -> Result<Vec<Session>> {
        let _place = self.queries.acquire().await?;
        ensure!(!self.is_away(), "the database is away");
        Ok(with_timeout(store::pam_sessions::within(&self.shared.store, range)).await?)
    }

    pub async fn keep_reading(&self) {
        let mut reader = None;
        loop {
            let errands = self.reads.board().await;
            if errands.is_empty() {
                continue;
            }
            let ids: Vec<_> = errands.iter().map(|(id, _)| id.as_str()).collect();
            let open = SessionReader::open(&self.shared.store);
            let read = async |reader: &mut SessionReader| reader.read(&ids).await;
            match shuttle::trip(self.deadline, &mut reader, open, read).await {
                Ok(rows) => {
                    let mut rows: HashMap<_, _> =
                        rows.into_iter().map(|(id, stamp, state)| (id, (stamp, state))).collect();
                    for (id, answer) in errands {
                        let _ = answer.send(rows.remove(&id));
                    }
                }
                Err(failure) => self.give_up(&failure),
            }
        }
    }

    pub async fn keep_writing(&self) {
        let mut writer = None;
        self.writes.call();
        loop {
            let mut errands = self.writes.board().await;
            // Two instances that lock rows in one order cannot deadlock.
            errands.sort_unstable_by(|(a, _), (b, _)| a.id.cmp(&b.id));
            let changes: Vec<_> = errands.iter().map(|(change, _)| change).collect();
            let notes = self.memory().take_notes();
            writer.take_if(|writer: &mut SessionWriter| !writer.is_current());
            let open = SessionWriter::open(&self.shared.store, self.run);
            let write = async |writer: &mut SessionWriter| writer.write(&changes, &notes).await;
            match shuttle::trip(self.deadline, &mut writer, open, write).await {
                Ok(done) => {
                    if self.is_away.swap(false, Ordering::Relaxed) {
                        info!("sessions are being stored again");
                    }
                    let done: HashSet<_> = done.into_iter().collect();
                    for (change, answer) in errands {
                        let _ = answer.send(done.contains(&change.id));
                    }
                }
                Err(failure) => {
                    drop(errands);
                    self.memory().add_notes(&notes);
                    self.give_up(&failure);
                    sleep(PROBE_EVERY).await;
                }
            }
        }
    }

    async fn write(&self, change: Change) -> Result<(), Unsaved> {
        match if self.is_away() { None } else { self.writes.send(change).await } {
            Some(true) => Ok(()),
            Some(false) => Err(Unsaved::Overtaken),
            None => Err(Unsaved::Away),
        }
    }

    /// From now on nobody waits for the database, until an empty write has got through.
    fn give_up(&self, failure: &anyhow::Error) {
        if !self.is_away.swap(true, Ordering::Relaxed) {
            error!(
                "cannot store sessions, so only emergency and preferential calls get gates: {}",
                config::describe(failure)
            );
        }
        self.reads.turn_away();
        self.writes.turn_away();
        self.writes.call();
    }
}

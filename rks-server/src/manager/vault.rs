//! Where sessions are kept: in the database, and the privileged ones in memory too, so that
//! emergency and preferential calls go on while the database is away.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use ipnet::IpNet;
use pam::{Policy, Session};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tracing::{error, info};

use super::lock;
use super::shuttle::{self, Shuttle};
use crate::config::Pam;
use crate::daemon::Shared;
use crate::journal;
use crate::store::in_time;
use crate::store::sessions::{self, ABSENT, Change, SessionReader, SessionRow, SessionWriter};

/// The most privileged sessions in memory, and the most STRs that wait for the database.
const MAX_KEPT: usize = 100_000;

/// The most bytes of notes that wait for it.
const MAX_NOTES: usize = 32 << 20;

const PROBE_EVERY: Duration = Duration::from_millis(200);

/// A session that is kept here is not woken again within this time.
const LEASE_MS: i64 = 1000;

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

#[derive(Default)]
struct Memory {
    kept: HashMap<String, Kept>,
    /// Sessions whose STR has been answered and not yet carried out, and when each may be tried.
    ended: HashMap<String, i64>,
    /// A journal body, which goes with the next write.
    notes: Vec<u8>,
}

struct Kept {
    session: Session,
    stamp: i64,
    /// Whether the database has yet to hear of its last change.
    is_unsaved: bool,
    wake_ms: Option<i64>,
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
        for (stamp, session) in shared.store.privileged_sessions(MAX_KEPT).await? {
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

    pub fn is_away(&self) -> bool {
        self.is_away.load(Ordering::Relaxed)
    }

    /// `None` if the database is away and the session is not kept here. After a race with another
    /// instance, either's Gate-Set may have come last, so every gate is in doubt.
    pub async fn load(&self, id: &str, has_raced: bool) -> Option<Held> {
        let stored = if self.is_away() { None } else { self.reads.send(id.to_owned()).await };
        let stored = stored.map(|row| match row {
            Some((stamp, state)) => {
                let session =
                    sessions::decode(&state).inspect_err(|damage| error!(session = id, "{damage}"));
                Held { session: session.ok(), stamp }
            }
            None => Held::default(),
        });
        let mut memory = lock(&self.memory);
        let mut held = match (memory.kept.get(id), stored) {
            (Some(kept), None) => Held { session: Some(kept.session.clone()), stamp: kept.stamp },
            (Some(kept), Some(stored)) if kept.is_newer_than(&stored) => {
                Held { session: Some(kept.session.clone()), ..stored }
            }
            (_, stored) => stored?,
        };
        match &mut held.session {
            Some(session) => session.gates.iter_mut().for_each(|gate| gate.is_unsure |= has_raced),
            None => drop(memory.kept.remove(id)),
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
        lock(&self.memory).add_notes(&notes);
        let stamp = fastrand::i64(ABSENT + 1..);
        let row = Some(SessionRow::of(session, policy));
        let written = self.write(Change { id: session.id.clone(), expected, stamp, row }).await;
        let mut memory = lock(&self.memory);
        match written {
            Ok(()) if session.is_privileged(policy) => {
                _ = memory.keep(session, stamp, false, policy);
            }
            Ok(()) => drop(memory.kept.remove(&session.id)),
            Err(Unsaved::Away)
                if session.is_privileged(policy)
                    && memory.keep(session, expected, true, policy) => {}
            Err(unsaved) => return Err(unsaved),
        }
        Ok(())
    }

    pub async fn remove(&self, id: &str, expected: i64) -> Result<(), Unsaved> {
        let change = Change { id: id.to_owned(), expected, stamp: ABSENT, row: None };
        // One that was never saved may still have a row, from a write whose end is unknown.
        match self.write(change).await {
            Err(Unsaved::Away) if self.defer_end(id) => Ok(()),
            Err(Unsaved::Overtaken) if expected != ABSENT => Err(Unsaved::Overtaken),
            Err(Unsaved::Away) => Err(Unsaved::Away),
            _ => {
                self.forget(id);
                Ok(())
            }
        }
    }

    /// Has a session ended later. Says whether there was room to remember it.
    pub fn defer_end(&self, id: &str) -> bool {
        let mut memory = lock(&self.memory);
        memory.kept.remove(id);
        let has_room = memory.ended.len() < MAX_KEPT;
        memory.ended.extend(has_room.then(|| (id.to_owned(), 0)));
        has_room
    }

    pub fn has_ended(&self, id: &str) -> bool {
        lock(&self.memory).ended.contains_key(id)
    }

    pub fn drop_copy(&self, id: &str) {
        lock(&self.memory).kept.remove(id);
    }

    pub fn forget(&self, id: &str) {
        let mut memory = lock(&self.memory);
        memory.kept.remove(id);
        memory.ended.remove(id);
    }

    /// Journals notes that no session is stored with.
    pub fn journal(&self, notes: Vec<u8>) {
        if !notes.is_empty() {
            lock(&self.memory).add_notes(&notes);
            self.writes.call();
        }
    }

    /// The priority of a session that is kept here, and whether it is an emergency.
    pub fn urgency(&self, id: &str) -> (Option<u32>, bool) {
        let memory = lock(&self.memory);
        let service = memory.kept.get(id).map(|kept| &kept.session.service);
        service
            .map_or((None, false), |service| (service.highest_priority(), service.is_emergency()))
    }

    /// The sessions that only memory knows to be due.
    pub fn take_due(&self, now_ms: i64, limit: usize) -> Vec<String> {
        let (is_away, Memory { kept, ended, .. }) = (self.is_away(), &mut *lock(&self.memory));
        let waking = kept.iter_mut().filter_map(|(id, kept)| {
            if kept.is_unsaved
                && !is_away
                && kept.wake_ms.is_none_or(|wake_ms| wake_ms > now_ms + LEASE_MS)
            {
                kept.wake_ms = Some(now_ms);
            }
            // The database wakes what it knows of. If it has not, another instance has ended it.
            let delay_ms = if is_away || kept.is_unsaved { 0 } else { 60 * LEASE_MS };
            Some((id, kept.wake_ms.as_mut()?, delay_ms))
        });
        let ending = ended.iter_mut().filter(|_| !is_away).map(|(id, due_ms)| (id, due_ms, 0));
        let due =
            waking.chain(ending).filter(|(_, due_ms, delay_ms)| **due_ms + delay_ms <= now_ms);
        let lease = |(id, due_ms, _): (&String, &mut i64, i64)| {
            *due_ms = now_ms + LEASE_MS;
            id.clone()
        };
        due.take(limit).map(lease).collect()
    }

    /// The sessions whose latest state the database lacks.
    pub fn unsaved(&self) -> Vec<Session> {
        let memory = lock(&self.memory);
        memory
            .kept
            .values()
            .filter(|kept| kept.is_unsaved)
            .map(|kept| kept.session.clone())
            .collect()
    }

    /// The privileged sessions of a range of subscribers.
    pub fn kept_within(&self, range: IpNet) -> Vec<Session> {
        let is_within = |session: &&Session| {
            session.gates.iter().any(|gate| range.contains(&gate.setting.subscriber))
        };
        lock(&self.memory)
            .kept
            .values()
            .map(|kept| &kept.session)
            .filter(is_within)
            .cloned()
            .collect()
    }

    pub async fn stored_within(&self, range: IpNet) -> Result<Vec<Session>> {
        let _place = self.queries.acquire().await?;
        ensure!(!self.is_away(), "the database is away");
        in_time(self.shared.store.sessions_within(range)).await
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
            match shuttle::trip(self.deadline, &mut reader, open, async |reader| {
                reader.read(&ids).await
            })
            .await
            {
                Ok(rows) => {
                    let mut rows: HashMap<_, _> =
                        rows.into_iter().map(|(id, stamp, state)| (id, (stamp, state))).collect();
                    errands
                        .into_iter()
                        .for_each(|(id, answer)| drop(answer.send(rows.remove(&id))));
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
            let (notes, now) = (std::mem::take(&mut lock(&self.memory).notes), crate::now());
            writer.take_if(|writer: &mut SessionWriter| !writer.is_current(now));
            let open = SessionWriter::open(&self.shared.store, self.run, now);
            match shuttle::trip(self.deadline, &mut writer, open, async |writer| {
                writer.write(&changes, &notes).await
            })
            .await
            {
                Ok(done) => {
                    if self.is_away.swap(false, Ordering::Relaxed) {
                        info!("sessions are being stored again");
                    }
                    let done: HashSet<_> = done.into_iter().collect();
                    errands
                        .into_iter()
                        .for_each(|(change, answer)| _ = answer.send(done.contains(&change.id)));
                }
                Err(failure) => {
                    drop(errands);
                    lock(&self.memory).add_notes(&notes);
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
                crate::describe(failure)
            );
        }
        self.reads.turn_away();
        self.writes.turn_away();
        self.writes.call();
    }
}

impl Kept {
    /// If another instance has written the row too, the later AAR decides.
    fn is_newer_than(&self, stored: &Held) -> bool {
        let is_later = |other: &Session| self.session.authorized_ms >= other.authorized_ms;
        self.is_unsaved
            && (self.stamp == stored.stamp || stored.session.as_ref().is_some_and(is_later))
    }
}

impl Memory {
    /// Says whether there was room.
    fn keep(&mut self, session: &Session, stamp: i64, is_unsaved: bool, policy: &Policy) -> bool {
        let has_room = self.kept.len() < MAX_KEPT || self.kept.contains_key(&session.id);
        if has_room {
            let kept = Kept {
                session: session.clone(),
                stamp,
                is_unsaved,
                wake_ms: session.wake_ms(policy),
            };
            self.kept.insert(session.id.clone(), kept);
        }
        has_room
    }

    fn add_notes(&mut self, body: &[u8]) {
        if self.notes.len() < MAX_NOTES {
            journal::join(&mut self.notes, body);
        }
    }
}

//! Stores sessions in the database. Privileged sessions (emergency and preferential calls) are also
//! cached in memory, so that they continue while the database is unavailable.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use anyhow::{Result, ensure};
use config::Pam;
use ipnet::IpNet;
use pam::{Policy, Session};
use store::pam_sessions::{self, ABSENT, Change, SessionReader, SessionRow, SessionWriter};
use store::{Store, with_timeout};
use tokio::sync::Semaphore;
use tokio::time::sleep;
use tracing::{error, info};

use super::batcher::{Batcher, execute_batch};
use super::cache::{Cache, MAX_SESSIONS, Snapshot};
use super::error::WriteError;
use crate::util::lock;

/// How often the writer tests an unavailable database.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);

/// Leaves most of the connection pool to the API when a CMTS reports on all its gates at once.
const MAX_RANGE_QUERIES: usize = 4;

/// A session that was claimed as due, and not written since, is due again after this time.
const CLAIM_LEASE_MS: i64 = 10_000;

/// Writes use optimistic concurrency: a write takes effect only if the row version is unchanged.
pub(crate) struct SessionStore {
    /// Distinguishes this start of the application manager from all others on the database.
    pub run_id: i32,
    /// The database counts as unavailable if a batch takes longer. The timeout is short, because an
    /// emergency call at the start of an outage is delayed by it.
    pub timeout: Duration,
    store: Store,
    /// Each Session-Id gets its row version and encoded session, if it has a row.
    reads: Batcher<String, Option<(i64, Vec<u8>)>>,
    /// Each change gets whether it took effect.
    writes: Batcher<Change, bool>,
    is_unavailable: AtomicBool,
    cache: Mutex<Cache>,
    range_queries: Semaphore,
}

impl SessionStore {
    /// Takes a new run ID, and fills the cache from the database.
    pub async fn open(store: Store, settings: &Pam) -> Result<Self> {
        let run_id = pam_sessions::new_run_id(&store).await?;
        let mut cache = Cache::default();
        for (version, session) in pam_sessions::privileged(&store, MAX_SESSIONS).await? {
            cache.insert(&session, version, false, &settings.policy);
        }
        Ok(Self {
            run_id,
            timeout: (settings.timeout * 3 / 4).max(Duration::from_millis(1500)),
            store,
            reads: Batcher::new(),
            writes: Batcher::new(),
            is_unavailable: AtomicBool::new(false),
            cache: Mutex::new(cache),
            range_queries: Semaphore::new(MAX_RANGE_QUERIES),
        })
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        lock(&self.cache)
    }

    /// Whether the database is unavailable.
    pub fn is_unavailable(&self) -> bool {
        self.is_unavailable.load(Ordering::Relaxed)
    }

    /// Returns `None` if the database is unavailable and the session is not cached.
    ///
    /// `after_conflict` marks every gate as uncertain, because the last Gate-Set that the CMTS
    /// received may have come from either of the conflicting instances.
    pub async fn load(&self, id: &str, after_conflict: bool) -> Option<Snapshot> {
        let row = if self.is_unavailable() { None } else { self.reads.submit(id.to_owned()).await };
        let stored = row.map(|row| match row {
            Some((version, state)) => {
                let session = pam_sessions::decode(&state)
                    .inspect_err(|error| error!(session = id, "{error}"));
                Snapshot { session: session.ok(), version }
            }
            None => Snapshot::default(),
        });
        let mut cache = self.cache();
        let mut snapshot = cache.newest(id, stored)?;
        match &mut snapshot.session {
            Some(session) => {
                session.gates.iter_mut().for_each(|gate| gate.is_unsure |= after_conflict);
            }
            None => cache.evict(id),
        }
        Some(snapshot)
    }

    /// Stores a session that was read with `expected_version`, and journals `notes` in the same
    /// commit. While the database is unavailable, a privileged session is saved in the cache only.
    pub async fn save(
        &self,
        session: &Session,
        expected_version: i64,
        notes: Vec<u8>,
        policy: &Policy,
    ) -> Result<(), WriteError> {
        self.cache().add_notes(&notes);
        let version = fastrand::i64(ABSENT + 1..);
        let row = Some(SessionRow::of(session, policy));
        let change = Change { id: session.id.clone(), expected_version, version, row };
        let written = self.write(change).await;
        let mut cache = self.cache();
        let is_privileged = session.is_privileged(policy);
        match written {
            Ok(()) if is_privileged => _ = cache.insert(session, version, false, policy),
            Ok(()) => cache.evict(&session.id),
            Err(WriteError::Unavailable) if is_privileged => {
                if !cache.insert(session, expected_version, true, policy) {
                    return Err(WriteError::Unavailable);
                }
            }
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// Deletes a session's row. While the database is unavailable, the deletion is deferred.
    pub async fn remove(&self, id: &str, expected_version: i64) -> Result<(), WriteError> {
        let change = Change { id: id.to_owned(), expected_version, version: ABSENT, row: None };
        // A session that was never saved may still have a row, from a write with an unknown result.
        match self.write(change).await {
            Err(WriteError::Unavailable) if self.cache().defer_end(id) => Ok(()),
            Err(WriteError::Conflict) if expected_version != ABSENT => Err(WriteError::Conflict),
            Err(WriteError::Unavailable) => Err(WriteError::Unavailable),
            _ => {
                self.cache().forget(id);
                Ok(())
            }
        }
    }

    /// Journals notes without storing a session, and without waiting for the commit.
    pub fn journal(&self, notes: Vec<u8>) {
        if !notes.is_empty() {
            self.cache().add_notes(&notes);
            self.writes.trigger();
        }
    }

    /// The stored sessions of the subscribers in an address range.
    pub async fn stored_within(&self, range: IpNet) -> Result<Vec<Session>> {
        let _permit = self.range_queries.acquire().await?;
        ensure!(!self.is_unavailable(), "the database is unavailable");
        Ok(with_timeout(pam_sessions::within(&self.store, range)).await?)
    }

    /// Visits every session that has unsaved changes, and then every other stored session whose
    /// gates are at none of `servers`.
    pub async fn for_each_not_at(
        &self,
        servers: Vec<SocketAddr>,
        mut visit: impl FnMut(&Session),
    ) -> store::Result<()> {
        let unsaved = self.cache().unsaved();
        unsaved.iter().for_each(&mut visit);
        let visit_stored = |session: &Session| {
            if unsaved.iter().all(|newer| newer.id != session.id) {
                visit(session);
            }
        };
        pam_sessions::for_each_not_at(&self.store, servers, visit_stored).await
    }

    /// Claims stored sessions whose timers are due, and returns their IDs.
    pub async fn claim_due(&self, limit: usize) -> store::Result<Vec<String>> {
        let now = config::now();
        let lease_until = now.plus_ms(CLAIM_LEASE_MS);
        with_timeout(pam_sessions::claim_due(&self.store, now, lease_until, limit)).await
    }

    /// Whether another instance is running an application manager on this database.
    pub async fn has_other_instances(&self) -> store::Result<bool> {
        with_timeout(pam_sessions::has_other_runs(&self.store, self.run_id)).await
    }

    /// Executes the batches of reads. Never returns.
    pub async fn run_reader(&self) {
        let mut reader = None;
        loop {
            let batch = self.reads.next_batch().await;
            if batch.is_empty() {
                continue;
            }
            let ids: Vec<_> = batch.iter().map(|(id, _)| id.as_str()).collect();
            let open = SessionReader::open(&self.store);
            let read = async |reader: &mut SessionReader| reader.read(&ids).await;
            match execute_batch(self.timeout, &mut reader, open, read).await {
                Ok(rows) => {
                    let mut rows: HashMap<_, _> = rows
                        .into_iter()
                        .map(|(id, version, state)| (id, (version, state)))
                        .collect();
                    for (id, response) in batch {
                        let _ = response.send(rows.remove(&id));
                    }
                }
                Err(error) => self.mark_unavailable(&error),
            }
        }
    }

    /// Executes the batches of writes. Never returns.
    pub async fn run_writer(&self) {
        let mut writer = None;
        self.writes.trigger();
        loop {
            let mut batch = self.writes.next_batch().await;
            // Instances that lock rows in the same order cannot deadlock.
            batch.sort_unstable_by(|(a, _), (b, _)| a.id.cmp(&b.id));
            let changes: Vec<_> = batch.iter().map(|(change, _)| change).collect();
            let notes = self.cache().take_notes();
            writer.take_if(|writer: &mut SessionWriter| !writer.is_current());
            let open = SessionWriter::open(&self.store, self.run_id);
            let write = async |writer: &mut SessionWriter| writer.write(&changes, &notes).await;
            match execute_batch(self.timeout, &mut writer, open, write).await {
                Ok(applied) => {
                    if self.is_unavailable.swap(false, Ordering::Relaxed) {
                        info!("sessions are being stored again");
                    }
                    let applied: HashSet<_> = applied.into_iter().collect();
                    for (change, response) in batch {
                        let _ = response.send(applied.contains(&change.id));
                    }
                }
                Err(error) => {
                    drop(batch);
                    self.cache().add_notes(&notes);
                    self.mark_unavailable(&error);
                    sleep(PROBE_INTERVAL).await;
                }
            }
        }
    }

    async fn write(&self, change: Change) -> Result<(), WriteError> {
        match if self.is_unavailable() { None } else { self.writes.submit(change).await } {
            Some(true) => Ok(()),
            Some(false) => Err(WriteError::Conflict),
            None => Err(WriteError::Unavailable),
        }
    }

    /// Makes reads and writes fail at once, until the writer succeeds with an empty batch.
    fn mark_unavailable(&self, error: &anyhow::Error) {
        if !self.is_unavailable.swap(true, Ordering::Relaxed) {
            error!(
                "cannot store sessions, so only emergency and preferential calls get gates: {}",
                config::describe(error)
            );
        }
        self.reads.fail_pending();
        self.writes.fail_pending();
        self.writes.trigger();
    }
}

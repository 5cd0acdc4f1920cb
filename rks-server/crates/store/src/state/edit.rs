//! The changes that one correlator transaction makes to a log's state.

use std::hash::BuildHasher;

use foldhash::HashMap;
use rayon::prelude::*;
use tokio::sync::OwnedRwLockReadGuard;

use super::replica::{Replica, SegmentId, State};
use super::segment::{Entry, Segment, StateKey, logged_bytes};
use crate::error::Result;
use crate::types::Connection;

/// A segment ends at about this size, so that a large commit is compressed in parallel and retired
/// in small steps.
const SEGMENT_BYTES: usize = 256 << 10;

/// PostgreSQL ends a correlator transaction that is idle, so a large commit is sent in parts.
const SEGMENTS_PER_STATEMENT: usize = 64;

/// The memory that an entry takes in a replica's maps, besides its size in the log.
const OVERHEAD_BYTES: usize = 220;

/// The log may be this many times the size of its entries, plus `SLACK_BYTES`. A lower ratio would
/// copy long calls more often, and a higher ratio would make a takeover read more.
const MAX_LOG_RATIO: usize = 3;
const SLACK_BYTES: usize = 1 << 20;

/// A transaction moves at most this much out of old segments, plus twice what it writes itself.
const MOVED_BYTES: usize = 4 << 20;

/// The caller must hold the correlator's lock, so that no one else appends to the log.
pub(crate) struct Edit<K> {
    replica: Replica<K>,
    state: OwnedRwLockReadGuard<State<K>>,
    changes: HashMap<K, Option<Entry>>,
    /// How many of the oldest segments are retired.
    retired: usize,
}

/// Segments that have been written, and that the replica takes once they are committed.
pub(crate) struct Appended<K> {
    replica: Replica<K>,
    after: Option<SegmentId>,
    segments: Vec<(SegmentId, Segment<K>)>,
}

impl<K: StateKey> Edit<K> {
    pub async fn begin(replica: &Replica<K>, connection: &mut Connection) -> Result<Self> {
        let state = replica.read_exactly(connection).await?;
        Ok(Self { replica: replica.clone(), state, changes: HashMap::default(), retired: 0 })
    }

    pub fn get(&self, key: &K) -> Option<&Entry> {
        self.changes.get(key).map_or_else(|| self.state.get(key), Option::as_ref)
    }

    /// Removes an entry and returns it.
    pub fn take(&mut self, key: &K) -> Option<Entry> {
        let entry = self.get(key)?.clone();
        self.changes.insert(key.clone(), None);
        Some(entry)
    }

    pub fn put(&mut self, key: K, entry: Entry) {
        if self.state.get(&key) == Some(&entry) {
            self.changes.remove(&key);
        } else {
            self.changes.insert(key, Some(entry));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, &Entry)> {
        let unchanged = self.state.written_after(0).filter(|(key, _)| !self.is_changed(key));
        unchanged.chain(self.changes.iter().filter_map(|(key, new)| Some((key, new.as_ref()?))))
    }

    /// The keys that are due at `now_ms`, earliest first.
    pub fn due(&self, now_ms: i64) -> impl Iterator<Item = &K> {
        let changed = self.changes.iter().filter_map(move |(key, new)| {
            new.as_ref().is_some_and(|entry| entry.wake_ms <= now_ms).then_some(key)
        });
        self.state.due(now_ms).filter(|key| !self.is_changed(key)).chain(changed)
    }

    /// Retires the oldest segments, to keep the log short and the entries within `max_bytes` of
    /// memory. Returns the entries that no longer fit, which the caller must store elsewhere. Call
    /// it once, after all the other changes.
    pub fn retire(&mut self, max_bytes: usize) -> Vec<(K, Entry)> {
        let Self { state, changes, retired, .. } = self;
        let size = |entry: &Entry| logged_bytes(Some(entry));
        let written: usize = changes.values().map(|new| logged_bytes(new.as_ref())).sum();
        let (mut live_bytes, mut count) = (state.live_bytes, state.len());
        for (key, new) in changes.iter() {
            let old = state.get(key);
            live_bytes = live_bytes + new.as_ref().map_or(0, size) - old.map_or(0, size);
            count = count + usize::from(new.is_some()) - usize::from(old.is_some());
        }
        let (mut log_bytes, mut moved_bytes) = (state.log_bytes + written, 0);
        let mut overflow = Vec::new();
        let is_full = |live_bytes, count| live_bytes + count * OVERHEAD_BYTES > max_bytes;
        for segment in state.segments() {
            let must_move = (is_full(live_bytes, count)
                || log_bytes > MAX_LOG_RATIO * live_bytes + SLACK_BYTES)
                && moved_bytes < MOVED_BYTES + 2 * written;
            let mut live = state.entries_of(segment).filter(|(key, _)| !changes.contains_key(key));
            if !must_move && live.next().is_some() {
                break;
            }
            for (key, entry) in Vec::from_iter(live) {
                moved_bytes += size(entry);
                if is_full(live_bytes, count) {
                    (live_bytes, count) = (live_bytes - size(entry), count - 1);
                    changes.insert(key.clone(), None);
                    overflow.push((key.clone(), entry.clone()));
                } else {
                    log_bytes += size(entry);
                    changes.insert(key.clone(), Some(entry.clone()));
                }
            }
            log_bytes -= segment.bytes;
            *retired += 1;
        }
        overflow
    }

    /// Appends the changes to the log, and deletes the retired segments.
    pub async fn write(self, connection: &mut Connection) -> Result<Appended<K>> {
        let Self { replica, state, changes, retired } = self;
        let after = state.head();
        let next = after.map_or(1, |head| head.number + 1);
        let number_at = |index| state.segments().nth(index).map_or(next, |kept| kept.id.number);
        let (oldest, first_kept) = (number_at(0), number_at(retired));
        drop(state);

        // Neighbouring keys have similar values, which compress better side by side.
        let mut changes = Vec::from_iter(changes);
        changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        let segments = Vec::from_iter((next..).map(new_id).zip(split(changes, oldest, first_kept)));
        for group in segments.chunks(SEGMENTS_PER_STATEMENT) {
            let bodies = group.par_iter().map(|(_, segment)| segment.encode());
            let bodies = bodies.collect::<Result<Vec<_>>>()?;
            let (numbers, ids): (Vec<_>, Vec<_>) =
                group.iter().map(|(id, _)| (id.number, id.id)).unzip();
            let query = sqlx::query(
                "WITH retired AS (DELETE FROM state_log WHERE kind = $1 AND number >= $2 AND number < $3)
                 INSERT INTO state_log SELECT $1, * FROM unnest($4::bigint[], $5::bigint[], $6::bytea[])",
            );
            let query = query.bind(K::KIND).bind(oldest).bind(first_kept);
            query.bind(numbers).bind(ids).bind(bodies).execute(&mut *connection).await?;
        }
        Ok(Appended { replica, after, segments })
    }

    fn is_changed(&self, key: &K) -> bool {
        self.changes.contains_key(key)
    }
}

impl<K: StateKey> Appended<K> {
    pub async fn apply(self) {
        if !self.segments.is_empty() {
            self.replica.apply(self.after, self.segments).await;
        }
    }
}

fn new_id(number: i64) -> SegmentId {
    SegmentId { number, id: std::hash::RandomState::new().hash_one(number).cast_signed() }
}

/// Only the last segment retires the old ones, since a replica needs them until it has every change.
fn split<K>(changes: Vec<(K, Option<Entry>)>, oldest: i64, first_kept: i64) -> Vec<Segment<K>> {
    let (mut segments, mut bytes) = (Vec::<Segment<K>>::new(), 0);
    for change in changes {
        let size = logged_bytes(change.1.as_ref());
        match segments.last_mut().filter(|_| bytes < SEGMENT_BYTES) {
            Some(last) => last.changes.push(change),
            None => {
                segments.push(Segment { first_kept: oldest, changes: vec![change] });
                bytes = 0;
            }
        }
        bytes += size;
    }
    if let Some(last) = segments.last_mut() {
        last.first_kept = first_kept;
    }
    segments
}

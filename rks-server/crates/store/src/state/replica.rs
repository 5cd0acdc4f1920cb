//! An instance's copy of a log's state, and how it catches up with the log.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use em_codec::Bcid;
use foldhash::HashMap;
use sqlx::Row;
use tokio::sync::{OwnedRwLockReadGuard, RwLock};

use super::segment::{Entry, Segment, StateKey, logged_bytes};
use crate::error::Result;
use crate::types::Connection;

/// Segments for each statement while catching up.
const PAGE_SEGMENTS: i64 = 256;

/// The replicas of one process.
#[derive(Clone, Default)]
pub(crate) struct Replicas {
    pub calls: Replica<Bcid>,
    pub histories: Replica<Arc<str>>,
}

#[derive(Clone)]
pub(crate) struct Replica<K>(Arc<RwLock<State<K>>>);

/// Identifies a segment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct SegmentId {
    pub number: i64,
    pub id: i64,
}

pub(crate) struct State<K> {
    /// Each entry, with the number of the segment that last wrote it.
    entries: HashMap<K, (Entry, i64)>,
    by_wake: BTreeSet<(i64, K)>,
    segments: VecDeque<Applied<K>>,
    /// The size in the log of the entries, and of all the segments.
    pub(super) live_bytes: usize,
    pub(super) log_bytes: usize,
    /// False until the log has been read to its end for the first time.
    is_complete: bool,
}

/// What is remembered of a segment, in order to retire it.
pub(super) struct Applied<K> {
    pub id: SegmentId,
    pub bytes: usize,
    /// The keys that the segment gave a value.
    keys: Vec<K>,
}

enum Page {
    /// The log ends with this segment.
    Last(Option<SegmentId>),
    More,
}

impl<K> Default for Replica<K> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<K> Default for State<K> {
    fn default() -> Self {
        Self {
            entries: HashMap::default(),
            by_wake: BTreeSet::new(),
            segments: VecDeque::new(),
            live_bytes: 0,
            log_bytes: 0,
            is_complete: false,
        }
    }
}

impl<K: StateKey> Replica<K> {
    /// Returns the state with every change that was committed before the call. The state cannot
    /// advance while the guard is held.
    pub async fn read(
        &self,
        connection: &mut Connection,
    ) -> Result<OwnedRwLockReadGuard<State<K>>> {
        self.read_until(connection, |state, _| state.is_complete).await
    }

    /// Like [`Self::read`], but the state ends exactly where this connection's log does. After a
    /// failover, a reader that is still connected to the old primary can apply segments that the new
    /// primary never received.
    pub(super) async fn read_exactly(
        &self,
        connection: &mut Connection,
    ) -> Result<OwnedRwLockReadGuard<State<K>>> {
        self.read_until(connection, |state, end| state.is_complete && state.head() == end).await
    }

    async fn read_until(
        &self,
        connection: &mut Connection,
        is_acceptable: fn(&State<K>, Option<SegmentId>) -> bool,
    ) -> Result<OwnedRwLockReadGuard<State<K>>> {
        loop {
            if let Page::Last(end) = self.read_page(connection).await? {
                let state = self.0.clone().read_owned().await;
                if is_acceptable(&state, end) {
                    return Ok(state);
                }
            }
        }
    }

    /// Applies the segments that follow `after`, unless a reader has already fetched them.
    pub(super) async fn apply(&self, after: Option<SegmentId>, new: Vec<(SegmentId, Segment<K>)>) {
        if self.0.read().await.head() == after {
            let mut state = self.0.write().await;
            if state.head() == after {
                new.into_iter().for_each(|(id, segment)| state.apply(id, segment));
            }
        }
    }

    /// No lock is held during the query, so that a slow reader cannot delay the correlator.
    async fn read_page(&self, connection: &mut Connection) -> Result<Page> {
        let (head, is_complete) = {
            let state = self.0.read().await;
            (state.head(), state.is_complete)
        };
        let query = sqlx::query(
            "SELECT number, id, CASE WHEN number > $2 THEN body END FROM state_log
             WHERE kind = $1 AND number >= $2 ORDER BY number LIMIT $3",
        );
        let query =
            query.bind(K::KIND).bind(head.map_or(0, |head| head.number)).bind(PAGE_SEGMENTS);
        let rows = query.fetch_all(connection).await?;
        let is_end = (rows.len() as i64) < PAGE_SEGMENTS;
        let mut rows =
            rows.iter().map(|row| (SegmentId { number: row.get(0), id: row.get(1) }, row));

        // If the replica's last segment is gone, the log was retired past it, or was restored from a
        // backup. Either way the replica has to be built again.
        let is_continuous = head.is_none() || rows.next().map(|(id, _)| id) == head;
        if is_continuous && is_complete && rows.len() == 0 {
            return Ok(Page::Last(head));
        }
        if self.0.read().await.head() != head {
            return Ok(Page::More);
        }
        let mut state = self.0.write().await;
        if state.head() != head {
            return Ok(Page::More);
        }
        if !is_continuous {
            *state = State::default();
            return Ok(Page::More);
        }
        for (id, row) in rows {
            state.apply(id, Segment::decode(row.try_get(2)?)?);
        }
        state.is_complete |= is_end;
        Ok(if is_end { Page::Last(state.head()) } else { Page::More })
    }
}

impl<K: StateKey> State<K> {
    pub fn get(&self, key: &K) -> Option<&Entry> {
        self.entries.get(key).map(|(entry, _)| entry)
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// The entries that were written after the segment `number`, in no order. 0 gives them all.
    pub fn written_after(&self, number: i64) -> impl Iterator<Item = (&K, &Entry)> {
        // A scan of the whole map is faster than a look-up for each of the segments' keys.
        let all = (number == 0).then(|| self.entries.iter().map(|(key, (entry, _))| (key, entry)));
        let newer = self.segments.iter().rev();
        let newer = newer.take_while(move |segment| number != 0 && segment.id.number > number);
        all.into_iter().flatten().chain(newer.flat_map(|segment| self.entries_of(segment)))
    }

    /// The keys that are due at `now_ms`, earliest first.
    pub fn due(&self, now_ms: i64) -> impl Iterator<Item = &K> {
        self.by_wake.iter().take_while(move |(wake_ms, _)| *wake_ms <= now_ms).map(|(_, key)| key)
    }

    pub fn head(&self) -> Option<SegmentId> {
        self.segments.back().map(|segment| segment.id)
    }

    pub(super) fn segments(&self) -> impl Iterator<Item = &Applied<K>> {
        self.segments.iter()
    }

    /// The entries that no later segment has replaced.
    pub(super) fn entries_of<'a>(
        &'a self,
        segment: &'a Applied<K>,
    ) -> impl Iterator<Item = (&'a K, &'a Entry)> {
        segment.keys.iter().filter_map(|key| {
            let (entry, number) = self.entries.get(key)?;
            (*number == segment.id.number).then_some((key, entry))
        })
    }

    fn apply(&mut self, id: SegmentId, segment: Segment<K>) {
        let mut applied = Applied { id, bytes: segment.bytes(), keys: Vec::new() };
        for (key, entry) in segment.changes {
            let wake_ms = entry.as_ref().map(|entry| entry.wake_ms);
            let old = match entry {
                Some(entry) => {
                    self.live_bytes += logged_bytes(Some(&entry));
                    applied.keys.push(key.clone());
                    self.entries.insert(key.clone(), (entry, id.number))
                }
                None => self.entries.remove(&key),
            };
            if let Some((old, _)) = old {
                self.live_bytes -= logged_bytes(Some(&old));
                self.by_wake.remove(&(old.wake_ms, key.clone()));
            }
            self.by_wake.extend(wake_ms.map(|wake_ms| (wake_ms, key)));
        }
        applied.keys.shrink_to_fit();
        self.log_bytes += applied.bytes;
        self.segments.push_back(applied);
        let is_retired = |old: &mut Applied<K>| old.id.number < segment.first_kept.min(id.number);
        while let Some(retired) = self.segments.pop_front_if(is_retired) {
            self.log_bytes -= retired.bytes;
        }
    }
}

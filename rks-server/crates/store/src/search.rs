//! Searches the open calls and the CDRs.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::fmt;
use std::str::FromStr;

use config::Numbering;
use config::filter::Filter;
use correlator::{EventSet, Time};
use em_codec::Bcid;
use serde::Deserialize;
use sqlx::postgres::PgRow;
use sqlx::{QueryBuilder, Row};

use crate::backfill_wait::{Scope, require_keys};
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::feed::Records;
use crate::index_keys::IndexedFilters;
use crate::open_calls::read::{self as open_calls, SortKey};
use crate::records::directory::Weeks;
use crate::records::read::{self, Parts};
use crate::records::{Layout, Source, Week, read_consistently};
use crate::types::{self, At, Connection};
use crate::{conditions, links};

/// A search reads the newest weeks alone first, since they usually fill the page, and then this many
/// weeks at a time.
const FIRST_WEEKS: usize = 2;
const LATER_WEEKS: usize = 16;

/// A number with more records than this in one source is searched with a plan of its own.
const MAX_PROBED: usize = 1000;

/// A position in a list of calls that is sorted newest first. Calls that arrive later do not shift
/// it.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Cursor(Time, Bcid);

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}_{}", self.0.unix_ms(), self.1)
    }
}

impl TryFrom<String> for Cursor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let read = |(ms, bcid): (&str, &str)| {
            // From 1800 to the year 10000, which holds every time that an event can carry.
            let ms = ms
                .parse()
                .ok()
                .filter(|ms| (-5_400_000_000_000..253_402_300_800_000).contains(ms))?;
            Some(Self(Time::from_unix_ms(ms), Bcid::from_str(bcid).ok()?))
        };
        text.split_once('_').and_then(read).ok_or("this is not the `next` of an earlier page")
    }
}

/// Some calls, and where the next page starts if there is one.
pub struct Page<T> {
    pub items: T,
    pub next: Option<Cursor>,
}

/// What is stored of one BCID.
pub struct StoredCall {
    /// Every event received so far, which may include events that came after the record was
    /// written.
    pub events: EventSet,
    /// The latest revision.
    pub record: Option<String>,
}

/// Returns the latest revisions that match any of the filters.
pub async fn cdrs(
    store: &Store,
    filters: &[Filter],
    numbering: &Numbering,
    after: Option<Cursor>,
    limit: usize,
) -> Result<Page<Records>> {
    for filter in filters {
        require_keys(store, filter, Scope::StartedSince(filter.earliest()), numbering).await?;
    }
    read_consistently!(store, |connection, layout| async {
        let filters = IndexedFilters::new(store, connection, layout, filters, numbering).await?;
        let before = after.map(|Cursor(time, bcid)| (time, bcid));
        let mut found = newest(connection, layout, &filters, before, limit + 1).await?;
        let next = truncate_page(&mut found, limit).map(|((time, bcid), _)| Cursor(*time, *bcid));
        let positions = found.into_iter().map(|(_, position)| position).collect();
        Ok(Page { items: Records::at(connection, layout, positions).await?, next })
    }
    .await)
}

pub async fn open_calls(
    store: &Store,
    filters: &[Filter],
    numbering: &Numbering,
    after: Option<Cursor>,
    limit: usize,
) -> Result<Page<Vec<EventSet>>> {
    let mut connection = store.pool.0.acquire().await?;
    let (replica, before) = (&store.replicas.calls, after.map(|Cursor(time, bcid)| (time, bcid)));
    let search =
        open_calls::search(&mut connection, replica, (filters, numbering), before, limit + 1);
    let mut found = with_deadline(QUERY_DEADLINE, search).await?;
    let next = truncate_page(&mut found, limit).map(|((time, bcid), _)| Cursor(*time, *bcid));
    let sets = found.iter().map(|(_, events)| types::event_set(events));
    Ok(Page { items: sets.collect::<Result<_>>()?, next })
}

/// Returns the calls in order of BCID. The revisions are read after the open calls, so that a call
/// that is closing at that moment is not missed.
pub async fn by_bcid(store: &Store, bcids: &[Bcid]) -> Result<Vec<StoredCall>> {
    read_consistently!(store, |connection, layout| async {
        let mut open = open_calls::events(connection, &store.replicas.calls, bcids).await?;
        let weeks = Weeks::of(connection, bcids).await?;
        let mut closed = read::latest(connection, layout, &weeks, bcids, Parts::Both).await?;
        let mut calls = Vec::new();
        for bcid in BTreeSet::from_iter(bcids) {
            let (record, events) =
                closed.remove(bcid).map(|last| (last.record, last.events)).unzip();
            if let Some(events) = open.remove(bcid).or(events) {
                calls.push(StoredCall { events: types::event_set(&events)?, record });
            }
        }
        Ok(calls)
    }
    .await)
}

/// Returns a call's revisions after the revision `after`, oldest first, and the `after` of the next
/// page.
pub async fn revisions(
    store: &Store,
    bcid: Bcid,
    after: i32,
    limit: usize,
) -> Result<(Records, Option<i32>)> {
    read_consistently!(store, |connection, layout| async {
        let mut all = read::revisions(connection, layout, bcid).await?;
        all.retain(|(revision, _)| *revision > after);
        let next = truncate_page(&mut all, limit).map(|(revision, _)| *revision);
        let positions = all.into_iter().map(|(_, position)| position).collect();
        Ok((Records::at(connection, layout, positions).await?, next))
    }
    .await)
}

/// Returns up to `limit` calls whose events name any of these BCIDs. A call that is named in return
/// as the other half may be left out.
pub async fn calls_naming(store: &Store, bcids: &[Bcid], limit: usize) -> Result<Vec<Bcid>> {
    read_consistently!(store, |connection, layout| async {
        let weeks = Weeks::of(connection, bcids).await?;
        let pairs = links::naming(connection, layout, &weeks, bcids, limit).await?;
        let naming = BTreeSet::from_iter(pairs.into_iter().map(|(_, by)| by));
        Ok(naming.into_iter().take(limit).collect())
    }
    .await)
}

/// Returns the newest `limit` calls before `before`, each with the position of its latest revision.
async fn newest(
    connection: &mut Connection,
    layout: &Layout,
    filters: &IndexedFilters<'_>,
    before: Option<SortKey>,
    limit: usize,
) -> Result<Vec<(SortKey, i64)>> {
    let (mut from, to) = filters.starts();
    let to = to.into_iter().chain(before.map(|(time, _)| time)).min();
    let mut weeks = Vec::from_iter(layout.weeks.iter().filter(|week| week.has_starts(from, to)));
    weeks.sort_by_key(|week| Reverse(week.last_start));
    let (first, later) = weeks.split_at(FIRST_WEEKS.min(weeks.len()));

    let mut found = Vec::<(SortKey, i64)>::new();
    for group in Vec::from_iter([first].into_iter().chain(later.chunks(LATER_WEEKS))) {
        let is_wanted = |week: &Week| {
            week.has_starts(from, to) && group.iter().any(|member| member.week == week.week)
        };
        for source in layout.of_weeks(is_wanted) {
            found.extend(
                newest_in(connection, layout, &source, filters, (from, before), limit).await?,
            );
        }
        found.sort_unstable_by_key(|found| Reverse(*found));
        found.truncate(limit);
        // Once the page is full, only a call that is at least as new as its last can enter it.
        from = found.get(limit - 1).map(|((time, _), _)| *time).or(from);
    }
    Ok(found)
}

/// Returns at least the newest `limit` calls of one source that start at or after `from` and sort
/// before `before`.
async fn newest_in(
    connection: &mut Connection,
    layout: &Layout,
    source: &Source,
    filters: &IndexedFilters<'_>,
    (from, before): (Option<Time>, Option<SortKey>),
    limit: usize,
) -> Result<Vec<(SortKey, i64)>> {
    let read = |row: &PgRow| -> Result<_> {
        Ok(((row.try_get::<At, _>(0)?.0, types::bcid(row.try_get(1)?)?), row.try_get(2)?))
    };
    if let Some(mut probe) = filters.probe(layout, source, MAX_PROBED) {
        // During a conversion the statement's text changes with every step.
        let probe = probe.build().persistent(layout.wide_to.is_none());
        let rows = probe.fetch_all(&mut *connection).await?;
        if rows.len() < MAX_PROBED {
            let mut found =
                rows.iter().filter(|row| row.get(3)).map(read).collect::<Result<Vec<_>>>()?;
            found.retain(|(key, _)| before.is_none_or(|before| *key < before));
            return Ok(found);
        }
    }
    let mut query = QueryBuilder::new("SELECT start_time, bcid, position FROM ");
    filters.push_latest(&mut query, layout, source);
    if let Some(from) = from {
        query.push(" AND start_time >= ").push_bind(At(from));
    }
    conditions::push_page(&mut query, before, limit);
    // The best plan depends on the values, so the statement is not cached.
    query.build().persistent(false).fetch_all(connection).await?.iter().map(read).collect()
}

/// Truncates a list that was fetched with `limit + 1` to `limit` items. If there is a next page,
/// returns the last item, from which the caller makes the cursor.
pub fn truncate_page<T>(items: &mut Vec<T>, limit: usize) -> Option<&T> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.last().filter(|_| has_more)
}

//! Searches the open calls and the CDRs.

use std::fmt;
use std::str::FromStr;

use config::Numbering;
use config::filter::Filter;
use correlator::{EventSet, Time};
use em_codec::Bcid;
use serde::Deserialize;
use sqlx::postgres::PgRow;
use sqlx::{Postgres, QueryBuilder, Row};

use crate::backfill_wait::{Scope, require_keys};
use crate::conditions::{self, Table};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::feed::Records;
use crate::index_keys::{self, IndexKeys};
use crate::types::{self, At, keys};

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
    let found = rows(store, Table::Cdrs, filters, numbering, after, limit).await?;
    Ok(Page { items: Records(found.items), next: found.next })
}

pub async fn open_calls(
    store: &Store,
    filters: &[Filter],
    numbering: &Numbering,
    after: Option<Cursor>,
    limit: usize,
) -> Result<Page<Vec<EventSet>>> {
    let found = rows(store, Table::OpenCalls, filters, numbering, after, limit).await?;
    let sets = found.items.iter().map(|row| types::event_set(row.try_get("events")?));
    Ok(Page { items: sets.collect::<Result<_>>()?, next: found.next })
}

/// Reads both tables in one statement, so that a call that is closing at that moment is not missed.
pub async fn by_bcid(store: &Store, bcids: &[Bcid]) -> Result<Vec<StoredCall>> {
    let rows = sqlx::query(
        "SELECT coalesce(open.events, closed.events) AS events, record::text
         FROM (SELECT bcid, events FROM open_calls WHERE bcid = ANY($1)) AS open
         FULL JOIN (SELECT bcid, events, record FROM cdrs WHERE bcid = ANY($1) AND latest) AS closed USING (bcid)
         ORDER BY bcid",
    );
    let read = |row: &PgRow| {
        Ok(StoredCall {
            events: types::event_set(row.try_get("events")?)?,
            record: row.try_get("record")?,
        })
    };
    rows.bind(keys(bcids)).fetch_all(&store.pool).await?.iter().map(read).collect()
}

/// Returns a call's revisions after the revision `after`, oldest first, and the `after` of the next
/// page.
pub async fn revisions(
    store: &Store,
    bcid: Bcid,
    after: i32,
    limit: usize,
) -> Result<(Records, Option<i32>)> {
    let query = "SELECT revision, record FROM cdrs WHERE bcid = $1 AND revision > $2 ORDER BY revision LIMIT $3";
    let query = sqlx::query(query).bind(bcid.as_bytes()).bind(after).bind(limit as i64 + 1);
    let mut rows = query.fetch_all(&store.pool).await?;
    let next = truncate_page(&mut rows, limit).map(|last| last.try_get("revision")).transpose()?;
    Ok((Records(rows), next))
}

/// Returns the calls whose events name any of these BCIDs.
pub async fn calls_naming(store: &Store, bcids: &[Bcid], limit: usize) -> Result<Vec<Bcid>> {
    let query =
        sqlx::query_scalar("SELECT DISTINCT bcid FROM call_links WHERE related = ANY($1) LIMIT $2");
    let found: Vec<Vec<u8>> =
        query.bind(keys(bcids)).bind(limit as i64).fetch_all(&store.pool).await?;
    found.iter().map(|bytes| types::bcid(bytes)).collect()
}

/// Adds the SQL condition that a call matches any of the filters.
pub(crate) async fn push_filters(
    store: &Store,
    query: &mut QueryBuilder<Postgres>,
    table: Table,
    filters: &[Filter],
    numbering: &Numbering,
) -> Result<()> {
    let mut all_keys = Vec::new();
    query.push(" AND (false");
    for filter in filters {
        conditions::push(query.push(" OR true"), filter, table, numbering);
        if table == Table::Cdrs {
            require_keys(store, filter, Scope::StartedSince(filter.earliest()), numbering).await?;
            let keys = index_keys::for_filter(store, filter, numbering).await?;
            if let Some(keys) = &keys {
                keys.push(query.push(" AND (false"));
                query.push(")");
            }
            all_keys.extend(keys.filter(IndexKeys::is_range));
        }
    }
    query.push(")");
    if all_keys.len() == filters.len() {
        index_keys::push_latest_start(query, &all_keys);
    }
    Ok(())
}

async fn rows(
    store: &Store,
    table: Table,
    filters: &[Filter],
    numbering: &Numbering,
    after: Option<Cursor>,
    limit: usize,
) -> Result<Page<Vec<PgRow>>> {
    let mut query = QueryBuilder::new(match table {
        Table::Cdrs => "SELECT start_time, bcid, record FROM cdrs WHERE latest",
        Table::OpenCalls => "SELECT start_time, bcid, events FROM open_calls WHERE listed",
    });
    push_filters(store, &mut query, table, filters, numbering).await?;
    if let Some(Cursor(time, bcid)) = after {
        query.push(" AND start_time <= ").push_bind(At(time));
        query.push(" AND (start_time < ").push_bind(At(time));
        query.push(" OR bcid < ").push_bind(bcid.as_bytes()).push(")");
    }
    query.push(" ORDER BY start_time DESC, bcid DESC LIMIT ").push_bind(limit as i64 + 1);
    // The best plan depends on the values, so the statement is not cached.
    let mut items = query.build().persistent(false).fetch_all(&store.pool).await?;
    let cursor_at = |last: &PgRow| -> Result<Cursor> {
        Ok(Cursor(last.try_get::<At, _>("start_time")?.0, types::bcid(last.try_get("bcid")?)?))
    };
    let next = truncate_page(&mut items, limit).map(cursor_at).transpose()?;
    Ok(Page { items, next })
}

/// Truncates a list that was fetched with `limit + 1` to `limit` items. If there is a next page,
/// returns the last item, from which the caller makes the cursor.
pub fn truncate_page<T>(items: &mut Vec<T>, limit: usize) -> Option<&T> {
    let has_more = items.len() > limit;
    items.truncate(limit);
    items.last().filter(|_| has_more)
}

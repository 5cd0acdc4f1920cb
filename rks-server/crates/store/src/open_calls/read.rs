//! Reads the open calls on any instance, without the correlator's lock.
//!
//! A call can move between memory and the table at any moment. Each function here therefore reads
//! memory, then the table, and then what has entered memory meanwhile.

use std::collections::BTreeMap;
use std::sync::Arc;

use config::Numbering;
use config::filter::Filter;
use correlator::Time;
use correlator::cdr::Key;
use em_codec::Bcid;
use sqlx::{QueryBuilder, Row};

use super::matching::Matcher;
use super::table;
use super::value::OpenValue;
use crate::conditions::{self, Table};
use crate::error::Result;
use crate::search_keys::KeyId;
use crate::state::{Entry, Replica};
use crate::types::{self, At, Connection, keys};

/// The order of a list of calls: by start time, and then by BCID.
pub(crate) type SortKey = (Time, Bcid);

/// Encoded sets of events.
pub(crate) type Events<K> = BTreeMap<K, Vec<u8>>;

/// Returns the events of whichever of these calls are open.
pub(crate) async fn events(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    bcids: &[Bcid],
) -> Result<Events<Bcid>> {
    let mut found = in_memory(connection, replica, bcids, None).await?;
    found.extend(table::events(connection, &missing(bcids, &found)).await?);
    found.extend(in_memory(connection, replica, &missing(bcids, &found), None).await?);
    Ok(found)
}

/// Returns the events of whichever of these calls are listed as open and match the filter.
pub(crate) async fn matching_among(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    bcids: &[Bcid],
    filter: &Filter,
    numbering: &Numbering,
) -> Result<Events<Bcid>> {
    let matcher = Matcher::new(std::slice::from_ref(filter), numbering);
    let mut found = in_memory(connection, replica, bcids, Some(&matcher)).await?;
    let rest = missing(bcids, &found);
    if rest.is_empty() {
        return Ok(found);
    }
    // The planner's statistics often say that the table is empty, so the lateral subquery forces an
    // index lookup.
    let mut query = QueryBuilder::new("SELECT bcid, events FROM unnest(");
    query.push_bind(keys(&rest)).push(
        ") AS wanted, LATERAL (SELECT * FROM open_calls WHERE bcid = wanted OFFSET 0) AS call
         WHERE listed",
    );
    conditions::push(&mut query, filter, Table::OpenCalls, numbering);
    for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
        found.insert(types::bcid(row.try_get(0)?)?, row.try_get(1)?);
    }
    found.extend(in_memory(connection, replica, &missing(&rest, &found), Some(&matcher)).await?);
    Ok(found)
}

/// Returns the newest `limit` listed calls before `before` that match any of the filters.
pub(crate) async fn search(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    (filters, numbering): (&[Filter], &Numbering),
    before: Option<SortKey>,
    limit: usize,
) -> Result<Vec<(SortKey, Vec<u8>)>> {
    let (matcher, start_time) = (Matcher::new(filters, numbering), KeyId::of("start_time"));
    let select = Arc::new(move |bcid: Bcid, call: &OpenValue<'_>| {
        let Key::Time(start) = matcher.matches(call).then(|| call.keys.get(start_time))? else {
            return None;
        };
        // The reversal puts the newest call first.
        before
            .is_none_or(|before| (start, bcid) < before)
            .then_some(std::cmp::Reverse((start, bcid)))
    });
    let (first, scanned_to) = scan(connection, replica, 0, select.clone(), limit).await?;

    let mut query = QueryBuilder::new(
        "SELECT start_time, bcid, events FROM open_calls WHERE listed AND (false",
    );
    for filter in filters {
        conditions::push(query.push(" OR true"), filter, Table::OpenCalls, numbering);
    }
    conditions::push_page(query.push(")"), before, limit);
    let rows = query.build().persistent(false).fetch_all(&mut *connection).await?;
    let (second, _) = scan(connection, replica, scanned_to, select, limit).await?;

    // A call that was seen twice may have changed its start time, so the BCID is the key.
    let mut found = BTreeMap::new();
    for row in &rows {
        let bcid = types::bcid(row.try_get(1)?)?;
        found.insert(bcid, ((row.try_get::<At, _>(0)?.0, bcid), row.try_get(2)?));
    }
    for (std::cmp::Reverse(key), entry) in first.into_iter().chain(second) {
        found.insert(key.1, (key, OpenValue::of(&entry)?.events.to_vec()));
    }
    let mut found = Vec::from_iter(found.into_values());
    found.sort_unstable_by_key(|(key, _)| std::cmp::Reverse(*key));
    found.truncate(limit);
    Ok(found)
}

/// Returns the first `limit` BCIDs after `after` of the open and parked calls that were in progress
/// at some moment between two times.
pub(crate) async fn in_progress(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    (from, to): (Time, Time),
    after: Option<Bcid>,
    limit: usize,
) -> Result<Vec<Bcid>> {
    let times = ["start_time", "end_time"].map(KeyId::of);
    let select = Arc::new(move |bcid: Bcid, call: &OpenValue<'_>| {
        let is_inside = match times.map(|id| call.keys.get(id)) {
            [Key::Time(start), Key::Time(end)] => start <= to && end >= from,
            [Key::Time(start), _] => start <= to,
            _ => false,
        };
        (is_inside && Some(bcid) > after).then_some(bcid)
    });
    let (first, scanned_to) = scan(connection, replica, 0, select.clone(), limit).await?;
    let query = sqlx::query(
        "SELECT bcid FROM open_calls
         WHERE start_time <= $2 AND coalesce(end_time, 'infinity') >= $1 AND bcid > $3 ORDER BY bcid LIMIT $4",
    );
    let query =
        query.bind(At(from)).bind(At(to)).bind(after.as_ref().map_or(&[][..], Bcid::as_bytes));
    let rows = query.bind(limit as i64).persistent(false).fetch_all(&mut *connection).await?;
    let (second, _) = scan(connection, replica, scanned_to, select, limit).await?;

    let mut found =
        rows.iter().map(|row| types::bcid(row.try_get(0)?)).collect::<Result<Vec<_>>>()?;
    found.extend(first.into_keys().chain(second.into_keys()));
    found.sort_unstable();
    found.dedup();
    found.truncate(limit);
    Ok(found)
}

/// The calls among `bcids` that are not in `found`.
pub(crate) fn missing<T>(bcids: &[Bcid], found: &BTreeMap<Bcid, T>) -> Vec<Bcid> {
    bcids.iter().filter(|bcid| !found.contains_key(bcid)).copied().collect()
}

async fn in_memory(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    bcids: &[Bcid],
    matcher: Option<&Matcher>,
) -> Result<Events<Bcid>> {
    let mut found = Events::new();
    if !bcids.is_empty() {
        let state = replica.read(connection).await?;
        for (bcid, entry) in bcids.iter().filter_map(|bcid| Some((*bcid, state.get(bcid)?))) {
            let call = OpenValue::of(entry)?;
            if matcher.is_none_or(|matcher| matcher.matches(&call)) {
                found.insert(bcid, call.events.to_vec());
            }
        }
    }
    Ok(found)
}

/// Scans the calls that were written after the segment `after`. Returns the `limit` calls for which
/// `select` gives the least keys, and the number of the last segment.
async fn scan<K: Ord + Send + 'static>(
    connection: &mut Connection,
    replica: &Replica<Bcid>,
    after: i64,
    select: Arc<impl Fn(Bcid, &OpenValue<'_>) -> Option<K> + Send + Sync + 'static>,
    limit: usize,
) -> Result<(BTreeMap<K, Entry>, i64)> {
    let state = replica.read(connection).await?;
    // A full scan takes tens of milliseconds, which is too long for a thread that serves requests.
    let scan = tokio::task::spawn_blocking(move || {
        let mut found = BTreeMap::new();
        for (bcid, entry) in state.written_after(after) {
            let Some(key) = select(*bcid, &OpenValue::of(entry)?) else { continue };
            if found.len() < limit || found.last_key_value().is_some_and(|(last, _)| key < *last) {
                found.insert(key, entry.clone());
            }
            if found.len() > limit {
                found.pop_last();
            }
        }
        Ok((found, state.head().map_or(0, |head| head.number)))
    });
    scan.await.map_err(std::io::Error::other)?
}

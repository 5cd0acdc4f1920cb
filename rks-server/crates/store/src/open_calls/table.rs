//! The correlator's reads and writes of the table `open_calls`.
//!
//! Apart from the search keys, the table has these columns:
//!
//! | Column | Meaning |
//! |---|---|
//! | `events` | The call's events. Empty if they are those of its latest revision |
//! | `heard_ms` | When the call's last new event arrived, on the service clock |
//! | `wake_ms` | When the call's timer expires, on the service clock. Null for a parked call |
//! | `talking_since` | The time of the answer, until the call ends |
//! | `published` | Whether the call already has a revision |
//! | `listed` | Whether the API and the console list the call as open |
//! | `other_half_changed` | Whether the call is open only because its other half has new events |

use std::sync::LazyLock;

use correlator::pass::Waiting;
use em_codec::Bcid;
use sqlx::Row;

use super::value::OpenValue;
use crate::copy::Rows;
use crate::error::Result;
use crate::search_keys::{self, SEARCHES};
use crate::types::{self, Connection, keys};

const OWN_COLUMNS: [&str; 8] = [
    "bcid",
    "events",
    "talking_since",
    "heard_ms",
    "wake_ms",
    "published",
    "listed",
    "other_half_changed",
];

static COPY: LazyLock<String> = LazyLock::new(|| {
    let (keys, own) = (&*search_keys::COLUMNS, OWN_COLUMNS.join(", "));
    format!("COPY open_calls ({keys}, {own}) FROM STDIN (FORMAT binary)")
});

/// Inserts calls that are not in the table.
pub(crate) async fn insert(
    connection: &mut Connection,
    calls: &[(Bcid, OpenValue<'_>)],
) -> Result<()> {
    let mut rows = Rows::default();
    for (bcid, call @ OpenValue { waiting, .. }) in calls {
        let row = rows.row((SEARCHES.len() + OWN_COLUMNS.len()) as i16);
        call.search_keys().for_each(|key| _ = row.key(&key));
        (row.bytes(Some(bcid.as_bytes())).bytes(Some(call.events)).time(waiting.talking_since))
            .bigint(waiting.heard_ms)
            .bigint(waiting.wake_ms)
            .boolean(Some(waiting.is_published))
            .boolean(Some(waiting.is_listed))
            .boolean(Some(waiting.awaits_other_half));
    }
    rows.send(connection, &COPY).await
}

/// Deletes whichever of these calls are in the table, and returns each with its events.
pub(crate) async fn take(
    connection: &mut Connection,
    bcids: &[Bcid],
) -> Result<Vec<(Bcid, Waiting, Vec<u8>)>> {
    if bcids.is_empty() {
        return Ok(Vec::new());
    }
    let query = sqlx::query(
        "DELETE FROM open_calls WHERE bcid = ANY($1)
         RETURNING bcid, events, heard_ms, wake_ms, published, listed, other_half_changed",
    );
    let rows = query.bind(keys(bcids)).fetch_all(connection).await?;
    let read = |row: sqlx::postgres::PgRow| {
        let waiting = Waiting {
            heard_ms: row.try_get(2)?,
            wake_ms: row.try_get(3)?,
            talking_since: None,
            is_published: row.try_get(4)?,
            is_listed: row.try_get(5)?,
            awaits_other_half: row.try_get(6)?,
        };
        Ok((types::bcid(row.try_get(0)?)?, waiting, row.try_get(1)?))
    };
    rows.into_iter().map(read).collect()
}

/// Returns the events of whichever of these calls are in the table with events of their own.
pub(crate) async fn events(
    connection: &mut Connection,
    bcids: &[Bcid],
) -> Result<Vec<(Bcid, Vec<u8>)>> {
    if bcids.is_empty() {
        return Ok(Vec::new());
    }
    // The planner's statistics often say that the table is empty, so the lateral subquery forces an
    // index lookup.
    let query = sqlx::query(
        "SELECT bcid, events FROM unnest($1::bytea[]) AS wanted,
         LATERAL (SELECT bcid, events FROM open_calls WHERE bcid = wanted OFFSET 0) AS call
         WHERE length(events) > 0",
    );
    let rows = query.bind(keys(bcids)).persistent(false).fetch_all(connection).await?;
    rows.iter().map(|row| Ok((types::bcid(row.try_get(0)?)?, row.try_get(1)?))).collect()
}

/// Returns up to `limit` calls whose timers expire between two times on the service clock. The lower
/// bound lets the scan skip the dead entries at the start of the index.
pub(crate) async fn due(
    connection: &mut Connection,
    (since_ms, now_ms): (i64, i64),
    limit: usize,
) -> Result<Vec<Bcid>> {
    let query =
        "SELECT bcid FROM open_calls WHERE wake_ms BETWEEN $1 AND $2 ORDER BY wake_ms LIMIT $3";
    let query = sqlx::query(query).bind(since_ms).bind(now_ms).bind(limit as i64);
    query.fetch_all(connection).await?.iter().map(|row| types::bcid(row.try_get(0)?)).collect()
}

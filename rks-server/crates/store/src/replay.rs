//! Finds the calls that a replay of a time range must correlate again, a page at a time.

use std::fmt;

use correlator::Time;
use em_codec::Bcid;
use serde::Deserialize;

use crate::connection::primary::Store;
use crate::error::Result;
use crate::types::{self, At};

/// SQL that selects the rejects that a replay of the range `$1` to `$2` examines.
macro_rules! held_in_range {
    () => {
        "released_at IS NULL AND held IS NOT NULL
         AND (received_at BETWEEN $1 AND $2 OR event_time BETWEEN $1 AND $2)"
    };
}

/// The progress of a replay. A replay goes through the rejects, the open calls and the closed calls
/// in that order, and handles each call in the first of those tables that has it.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub enum Cursor {
    Rejects(Option<Bcid>),
    Open(Option<Bcid>),
    /// The closed calls after the first feed position, up to and including the second.
    Closed(i64, i64),
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = |bcid: &Option<Bcid>| bcid.map(|bcid| bcid.to_string()).unwrap_or_default();
        match self {
            Self::Rejects(after) => write!(f, "rejects_{}", text(after)),
            Self::Open(after) => write!(f, "open_{}", text(after)),
            Self::Closed(after, through) => write!(f, "closed_{after}_{through}"),
        }
    }
}

impl TryFrom<String> for Cursor {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        let bcid =
            |text: &str| if text.is_empty() { Some(None) } else { text.parse().ok().map(Some) };
        let cursor = match text.split('_').collect::<Vec<_>>()[..] {
            ["rejects", after] => bcid(after).map(Self::Rejects),
            ["open", after] => bcid(after).map(Self::Open),
            ["closed", after, through] => {
                after.parse().ok().zip(through.parse().ok()).map(|(a, t)| Self::Closed(a, t))
            }
            _ => None,
        };
        cursor.ok_or("this is not the `next` of an earlier page")
    }
}

/// The next calls, and the cursor after them.
pub async fn next_calls(
    store: &Store,
    (from, to): (Time, Time),
    cursor: Cursor,
    limit: usize,
) -> Result<(Vec<Bcid>, Option<Cursor>)> {
    const WITH_REJECTS: &str = concat!(
        "SELECT DISTINCT bcid FROM rejects WHERE ",
        held_in_range!(),
        " AND bcid > $3 ORDER BY bcid LIMIT $4"
    );
    const OPEN: &str = concat!(
        "SELECT bcid FROM open_calls AS call
         WHERE start_time <= $2 AND coalesce(end_time, 'infinity') >= $1 AND bcid > $3
           AND NOT EXISTS (SELECT FROM rejects WHERE bcid = call.bcid AND ",
        held_in_range!(),
        ")
         ORDER BY bcid LIMIT $4"
    );
    const CLOSED: &str = concat!(
        "SELECT bcid, position FROM cdrs AS call
         WHERE start_time <= $2 AND end_time >= $1 AND latest AND position > $3 AND position <= $4
           AND NOT EXISTS (SELECT FROM open_calls WHERE bcid = call.bcid)
           AND NOT EXISTS (SELECT FROM rejects WHERE bcid = call.bcid AND ",
        held_in_range!(),
        ")
         ORDER BY position LIMIT $5"
    );
    let by_bcid = async |query: &'static str, after: Option<Bcid>| -> Result<Vec<Bcid>> {
        let after = after.as_ref().map_or(Vec::new(), |bcid| bcid.as_bytes().to_vec());
        let query =
            sqlx::query_scalar(query).bind(At(from)).bind(At(to)).bind(after).bind(limit as i64);
        let found: Vec<Vec<u8>> = query.persistent(false).fetch_all(&store.pool).await?;
        found.iter().map(|bytes| types::bcid(bytes)).collect()
    };
    let last_of_full = |bcids: &[Bcid]| bcids.last().copied().filter(|_| bcids.len() == limit);
    match cursor {
        Cursor::Rejects(after) => {
            let bcids = by_bcid(WITH_REJECTS, after).await?;
            let next =
                last_of_full(&bcids).map_or(Cursor::Open(None), |last| Cursor::Rejects(Some(last)));
            Ok((bcids, Some(next)))
        }
        Cursor::Open(after) => {
            let bcids = by_bcid(OPEN, after).await?;
            let next = match last_of_full(&bcids) {
                Some(last) => Some(Cursor::Open(Some(last))),
                None => positions_of(store, from, to).await?,
            };
            Ok((bcids, next))
        }
        Cursor::Closed(after, through) => {
            // A window of positions bounds the work of one page, however few calls match.
            let window_end = through.min(after.saturating_add(100_000));
            let query =
                sqlx::query_as(CLOSED).bind(At(from)).bind(At(to)).bind(after).bind(window_end);
            let rows: Vec<(Vec<u8>, i64)> =
                query.bind(limit as i64).persistent(false).fetch_all(&store.pool).await?;
            let reached = rows
                .last()
                .filter(|_| rows.len() == limit)
                .map_or(window_end, |(_, position)| *position);
            let bcids = rows.iter().map(|(bytes, _)| types::bcid(bytes)).collect::<Result<_>>()?;
            Ok((bcids, (reached < through).then_some(Cursor::Closed(reached, through))))
        }
    }
}

/// Returns a cursor over the feed positions that hold the time range's calls. The revisions that
/// the replay adds come after those positions, so it does not examine them.
async fn positions_of(store: &Store, from: Time, to: Time) -> Result<Option<Cursor>> {
    let mut transaction =
        store.pool.0.begin_with("BEGIN; SET LOCAL statement_timeout = '10min'").await?;
    let (first, last): (Option<i64>, Option<i64>) = sqlx::query_as(
        "SELECT min(position), max(position) FROM cdrs WHERE start_time <= $2 AND end_time >= $1",
    )
    .bind(At(from))
    .bind(At(to))
    .persistent(false)
    .fetch_one(&mut *transaction)
    .await?;
    Ok(first.zip(last).map(|(first, last)| Cursor::Closed(first - 1, last)))
}

//! Finds the calls that a replay of a time range must correlate again, a page at a time.

use std::fmt;
use std::time::Duration;

use correlator::Time;
use em_codec::Bcid;
use serde::Deserialize;
use sqlx::{Connection as _, Postgres, QueryBuilder};

use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::open_calls::read as open_calls;
use crate::records::{Source, read_consistently};
use crate::types::{self, At, keys};

/// SQL that selects the rejects that a replay of the range `$1` to `$2` examines.
macro_rules! held_in_range {
    () => {
        "released_at IS NULL AND held IS NOT NULL
         AND (received_at BETWEEN $1 AND $2 OR event_time BETWEEN $1 AND $2)"
    };
}

/// A page of closed calls looks at no more positions than this, however few calls match.
const WINDOW: i64 = 100_000;

/// Finding the positions of a long time range reads the rows of all its calls.
const POSITIONS_DEADLINE: Duration = Duration::from_secs(600);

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
    times: (Time, Time),
    cursor: Cursor,
    limit: usize,
) -> Result<(Vec<Bcid>, Option<Cursor>)> {
    let last_of_full = |bcids: &[Bcid]| bcids.last().copied().filter(|_| bcids.len() == limit);
    let (bcids, next) = match cursor {
        Cursor::Rejects(after) => {
            let bcids = with_rejects(store, times, after, limit).await?;
            let next =
                last_of_full(&bcids).map_or(Cursor::Open(None), |last| Cursor::Rejects(Some(last)));
            return Ok((bcids, Some(next)));
        }
        Cursor::Open(after) => {
            let (mut connection, replica) = (store.pool.0.acquire().await?, &store.replicas.calls);
            let find = open_calls::in_progress(&mut connection, replica, times, after, limit);
            let bcids = with_deadline(QUERY_DEADLINE, find).await?;
            drop(connection);
            let next = match last_of_full(&bcids) {
                Some(last) => Some(Cursor::Open(Some(last))),
                None => positions_of(store, times).await?,
            };
            (bcids, next)
        }
        Cursor::Closed(after, through) => {
            let window = (after, through.min(after.saturating_add(WINDOW)));
            let (bcids, reached) = closed(store, times, window, limit).await?;
            (bcids, (reached < through).then_some(Cursor::Closed(reached, through)))
        }
    };
    Ok((without_rejects(store, times, bcids).await?, next))
}

async fn with_rejects(
    store: &Store,
    (from, to): (Time, Time),
    after: Option<Bcid>,
    limit: usize,
) -> Result<Vec<Bcid>> {
    let query = sqlx::query_scalar(concat!(
        "SELECT DISTINCT bcid FROM rejects WHERE ",
        held_in_range!(),
        " AND bcid > $3 ORDER BY bcid LIMIT $4"
    ));
    let query =
        query.bind(At(from)).bind(At(to)).bind(after.as_ref().map_or(&[][..], Bcid::as_bytes));
    let found: Vec<Vec<u8>> =
        query.bind(limit as i64).persistent(false).fetch_all(&store.pool).await?;
    found.iter().map(|bytes| types::bcid(bytes)).collect()
}

/// Leaves out the calls that the replay has already handled with their rejects.
async fn without_rejects(
    store: &Store,
    (from, to): (Time, Time),
    mut bcids: Vec<Bcid>,
) -> Result<Vec<Bcid>> {
    let query = concat!(
        "SELECT DISTINCT bcid FROM rejects WHERE ",
        held_in_range!(),
        " AND bcid = ANY($3)"
    );
    let query = sqlx::query_scalar(query).bind(At(from)).bind(At(to)).bind(keys(&bcids));
    let handled: Vec<Vec<u8>> = query.persistent(false).fetch_all(&store.pool).await?;
    bcids.retain(|bcid| !handled.iter().any(|bytes| bytes == bcid.as_bytes()));
    Ok(bcids)
}

/// Returns the closed calls in a window of positions, and the last position that it examined.
async fn closed(
    store: &Store,
    times: (Time, Time),
    (after, through): (i64, i64),
    limit: usize,
) -> Result<(Vec<Bcid>, i64)> {
    read_consistently!(store, |connection, layout| async {
        let mut rows = Vec::<(i64, Vec<u8>)>::new();
        for source in layout.of_range(after.saturating_add(1)..=through) {
            let mut query = QueryBuilder::new("SELECT position, bcid FROM ");
            push_in_progress(&mut query, &source, times);
            query.push(" AND latest AND position > ").push_bind(after);
            query.push(" AND position <= ").push_bind(through);
            let query = query
                .push(format!(" ORDER BY position LIMIT {limit}"))
                .build_query_as::<(i64, Vec<u8>)>();
            rows.extend(query.persistent(false).fetch_all(&mut *connection).await?);
        }
        rows.sort_unstable();
        rows.truncate(limit);
        let reached = rows.get(limit - 1).map_or(through, |(position, _)| *position);
        let bcids = rows.iter().map(|(_, bytes)| types::bcid(bytes)).collect::<Result<Vec<_>>>()?;
        let open = open_calls::events(connection, &store.replicas.calls, &bcids).await?;
        Ok((open_calls::missing(&bcids, &open), reached))
    }
    .await)
}

/// Returns a cursor over the feed positions that hold the time range's calls. The revisions that
/// the replay adds come after those positions, so it does not examine them.
async fn positions_of(store: &Store, times: (Time, Time)) -> Result<Option<Cursor>> {
    read_consistently!(store, POSITIONS_DEADLINE, |connection, layout| async {
        let mut ends = Vec::new();
        for source in layout.of_starts(None, Some(times.1)) {
            let mut transaction =
                connection.begin_with("BEGIN; SET LOCAL statement_timeout = '10min'").await?;
            let mut query = QueryBuilder::new("SELECT min(position), max(position) FROM ");
            push_in_progress(&mut query, &source, times);
            let query = query.build_query_as().persistent(false);
            let (first, last): (Option<i64>, Option<i64>) =
                query.fetch_one(&mut *transaction).await?;
            ends.extend(first.into_iter().chain(last));
            transaction.commit().await?;
        }
        Ok(ends
            .iter()
            .min()
            .zip(ends.iter().max())
            .map(|(first, last)| Cursor::Closed(first - 1, *last)))
    }
    .await)
}

fn push_in_progress(query: &mut QueryBuilder<Postgres>, source: &Source, (from, to): (Time, Time)) {
    query.push(source.keys()).push(" AND start_time <= ").push_bind(At(to));
    query.push(" AND end_time >= ").push_bind(At(from));
}

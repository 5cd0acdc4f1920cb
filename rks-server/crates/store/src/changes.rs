//! The open calls that each recent pass changed. The API's stream reads them.

use config::Numbering;
use config::filter::Filter;
use correlator::EventSet;
use em_codec::Bcid;

use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::open_calls::read as open_calls;
use crate::types::{self, keys};

/// The number of passes that the ring buffer holds, which covers at least twelve seconds.
const RING_SLOTS: i64 = 512;

/// The latest feed position, alert ID and change number. The stream compares them with what it has
/// sent.
#[derive(Clone, Copy, PartialEq, sqlx::FromRow)]
pub struct Latest {
    pub position: i64,
    pub alert: i64,
    pub change: i64,
}

pub async fn record(transaction: &mut CorrelatorTransaction<'_>, bcids: &[Bcid]) -> Result<()> {
    if bcids.is_empty() {
        return Ok(());
    }
    let query = sqlx::query(
        "INSERT INTO call_changes SELECT number % $2, number, $1
         FROM (SELECT coalesce(max(number), 0) + 1 AS number FROM call_changes) AS next
         ON CONFLICT (slot) DO UPDATE SET number = excluded.number, bcids = excluded.bcids",
    );
    query.bind(keys(bcids)).bind(RING_SLOTS).execute(transaction.connection()).await?;
    Ok(())
}

pub async fn latest(store: &Store) -> Result<Latest> {
    let query = "
        SELECT position, (SELECT coalesce(max(id), 0) FROM alerts) AS alert,
               (SELECT coalesce(max(number), 0) FROM call_changes) AS change
        FROM correlator";
    Ok(sqlx::query_as(query).fetch_one(&store.pool).await?)
}

/// Returns the BCIDs of one change, or `None` if the ring buffer has overwritten the change.
pub async fn get(store: &Store, number: i64) -> Result<Option<Vec<Vec<u8>>>> {
    let query = sqlx::query_scalar("SELECT bcids FROM call_changes WHERE number = $1");
    Ok(query.bind(number).fetch_optional(&store.pool).await?)
}

/// Returns the events of the calls in `bcids` that are still open and match the filter.
pub async fn open_among(
    store: &Store,
    bcids: &[Vec<u8>],
    filter: &Filter,
    numbering: &Numbering,
) -> Result<Vec<EventSet>> {
    let bcids = bcids.iter().map(|bytes| types::bcid(bytes)).collect::<Result<Vec<_>>>()?;
    let (mut connection, replica) = (store.pool.0.acquire().await?, &store.replicas.calls);
    let read = open_calls::matching_among(&mut connection, replica, &bcids, filter, numbering);
    with_deadline(QUERY_DEADLINE, read).await?.values().map(|set| types::event_set(set)).collect()
}

//! Which open calls the latest passes changed, for the stream.

use config::Numbering;
use config::filter::Filter;
use correlator::EventSet;
use em_codec::Bcid;
use sqlx::QueryBuilder;

use crate::conditions::{self, Table};
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::{self, keys};

/// So many passes are remembered, which is twelve seconds at the least.
const RING: i64 = 512;

/// The newest of everything that the stream carries.
#[derive(Clone, Copy, PartialEq, sqlx::FromRow)]
pub struct Heads {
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
    query.bind(keys(bcids)).bind(RING).execute(transaction.connection()).await?;
    Ok(())
}

pub async fn heads(store: &Store) -> Result<Heads> {
    let query = "
        SELECT position, (SELECT coalesce(max(id), 0) FROM alerts) AS alert,
               (SELECT coalesce(max(number), 0) FROM call_changes) AS change
        FROM correlator";
    Ok(sqlx::query_as(query).fetch_one(&store.pool).await?)
}

/// The BCIDs of one change, or `None` if the ring has come round since.
pub async fn get(store: &Store, number: i64) -> Result<Option<Vec<Vec<u8>>>> {
    let query = sqlx::query_scalar("SELECT bcids FROM call_changes WHERE number = $1");
    Ok(query.bind(number).fetch_optional(&store.pool).await?)
}

/// Those of these calls that are still open, and that pass the filter.
pub async fn open_among(
    store: &Store,
    bcids: &[Vec<u8>],
    filter: &Filter,
    numbering: &Numbering,
) -> Result<Vec<EventSet>> {
    // The table's statistics often say that it is empty, so the index is not left to choice.
    let mut query = QueryBuilder::new("SELECT events FROM unnest(");
    query.push_bind(bcids).push(
        ") AS changed (key), LATERAL (SELECT * FROM open_calls WHERE bcid = key OFFSET 0) AS call
         WHERE listed",
    );
    conditions::push(&mut query, filter, Table::OpenCalls, numbering);
    let query = query.build_query_scalar().persistent(false);
    let sets: Vec<Vec<u8>> = query.fetch_all(&store.pool).await?;
    sets.iter().map(|bytes| types::event_set(bytes)).collect()
}

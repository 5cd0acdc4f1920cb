//! Each number's recent calls, as the fraud rules remember them. A pass takes the histories that it
//! works on, and puts back those that are still needed.
//!
//! Like an open call, a history is normally in memory, and is in the table `fraud_histories` only if
//! it no longer fits there.

use std::sync::Arc;

use correlator::fraud::History;
use tracing::warn;

use crate::copy::Rows;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::state::Entry;
use crate::state::segment::StateKey;

/// A history in its stored form, so that threads can share the work of decoding and encoding.
#[derive(Clone)]
pub struct StoredHistory(Arc<[u8]>);

impl StoredHistory {
    pub fn new(history: &History) -> Self {
        let mut bytes = Vec::new();
        history.encode(&mut bytes);
        Self(bytes.into())
    }

    /// An unreadable history is discarded, because it must not stop billing.
    pub fn read(&self) -> History {
        History::decode(&self.0).unwrap_or_else(|| {
            warn!("a number's fraud history is damaged or from a later release of rks, so it has been reset");
            History::default()
        })
    }
}

/// Removes and returns the histories of these numbers, and up to `max_due` each of the due histories
/// in memory and in the table. The caller knows that none is due before `since_ms`.
pub async fn take(
    transaction: &mut CorrelatorTransaction<'_>,
    numbers: &[&str],
    since_ms: i64,
    max_due: usize,
) -> Result<Taken> {
    let now_ms = transaction.service_clock.elapsed_ms();
    if let Err(error) = transaction.histories().await {
        let Error::Unreadable(cause) = error else { return Err(error) };
        warn!("the fraud histories in memory have been reset, since {cause}");
        let reset = sqlx::query("DELETE FROM state_log WHERE kind = $1").bind(Arc::<str>::KIND);
        reset.execute(transaction.connection()).await?;
    }
    let in_memory = transaction.histories().await?;
    let due = Vec::from_iter(in_memory.due(now_ms).take(max_due).cloned());
    let (mut histories, mut elsewhere) = (Vec::new(), Vec::new());
    for number in numbers.iter().copied().map(Arc::from).chain(due.iter().cloned()) {
        match in_memory.take(&number) {
            Some(entry) => histories.push((number, StoredHistory(entry.value))),
            None => elsewhere.push(number),
        }
    }
    // The lower bound on the timer lets the scan skip the dead entries at the start of the index.
    let query = sqlx::query_as(
        "DELETE FROM fraud_histories WHERE number = ANY($1::text[] || ARRAY(
             SELECT number COLLATE \"default\" FROM fraud_histories WHERE wake_ms BETWEEN $2 AND $3 ORDER BY wake_ms LIMIT $4))
         RETURNING number, history",
    );
    let query = query.bind(Vec::from_iter(elsewhere.iter().map(|number| &**number)));
    let query = query.bind(since_ms).bind(now_ms).bind(max_due as i64);
    let rows: Vec<(String, Vec<u8>)> = query.fetch_all(transaction.connection()).await?;
    let has_more_due = due.len().max(rows.len()) >= max_due;
    histories.extend(
        rows.into_iter().map(|(number, bytes)| (number.into(), StoredHistory(bytes.into()))),
    );
    Ok(Taken { histories, has_more_due })
}

pub struct Taken {
    pub histories: Vec<(Arc<str>, StoredHistory)>,
    pub has_more_due: bool,
}

/// Stores histories, each with the time at which it is due. It then moves the least recently changed
/// histories to the table, until the rest take about `max_bytes` of memory.
pub async fn put(
    transaction: &mut CorrelatorTransaction<'_>,
    histories: Vec<(Arc<str>, StoredHistory, i64)>,
    max_bytes: usize,
) -> Result<()> {
    let now_ms = transaction.service_clock.elapsed_ms();
    let in_memory = transaction.histories().await?;
    for (number, StoredHistory(value), wake_ms) in histories {
        in_memory.put(number, Entry { wake_ms, value });
    }
    let mut rows = Rows::default();
    for (number, Entry { wake_ms, value }) in in_memory.retire(max_bytes) {
        rows.row(3).bytes(Some(&*number)).bigint(Some(wake_ms.max(now_ms))).bytes(Some(value));
    }
    let copy = "COPY fraud_histories (number, wake_ms, history) FROM STDIN (FORMAT binary)";
    rows.send(transaction.connection(), copy).await
}

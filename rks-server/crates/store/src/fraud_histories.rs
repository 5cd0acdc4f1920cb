//! Each number's recent calls, as the fraud rules remember them. A pass deletes the histories that
//! it works on, and writes back those that are still needed.

use correlator::fraud::History;
use tracing::warn;

use crate::copy::Rows;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;

#[derive(Default)]
pub struct Histories(Rows);

impl Histories {
    pub fn add(&mut self, number: &str, history: &History, wake_ms: i64) {
        self.0.row(3).bytes(Some(number)).bigint(Some(wake_ms)).with(|out| history.encode(out));
    }
}

/// Deletes and returns the histories of these numbers, and up to `max_due` histories that are due.
pub async fn take(
    transaction: &mut CorrelatorTransaction<'_>,
    numbers: &[&str],
    max_due: usize,
) -> Result<Vec<(String, History)>> {
    let query = sqlx::query_as(
        "DELETE FROM fraud_histories WHERE number = ANY($1::text[] || ARRAY(
             SELECT number COLLATE \"default\" FROM fraud_histories WHERE wake_ms <= $2 ORDER BY wake_ms LIMIT $3))
         RETURNING number, history",
    );
    let query =
        query.bind(numbers).bind(transaction.service_clock.elapsed_ms()).bind(max_due as i64);
    let rows: Vec<(String, Vec<u8>)> = query.fetch_all(transaction.connection()).await?;
    // An unreadable history is discarded, because it must not stop billing.
    let read = |(number, bytes): (String, Vec<u8>)| {
        let history = History::decode(&bytes).unwrap_or_else(|| {
            warn!("a number's fraud history is damaged or from a later release of rks, so it has been reset");
            History::default()
        });
        (number, history)
    };
    Ok(rows.into_iter().map(read).collect())
}

pub async fn put(transaction: &mut CorrelatorTransaction<'_>, histories: Histories) -> Result<()> {
    let copy = "COPY fraud_histories (number, wake_ms, history) FROM STDIN (FORMAT binary)";
    histories.0.send(transaction.connection(), copy).await
}

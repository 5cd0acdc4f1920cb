//! Gaps in elements' sequence numbers, and the retransmit requests that are sent to fill them.
//!
//! In the table, *ask* means retransmit request. `asks` counts the requests that were sent, and
//! `ask_at` is when the next is due. `ask_first` and `ask_last` are the sequence numbers to
//! request, and `ask_from` and `ask_to` are the event times. `lose_ms` is the deadline, on the
//! service clock, at which an open gap is marked as lost.

use std::collections::BTreeMap;

use config::{Method, Retransmit};
use correlator::sequence::{GapReport, GapState, MAX_HOLES, Missing};
use correlator::{Period, Time};
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::At;

/// The status of a gap: `open` while its events are expected, `filled` once they have all arrived,
/// or `lost` if they are no longer expected. A lost gap still becomes `filled` if its events
/// arrive.
#[derive(Clone, Copy, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum GapStatus {
    Open,
    /// Every missing event has arrived.
    Filled,
    /// The events are no longer expected. The gap still becomes `filled` if they arrive.
    Lost,
}

/// A range of an element's sequence numbers whose events did not arrive in time.
#[derive(Serialize, ToSchema)]
pub struct Gap {
    pub id: i64,
    pub element_id: String,
    pub element_type: String,
    /// The first sequence number of the gap.
    pub first: i64,
    /// The last sequence number of the gap. It is below `first` if the sequence number wrapped
    /// around within the gap.
    pub last: i64,
    pub status: GapStatus,
    /// How many of the gap's events are still missing.
    pub missing: i64,
    /// How many retransmit requests have been sent for the gap.
    pub requests: i32,
    pub opened_at: Time,
    pub closed_at: Option<Time>,
}

/// An open gap for which a retransmit request is due.
#[derive(FromRow)]
pub struct DueGap {
    pub id: i64,
    pub address: String,
    pub element_id: String,
    /// The role to which the request is addressed, if that role has its own sequence numbers.
    pub element_type: Option<String>,
    pub by_time: bool,
    pub first: i64,
    pub last: i64,
    #[sqlx(try_from = "At")]
    pub from: Time,
    #[sqlx(try_from = "At")]
    pub to: Time,
    /// How many retransmit requests have been sent for the gap so far.
    #[sqlx(rename = "asks")]
    pub requests: i32,
}

/// Stores the changes to one element's gaps.
pub async fn update(
    transaction: &mut CorrelatorTransaction<'_>,
    element_id: &str,
    reports: &[GapReport],
    method: Option<Method>,
    lost_after: Period,
) -> Result<()> {
    // A gap can be reported twice in one pass, and one statement may change a row only once.
    let mut open = BTreeMap::new();
    let (mut filled, mut lost, mut withdrawn) = (Vec::new(), Vec::new(), Vec::new());
    for report in reports {
        match report.state {
            GapState::Open(missing) => drop(open.insert(report.number, missing)),
            GapState::Filled => filled.push(report.number),
            GapState::Abandoned => lost.push(report.number),
            GapState::Withdrawn => withdrawn.push(report.number),
        }
    }
    if !open.is_empty() {
        let numbers = |value: fn(&Missing) -> i64| open.values().map(value).collect::<Vec<_>>();
        sqlx::query(
            "INSERT INTO gaps (element_id, lose_ms, method, number, element_type, any_role, first, last,
                               missing, ask_from, ask_to, ask_first, ask_last, ask_at)
             SELECT $1, $2, $3, *, first, last, $12
             FROM unnest($4::bigint[], $5::text[], $6::boolean[], $7::bigint[], $8::bigint[], $9::bigint[],
                         $10::timestamptz[], $11::timestamptz[]) AS new (number, role, any_role, first, last)
             ON CONFLICT (element_id, number) DO UPDATE SET
                 (missing, ask_from, ask_to, ask_first, ask_last)
               = (excluded.missing, excluded.ask_from, excluded.ask_to, excluded.first, excluded.last)",
        )
        .bind(element_id)
        .bind(transaction.service_clock.elapsed_ms() + lost_after.ms())
        .bind(method.map(|method| if method == Method::Time { "time" } else { "sequence" }))
        .bind(open.keys().copied().collect::<Vec<_>>())
        .bind(open.values().map(|missing| missing.element_type.to_string()).collect::<Vec<_>>())
        .bind(open.values().map(|missing| missing.is_shared).collect::<Vec<_>>())
        .bind(numbers(|missing| missing.first.into()))
        .bind(numbers(|missing| missing.last.into()))
        .bind(numbers(|missing| missing.count))
        .bind(open.values().map(|missing| At(missing.between.0)).collect::<Vec<_>>())
        .bind(open.values().map(|missing| At(missing.between.1)).collect::<Vec<_>>())
        .bind(At(transaction.service_clock.reached()))
        .execute(transaction.connection())
        .await?;
    }
    const FILL: &str = "UPDATE gaps SET status = 'filled', missing = 0, closed_at = now()
                        WHERE element_id = $1 AND number = ANY($2)";
    const LOSE: &str = "UPDATE gaps SET status = 'lost', closed_at = now()
                        WHERE element_id = $1 AND number = ANY($2) AND status = 'open'";
    const WITHDRAW: &str = "DELETE FROM gaps WHERE element_id = $1 AND number = ANY($2)";
    for (statement, numbers) in [(FILL, filled), (LOSE, lost), (WITHDRAW, withdrawn)] {
        if !numbers.is_empty() {
            sqlx::query(statement)
                .bind(element_id)
                .bind(numbers)
                .execute(transaction.connection())
                .await?;
        }
    }
    if let Some(newest) = open.keys().next_back() {
        prune(transaction, element_id, *newest).await?;
    }
    Ok(())
}

/// Marks as lost the gaps that have used up their retransmit requests, or have been open too long.
pub async fn mark_overdue_lost(
    transaction: &mut CorrelatorTransaction<'_>,
    settings: &Retransmit,
) -> Result<u64> {
    let query = sqlx::query(
        "UPDATE gaps SET status = 'lost', closed_at = now()
         WHERE status = 'open' AND (lose_ms <= $1 OR (asks >= greatest($2, 1) AND ask_at <= $3))",
    );
    let query =
        query.bind(transaction.service_clock.elapsed_ms()).bind(i32::from(settings.attempts));
    let query = query.bind(At(transaction.service_clock.reached()));
    Ok(query.execute(transaction.connection()).await?.rows_affected())
}

/// Deletes an element's old gaps, except those that are still open.
async fn prune(
    transaction: &mut CorrelatorTransaction<'_>,
    element_id: &str,
    newest: i64,
) -> Result<()> {
    let query =
        sqlx::query("DELETE FROM gaps WHERE element_id = $1 AND number <= $2 AND status <> 'open'");
    query
        .bind(element_id)
        .bind(newest - MAX_HOLES as i64)
        .execute(transaction.connection())
        .await?;
    Ok(())
}

/// Lists the gaps whose IDs are below `before`, newest first.
pub async fn list(
    store: &Store,
    status: Option<GapStatus>,
    element_id: Option<&str>,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<Gap>> {
    let rows = sqlx::query(
        "SELECT * FROM gaps
         WHERE ($1::text IS NULL OR status = $1) AND ($2::text IS NULL OR element_id = $2)
           AND ($3::bigint IS NULL OR id < $3)
         ORDER BY id DESC LIMIT $4",
    );
    let rows = rows.bind(status).bind(element_id).bind(before).bind(limit as i64).persistent(false);
    rows.fetch_all(&store.pool).await?.iter().map(read).collect()
}

pub async fn count(store: &Store) -> Result<GapCounts> {
    let query = "
        SELECT count(*) FILTER (WHERE status = 'open') AS open, count(*) FILTER (WHERE status = 'filled') AS filled,
               count(*) FILTER (WHERE status = 'lost') AS lost
        FROM gaps";
    Ok(sqlx::query_as(query).fetch_one(&store.pool).await?)
}

/// Returns the gaps for which a retransmit request is due. Each element's oldest gaps come first,
/// so that one element cannot crowd out the rest. The backoff is measured against the time that the
/// correlator has reached, because while the correlator lags, the answer to the last request may be
/// waiting in the journal.
pub async fn due_for_request(store: &Store, settings: &Retransmit) -> Result<Vec<DueGap>> {
    let query = r#"
        SELECT due.id, address, element_id, CASE WHEN NOT any_role THEN element_type END AS element_type,
               method = 'time' AS by_time, ask_first AS first, ask_last AS last, ask_from AS "from",
               ask_to AS "to", asks
        FROM (SELECT *, row_number() OVER (PARTITION BY element_id ORDER BY id) AS place FROM gaps
              WHERE status = 'open' AND method IS NOT NULL AND asks < $1
                AND ask_at <= (SELECT reached FROM correlator)) AS due
        JOIN elements ON elements.id = element_id
        WHERE place <= 500 AND address IS NOT NULL ORDER BY place LIMIT 20000"#;
    Ok(sqlx::query_as(query).bind(i32::from(settings.attempts)).fetch_all(&store.pool).await?)
}

/// Counts a retransmit request for each of these gaps. It skips the rows that the correlator has
/// locked, since waiting for them could deadlock, and returns their IDs for the caller to retry.
pub async fn record_requests(
    store: &Store,
    ids: &[i64],
    settings: &Retransmit,
) -> Result<Vec<i64>> {
    let query = "
        WITH noted AS (
            UPDATE gaps SET asks = asks + 1, ask_at = now() + $2 * (1 << least(asks, 10)) * interval '1 ms'
            WHERE id IN (SELECT id FROM gaps WHERE id = ANY($1) FOR UPDATE SKIP LOCKED) RETURNING id)
        SELECT id FROM gaps WHERE id = ANY($1) EXCEPT SELECT id FROM noted";
    Ok(sqlx::query_scalar(query)
        .bind(ids)
        .bind(settings.backoff.ms())
        .fetch_all(&store.pool)
        .await?)
}

/// The number of gaps in each status.
#[derive(Serialize, FromRow, ToSchema)]
pub struct GapCounts {
    pub open: i64,
    pub filled: i64,
    pub lost: i64,
}

fn read(row: &PgRow) -> Result<Gap> {
    Ok(Gap {
        id: row.try_get("id")?,
        element_id: row.try_get("element_id")?,
        element_type: row.try_get("element_type")?,
        first: row.try_get("first")?,
        last: row.try_get("last")?,
        status: row.try_get("status")?,
        missing: row.try_get("missing")?,
        requests: row.try_get("asks")?,
        opened_at: row.try_get::<At, _>("opened_at")?.0,
        closed_at: row.try_get::<Option<At>, _>("closed_at")?.map(Time::from),
    })
}

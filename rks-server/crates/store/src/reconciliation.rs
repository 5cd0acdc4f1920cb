//! The daily reconciliation. Its table is named `books`.

use correlator::Time;
use correlator::pass::{self, Column, DayCounts};
use serde::Serialize;
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::{At, Day};

/// The reconciliation of the events that arrived on one day. `received` is counted in the journal,
/// and the other fields are counted as calls are written, so a difference shows that an event was
/// lost.
#[derive(Serialize, ToSchema)]
pub struct Reconciliation {
    /// The day of arrival, in UTC.
    pub day: String,
    /// The number of events that were stored in the journal.
    pub received: i64,
    /// The number of events that are part of a CDR.
    pub in_cdrs: i64,
    /// The number of events that belong to an open call, and are not yet part of a CDR.
    pub in_open_calls: i64,
    pub duplicates: i64,
    pub rejects: i64,
    /// The number of events that produce no CDR under the rules, such as Time_Change.
    pub no_cdr: i64,
    /// `received` minus the sum of `in_cdrs`, `in_open_calls`, `duplicates`, `rejects` and
    /// `no_cdr`. It should be 0.
    pub difference: i64,
    /// How many of the events in `difference` are in the journal but were never read by the
    /// correlator. A replay recovers these events.
    pub unread: i64,
}

/// Adds a pass's counts, and in the same statement its activity for the console's charts.
pub async fn add(
    transaction: &mut CorrelatorTransaction<'_>,
    counts: &pass::Reconciliation,
) -> Result<()> {
    const ADD: &str = "
        WITH days AS (
            INSERT INTO books SELECT * FROM unnest($1::date[], $2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[])
            ON CONFLICT (day) DO UPDATE SET
                received = books.received + excluded.received, in_cdrs = books.in_cdrs + excluded.in_cdrs,
                in_open_calls = books.in_open_calls + excluded.in_open_calls, duplicates = books.duplicates + excluded.duplicates,
                rejects = books.rejects + excluded.rejects, no_cdr = books.no_cdr + excluded.no_cdr)
        INSERT INTO activity SELECT * FROM unnest($8::timestamptz[], $9::bigint[], $10::bigint[])
        ON CONFLICT (minute) DO UPDATE SET
            events = activity.events + excluded.events, incomplete = activity.incomplete + excluded.incomplete";
    let (days, minutes) = (Vec::from_iter(counts.days()), counts.minutes());
    if days.is_empty() && minutes.is_empty() {
        return Ok(());
    }
    let mut query =
        sqlx::query(ADD).bind(Vec::from_iter(days.iter().map(|(day, _)| Day::of(*day))));
    // The table's columns are in the order of `DayCounts`.
    for column in 0..DayCounts::default().0.len() {
        query = query.bind(Vec::from_iter(days.iter().map(|(_, counts)| counts.0[column])));
    }
    query
        .bind(Vec::from_iter(minutes.keys().copied().map(At)))
        .bind(Vec::from_iter(minutes.values().map(|minute| minute.events)))
        .bind(Vec::from_iter(minutes.values().map(|minute| minute.incomplete)))
        .execute(transaction.connection())
        .await?;
    Ok(())
}

/// Newest first.
pub async fn list(
    store: &Store,
    before: Option<Time>,
    limit: usize,
) -> Result<Vec<Reconciliation>> {
    let query = sqlx::query_as(
        "SELECT day, coalesce(unread, 0), ARRAY[
                    coalesce(received, 0) + coalesce(unread, 0), coalesce(in_cdrs, 0), coalesce(in_open_calls, 0),
                    coalesce(duplicates, 0), coalesce(rejects, 0), coalesce(no_cdr, 0)]
         FROM books FULL JOIN (SELECT day, unread FROM journal_days WHERE unread > 0) AS journal USING (day)
         WHERE day < coalesce($1, 'infinity') ORDER BY day DESC LIMIT $2",
    );
    let query = query.bind(before.map(Day::of)).bind(limit as i64);
    let rows: Vec<(Day, i64, [i64; 6])> = query.fetch_all(&store.pool).await?;
    let read = |(day, unread, counts): (Day, i64, _)| {
        let counts = DayCounts(counts);
        Reconciliation {
            day: day.to_string(),
            received: counts.get(Column::Received),
            in_cdrs: counts.get(Column::InCdrs),
            in_open_calls: counts.get(Column::InOpenCalls),
            duplicates: counts.get(Column::Duplicates),
            rejects: counts.get(Column::Rejects),
            no_cdr: counts.get(Column::NoCdr),
            difference: counts.difference(),
            unread,
        }
    };
    Ok(rows.into_iter().map(read).collect())
}

/// Counts the days that do not balance, or that have unread events.
pub(crate) async fn count_unbalanced(store: &Store) -> Result<i64> {
    let days = list(store, None, i32::MAX as usize).await?;
    Ok(days.iter().filter(|day| day.difference != 0 || day.unread > 0).count() as i64)
}

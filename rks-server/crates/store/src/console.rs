//! Queries that only the console uses.

use std::collections::BTreeMap;

use config::Numbering;
use config::filter::Filter;
use correlator::Time;
use em_codec::Bcid;
use sqlx::QueryBuilder;

use crate::backfill_wait::{Scope, require_keys};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::index_keys::IndexedFilters;
use crate::open_calls::read as open_calls;
use crate::reconciliation;
use crate::records::read::{self, Parts};
use crate::records::read_consistently;
use crate::types::{At, keys};

/// A number's chart counts at most this many of its open calls.
const MAX_OPEN: usize = 10_000;

/// The counts for one interval of a chart.
#[derive(sqlx::FromRow)]
pub struct Activity {
    pub events: i64,
    pub calls: i64,
    pub answered: i64,
    pub incomplete: i64,
}

/// Counts of problems that may need attention. Counting stops at [`HealthCounts::MAX`].
#[derive(sqlx::FromRow)]
pub struct HealthCounts {
    pub critical_alerts: i64,
    pub other_alerts: i64,
    pub rejects: i64,
    pub open_gaps: i64,
    /// This count and `refused_files` cover only the last day.
    pub lost_gaps: i64,
    pub refused_files: i64,
    pub undelivered_batches: i64,
    #[sqlx(skip)]
    pub unbalanced_days: i64,
}

impl HealthCounts {
    pub const MAX: i64 = 1000;
}

/// Returns `count` intervals of `length_ms`, starting at `first`. `first` must be a boundary of
/// `grain`, which is the statistics' minute, hour or day.
pub async fn activity(
    store: &Store,
    first: Time,
    length_ms: i64,
    count: i64,
    grain: &str,
) -> Result<Vec<Activity>> {
    let query = sqlx::query_as(
        "SELECT events, calls, answered, incomplete
         FROM (SELECT $1 + n * length AS start, length FROM generate_series(0, $3 - 1) AS n, (SELECT $2 * interval '1 ms') AS one (length)) AS stretch,
         LATERAL (SELECT coalesce(sum(events), 0)::bigint AS events, coalesce(sum(incomplete), 0)::bigint AS incomplete
                  FROM activity WHERE minute >= stretch.start AND minute < stretch.start + length) AS of_events,
         LATERAL (SELECT coalesce(sum(calls), 0)::bigint AS calls, coalesce(sum(answered), 0)::bigint AS answered FROM stats
                  WHERE dimension = 'all' AND grain = $4 AND stats.start >= stretch.start AND stats.start < stretch.start + length) AS of_calls
         ORDER BY start",
    );
    let query = query.bind(At(first)).bind(length_ms).bind(count).bind(grain);
    Ok(query.fetch_all(&store.pool).await?)
}

pub async fn health_counts(store: &Store) -> Result<HealthCounts> {
    let query = sqlx::query_as(
        "SELECT (SELECT count(*) FROM (SELECT FROM alerts WHERE acknowledged_at IS NULL AND level = 'critical' LIMIT $1) AS t) AS critical_alerts,
                (SELECT count(*) FROM (SELECT FROM alerts WHERE acknowledged_at IS NULL AND level <> 'critical' LIMIT $1) AS t) AS other_alerts,
                (SELECT count(*) FROM (SELECT FROM rejects WHERE released_at IS NULL LIMIT $1) AS t) AS rejects,
                (SELECT count(*) FROM (SELECT FROM gaps WHERE status = 'open' LIMIT $1) AS t) AS open_gaps,
                (SELECT count(*) FROM (SELECT * FROM gaps ORDER BY id DESC LIMIT $1) AS t
                 WHERE status = 'lost' AND closed_at > now() - interval '1 day') AS lost_gaps,
                (SELECT count(*) FROM (SELECT outcome, started_at FROM files ORDER BY id DESC LIMIT $1) AS t
                 WHERE outcome NOT IN ('stored', 'receiving') AND started_at > now() - interval '1 day') AS refused_files,
                (SELECT count(*) FROM batches WHERE delivered_at IS NULL AND last_error IS NOT NULL) AS undelivered_batches",
    );
    let counts = query.bind(HealthCounts::MAX).fetch_one(&store.pool).await?;
    Ok(HealthCounts { unbalanced_days: reconciliation::count_unbalanced(store).await?, ..counts })
}

/// Counts the calls that a number made or pays for, by the interval in which they started. Returns
/// the index and count of each interval that has calls.
pub async fn calls_by_interval(
    store: &Store,
    number: &str,
    numbering: &Numbering,
    first: Time,
    length_ms: i64,
    count: i64,
) -> Result<Vec<(i64, i64)>> {
    let end = first.plus_ms(length_ms * count);
    let within = Filter::default().with("from", Some(first)).with("to", Some(end));
    let filters = ["calling_number", "charge_number"]
        .map(|party| within.clone().with("primary", Some(true)).with(party, Some(number)));
    for filter in &filters {
        require_keys(store, filter, Scope::StartedSince(Some(first)), numbering).await?;
    }
    read_consistently!(store, |connection, layout| async {
        let (replica, mut counts) = (&store.replicas.calls, BTreeMap::<i64, i64>::new());
        let open =
            open_calls::search(connection, replica, (&filters, numbering), None, MAX_OPEN).await?;
        for ((start, _), _) in &open {
            *counts.entry(start.ms_since(first) / length_ms).or_default() += 1;
        }
        let filters = IndexedFilters::new(store, connection, layout, &filters, numbering).await?;
        for source in layout.of_starts(Some(first), Some(end)) {
            let mut query = QueryBuilder::new("SELECT floor(extract(epoch FROM start_time - ");
            query.push_bind(At(first)).push(") * 1000 / ").push_bind(length_ms);
            filters.push_latest(query.push(")::bigint, count(*) FROM "), layout, &source);
            query.push(" AND bcid <> ALL(").push_bind(keys(open.iter().map(|((_, bcid), _)| bcid)));
            let query = query.push(") GROUP BY 1").build_query_as::<(i64, i64)>();
            for (index, count) in query.persistent(false).fetch_all(&mut *connection).await? {
                *counts.entry(index).or_default() += count;
            }
        }
        Ok(counts.into_iter().collect())
    }
    .await)
}

/// A call's latest revisions, newest first.
pub async fn latest_revisions(store: &Store, bcid: Bcid, limit: usize) -> Result<Vec<String>> {
    read_consistently!(store, |connection, layout| async {
        let all = read::revisions(connection, layout, bcid).await?;
        let positions = Vec::from_iter(all.iter().rev().take(limit).map(|(_, position)| *position));
        let found = read::at(connection, layout, &positions, Parts::Record).await?;
        Ok(found.into_iter().map(|stored| stored.record).collect())
    }
    .await)
}

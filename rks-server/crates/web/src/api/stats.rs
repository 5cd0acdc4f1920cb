//! Call statistics.

use axum::Json;
use correlator::Time;
use serde::Deserialize;
use store::stats::{Dimension, Interval, Statistic, StatsQuery};
use utoipa::IntoParams;

use super::page::{self, Page};
use crate::extract::Params;
use crate::problem::Problem;
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct StatsParams {
    by: Option<Dimension>,
    /// Restricts the result to one element, trunk group, destination or country. Requires `by`.
    key: Option<String>,
    /// The period that each row covers. The default is `hour`. `minute` cannot be combined with
    /// `by`.
    interval: Option<Interval>,
    /// The result starts with the interval that contains this time.
    from: Option<Time>,
    /// The result includes only intervals that start before this time.
    to: Option<Time>,
    /// The `next` value of the previous page.
    after: Option<String>,
    /// The page size, from 1 to 10,000. The default is 1,000.
    #[param(minimum = 1, maximum = 10_000)]
    limit: Option<usize>,
}

/// Get call counts, answer ratio, duration and termination causes by interval, newest first
///
/// Each call counts once, by its latest revision, in the interval in which it started.
#[utoipa::path(get, path = "/v1/stats", tag = "calls", params(StatsParams),
    responses((status = 200, description = "A row for each interval and key that had calls", body = Page<Statistic>)))]
pub(super) async fn stats(
    app: State,
    Params(query): Params<StatsParams>,
) -> Result<Json<Page<Statistic>>, Problem> {
    let limit = page::limit(query.limit, 1000, 10_000)?;
    let interval = query.interval.unwrap_or(Interval::Hour);
    if query.by.is_some() && interval == Interval::Minute {
        return Err(Problem::bad_request("with `by`, the interval must be `hour` or `day`"));
    }
    if query.by.is_none() && query.key.is_some() {
        return Err(Problem::bad_request("parameter `key` needs `by`"));
    }
    let after = query.after.as_deref().map(|after| {
        let cursor =
            after.split_once('_').and_then(|(start, key)| Some((start.parse().ok()?, key)));
        cursor.ok_or_else(|| Problem::bad_request("`after` is not the `next` of an earlier page"))
    });
    let (after, key) = (after.transpose()?, query.key.as_deref());
    let stats_query =
        StatsQuery { by: query.by, interval, key, from: query.from, to: query.to, after };

    while !store::stats::roll_up(&app.store).await? {}
    let items =
        store::stats::query(&app.store, &stats_query, &app.settings().numbering, limit + 1).await?;
    Ok(Json(Page::new(items, limit, |row| {
        format!("{}_{}", row.start, row.key.as_deref().unwrap_or_default())
    })))
}

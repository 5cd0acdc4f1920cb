//! Call statistics.

use axum::Json;
use correlator::Time;
use serde::Deserialize;
use store::stats::{Dimension, Interval, Statistic, StatsQuery};
use utoipa::IntoParams;

use super::page::Page;
use super::params::{self, Params};
use super::{Problem, State};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct StatsParams {
    by: Option<Dimension>,
    /// Only this element, trunk group, destination or country.
    key: Option<String>,
    /// The default is `hour`. `minute` does not go with `by`.
    interval: Option<Interval>,
    /// From the interval that holds this time.
    from: Option<Time>,
    /// Intervals that start before this time.
    to: Option<Time>,
    /// The `next` of the page before.
    after: Option<String>,
    /// 1 to 10,000. The default is 1,000.
    #[param(minimum = 1, maximum = 10_000)]
    limit: Option<usize>,
}

/// Calls, answer ratio, duration and causes over time, newest first
///
/// Each call counts once, by its latest revision, in the interval in which it started.
#[utoipa::path(get, path = "/v1/stats", tag = "calls", params(StatsParams),
    responses((status = 200, description = "A row for each interval and key that had calls", body = Page<Statistic>)))]
pub(super) async fn stats(
    api: State,
    Params(asked): Params<StatsParams>,
) -> Result<Json<Page<Statistic>>, Problem> {
    let limit = params::limit(asked.limit, 1000, 10_000)?;
    let interval = asked.interval.unwrap_or(Interval::Hour);
    if asked.by.is_some() && interval == Interval::Minute {
        return Err(Problem::bad_request("with `by`, the interval is `hour` or `day`"));
    }
    if asked.by.is_none() && asked.key.is_some() {
        return Err(Problem::bad_request("parameter `key` needs `by`"));
    }
    let after = asked.after.as_deref().map(|after| {
        let place = after.split_once('_').and_then(|(start, key)| Some((start.parse().ok()?, key)));
        place.ok_or_else(|| Problem::bad_request("`after` is not the `next` of an earlier page"))
    });
    let (after, key) = (after.transpose()?, asked.key.as_deref());
    let question =
        StatsQuery { by: asked.by, interval, key, from: asked.from, to: asked.to, after };

    while !store::stats::roll_up(&api.store).await? {}
    let items =
        store::stats::query(&api.store, &question, &api.settings().numbering, limit + 1).await?;
    Ok(Json(Page::cut(items, limit, |row| {
        format!("{}_{}", row.start, row.key.as_deref().unwrap_or_default())
    })))
}

//! The daily reconciliation of events.

use std::time::Duration;

use axum::Json;
use correlator::Time;
use serde::Deserialize;
use store::reconciliation::Reconciliation;
use utoipa::IntoParams;

use super::page::Page;
use super::params::{self, Params};
use super::{Problem, State};

const COUNT_TIME: Duration = Duration::from_secs(3);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct DayParams {
    /// The `next` of the page before.
    #[param(value_type = Option<String>)]
    after: Option<Time>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Where the events that arrived on each day are now, newest first
#[utoipa::path(get, path = "/v1/reconciliation", tag = "billing", params(DayParams),
    responses((status = 200, description = "A page of days", body = Page<Reconciliation>)))]
pub(super) async fn reconciliation(
    api: State,
    Params(asked): Params<DayParams>,
) -> Result<Json<Page<Reconciliation>>, Problem> {
    let limit = params::page_size(asked.limit)?;
    // The journal is counted every ten minutes anyway. As a rule this brings that up to date.
    if let Some(mut counter) = store::journal_counts::lock(&api.store, COUNT_TIME).await? {
        counter.count(COUNT_TIME).await?;
    }
    let days = store::reconciliation::list(&api.store, asked.after, limit + 1).await?;
    Ok(Json(Page::cut(days, limit, |last| last.day.clone())))
}

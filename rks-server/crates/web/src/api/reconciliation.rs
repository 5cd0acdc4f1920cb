//! The daily reconciliation of events.

use std::time::Duration;

use axum::Json;
use correlator::Time;
use serde::Deserialize;
use store::reconciliation::Reconciliation;
use utoipa::IntoParams;

use super::page::{self, Page};
use crate::extract::Params;
use crate::problem::Problem;
use crate::state::State;

const COUNT_TIME_LIMIT: Duration = Duration::from_secs(3);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct DayParams {
    /// The `next` value of the previous page.
    #[param(value_type = Option<String>)]
    after: Option<Time>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List the daily reconciliation of received events, newest first
#[utoipa::path(get, path = "/v1/reconciliation", tag = "billing", params(DayParams),
    responses((status = 200, description = "A page of days", body = Page<Reconciliation>)))]
pub(super) async fn reconciliation(
    app: State,
    Params(query): Params<DayParams>,
) -> Result<Json<Page<Reconciliation>>, Problem> {
    let limit = page::page_size(query.limit)?;
    // A background task counts the journal every ten minutes. Counting here as well usually brings
    // the figures up to date.
    if let Some(mut counter) = store::journal_counts::lock(&app.store, COUNT_TIME_LIMIT).await? {
        counter.count(COUNT_TIME_LIMIT).await?;
    }
    let days = store::reconciliation::list(&app.store, query.after, limit + 1).await?;
    Ok(Json(Page::new(days, limit, |last| last.day.clone())))
}

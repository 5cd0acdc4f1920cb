//! Lists batch files, and runs an export profile on request.

use axum::Json;
use axum::http::StatusCode;
use config::Name;
use export::{Refusal, Run, Task};
use serde::Deserialize;
use store::batches::Batch;
use utoipa::{IntoParams, ToSchema};

use super::feed::check_position;
use super::page::{self, Page};
use crate::extract::{JsonBody, NamePath, NoParams, Params};
use crate::problem::Problem;
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct BatchParams {
    profile: Option<Name>,
    /// The `next` value of the previous page.
    after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List batch files and their control totals, newest first
#[utoipa::path(get, path = "/v1/exports", tag = "billing", params(BatchParams),
    responses((status = 200, description = "A page of batches", body = Page<Batch>)))]
pub(super) async fn batches(
    app: State,
    Params(query): Params<BatchParams>,
) -> Result<Json<Page<Batch>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let items =
        store::batches::list(&app.store, query.profile.as_ref(), query.after, limit + 1).await?;
    Ok(Json(Page::new(items, limit, |batch| batch.id.to_string())))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ExportRequest {
    /// Exports the records after this position, instead of after the profile's stored position. An
    /// earlier position repeats records, and a later position skips records.
    #[schema(minimum = 0)]
    after: Option<i64>,
}

/// Create and deliver a profile's next batch
#[utoipa::path(post, path = "/v1/exports/{name}", tag = "billing", params(("name" = Name, Path, example = "default")),
    request_body = Option<ExportRequest>, responses(
    (status = 200, description = "The batches that were delivered, and any that failed and will be retried", body = Run),
    (status = 404, description = "No such profile"),
    (status = 409, description = "The profile is being exported, or `after` is past the end of the feed"),
    (status = 410, description = "Records that the profile has not exported have been purged"),
))]
pub(super) async fn export(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
    JsonBody(ExportRequest { after }): JsonBody<ExportRequest>,
) -> Result<Json<Run>, Problem> {
    let profiles = &app.settings().exports;
    let profile = profiles.iter().find(|profile| profile.name == name).ok_or_else(|| {
        let names: Vec<_> = profiles.iter().map(|profile| profile.name.as_str()).collect();
        Problem::not_found(format!(
            "there is no export profile {name}; if it is new, reload the configuration. The profiles are: {}",
            names.join(", ")
        ))
    })?;
    if let Some(after) = after {
        check_position(&app.store, after, None).await?;
    }
    let run = app.exports.run(profile.clone(), Task::Make { after }).await;
    run.map(Json).map_err(|error| match error.downcast_ref() {
        Some(Refusal::Busy) => Problem::conflict(error.to_string()),
        Some(Refusal::Purged(_)) => Problem::new(StatusCode::GONE, error.to_string()),
        None => error.into(),
    })
}

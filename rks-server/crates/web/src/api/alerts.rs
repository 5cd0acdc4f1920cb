//! Fraud alerts.

use axum::{Extension, Json};
use serde::Deserialize;
use store::alerts::{Alert, AlertFilter};
use utoipa::ToSchema;

use super::page::{self, Page, PageParams};
use crate::auth::Caller;
use crate::extract::{IdPath, JsonBody, NoParams, Params, SplitParams};
use crate::problem::Problem;
use crate::state::State;

/// List fraud alerts, newest first
#[utoipa::path(get, path = "/v1/alerts", tag = "fraud", params(AlertFilter, PageParams),
    responses((status = 200, description = "A page of alerts", body = Page<Alert>)))]
pub(super) async fn alerts(
    app: State,
    SplitParams(filter, page): SplitParams<AlertFilter, PageParams>,
) -> Result<Json<Page<Alert>>, Problem> {
    let limit = page::page_size(page.limit)?;
    let items =
        store::alerts::list(&app.store, &filter, &app.settings().numbering, page.after, limit + 1)
            .await?;
    Ok(Json(Page::new(items, limit, |alert| alert.id.to_string())))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Acknowledgement {
    /// Free text to store with the alert, such as the action that was taken.
    note: Option<String>,
}

/// Acknowledge an alert
#[utoipa::path(post, path = "/v1/alerts/{id}/ack", tag = "fraud", params(("id" = i64, Path)),
    request_body = Option<Acknowledgement>, responses(
    (status = 200, description = "The alert", body = Alert),
    (status = 404, description = "No such alert"),
))]
pub(super) async fn acknowledge_alert(
    app: State,
    IdPath(id): IdPath,
    Extension(caller): Extension<Caller>,
    _: Params<NoParams>,
    JsonBody(Acknowledgement { note }): JsonBody<Acknowledgement>,
) -> Result<Json<Alert>, Problem> {
    if note.as_ref().is_some_and(|note| note.contains('\0')) {
        return Err(Problem::bad_request("field `note` contains a NUL character"));
    }
    let alert = store::alerts::acknowledge(&app.store, id, &caller.name, note.as_deref()).await?;
    alert.map(Json).ok_or_else(|| Problem::not_found(format!("there is no alert {id}")))
}

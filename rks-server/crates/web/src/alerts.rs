//! Fraud alerts.

use axum::{Extension, Json};
use serde::Deserialize;
use store::alerts::{Alert, AlertFilter};
use utoipa::ToSchema;

use super::auth::Caller;
use super::page::Page;
use super::params::{self, Body, Both, IdPath, Nothing, PageParams, Params};
use super::{Problem, State};

/// Alerts, newest first
#[utoipa::path(get, path = "/v1/alerts", tag = "fraud", params(AlertFilter, PageParams),
    responses((status = 200, description = "A page of alerts", body = Page<Alert>)))]
pub(super) async fn alerts(
    api: State,
    Both(filter, page): Both<AlertFilter, PageParams>,
) -> Result<Json<Page<Alert>>, Problem> {
    let limit = params::page_size(page.limit)?;
    let items =
        store::alerts::list(&api.store, &filter, &api.settings().numbering, page.after, limit + 1)
            .await?;
    Ok(Json(Page::cut(items, limit, |alert| alert.id.to_string())))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Acknowledgement {
    /// What was found, or done.
    note: Option<String>,
}

/// Acknowledge an alert
#[utoipa::path(post, path = "/v1/alerts/{id}/ack", tag = "fraud", params(("id" = i64, Path)),
    request_body = Option<Acknowledgement>, responses(
    (status = 200, description = "The alert", body = Alert),
    (status = 404, description = "No such alert"),
))]
pub(super) async fn acknowledge_alert(
    api: State,
    IdPath(id): IdPath,
    Extension(caller): Extension<Caller>,
    _: Params<Nothing>,
    Body(Acknowledgement { note }): Body<Acknowledgement>,
) -> Result<Json<Alert>, Problem> {
    if note.as_ref().is_some_and(|note| note.contains('\0')) {
        return Err(Problem::bad_request("field `note` holds a NUL character"));
    }
    let alert = store::alerts::acknowledge(&api.store, id, &caller.name, note.as_deref()).await?;
    alert.map(Json).ok_or_else(|| Problem::not_found(format!("there is no alert {id}")))
}

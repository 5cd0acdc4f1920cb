//! Searches for calls, and returns one call's record, events, revisions and related legs.

use axum::Json;
use axum::response::Response;
use config::filter::Filter;
use correlator::Cdr;
use serde::Deserialize;
use store::search::Cursor;
use utoipa::IntoParams;

use super::page::{self, Page};
use crate::extract::{BcidPath, NoParams, Params, SplitParams};
use crate::problem::Problem;
use crate::resources::calls;
use crate::resources::event::EventView;
use crate::state::State;

/// A real chain of forwarded and joined calls is far shorter than this.
const MAX_LEGS: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct CallPageParams {
    /// The `next` value of the previous page.
    #[param(value_type = Option<String>)]
    after: Option<Cursor>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Search the latest revisions of CDRs, newest first
#[utoipa::path(get, path = "/v1/cdrs", tag = "calls", params(Filter, CallPageParams),
    responses((status = 200, description = "A page of records", body = Page<Cdr>)))]
pub(super) async fn cdrs(
    app: State,
    SplitParams(filter, paging): SplitParams<Filter, CallPageParams>,
) -> Result<Response, Problem> {
    let limit = checked_limit(&filter, &paging)?;
    let found =
        store::search::cdrs(&app.store, &[filter], &app.settings().numbering, paging.after, limit)
            .await?;
    Ok(page::of_json(found.items.iter(), found.next))
}

/// Search open calls, newest first
#[utoipa::path(get, path = "/v1/calls", tag = "fraud", params(Filter, CallPageParams),
    responses((status = 200, description = "A page of calls, each with status `open`", body = Page<Cdr>)))]
pub(super) async fn calls(
    app: State,
    SplitParams(filter, paging): SplitParams<Filter, CallPageParams>,
) -> Result<Json<Page<Cdr>>, Problem> {
    let limit = checked_limit(&filter, &paging)?;
    let found = store::search::open_calls(
        &app.store,
        &[filter],
        &app.settings().numbering,
        paging.after,
        limit,
    )
    .await?;
    Ok(Json(Page {
        items: calls::open_records(&app, &found.items).await?,
        next: found.next.map(|next| next.to_string()),
    }))
}

/// Get a call's latest revision, or its open record if it has no revision
#[utoipa::path(get, path = "/v1/cdrs/{bcid}", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "The record", body = Cdr),
    (status = 404, description = "No such call"),
))]
pub(super) async fn cdr(
    app: State,
    BcidPath(bcid): BcidPath,
    _: Params<NoParams>,
) -> Result<Response, Problem> {
    let record = calls::records_json(&app, vec![calls::find(&app, bcid).await?]).await?.pop();
    let no_record =
        || Problem::not_found("the rules make no record of this BCID's events; see its /events");
    record.map(page::json).ok_or_else(no_record)
}

/// List a call's decoded event messages in order of time, without duplicates
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/events", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "All the call's event messages", body = Page<EventView>),
    (status = 404, description = "No such call"),
))]
pub(super) async fn events(
    app: State,
    BcidPath(bcid): BcidPath,
    _: Params<NoParams>,
) -> Result<Json<Page<EventView>>, Problem> {
    Ok(Json(Page {
        items: calls::event_views(&app, &calls::find(&app, bcid).await?.events),
        next: None,
    }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct RevisionParams {
    /// The `next` value of the previous page.
    after: Option<i32>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List a call's revisions, oldest first
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/revisions", tag = "calls", params(("bcid" = String, Path), RevisionParams),
    responses(
        (status = 200, description = "A page of revisions; none while the call is open", body = Page<Cdr>),
        (status = 404, description = "No such call"),
))]
pub(super) async fn revisions(
    app: State,
    BcidPath(bcid): BcidPath,
    Params(query): Params<RevisionParams>,
) -> Result<Response, Problem> {
    let limit = page::page_size(query.limit)?;
    calls::find(&app, bcid).await?;
    let (records, next) =
        store::search::revisions(&app.store, bcid, query.after.unwrap_or(0), limit).await?;
    Ok(page::of_json(records.iter(), next))
}

/// List a call and every leg that is linked to it
///
/// Follows links in both directions and from leg to leg. The call itself comes first.
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/related", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "Each leg's latest revision, or its open record", body = Page<Cdr>),
    (status = 404, description = "No call has this BCID or refers to it"),
    (status = 409, description = "More than 1,000 legs are linked"),
))]
pub(super) async fn related(
    app: State,
    BcidPath(bcid): BcidPath,
    _: Params<NoParams>,
) -> Result<Response, Problem> {
    let (legs, is_complete) = calls::linked_legs(&app, bcid, MAX_LEGS).await?;
    if !is_complete {
        return Err(Problem::conflict(
            "more than 1,000 legs are linked, so an element is reporting a wrong BCID",
        ));
    }
    if legs.is_empty() {
        return Err(calls::not_found(bcid));
    }
    Ok(page::of_json(
        calls::records_json(&app, legs).await?.iter().map(String::as_str),
        None::<String>,
    ))
}

fn checked_limit(filter: &Filter, paging: &CallPageParams) -> Result<usize, Problem> {
    filter.check().map_err(Problem::bad_request)?;
    page::page_size(paging.limit)
}

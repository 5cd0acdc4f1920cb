//! Network elements, their sequence gaps and their rejected events.

use axum::Json;
use correlator::Time;
use serde::{Deserialize, Serialize};
use store::elements::Element;
use store::gaps::{Gap, GapStatus};
use store::rejects::{Filter, Reason, StoredReject};
use utoipa::{IntoParams, ToSchema};

use super::page::{self, Page};
use crate::extract::{self, Params};
use crate::problem::Problem;
use crate::resources::elements;
use crate::resources::event::EventView;
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct RejectParams {
    reason: Option<Reason>,
    element_id: Option<String>,
    bcid: Option<String>,
    /// If true, lists the rejects that a replay has released instead of those that are still held.
    released: Option<bool>,
    /// The `next` value of the previous page.
    after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// A rejected event, which is stored but not billed.
#[derive(Serialize, ToSchema)]
pub(super) struct Reject {
    id: i64,
    received_at: Time,
    /// The sender's address, or the file that held the event.
    source: String,
    reason: String,
    detail: String,
    element_id: Option<String>,
    bcid: Option<String>,
    /// The bytes as stored, in hex.
    bytes: String,
    /// The decoded event. Null if the bytes cannot be decoded.
    event: Option<EventView>,
    released_at: Option<Time>,
}

/// List rejected events, newest first
#[utoipa::path(get, path = "/v1/rejects", tag = "network", params(RejectParams),
    responses((status = 200, description = "A page of rejects", body = Page<Reject>)))]
pub(super) async fn rejects(
    app: State,
    Params(query): Params<RejectParams>,
) -> Result<Json<Page<Reject>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let filter = Filter {
        reason: query.reason,
        element_id: query.element_id,
        bcid: query.bcid.as_deref().map(extract::parse_bcid).transpose()?,
        released: query.released.unwrap_or(false),
    };
    let settings = app.settings();
    let show = |stored: StoredReject| Reject {
        id: stored.id,
        received_at: stored.received_at,
        source: stored.source,
        reason: stored.reason,
        detail: stored.detail,
        element_id: stored.element_id,
        bcid: stored.bcid.map(|bcid| bcid.to_string()),
        bytes: hex::encode(stored.bytes),
        event: stored.held.map(|held| {
            EventView::received(&held, settings.rules.dictionary(), &settings.elements)
        }),
        released_at: stored.released_at,
    };
    let items = store::rejects::list(&app.store, &filter, query.after, limit + 1)
        .await?
        .into_iter()
        .map(show)
        .collect();
    Ok(Json(Page::new(items, limit, |last: &Reject| last.id.to_string())))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct GapParams {
    status: Option<GapStatus>,
    element_id: Option<String>,
    /// The `next` value of the previous page.
    after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List gaps in the elements' sequence numbers, newest first
#[utoipa::path(get, path = "/v1/gaps", tag = "network", params(GapParams),
    responses((status = 200, description = "A page of gaps", body = Page<Gap>)))]
pub(super) async fn gaps(
    app: State,
    Params(query): Params<GapParams>,
) -> Result<Json<Page<Gap>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let gaps = store::gaps::list(
        &app.store,
        query.status,
        query.element_id.as_deref(),
        query.after,
        limit + 1,
    )
    .await?;
    Ok(Json(Page::new(gaps, limit, |last| last.id.to_string())))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ElementParams {
    /// The `next` value of the previous page.
    after: Option<String>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List the elements that have sent events, by ID
#[utoipa::path(get, path = "/v1/elements", tag = "network", params(ElementParams),
    responses((status = 200, description = "A page of elements", body = Page<Element>)))]
pub(super) async fn elements(
    app: State,
    Params(query): Params<ElementParams>,
) -> Result<Json<Page<Element>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let elements = elements::list(&app, query.after.as_deref(), limit + 1).await?;
    Ok(Json(Page::new(elements, limit, |last| last.element_id.clone())))
}

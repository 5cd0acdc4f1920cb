//! Lists the application manager's sessions, gates and peers.

use std::net::IpAddr;

use axum::Json;
use serde::Deserialize;
use utoipa::IntoParams;

use super::page::{self, Page};
use crate::extract::{self, NoParams, Params};
use crate::problem::Problem;
use crate::resources::pam::{PamPeers, SessionView};
use crate::state::State;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct SessionParams {
    /// Only the sessions of the subscriber who has this IPv4 or IPv6 address.
    #[param(value_type = Option<String>)]
    subscriber: Option<IpAddr>,
    bcid: Option<String>,
    /// The `next` value of the previous page.
    after: Option<String>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List the sessions of all instances and their gates, by Session-Id
#[utoipa::path(get, path = "/v1/pam/sessions", tag = "pam", params(SessionParams),
    responses((status = 200, description = "A page of sessions", body = Page<SessionView>)))]
pub(super) async fn sessions(
    app: State,
    Params(query): Params<SessionParams>,
) -> Result<Json<Page<SessionView>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let bcid = query.bcid.as_deref().map(extract::parse_bcid).transpose()?;
    let after = query.after.as_deref().map(page::parse_hex_cursor).transpose()?;
    let found = store::pam_sessions::list(
        &app.store,
        (query.subscriber, bcid),
        after.as_deref(),
        limit + 1,
    )
    .await?;
    let items = found.into_iter().map(SessionView::from).collect();
    Ok(Json(Page::new(items, limit, |last: &SessionView| hex::encode(&last.session_id))))
}

/// List this instance's Diameter peers and policy servers
#[utoipa::path(get, path = "/v1/pam/peers", tag = "pam",
    responses((status = 200, description = "The peers and the policy servers. Both lists are empty if the application manager is not enabled", body = PamPeers)))]
pub(super) async fn peers(app: State, _: Params<NoParams>) -> Json<PamPeers> {
    Json(PamPeers::of(&app))
}

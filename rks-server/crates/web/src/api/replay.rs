//! Correlates stored events again, on request.

use axum::Json;
use pipeline::correlation::replay::{Page, Request, page};

use crate::extract::{JsonBody, NoParams, Params};
use crate::problem::Problem;
use crate::state::State;

/// Correlate a time range again
///
/// Each request processes one page. It releases the rejects that now pass validation, and adds a
/// revision for each record that differs.
#[utoipa::path(post, path = "/v1/replay", tag = "admin", request_body = Request,
    responses((status = 200, description = "The changes that were made, or that a dry run would make", body = Page)))]
pub(super) async fn replay(
    app: State,
    _: Params<NoParams>,
    JsonBody(request): JsonBody<Request>,
) -> Result<Json<Page>, Problem> {
    if request.from > request.to {
        return Err(Problem::bad_request("`from` is after `to`"));
    }
    Ok(Json(page(&app.store, &app.settings(), &request).await?))
}

//! Replays.

use axum::Json;
use pipeline::correlation::replay::{Page, Request, page};

use crate::extract::{JsonBody, NoParams, Params};
use crate::problem::Problem;
use crate::state::State;

/// Correlate a time range again
///
/// Does one page. Releases the rejects that now pass, and adds a revision where a record differs.
#[utoipa::path(post, path = "/v1/replay", tag = "admin", request_body = Request,
    responses((status = 200, description = "What changed, or would change", body = Page)))]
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

//! Combines the API and the console, and adds the middleware that applies to every request.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::{HeaderValue, Method, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::{Router, middleware};
use tokio::time::timeout;
use tower_http::CompressionLevel;
use tower_http::compression::CompressionLayer;

use crate::problem::Problem;
use crate::state::AppState;
use crate::{api, console};

pub(crate) fn router(app: Arc<AppState>) -> Router {
    api::router(&app)
        .merge(console::router(&app))
        .fallback(async || Problem::not_found("there is no such route; /openapi.json lists them"))
        .method_not_allowed_fallback(async || Problem::wrong_method())
        .layer(middleware::from_fn(with_timeout))
        .layer(middleware::map_response(with_common_headers))
        .layer(CompressionLayer::new().quality(CompressionLevel::Fastest))
        .with_state(app)
}

/// Limits the time until a response starts. Queries have a shorter time-out in PostgreSQL, so this
/// one takes effect when the database does not respond at all.
async fn with_timeout(request: Request, next: Next) -> Response {
    let seconds = match request.uri().path() {
        // An import's duration depends on its size. The handler has its own idle time-out.
        "/v1/files" if request.method() == Method::POST => 7 * 86_400,
        // A replay's first scan of a large table can exceed the normal query time-out.
        "/v1/replay" => 600,
        path if path.starts_with("/v1/exports/") => 600,
        _ => 75,
    };
    let response = timeout(Duration::from_secs(seconds), next.run(request)).await;
    response.unwrap_or_else(|_| Problem::unavailable().into_response())
}

/// Disables content sniffing, and disables caching unless the handler has allowed it.
async fn with_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

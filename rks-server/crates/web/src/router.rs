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

/// Queries have a shorter limit of their own. This one catches a database that has gone silent.
async fn with_timeout(request: Request, next: Next) -> Response {
    let seconds = match request.uri().path() {
        // An import takes as long as its file does, and ends if its sender falls silent.
        "/v1/files" if request.method() == Method::POST => 7 * 86_400,
        // A replay's first look at a large table takes longer than any query may.
        "/v1/replay" => 600,
        path if path.starts_with("/v1/exports/") => 600,
        _ => 75,
    };
    let response = timeout(Duration::from_secs(seconds), next.run(request)).await;
    response.unwrap_or_else(|_| Problem::unavailable().into_response())
}

/// No browser is to guess at an answer's type, and nothing is cached unless it says otherwise.
async fn with_common_headers(mut response: Response) -> Response {
    let headers = response.headers_mut();
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.entry(header::CACHE_CONTROL).or_insert(HeaderValue::from_static("no-store"));
    response
}

//! Errors as problem documents (RFC 9457).

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use tracing::warn;
use utoipa::ToSchema;

/// An error, as a problem document (RFC 9457).
#[derive(Clone, Serialize, ToSchema)]
pub(crate) struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    /// The cause of the error, and how to correct it.
    detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or_default();
        Self { kind: "about:blank", title, status: status.as_u16(), detail: detail.into() }
    }

    pub fn status(&self) -> StatusCode {
        StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn unauthorized(detail: &str) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, detail)
    }

    pub fn not_found(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::NOT_FOUND, detail)
    }

    pub fn wrong_method() -> Self {
        Self::new(
            StatusCode::METHOD_NOT_ALLOWED,
            "this route does not support the request's method",
        )
    }

    pub fn conflict(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::CONFLICT, detail)
    }

    pub fn unavailable() -> Self {
        Self::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the database is unavailable; see the server's log for the cause",
        )
    }
}

/// The cause is logged and not sent to the client, because it may reveal details of the database.
impl From<anyhow::Error> for Problem {
    fn from(error: anyhow::Error) -> Self {
        if let Some(store::Error::Backfilling(_)) = store::Error::find_in(&error) {
            return Self::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string());
        }
        if store::Error::find_in(&error).is_some_and(store::Error::is_too_slow) {
            return Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "the query timed out; narrow it with `from` and `to`",
            );
        }
        warn!("a request failed: {}", config::describe(&error));
        if let Some(store::Error::Unreadable(_)) = store::Error::find_in(&error) {
            return Self::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "stored data cannot be read; see the server's log for the cause",
            );
        }
        Self::unavailable()
    }
}

impl From<store::Error> for Problem {
    fn from(error: store::Error) -> Self {
        anyhow::Error::from(error).into()
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = self.status();
        // The console's guard reads this extension to render an error page.
        let extension = axum::Extension(self.clone());
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/problem+json")], extension, Json(self))
                .into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

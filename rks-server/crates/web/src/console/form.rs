//! Form fields, redirect targets and cookies.

use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::header::COOKIE;
use axum::http::{HeaderMap, Method};
use serde::de::DeserializeOwned;

use crate::extract;
use crate::problem::Problem;

pub(super) const SESSION_COOKIE: &str = "rks_session";

/// The fields of a form, from the query string or the body. An empty field is treated as absent.
pub(crate) struct Form<T>(pub T);

impl<T: DeserializeOwned> Form<T> {
    pub fn of_text(text: &str) -> Result<T, Problem> {
        let given =
            form_urlencoded::parse(text.as_bytes()).filter(|(_, value)| !value.trim().is_empty());
        let trimmed = given.map(|(name, value)| (name, value.trim().to_owned()));
        extract::parse_query(
            &form_urlencoded::Serializer::new(String::new()).extend_pairs(trimmed).finish(),
        )
    }

    pub async fn of_body(body: Body) -> Result<T, Problem> {
        Self::of_text(&String::from_utf8_lossy(&extract::read_body(body).await?))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Form<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        match *request.method() {
            Method::POST => Self::of_body(request.into_body()).await.map(Self),
            _ => Self::of_text(request.uri().query().unwrap_or_default()).map(Self),
        }
    }
}

/// Returns `next` if it is a path in the console, and otherwise the overview. This prevents an open
/// redirect.
pub(super) fn redirect_target(next: &str) -> &str {
    let is_own = next.starts_with("/console") && next.bytes().all(|byte| byte.is_ascii_graphic());
    if is_own { next } else { "/console" }
}

pub(super) fn cookie<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    let pairs = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| str::from_utf8(line.as_bytes()).ok())
        .flat_map(|line| line.split(';'));
    pairs
        .filter_map(|pair| pair.trim().split_once('='))
        .find(|(key, _)| *key == name)
        .map(|(_, value)| value)
}

/// With `SameSite=Lax`, a link from another site, such as a ticket system, opens in the current
/// session. A form that another site posts carries no cookie.
pub(super) fn set_cookie(name: &str, value: &str, seconds: i64) -> String {
    let http_only = if name == SESSION_COOKIE { "; HttpOnly" } else { "" };
    format!("{name}={value}; Path=/console; Max-Age={seconds}; SameSite=Lax{http_only}")
}

//! The shape of every list.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use config::Name;
use serde::{Deserialize, Serialize};
use store::search::cut;
use utoipa::{IntoParams, ToSchema};

use crate::problem::Problem;

/// Part of a list.
#[derive(Serialize, ToSchema)]
pub(super) struct Page<T> {
    pub items: Vec<T>,
    /// Give this as `after` for the next page. Null on the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// From items that were fetched with one to spare.
    pub fn new(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> Self {
        let next = cut(&mut items, limit).map(cursor);
        Self { items, next }
    }
}

/// A page of items that are JSON text already.
pub(super) fn of_json<'a>(
    items: impl Iterator<Item = &'a str>,
    next: Option<impl ToString>,
) -> Response {
    let next = serde_json::Value::from(next.map(|next| next.to_string()));
    json(format!(r#"{{"items":[{}],"next":{next}}}"#, items.collect::<Vec<_>>().join(",")))
}

pub(super) fn json(text: String) -> Response {
    ([(CONTENT_TYPE, "application/json")], text).into_response()
}

/// For a list that has no filters.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct PageParams {
    /// The `next` of the page before.
    pub after: Option<i64>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
}

/// For a list in order of name.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct NamedPageParams {
    /// The `next` of the page before.
    pub after: Option<Name>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
}

/// The text of an `after` whose `next` was given in hex, so that it needs no escaping in a URL.
pub(super) fn parse_hex_cursor(after: &str) -> Result<String, Problem> {
    let text = hex::decode(after).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    text.filter(|text| !text.contains('\0')).ok_or_else(invalid_cursor)
}

pub(super) fn invalid_cursor() -> Problem {
    Problem::bad_request("parameter `after`: this is not the `next` of an earlier page")
}

/// The [`limit`] of most lists.
pub(super) fn page_size(requested: Option<usize>) -> Result<usize, Problem> {
    limit(requested, 100, 1000)
}

/// A page's size. One that is too large is refused, and not quietly cut.
pub(super) fn limit(
    requested: Option<usize>,
    default: usize,
    max: usize,
) -> Result<usize, Problem> {
    let limit = Some(requested.unwrap_or(default)).filter(|limit| (1..=max).contains(limit));
    limit.ok_or_else(|| Problem::bad_request(format!("parameter `limit` must be from 1 to {max}")))
}

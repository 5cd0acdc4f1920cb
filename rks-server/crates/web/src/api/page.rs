//! Pagination: the response format of every list, and the parameters `after` and `limit`.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use config::Name;
use serde::{Deserialize, Serialize};
use store::search::truncate_page;
use utoipa::{IntoParams, ToSchema};

use crate::problem::Problem;

/// One page of a list.
#[derive(Serialize, ToSchema)]
pub(super) struct Page<T> {
    pub items: Vec<T>,
    /// Pass this value as `after` to get the next page. Null on the last page.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// `items` must have been fetched with `limit + 1`. The extra item shows that a next page
    /// exists.
    pub fn new(mut items: Vec<T>, limit: usize, cursor: impl Fn(&T) -> String) -> Self {
        let next = truncate_page(&mut items, limit).map(cursor);
        Self { items, next }
    }
}

/// A page of items that are already serialized as JSON.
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

/// The parameters of a list that has no filters.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct PageParams {
    /// The `next` value of the previous page.
    pub after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
}

/// The parameters of a list that is sorted by name.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct NamedPageParams {
    /// The `next` value of the previous page.
    pub after: Option<Name>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    pub limit: Option<usize>,
}

/// Decodes a cursor that was hex-encoded so that it needs no escaping in a URL.
pub(super) fn parse_hex_cursor(after: &str) -> Result<String, Problem> {
    let text = hex::decode(after).ok().and_then(|bytes| String::from_utf8(bytes).ok());
    text.filter(|text| !text.contains('\0')).ok_or_else(invalid_cursor)
}

pub(super) fn invalid_cursor() -> Problem {
    Problem::bad_request("parameter `after`: the value is not the `next` of an earlier page")
}

/// Applies [`limit`] with the default and the maximum that most lists use.
pub(super) fn page_size(requested: Option<usize>) -> Result<usize, Problem> {
    limit(requested, 100, 1000)
}

/// Checks a page size. A size that is too large is refused, not silently reduced.
pub(super) fn limit(
    requested: Option<usize>,
    default: usize,
    max: usize,
) -> Result<usize, Problem> {
    let limit = Some(requested.unwrap_or(default)).filter(|limit| (1..=max).contains(limit));
    limit.ok_or_else(|| Problem::bad_request(format!("parameter `limit` must be from 1 to {max}")))
}

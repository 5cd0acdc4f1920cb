//! The shape of every list.

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use store::search::cut;
use utoipa::ToSchema;

/// Part of a list.
#[derive(Serialize, ToSchema)]
pub(super) struct Page<T> {
    pub items: Vec<T>,
    /// Give this as `after` for the next page. Null on the last.
    pub next: Option<String>,
}

impl<T> Page<T> {
    /// From items that were fetched with one to spare.
    pub fn cut(mut items: Vec<T>, limit: usize, place: impl Fn(&T) -> String) -> Self {
        let next = cut(&mut items, limit).map(place);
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

//! Builds the OpenAPI document from the routes' annotations, and adds what all routes have in
//! common.

use serde_json::{Value, json};
use store::stats::{Dimension, Interval};
use utoipa::OpenApi;

use crate::auth::Role;
use crate::problem::Problem;

#[derive(OpenApi)]
#[openapi(
    info(
        title = "rks",
        description = "Call detail records from a Record Keeping Server for cable telephony."
    ),
    components(schemas(
        Problem,
        super::feed::Format,
        store::rejects::Reason,
        Dimension,
        Interval
    ))
)]
struct Base;

/// The errors that any route that requires a token can return.
const COMMON_ERRORS: [(&str, &str); 5] = [
    ("400", "The request is invalid, or has an unknown parameter"),
    ("401", "The token is missing or not valid"),
    ("403", "The token's role may not use this route"),
    ("429", "This address has sent too many wrong tokens"),
    ("503", "The database is unavailable, or the query timed out"),
];

/// Lists the permitted roles in each operation's `x-roles`.
pub(super) fn add_roles(routes: &mut utoipa::openapi::OpenApi, roles: &[Role]) {
    for path in routes.paths.paths.values_mut() {
        let methods = [&mut path.get, &mut path.put, &mut path.post, &mut path.delete];
        for operation in methods.into_iter().flatten() {
            operation.extensions.get_or_insert_default().insert("x-roles".into(), json!(roles));
        }
    }
}

pub(super) fn document(routes: utoipa::openapi::OpenApi) -> Value {
    let mut document = json!(Base::openapi().merge_from(routes));
    document["components"]["securitySchemes"] =
        json!({"token": {"type": "http", "scheme": "bearer"}});
    document["security"] = json!([{"token": []}]);

    let paths = document["paths"].as_object_mut().into_iter().flatten();
    for (_, operation) in paths.filter_map(|(_, methods)| methods.as_object_mut()).flatten() {
        let needs_token = operation.get("security").is_none();
        let has_body = operation.get("requestBody").is_some();
        let Some(responses) = operation["responses"].as_object_mut() else { continue };
        for (status, description) in COMMON_ERRORS.into_iter().filter(|_| needs_token) {
            responses.entry(status).or_insert(json!({"description": description}));
        }
        if has_body {
            responses.entry("413").or_insert(json!({"description": "The body is too large"}));
        }
        for (_, error) in responses.iter_mut().filter(|(status, _)| status.as_str() >= "400") {
            error["content"] = json!({"application/problem+json": {"schema": {"$ref": "#/components/schemas/Problem"}}});
        }
    }
    document
}

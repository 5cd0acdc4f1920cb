//! Extractors for query strings, bodies and paths. They refuse unknown parameters, so that a typing
//! mistake never widens a search.

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Path, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use config::Name;
use em_codec::Bcid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use utoipa::IntoParams;

use crate::problem::Problem;

const MAX_BODY_BYTES: usize = 64 << 10;

/// The query string. `T` must deny unknown fields.
pub(crate) struct Params<T>(pub T);

/// The query string of a route that takes no parameters.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct NoParams {}

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Params<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        parse_query(parts.uri.query().unwrap_or_default()).map(Self)
    }
}

/// A query string that is split between two types. `B` takes the parameters that it declares, and
/// `A` takes the rest.
pub(crate) struct SplitParams<A, B>(pub A, pub B);

impl<A: DeserializeOwned, B: DeserializeOwned + IntoParams, S: Sync> FromRequestParts<S>
    for SplitParams<A, B>
{
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let declared = B::into_params(|| None);
        let is_b =
            |pair: &&str| declared.iter().any(|known| pair.split('=').next() == Some(&known.name));
        let (b, a): (Vec<_>, Vec<_>) =
            parts.uri.query().unwrap_or_default().split('&').partition(is_b);
        Ok(Self(parse_query(&a.join("&"))?, parse_query(&b.join("&"))?))
    }
}

pub(crate) fn parse_query<T: DeserializeOwned>(query: &str) -> Result<T, Problem> {
    let pairs = form_urlencoded::parse(query.as_bytes());
    // Stored text never contains control characters, and PostgreSQL refuses some of them.
    if let Some((name, _)) =
        pairs.clone().find(|(_, value)| value.is_empty() || value.contains(char::is_control))
    {
        return Err(Problem::bad_request(format!(
            "parameter {name:?} is empty or contains a control character"
        )));
    }
    let parsed = serde_path_to_error::deserialize(serde_urlencoded::Deserializer::new(pairs));
    parsed.map_err(|error| describe_error(&error, "parameter"))
}

/// A JSON object without list fields. An empty body is treated as an empty object.
pub(crate) struct JsonBody<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        let object = read_object(request).await?;
        // serde would otherwise accept a list in place of a struct, as its fields in order.
        if let Some((name, _)) = object.iter().find(|(_, value)| value.is_array()) {
            return Err(Problem::bad_request(format!("field `{name}` cannot be a list")));
        }
        parse_object(object).map(Self)
    }
}

/// A JSON object that may contain lists.
pub(crate) struct NestedJsonBody<T>(pub T);

impl<T: DeserializeOwned + Serialize, S: Sync> FromRequest<S> for NestedJsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        /// Whether each list was parsed as a list and each object as an object. serde also accepts
        /// a list in place of a struct.
        fn has_shape(sent: &Value, read: &Value) -> bool {
            match (sent, read) {
                (Value::Array(sent), Value::Array(read)) => {
                    sent.iter().zip(read).all(|(a, b)| has_shape(a, b))
                }
                (Value::Object(sent), Value::Object(_)) => {
                    sent.iter().all(|(name, value)| has_shape(value, &read[name]))
                }
                _ => !sent.is_array() && !sent.is_object(),
            }
        }
        let object = read_object(request).await?;
        let parsed: T = parse_object(object.clone())?;
        if !has_shape(&object.into(), &serde_json::json!(parsed)) {
            return Err(Problem::bad_request(
                "a field contains a list or an object where another type is expected",
            ));
        }
        Ok(Self(parsed))
    }
}

async fn read_object(request: Request) -> Result<Map<String, Value>, Problem> {
    match read_body(request.into_body()).await?.trim_ascii() {
        b"" | b"null" => Ok(Map::new()),
        json => serde_json::from_slice(json).map_err(|error| {
            Problem::bad_request(format!("the body is not a JSON object: {error}"))
        }),
    }
}

fn parse_object<T: DeserializeOwned>(object: Map<String, Value>) -> Result<T, Problem> {
    serde_path_to_error::deserialize(Value::Object(object))
        .map_err(|error| describe_error(&error, "field"))
}

pub(crate) async fn read_body(body: axum::body::Body) -> Result<Bytes, Problem> {
    axum::body::to_bytes(body, MAX_BODY_BYTES).await.map_err(|_| {
        Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "the body is truncated or larger than 64 kB")
    })
}

/// The `{name}` of the path.
pub(crate) struct NamePath(pub Name);

impl<S: Send + Sync> FromRequestParts<S> for NamePath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        path_text(parts, state).await.parse().map(Self).map_err(Problem::bad_request)
    }
}

/// The path's only parameter, unparsed.
pub(crate) struct TextPath(pub String);

impl<S: Send + Sync> FromRequestParts<S> for TextPath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        Ok(Self(path_text(parts, state).await))
    }
}

async fn path_text<S: Send + Sync>(parts: &mut Parts, state: &S) -> String {
    Path::from_request_parts(parts, state).await.map(|Path(text)| text).unwrap_or_default()
}

/// The `{bcid}` of the path.
pub(crate) struct BcidPath(pub Bcid);

impl<S: Send + Sync> FromRequestParts<S> for BcidPath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        parse_bcid(&path_text(parts, state).await).map(Self)
    }
}

/// The `{id}` of the path.
pub(crate) struct IdPath(pub i64);

impl<S: Send + Sync> FromRequestParts<S> for IdPath {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let id = Path::from_request_parts(parts, state).await;
        id.map(|Path(id)| Self(id)).map_err(|_| Problem::bad_request("the id is not a number"))
    }
}

pub(crate) fn parse_bcid(text: &str) -> Result<Bcid, Problem> {
    text.parse().map_err(|error: em_codec::ParseError| Problem::bad_request(error.to_string()))
}

fn describe_error<E: std::fmt::Display>(
    error: &serde_path_to_error::Error<E>,
    noun: &str,
) -> Problem {
    let message = error.inner().to_string().replace("field", noun);
    match error.path().to_string() {
        path if path == "." || message.starts_with("unknown ") && message.contains(&path) => {
            Problem::bad_request(message)
        }
        path => Problem::bad_request(format!("{noun} `{path}`: {message}")),
    }
}

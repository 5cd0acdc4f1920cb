//! Writes authenticated requests to the audit log.

use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::Method;
use store::Store;
use store::access::AuditedRequest;

use super::role::Caller;
use crate::extract;
use crate::problem::Problem;

/// The audit log keeps this many bytes of a path, and of a body.
const MAX_LOGGED_BYTES: usize = 4096;

/// What cannot be logged is not done.
pub(crate) async fn audit(
    store: &Store,
    caller: &Caller,
    request: Request,
    allowed: bool,
) -> Result<Request, Problem> {
    let (parts, mut body) = request.into_parts();
    let escaped =
        |bytes: &[u8]| em_codec::escape(&bytes[..bytes.len().min(MAX_LOGGED_BYTES)]).into_owned();
    let mut text = None;
    match parts.uri.path() {
        // It tells nothing of subscribers, and is needed most when nothing can be written.
        "/v1/status" if allowed => return Ok(Request::from_parts(parts, body)),
        // Their bodies are whole files.
        "/v1/files" | "/v1/pam/attachments" => {}
        _ if parts.method == Method::GET => {}
        _ => {
            let bytes = extract::read_body(body).await?;
            text = Some(escaped(&bytes)).filter(|text| !text.is_empty());
            body = bytes.into();
        }
    }
    let peer = parts.extensions.get::<SocketAddr>();
    let entry = AuditedRequest {
        token: caller.name.clone(),
        role: caller.role.clone(),
        address: peer.map(|peer| peer.ip().to_canonical().to_string()).unwrap_or_default(),
        method: parts.method.to_string(),
        path: escaped(parts.uri.path_and_query().map_or("", |path| path.as_str()).as_bytes()),
        body: text,
        allowed,
    };
    store::access::log_request(store, &entry).await?;
    Ok(Request::from_parts(parts, body))
}

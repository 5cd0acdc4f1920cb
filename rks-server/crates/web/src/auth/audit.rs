//! Writes authenticated requests to the audit log.

use std::net::SocketAddr;

use axum::extract::Request;
use axum::http::Method;
use store::Store;
use store::access::AuditedRequest;

use super::role::Caller;
use crate::extract;
use crate::problem::Problem;

/// The path and the body are each truncated to this many bytes.
const MAX_LOGGED_BYTES: usize = 4096;

/// Logs a request, and returns it with its body intact. If logging fails, the request must not be
/// carried out.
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
        // The status contains no subscriber data, and is needed most when the database is not
        // writable.
        "/v1/status" if allowed => return Ok(Request::from_parts(parts, body)),
        // The bodies of these requests are whole files, and are not logged.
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

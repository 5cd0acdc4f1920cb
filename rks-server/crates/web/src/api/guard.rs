//! Requires a bearer token (RFC 6750) with one of a route's roles.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;

use crate::auth::{Role, audit};
use crate::problem::Problem;
use crate::state::AppState;

/// Writes the request to the audit log, and passes it on if its token has one of the roles.
pub(super) async fn guard(
    State((app, roles)): State<(Arc<AppState>, &'static [Role])>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let credentials =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(Problem::unauthorized("send the header Authorization: Bearer TOKEN"));
    };
    let caller = app.auth.authenticate(token.trim(), request.extensions()).await?;
    let caller = caller.ok_or_else(|| Problem::unauthorized("the token is not valid"))?;
    let is_allowed = caller.has_any_role(roles);
    let mut request = audit(&app.store, &caller, request, is_allowed).await?;
    if !is_allowed {
        return Err(caller.forbidden());
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

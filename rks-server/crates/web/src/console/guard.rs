//! Authenticates console requests, checks roles, writes the audit log and prevents cross-site
//! request forgery (CSRF).

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use subtle::ConstantTimeEq;

use super::form::{SESSION_COOKIE, cookie};
use super::layout::{self, View};
use super::user::{Preferences, User};
use super::widgets::url;
use crate::auth::{Role, TokenHash, audit, session};
use crate::extract;
use crate::problem::Problem;
use crate::state::AppState;

/// `console.js` sends this header when it refreshes a page.
const REFRESH_HEADER: &str = "rks-refresh";

/// Automatic refreshes of a page are written to the audit log at most this often.
const REFRESH_AUDIT_INTERVAL: Duration = Duration::from_secs(300);

/// The state of the [`guard`] on one group of routes.
#[derive(Clone)]
pub(super) struct Guard {
    pub app: Arc<AppState>,
    pub throttle: Arc<AuditThrottle>,
    pub roles: &'static [Role],
}

/// Keeps automatic refreshes from flooding the audit log.
#[derive(Default)]
pub(super) struct AuditThrottle {
    /// When each pair of token name and URI was last logged.
    logged: Mutex<HashMap<(String, String), Instant>>,
}

impl AuditThrottle {
    fn is_recent(&self, page: &(String, String)) -> bool {
        let logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        logged.get(page).is_some_and(|at| at.elapsed() < REFRESH_AUDIT_INTERVAL)
    }

    fn record(&self, page: (String, String)) {
        let mut logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        if logged.len() >= 256 {
            logged.clear();
        }
        logged.insert(page, Instant::now());
    }
}

/// Serves a page to a signed-in user who has one of the roles, and wraps it in the common layout.
pub(super) async fn guard(
    State(Guard { app, throttle, roles }): State<Guard>,
    mut request: Request,
    next: Next,
) -> Response {
    let user = match identify(&app, request.headers(), request.uri().to_string()).await {
        Ok(Some(user)) => Arc::new(user),
        Ok(None) => {
            let goes_back = request.method() == Method::GET && request.uri() != "/console";
            let back = if goes_back { request.uri().to_string() } else { String::new() };
            return Redirect::to(&url("/console/sign-in", &[("next", &back)])).into_response();
        }
        Err(problem) => {
            return layout::error_page(&Preferences::of(request.headers()), None, &problem);
        }
    };
    request.extensions_mut().insert(user.clone());
    let mut response = match authorize(&app, &throttle, &user, roles, request).await {
        Ok(request) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if let Some(problem) = response.extensions().get::<Problem>() {
        return layout::error_page(&user.preferences, Some(&user), problem);
    }
    match response.extensions_mut().remove::<View>() {
        Some(view) => layout::page(&user.preferences, Some(&user), view).into_response(),
        None => response,
    }
}

async fn identify(
    app: &AppState,
    headers: &HeaderMap,
    uri: String,
) -> Result<Option<User>, Problem> {
    let Some(secret) = cookie(headers, SESSION_COOKIE) else { return Ok(None) };
    let Some(token) = session::find(&app.store, secret).await? else {
        return Ok(None);
    };
    Ok(app.auth.identify(token).await?.map(|caller| User {
        caller,
        // Derived from the session cookie, so only pages of this session know the token. The hash
        // does not reveal the cookie.
        csrf_token: hex::encode(TokenHash::of(&format!("form {secret}")).0),
        preferences: Preferences::of(headers),
        uri,
    }))
}

async fn authorize(
    app: &AppState,
    throttle: &AuditThrottle,
    user: &User,
    roles: &[Role],
    mut request: Request,
) -> Result<Request, Problem> {
    if request.method() == Method::POST {
        check_same_origin(request.headers())?;
        request = take_csrf_token(user, request).await?;
    }
    let is_allowed = user.has_any_role(roles);
    let page = (user.caller.name.clone(), user.uri.clone());
    let is_refresh =
        request.method() == Method::GET && request.headers().contains_key(REFRESH_HEADER);
    if !(is_refresh && throttle.is_recent(&page)) {
        request = audit(&app.store, &user.caller, request, is_allowed).await?;
        throttle.record(page);
    }
    if is_allowed { Ok(request) } else { Err(user.caller.forbidden()) }
}

/// Checks a form's CSRF token, in the field `key`. Removes the field, so that it reaches neither
/// the audit log nor the handler.
async fn take_csrf_token(user: &User, request: Request) -> Result<Request, Problem> {
    let (parts, body) = request.into_parts();
    let body = extract::read_body(body).await?;
    let (keys, fields): (Vec<_>, Vec<_>) =
        form_urlencoded::parse(&body).partition(|(name, _)| name == "key");
    let key = keys.first().map_or(&[][..], |(_, key)| key.as_bytes());
    if !bool::from(key.ct_eq(user.csrf_token.as_bytes())) {
        let detail = "the form belongs to another session; reload its page";
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    let rest = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    Ok(Request::from_parts(parts, rest.into()))
}

/// Refuses a request that the browser marks as coming from another origin. This is the sign-in
/// form's only CSRF protection, because there is no session yet.
pub(super) fn check_same_origin(headers: &HeaderMap) -> Result<(), Problem> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_same_origin = match (text("sec-fetch-site"), text(header::ORIGIN.as_str())) {
        (Some(site), _) => ["same-origin", "none"].contains(&site),
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text(header::HOST.as_str())),
        (None, None) => true,
    };
    is_same_origin
        .then_some(())
        .ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "the form was sent from another site"))
}

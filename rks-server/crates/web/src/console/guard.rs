//! Who may see a page, the audit log, and the defence against requests from other sites.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::form::{SESSION_COOKIE, cookie};
use super::layout::{self, View};
use super::preferences::Preferences;
use super::reader::Reader;
use super::widgets::link;
use crate::auth::{self, TokenHash};
use crate::{Api, Problem, Role, params};

/// The script sends this when it fetches a page again.
const REFRESH_HEADER: &str = "rks-refresh";

/// A page that keeps itself fresh is logged this often.
const LOG_REFRESH_EVERY: Duration = Duration::from_secs(300);

/// What the console keeps between requests.
pub(crate) struct Desk {
    /// When each token last had each page logged.
    logged: Mutex<HashMap<(String, String), Instant>>,
    pub(super) downloads: Arc<Semaphore>,
}

impl Desk {
    pub fn new() -> Self {
        Self { logged: Mutex::default(), downloads: Arc::new(Semaphore::new(2)) }
    }

    fn is_logged(&self, page: &(String, String)) -> bool {
        let logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        logged.get(page).is_some_and(|at| at.elapsed() < LOG_REFRESH_EVERY)
    }

    fn note_logged(&self, page: (String, String)) {
        let mut logged = self.logged.lock().unwrap_or_else(PoisonError::into_inner);
        if logged.len() >= 256 {
            logged.clear();
        }
        logged.insert(page, Instant::now());
    }
}

/// Serves a page to a signed-in reader who has one of the roles, within the frame that all share.
pub(super) async fn guard(
    State((api, roles)): State<(Arc<Api>, &'static [Role])>,
    mut request: Request,
    next: Next,
) -> Response {
    let reader = match identify(&api, request.headers(), request.uri().to_string()).await {
        Ok(Some(reader)) => Arc::new(reader),
        Ok(None) => {
            let goes_back = request.method() == Method::GET && request.uri() != "/console";
            let back = if goes_back { request.uri().to_string() } else { String::new() };
            return Redirect::to(&link("/console/sign-in", &[("next", &back)])).into_response();
        }
        Err(problem) => {
            return layout::trouble(&Preferences::of(request.headers()), None, &problem);
        }
    };
    request.extensions_mut().insert(reader.clone());
    let mut response = match admit(&api, &reader, roles, request).await {
        Ok(request) => next.run(request).await,
        Err(problem) => problem.into_response(),
    };
    if let Some(problem) = response.extensions().get::<Problem>() {
        return layout::trouble(&reader.preferences, Some(&reader), problem);
    }
    match response.extensions_mut().remove::<View>() {
        Some(view) => layout::page(&reader.preferences, Some(&reader), view).into_response(),
        None => response,
    }
}

async fn identify(api: &Api, headers: &HeaderMap, here: String) -> Result<Option<Reader>, Problem> {
    let Some(secret) = cookie(headers, SESSION_COOKIE) else { return Ok(None) };
    let Some(token) = store::access::console_key(&api.store, &TokenHash::of(secret).0).await?
    else {
        return Ok(None);
    };
    Ok(api.identify(TokenHash(token)).await?.map(|caller| Reader {
        caller,
        // Only a page of this session can know it, and it tells nothing of the cookie.
        form_key: hex::encode(TokenHash::of(&format!("form {secret}")).0),
        preferences: Preferences::of(headers),
        here,
    }))
}

async fn admit(
    api: &Api,
    reader: &Reader,
    roles: &[Role],
    mut request: Request,
) -> Result<Request, Problem> {
    if request.method() == Method::POST {
        check_site(request.headers())?;
        request = take_form_key(reader, request).await?;
    }
    let is_allowed = reader.may(roles);
    let page = (reader.caller.name.clone(), reader.here.clone());
    let is_refresh =
        request.method() == Method::GET && request.headers().contains_key(REFRESH_HEADER);
    if !(is_refresh && api.desk.is_logged(&page)) {
        request = auth::audit(api, &reader.caller, request, is_allowed).await?;
        api.desk.note_logged(page);
    }
    if is_allowed { Ok(request) } else { Err(reader.caller.forbidden()) }
}

/// Checks a form's key, and takes it out, so that it reaches neither the audit log nor the handler.
async fn take_form_key(reader: &Reader, request: Request) -> Result<Request, Problem> {
    let (parts, body) = request.into_parts();
    let body = params::read_body(body).await?;
    let (keys, fields): (Vec<_>, Vec<_>) =
        form_urlencoded::parse(&body).partition(|(name, _)| name == "key");
    let key = keys.first().map_or(&[][..], |(_, key)| key.as_bytes());
    if !bool::from(key.ct_eq(reader.form_key.as_bytes())) {
        let detail = "the form is from another sign-in; load its page again";
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    let rest = form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish();
    Ok(Request::from_parts(parts, rest.into()))
}

/// Browsers say where a request comes from. Sign-in has only this, since it has no session yet.
pub(super) fn check_site(headers: &HeaderMap) -> Result<(), Problem> {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or_default());
    let is_own = match (text("sec-fetch-site"), text(header::ORIGIN.as_str())) {
        (Some(site), _) => ["same-origin", "none"].contains(&site),
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, host)| Some(host) == text(header::HOST.as_str())),
        (None, None) => true,
    };
    is_own
        .then_some(())
        .ok_or_else(|| Problem::new(StatusCode::FORBIDDEN, "the form was sent from another site"))
}

//! Signing in, with a token or with a link that works once, and signing out.

use axum::extract::Request;
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use axum::{Extension, Json};
use correlator::{Period, Time};
use maud::html;
use serde::{Deserialize, Serialize};
use store::access::KeyKind;
use utoipa::ToSchema;

use super::form::{Form, SESSION_COOKIE, cookie, own_page, set_cookie};
use super::guard::check_site;
use super::layout::{self, Section, View};
use super::preferences::Preferences;
use crate::auth::{self, Caller, TokenHash, new_token};
use crate::params::{Nothing, Params};
use crate::{Api, Problem, State};

/// A long shift.
const SESSION_LIFE: Period = Period::from_seconds(12 * 3600);
const LINK_LIFE: Period = Period::from_seconds(15 * 60);

#[derive(Default, Deserialize)]
#[serde(default)]
pub(super) struct Fields {
    token: String,
    code: String,
    next: String,
}

pub(super) async fn form(headers: HeaderMap, Form(fields): Form<Fields>) -> Response {
    show(&headers, &fields.next, None)
}

pub(super) async fn sign_in(api: State, headers: HeaderMap, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let signed_in = async {
        check_site(&headers)?;
        let fields: Fields = Form::of_body(body).await?;
        // People paste the whole header.
        let token = fields.token.trim().trim_start_matches("Bearer ").trim();
        let Some(caller) = api.authenticate(token, &parts.extensions).await? else {
            let complaint = "That token is not valid. It may have been revoked.";
            return Ok(show(&headers, &fields.next, Some(complaint)));
        };
        open_session(&api, &caller, Request::from_parts(parts, ().into()), &fields.next).await
    };
    signed_in
        .await
        .unwrap_or_else(|problem| layout::trouble(&Preferences::of(&headers), None, &problem))
}

pub(super) async fn enter(api: State, headers: HeaderMap, mut request: Request) -> Response {
    let signed_in = async {
        let fields: Fields = Form::of_text(request.uri().query().unwrap_or_default())?;
        let token = store::access::take_console_key(
            &api.store,
            KeyKind::Link,
            &TokenHash::of(&fields.code).0,
        )
        .await?;
        let caller = match token {
            Some(token) => api.identify(TokenHash(token)).await?,
            None => None,
        };
        let Some(caller) = caller else {
            let complaint = "That link has been used, or is too old. `rks console` prints another.";
            return Ok(show(&headers, "", Some(complaint)));
        };
        *request.uri_mut() = axum::http::Uri::from_static("/console/enter");
        open_session(&api, &caller, request, "").await
    };
    signed_in
        .await
        .unwrap_or_else(|problem| layout::trouble(&Preferences::of(&headers), None, &problem))
}

pub(super) async fn sign_out(api: State, headers: HeaderMap) -> Result<Response, Problem> {
    let secret = cookie(&headers, SESSION_COOKIE).unwrap_or_default();
    store::access::take_console_key(&api.store, KeyKind::Cookie, &TokenHash::of(secret).0).await?;
    Ok(([(SET_COOKIE, set_cookie(SESSION_COOKIE, "", 0))], Redirect::to("/console/sign-in"))
        .into_response())
}

/// A way into the console for someone who is not to be given a token.
#[derive(Serialize, ToSchema)]
#[schema(as = ConsoleLink)]
pub(crate) struct Link {
    /// It goes after the server's address.
    path: String,
    expires_at: Time,
}

/// Make a link that signs in to the console once, as this token
#[utoipa::path(post, path = "/v1/console/links", tag = "console", responses((status = 200, description = "The link", body = Link)))]
pub(crate) async fn link(
    api: State,
    Extension(caller): Extension<Caller>,
    _: Params<Nothing>,
) -> Result<Json<Link>, Problem> {
    let code = new_key(&api, KeyKind::Link, &caller, LINK_LIFE).await?;
    Ok(Json(Link {
        path: format!("/console/enter?code={code}"),
        expires_at: config::now().plus_ms(LINK_LIFE.ms()),
    }))
}

/// `request` is what the audit log gets, so it must have lost its secret.
async fn open_session(
    api: &Api,
    caller: &Caller,
    request: Request,
    next: &str,
) -> Result<Response, Problem> {
    let is_forwarded_tls =
        request.headers().get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    auth::audit(api, caller, request, true).await?;
    let secret = new_key(api, KeyKind::Cookie, caller, SESSION_LIFE).await?;
    let mut session = set_cookie(SESSION_COOKIE, &secret, SESSION_LIFE.ms() / 1000);
    if is_forwarded_tls || api.settings().http_tls.is_some() {
        session += "; Secure";
    }
    Ok((AppendHeaders([(SET_COOKIE, session)]), Redirect::to(own_page(next))).into_response())
}

async fn new_key(
    api: &Api,
    kind: KeyKind,
    caller: &Caller,
    life: Period,
) -> Result<String, Problem> {
    let secret = new_token()?.expose().trim_start_matches("rks_").to_owned();
    store::access::add_console_key(
        &api.store,
        kind,
        &TokenHash::of(&secret).0,
        &caller.hash.0,
        life,
    )
    .await?;
    Ok(secret)
}

fn show(headers: &HeaderMap, next: &str, complaint: Option<&str>) -> Response {
    let body = html! {
        form.card.sign-in method="post" action="/console/sign-in" {
            h1 { "Sign in" }
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (super::widgets::prose(complaint)) } }
            input type="hidden" name="next" value=(next);
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            button.primary { "Sign in" }
            p.quiet { "An administrator makes one with " code { "rks token create" } ". On the server, " code { "rks console" } " prints a link that signs in." }
        }
    };
    let status = if complaint.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
    let view = View::new(Section::None, "Sign in", body);
    (status, layout::page(&Preferences::of(headers), None, view)).into_response()
}

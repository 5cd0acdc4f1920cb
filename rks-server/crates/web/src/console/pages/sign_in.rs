//! Sign-in with a token or a one-time link, and sign-out.

use axum::extract::Request;
use axum::http::header::SET_COOKIE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use maud::html;
use serde::Deserialize;

use crate::auth::{Caller, audit, session};
use crate::console::form::{Form, SESSION_COOKIE, cookie, redirect_target, set_cookie};
use crate::console::guard::check_same_origin;
use crate::console::layout::{self, Section, View};
use crate::console::user::Preferences;
use crate::console::widgets::with_code_spans;
use crate::problem::Problem;
use crate::state::{AppState, State};

#[derive(Default, Deserialize)]
#[serde(default)]
pub(crate) struct SignInFields {
    token: String,
    code: String,
    next: String,
}

pub(crate) async fn form(headers: HeaderMap, Form(fields): Form<SignInFields>) -> Response {
    sign_in_page(&headers, &fields.next, None)
}

pub(crate) async fn sign_in(app: State, headers: HeaderMap, request: Request) -> Response {
    let (parts, body) = request.into_parts();
    let signed_in = async {
        check_same_origin(&headers)?;
        let fields: SignInFields = Form::of_body(body).await?;
        // Users sometimes paste the whole value of the Authorization header.
        let token = fields.token.trim().trim_start_matches("Bearer ").trim();
        let Some(caller) = app.auth.authenticate(token, &parts.extensions).await? else {
            let error = "The token is not valid. It may have been revoked.";
            return Ok(sign_in_page(&headers, &fields.next, Some(error)));
        };
        open_session(&app, &caller, Request::from_parts(parts, ().into()), &fields.next).await
    };
    signed_in
        .await
        .unwrap_or_else(|problem| layout::error_page(&Preferences::of(&headers), None, &problem))
}

pub(crate) async fn enter(app: State, headers: HeaderMap, mut request: Request) -> Response {
    let signed_in = async {
        let fields: SignInFields = Form::of_text(request.uri().query().unwrap_or_default())?;
        let token = session::redeem_link(&app.store, &fields.code).await?;
        let caller = match token {
            Some(token) => app.auth.identify(token).await?,
            None => None,
        };
        let Some(caller) = caller else {
            let error =
                "The link has expired or has already been used. Run `rks console` for a new link.";
            return Ok(sign_in_page(&headers, "", Some(error)));
        };
        *request.uri_mut() = axum::http::Uri::from_static("/console/enter");
        open_session(&app, &caller, request, "").await
    };
    signed_in
        .await
        .unwrap_or_else(|problem| layout::error_page(&Preferences::of(&headers), None, &problem))
}

pub(crate) async fn sign_out(app: State, headers: HeaderMap) -> Result<Response, Problem> {
    let secret = cookie(&headers, SESSION_COOKIE).unwrap_or_default();
    session::end(&app.store, secret).await?;
    Ok(([(SET_COOKIE, set_cookie(SESSION_COOKIE, "", 0))], Redirect::to("/console/sign-in"))
        .into_response())
}

/// `request` is written to the audit log, so the caller must first remove the token or link code.
async fn open_session(
    app: &AppState,
    caller: &Caller,
    request: Request,
    next: &str,
) -> Result<Response, Problem> {
    let is_forwarded_tls =
        request.headers().get("x-forwarded-proto").is_some_and(|scheme| scheme == "https");
    audit(&app.store, caller, request, true).await?;
    let secret = session::start(&app.store, caller).await?;
    let mut header = set_cookie(SESSION_COOKIE, &secret, session::SESSION_LIFETIME.ms() / 1000);
    if is_forwarded_tls || app.settings().http_tls.is_some() {
        header += "; Secure";
    }
    Ok((AppendHeaders([(SET_COOKIE, header)]), Redirect::to(redirect_target(next))).into_response())
}

fn sign_in_page(headers: &HeaderMap, next: &str, error: Option<&str>) -> Response {
    let body = html! {
        form.card.sign-in method="post" action="/console/sign-in" {
            h1 { "Sign in" }
            @if let Some(error) = error { p.notice.bad role="alert" { (with_code_spans(error)) } }
            input type="hidden" name="next" value=(next);
            label { "Token" input type="password" name="token" autocomplete="current-password" required autofocus; }
            button.primary { "Sign in" }
            p.muted { "An administrator can create a token with " code { "rks token create" } ". On the server, " code { "rks console" } " prints a sign-in link." }
        }
    };
    let status = if error.is_some() { StatusCode::FORBIDDEN } else { StatusCode::OK };
    let view = View::new(Section::None, "Sign in", body);
    (status, layout::page(&Preferences::of(headers), None, view)).into_response()
}

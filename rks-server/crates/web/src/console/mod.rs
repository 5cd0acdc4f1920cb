//! The web console: pages rendered on the server, and one small script that refreshes them.
//!
//! A handler in `pages` returns a `View` or a `Problem`. `guard` identifies the `user` beforehand,
//! and afterwards wraps the result in the `layout`. `widgets`, `chart` and `cdr` render the parts
//! that several pages use, and `form` reads form fields and cookies.

mod cdr;
mod chart;
mod form;
mod guard;
mod layout;
mod pages;
mod user;
mod widgets;

use std::sync::Arc;

use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};

use self::guard::{AuditThrottle, Guard};
use self::pages::{
    alerts, billing, call, calls, download, network, overview, pam, preferences, sign_in,
};
use crate::auth::{ADMIN, BILLING, EVERYONE, FRAUD, Role};
use crate::state::AppState;

/// Forbids inline scripts and styles, and all content from other hosts.
const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub(crate) fn router(app: &Arc<AppState>) -> Router<Arc<AppState>> {
    let throttle = Arc::new(AuditThrottle::default());
    let for_roles = |roles: &'static [Role], routes: Router<Arc<AppState>>| {
        let state = Guard { app: app.clone(), throttle: throttle.clone(), roles };
        routes.route_layer(from_fn_with_state(state, guard::guard))
    };
    let everyone = Router::new()
        .route("/console", get(overview::page))
        .route("/console/calls", get(calls::finished))
        .route("/console/calls.csv", get(download::csv))
        .route("/console/calls.xlsx", get(download::xlsx))
        .route("/console/calls/{bcid}", get(call::page))
        .route("/console/preferences", get(preferences::page).post(preferences::save))
        .route("/console/sign-out", post(sign_in::sign_out))
        .route("/console/{*unknown}", get(layout::not_found));
    let fraud = Router::new()
        .route("/console/live", get(calls::live))
        .route("/console/alerts", get(alerts::list))
        .route("/console/alerts/{id}", get(alerts::detail).post(alerts::acknowledge));
    let admin = Router::new()
        .route("/console/network", get(network::elements))
        .route("/console/network/rejects", get(network::rejects))
        .route("/console/network/files", get(network::files))
        .route("/console/network/pam", get(pam::page));
    let asset = |kind: &'static str, text: &'static str| {
        get(async move || {
            ([(header::CONTENT_TYPE, kind), (header::CACHE_CONTROL, "max-age=300")], text)
        })
    };
    let home = || get(async || Redirect::to("/console"));
    Router::new()
        .route("/", home())
        .route("/console/", home())
        .route("/console/sign-in", get(sign_in::form).post(sign_in::sign_in))
        .route("/console/enter", get(sign_in::enter))
        .route(
            "/console/console.css",
            asset("text/css; charset=utf-8", include_str!("assets/console.css")),
        )
        .route(
            "/console/console.js",
            asset("text/javascript; charset=utf-8", include_str!("assets/console.js")),
        )
        .route("/console/icon.svg", asset("image/svg+xml", include_str!("assets/icon.svg")))
        .merge(for_roles(EVERYONE, everyone))
        .merge(for_roles(FRAUD, fraud))
        .merge(for_roles(BILLING, Router::new().route("/console/billing", get(billing::page))))
        .merge(for_roles(ADMIN, admin))
        .layer(Extension(download::DownloadLimit::new()))
        .layer(from_fn(with_security_headers))
}

async fn with_security_headers(request: Request, next: Next) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(CONTENT_SECURITY_POLICY)),
        // The console's URLs contain telephone numbers, which must not leak to other sites.
        (header::REFERRER_POLICY, HeaderValue::from_static("same-origin")),
    ];
    (headers, next.run(request).await).into_response()
}

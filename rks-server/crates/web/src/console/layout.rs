//! The layout that all pages share, and the error page.

use axum::http::StatusCode;
use axum::response::{Html, IntoResponse, Response};
use maud::{DOCTYPE, Markup, html};

use super::user::{Preferences, User};
use super::widgets::{sentence, url, with_code_spans};
use crate::auth::{ADMIN, BILLING, EVERYONE, FRAUD, Role};
use crate::problem::Problem;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Section {
    Overview,
    Calls,
    Alerts,
    Network,
    Billing,
    None,
}

const SECTIONS: [(Section, &str, &str, &[Role]); 5] = [
    (Section::Overview, "Overview", "/console", EVERYONE),
    (Section::Calls, "Calls", "/console/calls", EVERYONE),
    (Section::Alerts, "Alerts", "/console/alerts", FRAUD),
    (Section::Network, "Network", "/console/network", ADMIN),
    (Section::Billing, "Billing", "/console/billing", BILLING),
];

/// A page's content. The guard wraps it in the layout.
#[derive(Clone)]
pub(crate) struct View {
    section: Section,
    title: String,
    body: Markup,
    refresh_s: Option<u32>,
}

impl View {
    pub fn new(section: Section, title: impl Into<String>, body: Markup) -> Self {
        Self { section, title: title.into(), body, refresh_s: None }
    }

    /// Makes `console.js` fetch the page at this interval and update the parts that have changed.
    pub fn refresh_every(self, seconds: impl Into<Option<u32>>) -> Self {
        Self { refresh_s: seconds.into(), ..self }
    }
}

impl IntoResponse for View {
    fn into_response(self) -> Response {
        axum::Extension(self).into_response()
    }
}

pub(super) fn page(preferences: &Preferences, user: Option<&User>, view: View) -> Html<String> {
    let version = concat!("?", env!("CARGO_PKG_VERSION"));
    let page = html! {
        (DOCTYPE)
        html lang="en" data-theme=(preferences.theme) {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (view.title) " · rks" }
                link rel="icon" href="/console/icon.svg";
                link rel="stylesheet" href={ "/console/console.css" (version) };
                script defer src={ "/console/console.js" (version) } {}
            }
            body {
                a.skip href="#main" { "Skip to the content" }
                header {
                    a.brand href="/console" { img src="/console/icon.svg" alt="" width="22" height="22"; "rks" }
                    @if let Some(user) = user { (navigation(user, view.section)) }
                }
                p #stale .notice.warn role="status" hidden { "The server is not responding, so this page is out of date. Retrying automatically." }
                main #main data-refresh=[view.refresh_s] { (view.body) }
            }
        }
    };
    Html(page.into_string())
}

fn navigation(user: &User, current: Section) -> Markup {
    let back = if user.uri.starts_with("/console/preferences") { "" } else { &user.uri };
    html! {
        nav aria-label="Sections" {
            @for (section, name, path, _) in SECTIONS.iter().filter(|(.., roles)| user.has_any_role(roles)) {
                a href=(path) aria-current=[(*section == current).then_some("page")] { (name) }
            }
        }
        .account {
            a href=(url("/console/preferences", &[("next", back)])) title="Time zone and colours" { (user.preferences.zone_name()) }
            form method="post" action="/console/sign-out" {
                (user.csrf_field())
                button.plain title={ "Signed in as " (user.caller.name) } { "Sign out" }
            }
        }
    }
}

/// Renders a problem as a page, with advice on what to do next.
pub(super) fn error_page(
    preferences: &Preferences,
    user: Option<&User>,
    problem: &Problem,
) -> Response {
    let (title, advice) = match problem.status() {
        StatusCode::NOT_FOUND => ("Not found", "Check the URL, or search for the call."),
        StatusCode::FORBIDDEN => ("Not allowed", "Go back, or sign in with another token."),
        StatusCode::SERVICE_UNAVAILABLE => {
            ("Temporarily unavailable", "No data has been lost. Try again in a moment.")
        }
        _ => ("The request failed", "Go back, and change what you entered."),
    };
    let body = html! {
        .card.empty role="alert" {
            h1 { (title) }
            p { (with_code_spans(&sentence(problem.detail()))) }
            p.muted { (advice) }
            p { a.button href="/console" { "Overview" } " " a.button href="/console/calls" { "Search calls" } }
        }
    };
    (problem.status(), page(preferences, user, View::new(Section::None, title, body)))
        .into_response()
}

pub(super) async fn not_found() -> Problem {
    Problem::not_found("the console has no such page")
}

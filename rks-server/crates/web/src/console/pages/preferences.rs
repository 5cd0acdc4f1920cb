//! The page on which a user chooses a time zone and a colour scheme.

use axum::http::header::SET_COOKIE;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use jiff::tz::TimeZone;
use maud::html;
use serde::Deserialize;

use crate::console::form::{Form, redirect_target, set_cookie};
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, THEMES, known_theme};
use crate::console::widgets::select;
use crate::problem::Problem;

const YEAR_S: i64 = 365 * 86_400;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct PreferenceFields {
    zone: String,
    theme: String,
    next: String,
}

pub(crate) async fn page(user: SignedIn, Form(fields): Form<PreferenceFields>) -> View {
    let current = user.preferences.zone_name();
    let mut zones: Vec<_> = jiff::tz::db()
        .available()
        .map(|name| name.to_string())
        .filter(|name| name.contains('/'))
        .collect();
    zones.extend(["UTC", current].map(str::to_owned));
    zones.sort();
    zones.dedup();
    let zones: Vec<_> = zones.iter().map(|name| (name.as_str(), name.as_str())).collect();
    let body = html! {
        h1 { "Preferences" }
        form.card.narrow method="post" action="/console/preferences" {
            (user.csrf_field())
            input type="hidden" name="next" value=(fields.next);
            (select("Time zone", "zone", &zones, current))
            (select("Colours", "theme", &THEMES, user.preferences.theme))
            button.primary { "Save" }
            p.muted { "Preferences are stored in this browser." }
        }
    };
    View::new(Section::None, "Preferences", body)
}

pub(crate) async fn save(Form(fields): Form<PreferenceFields>) -> Result<Response, Problem> {
    let zone =
        TimeZone::get(&fields.zone).map_err(|_| Problem::bad_request("unknown time zone"))?;
    let theme = known_theme(&fields.theme);
    let cookies = [("rks_zone", zone.iana_name().unwrap_or("UTC")), ("rks_theme", theme)];
    let headers =
        AppendHeaders(cookies.map(|(name, value)| (SET_COOKIE, set_cookie(name, value, YEAR_S))));
    Ok((headers, Redirect::to(redirect_target(&fields.next))).into_response())
}

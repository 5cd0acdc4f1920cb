//! How a reader likes times and colours. The browser keeps them, as cookies.

use axum::http::HeaderMap;
use axum::http::header::SET_COOKIE;
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use jiff::tz::TimeZone;
use maud::html;
use serde::Deserialize;

use super::form::{Form, cookie, own_page, set_cookie};
use super::layout::{Section, View};
use super::reader::Who;
use super::widgets::select;
use crate::Problem;

const THEMES: [(&str, &str); 3] = [("auto", "As the system"), ("light", "Light"), ("dark", "Dark")];
const YEAR_S: i64 = 365 * 86_400;

pub(super) struct Preferences {
    pub zone: TimeZone,
    pub theme: &'static str,
}

impl Preferences {
    pub fn of(headers: &HeaderMap) -> Self {
        let theme = known_theme(cookie(headers, "rks_theme").unwrap_or_default());
        let zone = cookie(headers, "rks_zone").and_then(|name| TimeZone::get(name).ok());
        Self { zone: zone.unwrap_or(TimeZone::UTC), theme }
    }

    pub fn zone_name(&self) -> &str {
        self.zone.iana_name().unwrap_or("UTC")
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Choices {
    zone: String,
    theme: String,
    next: String,
}

pub(super) async fn page(reader: Who, Form(choices): Form<Choices>) -> View {
    let own = reader.preferences.zone_name();
    let mut zones: Vec<_> = jiff::tz::db()
        .available()
        .map(|name| name.to_string())
        .filter(|name| name.contains('/'))
        .collect();
    zones.extend(["UTC", own].map(str::to_owned));
    zones.sort();
    zones.dedup();
    let zones: Vec<_> = zones.iter().map(|name| (name.as_str(), name.as_str())).collect();
    let body = html! {
        h1 { "Preferences" }
        form.card.narrow method="post" action="/console/preferences" {
            (reader.key_field())
            input type="hidden" name="next" value=(choices.next);
            (select("Time zone", "zone", &zones, own))
            (select("Colours", "theme", &THEMES, reader.preferences.theme))
            button.primary { "Save" }
            p.quiet { "These are kept in this browser." }
        }
    };
    View::new(Section::None, "Preferences", body)
}

pub(super) async fn save(Form(choices): Form<Choices>) -> Result<Response, Problem> {
    let zone = TimeZone::get(&choices.zone)
        .map_err(|_| Problem::bad_request("there is no such time zone"))?;
    let theme = known_theme(&choices.theme);
    let cookies = [("rks_zone", zone.iana_name().unwrap_or("UTC")), ("rks_theme", theme)];
    let headers =
        AppendHeaders(cookies.map(|(name, value)| (SET_COOKIE, set_cookie(name, value, YEAR_S))));
    Ok((headers, Redirect::to(own_page(&choices.next))).into_response())
}

fn known_theme(wanted: &str) -> &'static str {
    THEMES.iter().find(|(name, _)| *name == wanted).map_or("auto", |(name, _)| name)
}

//! Who is reading, and how they like times and colours.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{FromRequest, Request};
use axum::http::header::{COOKIE, SET_COOKIE};
use axum::http::{HeaderMap, Method};
use axum::response::{AppendHeaders, IntoResponse, Redirect, Response};
use correlator::Time;
use jiff::ZonedDateTime;
use jiff::tz::TimeZone;
use maud::{Markup, html};
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::layout::{Section, View};
use super::sign_in::own_page;
use super::widgets::select;
use crate::http::auth::Caller;
use crate::http::{Problem, Role, params};

const THEMES: [(&str, &str); 3] = [("auto", "As the system"), ("light", "Light"), ("dark", "Dark")];
const YEAR_S: i64 = 365 * 86_400;

/// What a page's handler takes.
pub(super) type Who = Extension<Arc<Reader>>;

pub(super) struct Reader {
    pub caller: Caller,
    /// Every form that changes something carries this.
    pub form_key: String,
    pub preferences: Preferences,
    /// The path and query of this request.
    pub here: String,
}

pub(super) struct Preferences {
    pub zone: TimeZone,
    pub theme: &'static str,
}

impl Preferences {
    pub fn of(headers: &HeaderMap) -> Self {
        let theme = THEMES.iter().find(|(name, _)| Some(*name) == cookie(headers, "rks_theme"));
        let zone = cookie(headers, "rks_zone").and_then(|name| TimeZone::get(name).ok());
        Self { zone: zone.unwrap_or(TimeZone::UTC), theme: theme.map_or("auto", |(name, _)| name) }
    }

    pub fn zone_name(&self) -> &str {
        self.zone.iana_name().unwrap_or("UTC")
    }
}

impl Reader {
    pub fn may(&self, roles: &[Role]) -> bool {
        self.caller.has_one_of(roles)
    }

    pub fn key_field(&self) -> Markup {
        html! { input type="hidden" name="key" value=(self.form_key); }
    }

    /// A time in the reader's zone, by a pattern of `strftime`.
    pub fn format(&self, time: Time, pattern: &str) -> String {
        let local = ZonedDateTime::new(time.timestamp(), self.preferences.zone.clone());
        jiff::fmt::strtime::format(pattern, &local).unwrap_or_default()
    }

    /// To the second, and without the date if that is today's.
    pub fn time(&self, time: impl Into<Option<Time>>) -> Markup {
        let Some(time) = time.into() else { return super::widgets::nothing() };
        let is_today = self.format(time, "%F") == self.format(crate::now(), "%F");
        html! {
            time datetime=(time) title=(self.format(time, "%F %T%.3f %Z")) { (self.format(time, if is_today { "%T" } else { "%F %T" })) }
        }
    }
}

pub(super) fn cookie<'h>(headers: &'h HeaderMap, name: &str) -> Option<&'h str> {
    let pairs = headers
        .get_all(COOKIE)
        .iter()
        .filter_map(|line| str::from_utf8(line.as_bytes()).ok())
        .flat_map(|line| line.split(';'));
    pairs
        .filter_map(|pair| pair.trim().split_once('='))
        .find(|(key, _)| *key == name)
        .map(|(_, value)| value)
}

/// `Lax` lets a link from a ticket open its call, and sends nothing with another site's form.
pub(super) fn set_cookie(name: &str, value: &str, seconds: i64) -> String {
    let hidden = if name == super::guard::SESSION_COOKIE { "; HttpOnly" } else { "" };
    format!("{name}={value}; Path=/console; Max-Age={seconds}; SameSite=Lax{hidden}")
}

/// The fields of a form, from the query or from the body. One that is left empty is not given.
pub(super) struct Form<T>(pub T);

impl<T: DeserializeOwned> Form<T> {
    pub fn of_text(text: &str) -> Result<T, Problem> {
        let given =
            form_urlencoded::parse(text.as_bytes()).filter(|(_, value)| !value.trim().is_empty());
        let trimmed = given.map(|(name, value)| (name, value.trim().to_owned()));
        params::parse_query(
            &form_urlencoded::Serializer::new(String::new()).extend_pairs(trimmed).finish(),
        )
    }

    pub async fn of_body(body: Body) -> Result<T, Problem> {
        Self::of_text(&String::from_utf8_lossy(&params::read_body(body).await?))
    }
}

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Form<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, _: &S) -> Result<Self, Problem> {
        match *request.method() {
            Method::POST => Self::of_body(request.into_body()).await.map(Self),
            _ => Self::of_text(request.uri().query().unwrap_or_default()).map(Self),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Choices {
    zone: String,
    theme: String,
    next: String,
}

pub(super) async fn preferences(reader: Who, Form(choices): Form<Choices>) -> View {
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

pub(super) async fn save_preferences(Form(choices): Form<Choices>) -> Result<Response, Problem> {
    let zone = TimeZone::get(&choices.zone)
        .map_err(|_| Problem::bad_request("there is no such time zone"))?;
    let theme =
        THEMES.iter().find(|(name, _)| *name == choices.theme).map_or("auto", |(name, _)| name);
    let cookies = [("rks_zone", zone.iana_name().unwrap_or("UTC")), ("rks_theme", theme)];
    let headers =
        AppendHeaders(cookies.map(|(name, value)| (SET_COOKIE, set_cookie(name, value, YEAR_S))));
    Ok((headers, Redirect::to(own_page(&choices.next))).into_response())
}

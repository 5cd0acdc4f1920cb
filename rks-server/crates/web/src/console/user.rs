//! The signed-in user and the user's display preferences.

use std::sync::Arc;

use axum::Extension;
use axum::http::HeaderMap;
use correlator::Time;
use jiff::ZonedDateTime;
use jiff::tz::TimeZone;
use maud::{Markup, html};

use super::form::cookie;
use super::widgets::dash;
use crate::auth::{Caller, Role};

/// The extractor through which a handler receives the user.
pub(crate) type SignedIn = Extension<Arc<User>>;

pub(crate) struct User {
    pub caller: Caller,
    /// Every form that changes something must include this token. See [`Self::csrf_field`].
    pub csrf_token: String,
    pub preferences: Preferences,
    /// The path and query of this request.
    pub uri: String,
}

impl User {
    pub fn has_any_role(&self, roles: &[Role]) -> bool {
        self.caller.has_any_role(roles)
    }

    pub fn csrf_field(&self) -> Markup {
        html! { input type="hidden" name="key" value=(self.csrf_token); }
    }

    /// Formats a time in the user's time zone, with a `strftime` pattern.
    pub fn format(&self, time: Time, pattern: &str) -> String {
        let local = ZonedDateTime::new(time.timestamp(), self.preferences.zone.clone());
        jiff::fmt::strtime::format(pattern, &local).unwrap_or_default()
    }

    /// Renders a time to the second. The date is omitted if it is today.
    pub fn time(&self, time: impl Into<Option<Time>>) -> Markup {
        let Some(time) = time.into() else { return dash() };
        let is_today = self.format(time, "%F") == self.format(config::now(), "%F");
        html! {
            time datetime=(time) title=(self.format(time, "%F %T%.3f %Z")) { (self.format(time, if is_today { "%T" } else { "%F %T" })) }
        }
    }
}

pub(super) const THEMES: [(&str, &str); 3] =
    [("auto", "System default"), ("light", "Light"), ("dark", "Dark")];

/// A user's time zone and colour scheme, which the browser keeps in cookies.
pub(crate) struct Preferences {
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

/// The name of a theme in [`THEMES`], or else `auto`.
pub(super) fn known_theme(wanted: &str) -> &'static str {
    THEMES.iter().find(|(name, _)| *name == wanted).map_or("auto", |(name, _)| name)
}

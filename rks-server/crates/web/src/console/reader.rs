//! Who is reading a page.

use std::sync::Arc;

use axum::Extension;
use correlator::Time;
use jiff::ZonedDateTime;
use maud::{Markup, html};

use super::preferences::Preferences;
use crate::Role;
use crate::auth::Caller;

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
        let is_today = self.format(time, "%F") == self.format(config::now(), "%F");
        html! {
            time datetime=(time) title=(self.format(time, "%F %T%.3f %Z")) { (self.format(time, if is_today { "%T" } else { "%F %T" })) }
        }
    }
}

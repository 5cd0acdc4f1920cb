//! The `[pam]` settings, as they were at start-up and as they are after reloads.

use std::sync::Arc;

use config::{LiveSettings, Pam};

#[derive(Clone)]
pub(crate) struct Settings {
    /// The settings at start-up. Use these for the keys that a reload cannot change.
    pub fixed: Arc<Pam>,
    pub live: LiveSettings,
}

impl Settings {
    /// The settings in force now.
    pub fn current(&self) -> Arc<Pam> {
        self.live.borrow().pam.clone().unwrap_or_else(|| self.fixed.clone())
    }

    pub fn is_ru_enabled(&self) -> bool {
        self.fixed.ru.is_some()
    }

    /// The Ru address realm to which the subscriber addresses in Rx requests belong.
    pub fn address_realm(&self) -> &str {
        self.fixed.ru.as_ref().map_or("", |ru| &ru.address_realm)
    }
}

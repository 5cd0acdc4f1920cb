//! The result of one check of the database.

use std::fmt;

use serde::Serialize;
use tracing::warn;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Ok,
    Warning,
    Unsafe,
}

/// The result of one check. An unsafe finding is also the error with which `rks` refuses a
/// database.
#[derive(Clone, Debug, Serialize, thiserror::Error)]
pub struct Finding {
    pub check: &'static str,
    pub level: Level,
    pub detail: String,
    pub remedy: Option<String>,
}

impl Finding {
    pub(crate) fn ok(check: &'static str, detail: impl Into<String>) -> Self {
        Self { check, level: Level::Ok, detail: detail.into(), remedy: None }
    }

    pub(super) fn warning(
        check: &'static str,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { check, level: Level::Warning, detail: detail.into(), remedy: Some(remedy.into()) }
    }

    pub(super) fn unsafe_(
        check: &'static str,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self { level: Level::Unsafe, ..Self::warning(check, detail, remedy) }
    }

    /// Logs the finding as a warning, unless its level is `Ok`.
    pub fn log(&self) {
        if self.level != Level::Ok {
            warn!("{self}");
        }
    }

    /// `fsync = off` is unsafe but does not prevent the start, because every release has allowed it
    /// and test installations rely on that.
    pub(super) fn prevents_start(&self) -> bool {
        self.level == Level::Unsafe && self.check != "fsync"
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.detail)?;
        self.remedy.iter().try_for_each(|remedy| write!(f, ". Remedy: {remedy}"))
    }
}

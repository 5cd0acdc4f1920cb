//! The `[correlation]` section.

use std::path::PathBuf;

use correlator::{Period, TimerSettings};
use serde::Deserialize;

use crate::size::Size;

/// Enough for about 150,000 open halves, and it keeps a whole instance under 512 MB.
const DEFAULT_MEMORY: Size = Size(200_000_000);

/// Repeats the fields of [`TimerSettings`], since `serde(flatten)` would lose an error's line number.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Correlation {
    settle: Option<Period>,
    incomplete_after: Option<Period>,
    unanswered_after: Option<Period>,
    answered_after: Option<Period>,
    gap_after: Option<Period>,
    max_duration: Option<Period>,
    pub rules: Option<PathBuf>,
    memory: Option<Size>,
}

impl Correlation {
    pub fn memory(&self) -> Size {
        self.memory.unwrap_or(DEFAULT_MEMORY)
    }

    pub fn timers(&self) -> TimerSettings {
        let mut timers = TimerSettings::default();
        timers.settle = self.settle;
        timers.incomplete_after = self.incomplete_after;
        timers.unanswered_after = self.unanswered_after;
        timers.answered_after = self.answered_after;
        timers.gap_after = self.gap_after;
        timers.max_duration = self.max_duration;
        timers
    }
}

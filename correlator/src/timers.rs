//! Timers that decide how long a call must be quiet (receive no event) before it becomes a CDR.

use serde::Deserialize;

use crate::cdr::Status;
use crate::time::Period;

/// The timers in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Timers {
    /// Quiet time after the set is complete.
    pub settle: Period,
    /// Quiet time after an ended call with something missing.
    pub incomplete_after: Period,
    /// Quiet time for a call with neither answer nor end, a gate that is only reserved, or events
    /// that belong to no call.
    pub unanswered_after: Period,
    /// Quiet time for an answered call or a committed gate.
    pub answered_after: Period,
    /// How long a hole in an element's sequence may last before it is a gap.
    pub gap_after: Period,
    /// The longest plausible duration. A longer call gets a warning.
    pub max_duration: Period,
}

/// Overrides for the timers. Each key is as in [`Timers`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
#[allow(missing_docs, reason = "Timers describes each")]
pub struct TimerSettings {
    pub settle: Option<Period>,
    pub incomplete_after: Option<Period>,
    pub unanswered_after: Option<Period>,
    pub answered_after: Option<Period>,
    pub gap_after: Option<Period>,
    pub max_duration: Option<Period>,
}

impl Timers {
    pub(crate) fn with(self, settings: &TimerSettings) -> Self {
        Self {
            settle: settings.settle.unwrap_or(self.settle),
            incomplete_after: settings.incomplete_after.unwrap_or(self.incomplete_after),
            unanswered_after: settings.unanswered_after.unwrap_or(self.unanswered_after),
            answered_after: settings.answered_after.unwrap_or(self.answered_after),
            gap_after: settings.gap_after.unwrap_or(self.gap_after),
            max_duration: settings.max_duration.unwrap_or(self.max_duration),
        }
    }

    pub(crate) fn step(&self, phase: Phase, quiet_ms: i64) -> Step {
        let (limit, status) = match phase {
            Phase::Complete => (self.settle, Status::Complete),
            Phase::Ended => (self.incomplete_after, Status::Incomplete),
            Phase::Unanswered => (self.unanswered_after, Status::Incomplete),
            Phase::Answered | Phase::Alive => (self.answered_after, Status::Incomplete),
        };
        match phase {
            _ if quiet_ms >= limit.ms() => Step::Close(status),
            Phase::Alive if quiet_ms >= self.settle.ms() => Step::Interim(limit),
            Phase::Alive => Step::Wait(self.settle.min(limit)),
            _ => Step::Wait(limit),
        }
    }
}

/// How far a call has progressed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Phase {
    Unanswered,
    Answered,
    /// Answered, and confirmed by a Media_Alive.
    Alive,
    /// Ended, with a required event missing.
    Ended,
    Complete,
}

/// What to do with a call now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Evaluate the call again when it has been quiet for this long.
    Wait(Period),
    /// Publish an interim revision if the record has changed, and then wait as for `Wait`.
    Interim(Period),
    /// Publish the record with this status.
    Close(Status),
}

//! Decides whether a call waits, gets a revision, or both.

use super::state::CallState;
use crate::call::Call;
use crate::cdr::Status;
use crate::revision::Previous;
use crate::time::Period;
use crate::timers::Step;

/// While files wait to be read, an incomplete call is evaluated again at an interval in this range.
const BACKLOG_RECHECK_MS: (i64, i64) = (500, 30_000);

pub(super) enum Decision {
    /// The call is closed, and its record needs no change.
    Unchanged,
    /// The call is closed, but its other half has new events. More are likely to follow, and they
    /// should make only one revision, so the call waits until this time on the service clock.
    AwaitOtherHalf { wake_ms: i64 },
    /// The call's own timers apply.
    Step(Step),
}

/// The times that a decision depends on.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    /// The present time on the service clock.
    pub now_ms: i64,
    /// How long a complete call waits for further events before it closes.
    pub settle: Period,
    /// How long ago the oldest file that is still unread began to arrive, or 0.
    pub backlog_ms: i64,
}

pub(super) fn decide(
    state: &CallState,
    call: &Call<'_>,
    previous: Option<&Previous>,
    Timing { now_ms, settle, backlog_ms }: Timing,
) -> Decision {
    if state.is_closed() && state.other_half_has_new_events && settle.ms() > 0 {
        return Decision::AwaitOtherHalf { wake_ms: now_ms + settle.ms() };
    }
    if is_reopened_by_clock_step(state)
        && !call.spans_clock_step()
        && previous.is_some_and(|previous| previous.has_times_of(call.summary()))
    {
        // The clock step does not affect this call. A new revision would only apply rules that have
        // changed since, which is the job of a replay.
        return Decision::Unchanged;
    }
    // The time since the last new event, which is what every timer measures.
    let quiet_ms = state.heard_ms.map_or(i64::MAX, |heard_ms| now_ms - heard_ms);
    let was_due_before_backlog = || matches!(call.step(quiet_ms - backlog_ms), Step::Close(_));
    Decision::Step(match call.step(quiet_ms) {
        // The missing events may be in a file that arrived in time and has not been read yet.
        Step::Close(Status::Incomplete) if !was_due_before_backlog() => {
            let (least, most) = BACKLOG_RECHECK_MS;
            Step::Wait(Period::from_ms(quiet_ms + backlog_ms.clamp(least, most)))
        }
        step => step,
    })
}

/// Whether a closed call was reopened by a late Time_Change, which moves the calls around its time
/// back to the open calls without giving them a new event.
fn is_reopened_by_clock_step(state: &CallState) -> bool {
    state.is_closed()
        && state.was_open
        && !state.awaits_other_half
        && !state.other_half_has_new_events
}

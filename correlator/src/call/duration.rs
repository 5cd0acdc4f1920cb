//! Measures the billable duration on the corrected timeline, and warns where it may be wrong.

use em_codec::EventType;

use super::half::Half;
use crate::cdr::Warning;
use crate::timeline::{Stage, TOLERANCE_MS, Timed};

pub(super) const NO_DISCONNECT: &str = "no_disconnect";

/// A switch may hold a call for some seconds after the called party has hung up.
const LONGEST_RELEASE_MS: i64 = 60_000;

/// The codes of the warnings that a late report of a clock step can add or remove.
pub(crate) const CLOCK_WARNINGS: [&str; 2] = ["clock_step", "clock_skew"];

/// The event that best marks the end of an answered call. `is_complete` means that no event is
/// missing.
pub(super) fn end<'a>(half: &Half<'a>, is_complete: bool) -> Option<&'a Timed<'a>> {
    let answer = half.answer?;
    // After a block, the only disconnect may belong to the block's announcement.
    let block = half.service("Call_Block").find(|block| block.true_at() > answer.true_at());
    (half.disconnect)
        .or_else(|| half.stop().map(|stop| block.unwrap_or(stop)))
        // A complete call has ended, even if the clocks put its end before its answer.
        .or_else(|| half.all(EventType::SIGNALING_STOP).next_back().filter(|_| is_complete))
        .or_else(|| half.all(EventType::MEDIA_ALIVE).next_back())
}

/// The duration in milliseconds from the half's answer to `end`.
pub(super) fn measure(
    half: &Half<'_>,
    end: &Timed<'_>,
    warnings: &mut Vec<Warning>,
) -> Option<i64> {
    let answer = half.answer?;
    let mut warn = |code, detail: String| warnings.push(Warning::new(code, detail));
    let (from, to) = (answer.element_id(), end.element_id());

    let stepped_ms = answer.correction_ms.saturating_sub(end.correction_ms);
    if stepped_ms != 0 {
        let whose = if from == to { from.to_string() } else { format!("{from} or {to}") };
        warn(
            "clock_step",
            format!("the clock of {whose} moved by {stepped_ms} ms during the call"),
        );
    }
    // Where two clocks disagree, the shorter duration is billed.
    let by_clocks_ms = end.at.ms_since(answer.at).saturating_sub(stepped_ms);
    let duration_ms = by_clocks_ms.min(end.true_at().ms_since(answer.true_at()));
    if duration_ms < 0 {
        let early_ms = duration_ms.unsigned_abs();
        warn("negative_duration", format!("the call ends {early_ms} ms before its answer"));
    } else if answer.sender() != end.sender()
        && (answer.is_unaligned || end.is_unaligned || ends_after_answerer(half, answer, end))
    {
        warn(
            "clock_skew",
            format!("{from} stamped the answer and {to} the end, and their clocks may differ"),
        );
    }
    Some(duration_ms.max(0))
}

/// Warns if an originating half that lasted `duration_ms` continued long after its terminating half
/// ended. The call may have been transferred, or the disconnect may come from a timeout
/// (PacketCable 1.5 Event Messages clause 9.13). The events do not distinguish these cases.
pub(super) fn halves_differ(duration_ms: i64, terminating: &Half<'_>) -> Option<Warning> {
    let far_ms = measure(terminating, terminating.disconnect?, &mut Vec::new())?;
    (duration_ms.saturating_sub(far_ms) > LONGEST_RELEASE_MS).then(|| {
        Warning::new("halves_differ", format!("the terminating half lasted only {far_ms} ms"))
    })
}

/// Whether the call appears to end after the answering element released it.
fn ends_after_answerer(half: &Half<'_>, answer: &Timed<'_>, end: &Timed<'_>) -> bool {
    let is_its_end = |event: &&Timed<'_>| {
        answer.is_numbered_before(event) && event.stage() == Some(Stage::End) && !event.is_auxiliary
    };
    let released = half.events.iter().rfind(is_its_end);
    end.is(EventType::CALL_DISCONNECT)
        && released.is_some_and(|own| end.true_at().ms_since(own.true_at()) > TOLERANCE_MS)
}

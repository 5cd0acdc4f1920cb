//! The billable duration.

use em_codec::EventType;

use super::story::Story;
use crate::ClockSteps;
use crate::cdr::Warning;

pub(super) const NO_DISCONNECT: &str = "no_disconnect";

/// From the answer to the best sign of the end: the disconnect, else Signaling_Stop, else the
/// last Media_Alive.
pub(super) fn measure(
    story: &Story<'_>,
    missing: &[String],
    steps: &ClockSteps,
    warnings: &mut Vec<Warning>,
) -> Option<i64> {
    let lacks = |name: &str| missing.iter().any(|missing| missing == name);
    let Some(answer) = story.answer else {
        // With its answer lost, a call did last, for a time that nobody knows.
        return (!lacks("call_answer")).then_some(0);
    };
    let end = (story.disconnect)
        .or_else(|| story.stop())
        // A complete call has ended, even if the clocks put its end before its answer.
        .or_else(|| story.all(EventType::SIGNALING_STOP).next_back().filter(|_| missing.is_empty()))
        .or_else(|| story.all(EventType::MEDIA_ALIVE).next_back())?;
    let mut warn = |code, detail| warnings.push(Warning { code, detail });

    if lacks("call_disconnect") {
        let name = end.header.event_name().unwrap_or_default();
        warn(NO_DISCONNECT, format!("the duration runs to {name}"));
    }
    let stepped_ms = steps.stepped_ms(answer, end, story.events);
    if stepped_ms != 0 {
        let element = answer.element_id();
        warn(
            "clock_step",
            format!("the clock of {element} moved by {stepped_ms} ms during the call"),
        );
    }
    let duration_ms = end.at.ms_since(answer.at) - stepped_ms;
    if duration_ms < 0 {
        warn("negative_duration", format!("the call ends {} ms before its answer", -duration_ms));
    }
    Some(duration_ms.max(0))
}

//! Builds the warnings that a record carries about anomalies in its events.

use em_codec::{AttributeId, Deviation};

use crate::cdr::Warning;
use crate::rules::Dictionary;
use crate::timeline::Timed;

/// More warnings than this would make the record unreadable. The events themselves remain
/// available.
const MAX_WARNINGS: usize = 32;

pub(super) fn announcement() -> Warning {
    Warning::new("announcement", "the answer under this BCID belongs to an announcement")
}

pub(super) fn direction_unknown() -> Warning {
    let detail = "this may be a terminating half, whose call the other half bills";
    Warning::new("direction_unknown", detail)
}

pub(super) fn direction_guessed() -> Warning {
    let detail = "neither half says which side it is, so one was chosen to bill the call";
    Warning::new("direction_unknown", detail)
}

pub(super) fn unsure_offset(event: &Timed<'_>) -> Warning {
    let element = event.element_id();
    let detail = format!(
        "the clock of {element} was wrong near a change of summer time that it did not report"
    );
    Warning::new("clock_skew", detail)
}

pub(super) fn second_call(second: &Timed<'_>) -> Warning {
    let (element, at) = (second.element_id(), second.at);
    let detail =
        format!("{element} reports another call under this BCID at {at}, and only one is billed");
    Warning::new("several_calls", detail)
}

/// Adds the warnings about individual events. The senders' own error reports go first, since they
/// matter most.
pub(super) fn add(events: &[Timed<'_>], dictionary: &Dictionary, warnings: &mut Vec<Warning>) {
    let mut warn = |code, detail: String| {
        let warning = Warning::new(code, detail);
        if warnings.len() < MAX_WARNINGS && !warnings.contains(&warning) {
            warnings.push(warning);
        }
    };
    let origin = |event: &Timed<'_>| {
        format!("{} from {}", dictionary.event_name(&event.header), event.element_id())
    };
    for event in events {
        let status = event.header.status;
        if status.is_known_error() || status.is_possible_error() {
            let code = if status.is_known_error() { "known_error" } else { "possible_error" };
            let description = event.text(AttributeId::ERROR_DESCRIPTION);
            warn(
                code,
                format!(
                    "{}: {}",
                    origin(event),
                    description.as_deref().unwrap_or("no description")
                ),
            );
        }
    }
    for event in events {
        let element = event.element_id();
        if event.alternative.is_some() {
            warn(
                "repeated_hour",
                format!("{element}: a local time falls in the hour that is repeated"),
            );
        }
        for deviation in event.deviations() {
            // An element repeats a header fault in every event, so the warning names only the
            // element and appears once.
            let whose = match deviation {
                Deviation::ElementIdPadding
                | Deviation::EventTimePadding
                | Deviation::TimeZone(_) => element.to_string(),
                _ => origin(event),
            };
            warn(deviation.code(), format!("{whose}: {deviation}"));
        }
    }
}

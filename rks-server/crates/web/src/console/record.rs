//! What a record says of its call.

use correlator::cdr::{Flow, Status};
use correlator::{Cdr, Time};
use maud::Markup;

use super::widgets::{Tone, badge};

pub(super) fn is_gate(record: &Cdr) -> bool {
    &*record.kind == "multimedia"
}

/// Beside an Intl_Code, the reported digits can look like a national number.
pub(super) fn called(record: &Cdr) -> Option<&String> {
    record.intl_code.as_ref().and(record.called_e164.as_ref()).or(record.called_number.as_ref())
}

/// So far, if it goes on. For a gate, the time that it was committed.
pub(super) fn talk_ms(record: &Cdr) -> Option<i64> {
    let so_far = |since: Option<Time>| Some(config::now().ms_since(since?).max(0) / 1000 * 1000);
    if is_gate(record) {
        let each = |flow: &Flow| match flow.committed_seconds {
            Some(seconds) => Some(seconds.try_into().unwrap_or(i64::MAX).saturating_mul(1000)),
            None => so_far(flow.committed_at).filter(|_| is_up(record)),
        };
        return record.flows.iter().filter_map(each).max().filter(|_| record.billable);
    }
    let ended = record.duration_ms.filter(|_| record.answered);
    if is_up(record) { so_far(record.answer_time) } else { ended }
}

/// Whether it has neither ended nor been given up.
///
/// This is [`correlator::Call::is_in_progress`] as far as a record shows it, since a list of stored
/// records does not fetch their events. A Policy_Delete does not show, so the release is waited for.
pub(super) fn is_up(record: &Cdr) -> bool {
    let is_released = is_gate(record)
        && !record.flows.is_empty()
        && record.flows.iter().all(|flow| flow.released_at.is_some());
    // An open record that lacks nothing is only settling. An interim one never names what it lacks.
    let awaits_more = record.status == Status::Interim
        || record.status == Status::Open && !record.missing.is_empty();
    awaits_more && record.disconnect_time.or(record.end_time).is_none() && !is_released
}

pub(super) fn state(record: &Cdr) -> Markup {
    let is_gate = is_gate(record);
    let is_through = if is_gate { record.billable } else { record.answered };
    match record.status {
        Status::Incomplete => badge(Tone::Warn, "Incomplete"),
        _ if is_up(record) && is_through => {
            badge(Tone::Live, if is_gate { "Committed" } else { "Talking" })
        }
        _ if is_up(record) => badge(Tone::Plain, if is_gate { "Reserved" } else { "Ringing" }),
        Status::Open => badge(Tone::Plain, "Ending"),
        _ if is_through => badge(Tone::Good, if is_gate { "Used" } else { "Answered" }),
        _ if &*record.kind == "call" => badge(Tone::Plain, "Unanswered"),
        _ => badge(Tone::Plain, if is_gate { "Unused" } else { "Done" }),
    }
}

/// A badge for the first warning that means that the bill may be wrong.
pub(super) fn doubt(record: &Cdr) -> Option<Markup> {
    let label = record.warnings.iter().find_map(|warning| match warning.code {
        "several_calls" => Some("Several calls"),
        "impossible_duration" | "negative_duration" | "clock_skew" => Some("Wrong clock"),
        _ => None,
    });
    label.map(|label| badge(Tone::Warn, label))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_call_is_up_until_it_ends_or_lacks_nothing() {
        let end = "2026-07-01T16:00:00.000Z";
        let least = json!({
            "bcid": "00".repeat(16), "kind": "call", "warnings": [], "element_type": "cms",
            "billable": false, "rules_version": "", "start_time": end, "utc_offset": "+00:00",
            "answered": false, "services": [], "queries": [], "flows": [], "related_bcids": [],
            "elements": [], "event_count": 1, "priority": 0, "extra": {}, "media_statistics": [],
        });
        for (fields, expected) in [
            (json!({"status": "open", "missing": ["signaling_stop"]}), true),
            (json!({"status": "interim", "missing": []}), true),
            (json!({"status": "open", "missing": ["qos_release"], "end_time": end}), false),
            (json!({"status": "open", "missing": [], "kind": "service"}), false),
            (json!({"status": "incomplete", "missing": ["signaling_stop"]}), false),
        ] {
            let mut record = least.as_object().unwrap().clone();
            record.extend(fields.as_object().unwrap().clone());
            assert_eq!(
                is_up(&serde_json::from_value(record.into()).unwrap()),
                expected,
                "{fields}"
            );
        }
    }
}

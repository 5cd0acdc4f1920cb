//! What a record says of its call. Pages read records as JSON, since that is how they are stored.

use correlator::Time;
use maud::Markup;
use serde_json::Value;

use super::widgets::{Tone, badge};

pub(super) fn time_of(value: &Value) -> Option<Time> {
    value.as_str()?.parse().ok()
}

/// Empty if it is no text.
pub(super) fn text_of(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

/// Empty if it is no list.
pub(super) fn items_of(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

/// So far, if it goes on. For a gate, the time that it was committed.
pub(super) fn talk_ms(record: &Value) -> Option<i64> {
    let so_far = |since: &Value| Some(crate::now().ms_since(time_of(since)?).max(0) / 1000 * 1000);
    if record["kind"] == "multimedia" {
        let each = |flow: &Value| match flow["committed_seconds"].as_i64() {
            Some(seconds) => Some(seconds.saturating_mul(1000)),
            None => so_far(&flow["committed_at"]).filter(|_| is_up(record)),
        };
        let longest = items_of(&record["flows"]).iter().filter_map(each).max();
        return longest.filter(|_| record["billable"] == true);
    }
    let ended = record["duration_ms"].as_i64().filter(|_| record["answered"] == true);
    if is_up(record) { so_far(&record["answer_time"]) } else { ended }
}

/// Whether it has neither ended nor been given up.
///
/// This is [`correlator::Call::is_in_progress`] as far as a record shows it, since a list of stored
/// records does not fetch their events. A Policy_Delete does not show, so the release is waited for.
pub(super) fn is_up(record: &Value) -> bool {
    let flows = items_of(&record["flows"]);
    let is_released = record["kind"] == "multimedia"
        && !flows.is_empty()
        && flows.iter().all(|flow| !flow["released_at"].is_null());
    // An open record that lacks nothing is only settling. An interim one never names what it lacks.
    let awaits_more = record["status"] == "interim"
        || record["status"] == "open" && !items_of(&record["missing"]).is_empty();
    awaits_more
        && record["disconnect_time"].is_null()
        && record["end_time"].is_null()
        && !is_released
}

pub(super) fn state(record: &Value) -> Markup {
    let is_gate = record["kind"] == "multimedia";
    let is_through = record[if is_gate { "billable" } else { "answered" }] == true;
    match record["status"].as_str() {
        Some("incomplete") => badge(Tone::Warn, "Incomplete"),
        _ if is_up(record) && is_through => {
            badge(Tone::Live, if is_gate { "Committed" } else { "Talking" })
        }
        _ if is_up(record) => badge(Tone::Plain, if is_gate { "Reserved" } else { "Ringing" }),
        Some("open") => badge(Tone::Plain, "Ending"),
        _ if is_through => badge(Tone::Good, if is_gate { "Used" } else { "Answered" }),
        _ if record["kind"] == "call" => badge(Tone::Plain, "Unanswered"),
        _ => badge(Tone::Plain, if is_gate { "Unused" } else { "Done" }),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_call_is_up_until_it_ends_or_lacks_nothing() {
        let end = "2026-07-01T16:00:00.000Z";
        for (record, expected) in [
            (json!({"status": "open", "missing": ["signaling_stop"]}), true),
            (json!({"status": "interim", "missing": []}), true),
            (json!({"status": "open", "missing": ["qos_release"], "end_time": end}), false),
            (json!({"status": "open", "missing": [], "kind": "service"}), false),
            (json!({"status": "incomplete", "missing": ["signaling_stop"]}), false),
        ] {
            assert_eq!(is_up(&record), expected, "{record}");
        }
    }
}

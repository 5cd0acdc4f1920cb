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
        let each = |flow: &Value| {
            flow["committed_seconds"]
                .as_i64()
                .map(|s| s * 1000)
                .or_else(|| so_far(&flow["committed_at"]).filter(|_| is_up(record)))
        };
        return record["flows"]
            .as_array()?
            .iter()
            .filter_map(each)
            .max()
            .filter(|_| record["billable"] == true);
    }
    let ended = record["duration_ms"].as_i64().filter(|_| record["answered"] == true);
    if is_up(record) { so_far(&record["answer_time"]) } else { ended }
}

/// Whether it has neither ended nor been given up.
pub(super) fn is_up(record: &Value) -> bool {
    let flows = items_of(&record["flows"]);
    let is_released = record["kind"] == "multimedia"
        && !flows.is_empty()
        && flows.iter().all(|flow| !flow["released_at"].is_null());
    (record["status"] == "open" || record["status"] == "interim")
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

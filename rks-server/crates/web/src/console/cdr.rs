//! Renders CDRs: a call's state, duration and warnings, and the table of calls.

use correlator::cdr::{Configuration, Direction, Flow, Status};
use correlator::{Cdr, Time};
use maud::{Markup, html};

use super::user::User;
use super::widgets::{Severity, badge, duration, or_dash, row, table, words};

pub(super) fn is_multimedia(record: &Cdr) -> bool {
    &*record.kind == "multimedia"
}

/// Prefers the E.164 form if there is an Intl_Code, because the reported digits then omit the
/// country code and can look like a national number.
pub(super) fn called_number(record: &Cdr) -> Option<&String> {
    record.intl_code.as_ref().and(record.called_e164.as_ref()).or(record.called_number.as_ref())
}

/// The duration to display. For a call in progress, this is the time since the answer. For a
/// multimedia record, it is the longest time for which a flow was committed.
pub(super) fn duration_ms(record: &Cdr) -> Option<i64> {
    let so_far = |since: Option<Time>| Some(config::now().ms_since(since?).max(0) / 1000 * 1000);
    if is_multimedia(record) {
        let each = |flow: &Flow| match flow.committed_seconds {
            Some(seconds) => Some(seconds.try_into().unwrap_or(i64::MAX).saturating_mul(1000)),
            None => so_far(flow.committed_at).filter(|_| is_in_progress(record)),
        };
        return record.flows.iter().filter_map(each).max().filter(|_| record.billable);
    }
    let ended = record.duration_ms.filter(|_| record.answered);
    if is_in_progress(record) { so_far(record.answer_time) } else { ended }
}

/// Whether the call has neither ended nor timed out.
///
/// The rule is [`correlator::Call::is_in_progress`], which needs the call's events. Lists of stored
/// records do not fetch events, so this function approximates the rule from the record alone. A
/// record shows neither a Policy_Delete nor the end of the other half, so in those cases the call
/// counts as in progress until its own release or disconnect arrives.
pub(super) fn is_in_progress(record: &Cdr) -> bool {
    let is_released = is_multimedia(record)
        && !record.flows.is_empty()
        && record.flows.iter().all(|flow| flow.released_at.is_some());
    // An open record with no missing events is only waiting for the `settle` timer. An interim
    // record never lists missing events.
    let awaits_more = record.status == Status::Interim
        || record.status == Status::Open && !record.missing.is_empty();
    awaits_more && record.disconnect_time.or(record.end_time).is_none() && !is_released
}

pub(super) fn state_badge(record: &Cdr) -> Markup {
    let is_multimedia = is_multimedia(record);
    let is_used = if is_multimedia { record.billable } else { record.answered };
    match record.status {
        Status::Incomplete => badge(Severity::Warn, "Incomplete"),
        _ if is_in_progress(record) && is_used => {
            badge(Severity::Live, if is_multimedia { "Committed" } else { "Talking" })
        }
        _ if is_in_progress(record) => {
            badge(Severity::Plain, if is_multimedia { "Reserved" } else { "Ringing" })
        }
        Status::Open => badge(Severity::Plain, "Ending"),
        _ if is_used => badge(Severity::Good, if is_multimedia { "Used" } else { "Answered" }),
        _ if &*record.kind == "call" => badge(Severity::Plain, "Unanswered"),
        _ => badge(Severity::Plain, if is_multimedia { "Unused" } else { "Done" }),
    }
}

/// A badge for the first of the record's warnings that may affect the bill.
pub(super) fn warning_badge(record: &Cdr) -> Option<Markup> {
    let label = record.warnings.iter().find_map(|warning| match warning.code {
        "several_calls" => Some("Several calls"),
        "impossible_duration" | "negative_duration" | "clock_skew" => Some("Clock error"),
        _ => None,
    });
    label.map(|label| badge(Severity::Warn, label))
}

pub(super) fn call_table(user: &User, records: &[Cdr], empty: &str) -> Markup {
    let row = |record: &Cdr| {
        let from = record.calling_number.as_ref().or(record.subscriber.as_ref());
        let notes = [record.category.as_deref(), route_label(record), Some(&*record.kind)];
        let notes: Vec<_> =
            notes.into_iter().flatten().filter(|note| *note != "call").map(words).collect();
        row![record.bcid =>
            html! { a.open href={ "/console/calls/" (record.bcid) } { (user.time(record.start_time)) } },
            html! { bdi { (or_dash(from)) } },
            html! { bdi { (or_dash(called_number(record))) } },
            or_dash(duration_ms(record).map(duration)),
            html! { (state_badge(record)) @if let Some(warning) = warning_badge(record) { " " (warning) } },
            html! { span.muted { (notes.join(", ")) } },
        ]
    };
    table(
        &["Started", "From", "To", "Duration>", "State", "Kind"],
        records.iter().map(row).collect(),
        empty,
    )
}

fn route_label(record: &Cdr) -> Option<&'static str> {
    match (record.direction, record.configuration) {
        (Some(Direction::Terminating), _) if record.primary != Some(true) => {
            Some("terminating half")
        }
        (_, Some(Configuration::OnNetToOnNet)) => Some("on-net"),
        (_, Some(Configuration::OnNetToOffNet)) => Some("outgoing"),
        (_, Some(Configuration::OffNetToOnNet)) => Some("incoming"),
        (direction, _) => direction.map(Direction::as_str),
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_call_is_in_progress_until_it_ends_or_has_all_its_events() {
        let end = "2026-07-01T16:00:00.000Z";
        let minimal = json!({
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
            let mut record = minimal.as_object().unwrap().clone();
            record.extend(fields.as_object().unwrap().clone());
            assert_eq!(
                is_in_progress(&serde_json::from_value(record.into()).unwrap()),
                expected,
                "{fields}"
            );
        }
    }
}

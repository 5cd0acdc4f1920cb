//! Renders CDRs: a call's state, duration and warnings, and the table of calls.

use correlator::cdr::{Configuration, Direction, Flow, Status};
use correlator::{Cdr, Time};
use maud::{Markup, html};

use super::user::User;
use super::widgets::{Severity, badge, duration, or_dash, row, table, words};

/// Prefers the E.164 form if there is an Intl_Code, because the reported digits then omit the
/// country code and can look like a national number.
pub(super) fn called_number(record: &Cdr) -> Option<&String> {
    record.intl_code.as_ref().and(record.called_e164.as_ref()).or(record.called_number.as_ref())
}

/// The duration to display. For a call in progress, this is the time since the answer. For a
/// multimedia record, it is the longest time for which a flow was committed.
pub(super) fn duration_ms(record: &Cdr) -> Option<i64> {
    let so_far = |since: Option<Time>| Some(config::now().ms_since(since?).max(0) / 1000 * 1000);
    if record.is_gate() {
        let each = |flow: &Flow| match flow.committed_seconds {
            Some(seconds) => Some(seconds.try_into().unwrap_or(i64::MAX).saturating_mul(1000)),
            None => so_far(flow.committed_at).filter(|_| record.is_in_progress()),
        };
        return record.flows.iter().filter_map(each).max().filter(|_| record.billable);
    }
    let ended = record.duration_ms.filter(|_| record.answered);
    if record.is_in_progress() { so_far(record.answer_time) } else { ended }
}

pub(super) fn state_badge(record: &Cdr) -> Markup {
    let is_gate = record.is_gate();
    let is_used = if is_gate { record.billable } else { record.answered };
    match record.status {
        Status::Incomplete => badge(Severity::Warn, "Incomplete"),
        _ if record.is_in_progress() && is_used => {
            badge(Severity::Live, if is_gate { "Committed" } else { "Talking" })
        }
        _ if record.is_in_progress() => {
            badge(Severity::Plain, if is_gate { "Reserved" } else { "Ringing" })
        }
        Status::Open => badge(Severity::Plain, "Ending"),
        _ if is_used => badge(Severity::Good, if is_gate { "Used" } else { "Answered" }),
        _ if &*record.kind == "call" => badge(Severity::Plain, "Unanswered"),
        _ => badge(Severity::Plain, if is_gate { "Unused" } else { "Done" }),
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

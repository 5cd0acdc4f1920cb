//! The top of a call's page: a title, a description in sentences, and the record's main fields.

use correlator::Cdr;
use correlator::cdr::{Direction, Field, FieldType, Status};
use em_codec::Bcid;
use maud::{Markup, html};

use super::ladder::event_name;
use crate::console::cdr::{called_number, duration_ms};
use crate::console::user::User;
use crate::console::widgets::{duration, json_value, sentence, size, text_of, url, words};

/// The fields that the description does not mention, each with its label.
const FIELDS: [(&str, &str); 25] = [
    ("bill_to", "Who pays"),
    ("charge_number", "Charged to"),
    ("category", "Category"),
    ("called_e164", "Called, as E.164"),
    ("called_country", "Called country"),
    ("called_type", "Called type"),
    ("jurisdiction", "Jurisdiction"),
    ("configuration", "Route"),
    ("routing_number", "Routed to"),
    ("location_routing_number", "Ported to"),
    ("carrier_code", "Carrier"),
    ("dial_around_code", "Dial-around code"),
    ("trunk_group", "Trunk group"),
    ("jip", "JIP"),
    ("feid", "Settled with"),
    ("billing_type", "Billing type"),
    ("account_code", "Account code"),
    ("icid", "ICID"),
    ("reservation_priority", "Reservation priority"),
    ("services", "Services"),
    ("queries", "Look-ups"),
    ("extra", "Extra fields"),
    ("revision", "Revision"),
    ("position", "Feed position"),
    ("rules_version", "Rules"),
];

pub(super) fn title(record: Option<&Cdr>) -> String {
    let Some(record) = record else { return "Events that make no CDR".to_owned() };
    let text = |text: Option<&String>| text.map_or("unknown", String::as_str).to_owned();
    match &*record.kind {
        "multimedia" => format!("Gates for {}", text(record.subscriber.as_ref())),
        "service" => {
            let subscriber = record.charge_number.as_ref().or(record.calling_number.as_ref());
            format!("Service change for {}", text(subscriber))
        }
        _ => format!("{} → {}", text(record.calling_number.as_ref()), text(called_number(record))),
    }
}

pub(super) fn summary(user: &User, record: Option<&Cdr>, bcid: Bcid) -> Markup {
    html! {
        @if let Some(record) = record {
            @if record.status == Status::Incomplete {
                @let missing = Vec::from_iter(record.missing.iter().map(|name| event_name(name)));
                p.notice.warn { "This record lacks " strong { (missing.join(", ")) } ". If the missing events arrive, a new revision will replace this record." }
            }
            @for warning in &record.warnings { p.notice.plain { (sentence(&warning.detail)) } }
        }
        .card {
            p.lead {
                @match record.map(|record| (&*record.kind, record)) {
                    None => "The rules make no record of these events. The events are stored, and a replay with different rules may produce a record.",
                    Some(("multimedia", record)) => (describe_gates(user, record)),
                    Some(("service", record)) => { (party_link(record.charge_number.as_ref())) " switched a service on or off " (start_time_phrase(user, record)) "." },
                    Some((_, record)) => (describe_call(user, record)),
                }
            }
            dl.facts {
                @for (name, label) in FIELDS {
                    @if let Some(value) = record.and_then(|record| field_value(record, name)) { div { dt { (label) } dd { bdi { (value) } } } }
                }
                div.wide { dt { "BCID" } dd.mono { (bcid) } }
            }
        }
    }
}

/// Returns `None` for an empty field.
fn field_value(record: &Cdr, name: &str) -> Option<Markup> {
    let field = Field::named(name)?;
    let value = field.value(record);
    match field.field_type {
        _ if ["null", "[]", "{}"].contains(&value.to_string().as_str()) => None,
        FieldType::Word(_) => Some(html! { (words(text_of(&value))) }),
        FieldType::Feid => record.feid.as_ref().map(|feid| html! { (feid) }),
        _ => Some(json_value(&value)),
    }
}

fn describe_call(user: &User, record: &Cdr) -> Markup {
    let rang_ms = record.answer_time.map(|answer| answer.ms_since(record.start_time));
    html! {
        (party_link(record.calling_number.as_ref())) " called " (party_link(called_number(record))) " " (start_time_phrase(user, record)) ". "
        @match (rang_ms, duration_ms(record)) {
            (Some(rang_ms), Some(ms)) => { "It was answered after " (duration(rang_ms)) ", and " (if record.is_in_progress() { "has lasted " } else { "lasted " }) strong { (duration(ms)) } ". " },
            (Some(rang_ms), None) => { "It was answered after " (duration(rang_ms)) ", and its duration is not known. " },
            (None, _) if record.is_in_progress() => "It has not been answered yet. ",
            (None, _) if record.status == Status::Incomplete => "No answer was reported. ",
            (None, _) => "Nobody answered. ",
        }
        @if let Some(cause) = record.termination_cause {
            "It ended with cause " (cause.code) @if let Some(name) = cause.name { ", " (words(name)) } ". "
        }
        @if record.direction == Some(Direction::Terminating) && !record.billable { "This is the called party's half, and the caller's half is billed." }
    }
}

fn describe_gates(user: &User, record: &Cdr) -> Markup {
    let carried = |direction: &str| {
        let own = record.flows.iter().filter(|flow| flow.direction == Some(direction));
        let octets = own.filter_map(|flow| flow.octets).fold(0, u64::saturating_add);
        size(octets.try_into().unwrap_or(i64::MAX))
    };
    html! {
        "Bandwidth was requested for " (party_link(record.subscriber.as_ref())) " " (start_time_phrase(user, record)) ". "
        @match duration_ms(record) {
            Some(ms) if record.is_in_progress() => { "It was first committed " strong { (duration(ms)) } " ago." },
            Some(ms) => { "Packets passed for " strong { (duration(ms)) } ": " (carried("upstream")) " upstream and " (carried("downstream")) " downstream." },
            None if record.flows.is_empty() => "No flow was set up.",
            None if record.is_in_progress() => "It is reserved, and not committed yet.",
            None => "It was reserved, and no use of it was reported.",
        }
    }
}

/// A telephone number or IP address, as a link to a search for its calls.
fn party_link(name: Option<&String>) -> Markup {
    match name {
        Some(name) => html! { a href=(url("/console/calls", &[("q", name)])) { bdi { (name) } } },
        None => html! { "an unknown party" },
    }
}

fn start_time_phrase(user: &User, record: &Cdr) -> String {
    user.format(record.start_time, "on %A %-d %B %Y at %T %Z")
}

//! A record in plain words.

use correlator::Cdr;
use correlator::cdr::{Direction, Field, FieldType, Status};
use em_codec::Bcid;
use maud::{Markup, html};

use super::ladder::event_name;
use crate::console::reader::Reader;
use crate::console::record::{called, is_up, talk_ms};
use crate::console::widgets::{duration, link, sentence, shown, size, text_of, words};

/// The fields that the sentences leave out, each with its label.
const FACTS: [(&str, &str); 25] = [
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
    ("position", "Place in the feed"),
    ("rules_version", "Rules"),
];

pub(super) fn title(record: Option<&Cdr>) -> String {
    let Some(record) = record else { return "Events that make no CDR".to_owned() };
    let text = |text: Option<&String>| text.map_or("unknown", String::as_str).to_owned();
    match &*record.kind {
        "multimedia" => format!("Gates for {}", text(record.subscriber.as_ref())),
        "service" => {
            let subscriber = record.charge_number.as_ref().or(record.calling_number.as_ref());
            format!("A service of {}", text(subscriber))
        }
        _ => format!("{} → {}", text(record.calling_number.as_ref()), text(called(record))),
    }
}

pub(super) fn summary(reader: &Reader, record: Option<&Cdr>, bcid: Bcid) -> Markup {
    html! {
        @if let Some(record) = record {
            @if record.status == Status::Incomplete {
                @let missing = Vec::from_iter(record.missing.iter().map(|name| event_name(name)));
                p.notice.warn { "This record lacks " strong { (missing.join(", ")) } ". If that still comes, a new revision replaces it." }
            }
            @for warning in &record.warnings { p.notice.plain { (sentence(&warning.detail)) } }
        }
        .card {
            p.story {
                @match record.map(|record| (&*record.kind, record)) {
                    None => "The rules make no record of these events. They are kept, and a replay under other rules may make one.",
                    Some(("multimedia", record)) => (of_gates(reader, record)),
                    Some(("service", record)) => { (party(record.charge_number.as_ref())) " switched a service on or off " (moment(reader, record)) "." },
                    Some((_, record)) => (of_call(reader, record)),
                }
            }
            dl.facts {
                @for (name, label) in FACTS {
                    @if let Some(value) = record.and_then(|record| fact(record, name)) { div { dt { (label) } dd { bdi { (value) } } } }
                }
                div.wide { dt { "BCID" } dd.mono { (bcid) } }
            }
        }
    }
}

/// Gives `None` for an empty field.
fn fact(record: &Cdr, name: &str) -> Option<Markup> {
    let field = Field::named(name)?;
    let value = field.value(record);
    match field.field_type {
        _ if ["null", "[]", "{}"].contains(&value.to_string().as_str()) => None,
        FieldType::Word(_) => Some(html! { (words(text_of(&value))) }),
        FieldType::Feid => record.feid.as_ref().map(|feid| html! { (feid) }),
        _ => Some(shown(&value)),
    }
}

fn of_call(reader: &Reader, record: &Cdr) -> Markup {
    let rang_ms = record.answer_time.map(|answer| answer.ms_since(record.start_time));
    html! {
        (party(record.calling_number.as_ref())) " called " (party(called(record))) " " (moment(reader, record)) ". "
        @match (rang_ms, talk_ms(record)) {
            (Some(rang_ms), Some(ms)) => { "It was answered after " (duration(rang_ms)) ", and " (if is_up(record) { "has lasted " } else { "lasted " }) strong { (duration(ms)) } ". " },
            (Some(rang_ms), None) => { "It was answered after " (duration(rang_ms)) ", and its length is not known. " },
            (None, _) if is_up(record) => "It has not been answered yet. ",
            (None, _) if record.status == Status::Incomplete => "No answer was reported. ",
            (None, _) => "Nobody answered. ",
        }
        @if let Some(cause) = record.termination_cause {
            "It ended with cause " (cause.code) @if let Some(name) = cause.name { ", " (words(name)) } ". "
        }
        @if record.direction == Some(Direction::Terminating) && !record.billable { "This is the called party's half, and the caller's half is billed." }
    }
}

fn of_gates(reader: &Reader, record: &Cdr) -> Markup {
    let carried = |direction: &str| {
        let own = record.flows.iter().filter(|flow| flow.direction == Some(direction));
        let octets = own.filter_map(|flow| flow.octets).fold(0, u64::saturating_add);
        size(octets.try_into().unwrap_or(i64::MAX))
    };
    html! {
        "Bandwidth was asked for " (party(record.subscriber.as_ref())) " " (moment(reader, record)) ". "
        @match talk_ms(record) {
            Some(ms) if is_up(record) => { "It was first committed " strong { (duration(ms)) } " ago." },
            Some(ms) => { "Packets passed for " strong { (duration(ms)) } ": " (carried("upstream")) " upstream and " (carried("downstream")) " downstream." },
            None if record.flows.is_empty() => "No flow was set up.",
            None if is_up(record) => "It is reserved, and not committed yet.",
            None => "It was reserved, and no use of it was reported.",
        }
    }
}

/// A number or an address, which leads to its other calls.
fn party(name: Option<&String>) -> Markup {
    match name {
        Some(name) => html! { a href=(link("/console/calls", &[("q", name)])) { bdi { (name) } } },
        None => html! { "an unknown party" },
    }
}

fn moment(reader: &Reader, record: &Cdr) -> String {
    reader.format(record.start_time, "on %A %-d %B %Y at %T %Z")
}

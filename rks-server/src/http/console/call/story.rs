//! A record in plain words.

use em_codec::Bcid;
use maud::{Markup, html};
use serde_json::Value;

use super::ladder::event_name;
use crate::http::console::reader::Reader;
use crate::http::console::record::{is_up, items_of, talk_ms, text_of, time_of};
use crate::http::console::widgets::{duration, link, sentence, shown, size, words};

/// The fields that the sentences leave out, each with its label.
const FACTS: [(&str, &str); 16] = [
    ("charge_number", "Charged to"),
    ("category", "Category"),
    ("configuration", "Route"),
    ("routing_number", "Routed to"),
    ("location_routing_number", "Ported to"),
    ("carrier_code", "Carrier"),
    ("trunk_group", "Trunk group"),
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

pub(super) fn title(record: &Value) -> String {
    let text = |field: &str| record[field].as_str().unwrap_or("unknown");
    match record["kind"].as_str() {
        None => "Events that make no CDR".to_owned(),
        Some("multimedia") => format!("Gates for {}", text("subscriber")),
        Some("service") => format!(
            "A service of {}",
            record["charge_number"].as_str().unwrap_or(text("calling_number"))
        ),
        Some(_) => format!("{} → {}", text("calling_number"), text("called_number")),
    }
}

pub(super) fn summary(reader: &Reader, record: &Value, bcid: Bcid) -> Markup {
    let missing: Vec<_> =
        items_of(&record["missing"]).iter().filter_map(Value::as_str).map(event_name).collect();
    let has = |field: &str| {
        !record[field].is_null() && !["[]", "{}"].contains(&record[field].to_string().as_str())
    };
    html! {
        @if record["status"] == "incomplete" {
            p.notice.warn { "This record lacks " strong { (missing.join(", ")) } ". If that still comes, a new revision replaces it." }
        }
        @for warning in items_of(&record["warnings"]) { p.notice.plain { (sentence(text_of(&warning["detail"]))) } }
        .card {
            p.story {
                @match record["kind"].as_str() {
                    None => "The rules make no record of these events. They are kept, and a replay under other rules may make one.",
                    Some("multimedia") => (of_gates(reader, record)),
                    Some("service") => { (party(&record["charge_number"])) " switched a service on or off " (moment(reader, record)) "." },
                    Some(_) => (of_call(reader, record)),
                }
            }
            dl.facts {
                @for (field, label) in FACTS.into_iter().filter(|(field, _)| has(field)) {
                    div { dt { (label) } dd { bdi { @if field == "configuration" { (words(text_of(&record[field]))) } @else { (shown(&record[field])) } } } }
                }
                div.wide { dt { "BCID" } dd.mono { (bcid) } }
            }
        }
    }
}

fn of_call(reader: &Reader, record: &Value) -> Markup {
    let rang_ms = time_of(&record["answer_time"])
        .zip(time_of(&record["start_time"]))
        .map(|(answer, start)| answer.ms_since(start));
    let cause = &record["termination_cause"];
    html! {
        (party(&record["calling_number"])) " called " (party(&record["called_number"])) " " (moment(reader, record)) ". "
        @match (rang_ms, talk_ms(record)) {
            (Some(rang_ms), Some(ms)) => { "It was answered after " (duration(rang_ms)) ", and " (if is_up(record) { "has lasted " } else { "lasted " }) strong { (duration(ms)) } ". " },
            (Some(rang_ms), None) => { "It was answered after " (duration(rang_ms)) ", and its length is not known. " },
            (None, _) if is_up(record) => "It has not been answered yet. ",
            (None, _) if record["status"] == "incomplete" => "No answer was reported. ",
            (None, _) => "Nobody answered. ",
        }
        @if !cause.is_null() {
            "It ended with cause " (shown(&cause["code"])) @if let Some(name) = cause["name"].as_str() { ", " (words(name)) } ". "
        }
        @if record["direction"] == "terminating" && record["billable"] == false { "This is the called party's half, and the caller's half is billed." }
    }
}

fn of_gates(reader: &Reader, record: &Value) -> Markup {
    let flows = items_of(&record["flows"]);
    let carried = |direction: &str| {
        let own = flows.iter().filter(|flow| flow["direction"] == direction);
        size(own.filter_map(|flow| flow["octets"].as_i64()).fold(0, i64::saturating_add))
    };
    html! {
        "Bandwidth was asked for " (party(&record["subscriber"])) " " (moment(reader, record)) ". "
        @match talk_ms(record) {
            Some(ms) if is_up(record) => { "It was first committed " strong { (duration(ms)) } " ago." },
            Some(ms) => { "Packets passed for " strong { (duration(ms)) } ": " (carried("upstream")) " upstream and " (carried("downstream")) " downstream." },
            None if flows.is_empty() => "No flow was set up.",
            None if is_up(record) => "It is reserved, and not committed yet.",
            None => "It was reserved, and no use of it was reported.",
        }
    }
}

/// A number or an address, which leads to its other calls.
fn party(name: &Value) -> Markup {
    match name.as_str() {
        Some(name) => html! { a href=(link("/console/calls", &[("q", name)])) { bdi { (name) } } },
        None => html! { "an unknown party" },
    }
}

fn moment(reader: &Reader, record: &Value) -> String {
    time_of(&record["start_time"])
        .map(|start| reader.format(start, "on %A %-d %B %Y at %T %Z"))
        .unwrap_or_default()
}

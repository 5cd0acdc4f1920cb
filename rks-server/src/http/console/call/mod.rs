//! One call: its story, its events, its other legs, its revisions and its gates.

mod ladder;
mod story;

use correlator::Previous;
use em_codec::Bcid;
use maud::{Markup, html};
use serde_json::{Value, json};

use self::ladder::Rung;
pub(super) use self::ladder::role_name;
use super::ADMIN;
use super::calls::call_table;
use super::layout::{Section, View};
use super::manager::gate_table;
use super::reader::{Reader, Who};
use super::record::{items_of, state, text_of, time_of};
use super::widgets::{Tone, badge, count, duration, maybe, row, shown, size, table, words};
use crate::http::pam::SessionView;
use crate::http::params::BcidPath;
use crate::http::{Api, Problem, State};
use crate::store::search::Known;

/// The most events, revisions and legs on the page. The API has them all.
const MOST_EVENTS: usize = 200;
const MOST_REVISIONS: usize = 20;
const MOST_LEGS: usize = 50;

pub(super) async fn page(
    api: State,
    reader: Who,
    BcidPath(bcid): BcidPath,
) -> Result<View, Problem> {
    let known = api.known(bcid).await?;
    let events = api.event_views(&known.events);
    let record = records(&api, vec![known]).await?.pop().unwrap_or_default();
    let (mut legs, _) = api.legs(bcid, MOST_LEGS).await?;
    legs.retain(|leg| bcid_of(leg).is_some_and(|other| other != bcid));

    // In PacketCable 1.5 the far side's elements are under the other half's BCID.
    let is_other_half = |leg: &&Known| {
        let link = json!({"bcid": bcid_of(leg), "relation": "other_half"});
        items_of(&record["related_bcids"]).contains(&link)
    };
    let far_events =
        legs.iter().find(is_other_half).map(|leg| api.event_views(&leg.events)).unwrap_or_default();
    let [own, far] = [&events, &far_events]
        .map(|all| all.iter().take(MOST_EVENTS).map(|event| json!(event)).collect::<Vec<_>>());
    let rungs = Rung::all(&own, &far, &record);
    let (legs, revisions) =
        (records(&api, legs).await?, api.store.latest_revisions(bcid, MOST_REVISIONS + 1).await?);
    let session = session(&api, &reader, &record, bcid).await?;

    let title = story::title(&record);
    let body = html! {
        .bar {
            h1 { bdi { (title) } }
            @if !record.is_null() {
                (state(&record))
                @if record["billable"] == true { (badge(Tone::Plain, "Billable")) }
            }
        }
        (story::summary(&reader, &record, bcid))
        h2 #ladder { "Ladder" }
        (ladder::draw(&reader, &rungs))
        @if let Some(flows) = record["flows"].as_array().filter(|flows| !flows.is_empty()) {
            h2 { "Service flows" }
            (flow_table(&reader, flows))
        }
        @if record["kind"] == "multimedia" && reader.may(ADMIN) {
            h2 { "Rx session" }
            @if let Some(session) = &session {
                p { span.mono { (session.session_id) } " from " (maybe(session.origin_host.as_ref())) " is " (session.status) ", and expires at " (reader.time(session.expires_at)) "." }
            }
            (gate_table(session.as_ref().map_or(&[], |session| &session.gates), "The application manager holds no gate under this BCID now. The flows above are what the CMTS reported of them."))
        }
        @if !legs.is_empty() {
            h2 { "Related legs" }
            (call_table(&reader, &legs, ""))
        }
        @if revisions.len() > 1 {
            h2 { "What changed between revisions" }
            (changes(&revisions).map_err(anyhow::Error::from)?)
        }
        h2 { "Event messages" }
        .card.flush { @for (index, event) in own.iter().enumerate() { (event_details(&reader, index, event)) } }
        @if events.len() > own.len() {
            p.quiet { "These are the first " (own.len()) " of " (count(events.len() as i64)) ". " code { "rks cdrs " (bcid) } " prints them all." }
        }
    };
    let is_final =
        record["status"] == "complete" || record["status"] == "incomplete" || record.is_null();
    Ok(View::new(Section::Calls, title, body).refreshed((!is_final).then_some(2)))
}

pub(super) async fn records(api: &Api, calls: Vec<Known>) -> Result<Vec<Value>, Problem> {
    Ok(api
        .records(calls)
        .await?
        .iter()
        .filter_map(|record| serde_json::from_str(record).ok())
        .collect())
}

fn bcid_of(leg: &Known) -> Option<Bcid> {
    leg.events.iter().next().map(|first| first.event.header.bcid)
}

async fn session(
    api: &Api,
    reader: &Reader,
    record: &Value,
    bcid: Bcid,
) -> Result<Option<SessionView>, Problem> {
    // The subscriber is indexed, and the BCID is not.
    let subscriber = record["subscriber"].as_str().and_then(|text| text.parse().ok());
    if subscriber.is_none() || !reader.may(ADMIN) {
        return Ok(None);
    }
    Ok(api.store.sessions((subscriber, Some(bcid)), None, 1).await?.pop().map(SessionView::from))
}

fn flow_table(reader: &Reader, flows: &[Value]) -> Markup {
    let row = |(index, flow): (usize, &Value)| {
        let [reserved, committed, released] = ["reserved_at", "committed_at", "released_at"]
            .map(|field| reader.time(time_of(&flow[field])));
        let [cmts, id, direction] =
            ["element_id", "sf_id", "direction"].map(|field| shown(&flow[field]));
        let open = flow["committed_seconds"].as_i64().map(|s| duration(s.saturating_mul(1000)));
        let carried = flow["octets"].as_i64().map(size);
        row![index =>
            cmts, id, direction, reserved, committed, released, maybe(open), maybe(carried),
        ]
    };
    let headings =
        ["CMTS", "Flow", "Direction", "Reserved", "Committed", "Released", "Open for>", "Carried>"];
    table(&headings, flows.iter().take(MOST_EVENTS).enumerate().map(row).collect(), "")
}

/// `revisions` are newest first.
fn changes(revisions: &[String]) -> serde_json::Result<Markup> {
    let mut rows = Vec::new();
    for pair in revisions.windows(2) {
        let later: Value = serde_json::from_str(&pair[0])?;
        let number = &later["revision"];
        let weight =
            if later["billing_changed"] == true { "changes the bill" } else { "detail only" };
        let changes = Previous::parse(&pair[1])?.changes_in(later.clone());
        for (index, change) in changes.iter().enumerate() {
            let revision =
                html! { @if index == 0 { strong { (shown(number)) } " " span.quiet { (weight) } } };
            let (before, after) =
                (html! { del { (shown(&change.from)) } }, html! { ins { (shown(&change.to)) } });
            let key = format!("{number} {}", change.field);
            rows.push(row![key => revision, words(&change.field), before, after]);
        }
    }
    Ok(table(&["Revision", "Field", "Before", "After"], rows, "Nothing."))
}

fn event_details(reader: &Reader, index: usize, event: &Value) -> Markup {
    const HEADER: [&str; 9] = [
        "edition",
        "sequence",
        "event_time",
        "time_zone",
        "status",
        "priority",
        "event_object",
        "source",
        "received_at",
    ];

    let bytes = text_of(&event["bytes"]).as_bytes();
    let groups: Vec<_> = bytes.chunks(8).map(String::from_utf8_lossy).collect();
    html! {
        details.event id={ "event-" (index + 1) } {
            summary {
                strong { (ladder::event_name(text_of(&event["type"]))) }
                span.quiet { (ladder::role_name(text_of(&event["element_type"]))) " " (shown(&event["element_id"])) }
                span.when { (maybe(time_of(&event["time"]).map(|time| reader.format(time, "%T%.3f")))) }
            }
            @for warning in items_of(&event["warnings"]) { p.notice.warn { (shown(warning)) } }
            dl.facts {
                @for attribute in items_of(&event["attributes"]) {
                    div { dt { (words(text_of(&attribute["name"]))) } dd { bdi { (shown(&attribute["value"])) } } }
                }
            }
            dl.facts.quiet { @for field in HEADER { div { dt { (words(field)) } dd { (shown(&event[field])) } } } }
            p.bytes.mono aria-label="The message's bytes" { (groups.join(" ")) }
        }
    }
}

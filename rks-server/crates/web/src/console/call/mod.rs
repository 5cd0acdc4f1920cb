//! One call: its story, its events, its other legs, its revisions and its gates.

mod ladder;
mod story;

use correlator::cdr::{Flow, Relation, Status};
use correlator::{Cdr, Previous};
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
use super::record::{doubt, is_gate, state};
use super::widgets::{
    Tone, badge, capitalized, count, duration, items_of, maybe, row, shown, size, table, text_of,
    time_of, words,
};
use crate::pam::SessionView;
use crate::params::BcidPath;
use crate::{Api, Problem, State};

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
    let record = api.cdrs(vec![known]).await?.pop();
    let record = record.as_ref();
    let (mut legs, _) = api.legs(bcid, MOST_LEGS).await?;
    legs.retain(|leg| leg.events.bcid().is_some_and(|other| other != bcid));
    let sets: Vec<_> = legs.iter().map(|leg| leg.events.clone()).collect();
    let (halves, legs): (Vec<_>, Vec<_>) = (api.cdrs(legs).await?.into_iter())
        .partition(|leg| record.is_some_and(|record| is_other_half(record, leg)));

    // In PacketCable 1.5 the far side's elements are under the other half's BCID.
    let other_half = halves.iter().max_by_key(|half| half.answered);
    let far_set = sets.iter().find(|set| set.bcid() == other_half.map(|half| half.bcid));
    let far_events = far_set.map(|set| api.event_views(set)).unwrap_or_default();
    let [own, far] = [&events, &far_events]
        .map(|all| all.iter().take(MOST_EVENTS).map(|event| json!(event)).collect::<Vec<_>>());
    let rungs = Rung::all(&own, &far, record);
    let revisions = store::console::latest_revisions(&api.store, bcid, MOST_REVISIONS + 1).await?;
    let session = session(&api, &reader, record).await?;

    let title = story::title(record);
    let body = html! {
        .bar {
            h1 { bdi { (title) } }
            @if let Some(record) = record {
                (state(record))
                @if record.billable { (badge(Tone::Plain, "Billable")) }
                @if let Some(doubt) = doubt(record) { (doubt) }
            }
        }
        (story::summary(&reader, record, bcid))
        @if !halves.is_empty() {
            h2 { "The two halves" }
            (half_table(&reader, record.into_iter().chain(&halves), bcid))
        }
        h2 #ladder { "Ladder" }
        (ladder::draw(&reader, &rungs))
        @if let Some(flows) = record.map(|record| &record.flows).filter(|flows| !flows.is_empty()) {
            h2 { "Service flows" }
            (flow_table(&reader, flows))
        }
        @if record.is_some_and(is_gate) && reader.may(ADMIN) {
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
        record.is_none_or(|record| matches!(record.status, Status::Complete | Status::Incomplete));
    Ok(View::new(Section::Calls, title, body).refreshed((!is_final).then_some(2)))
}

/// A record of format 1 has no `call_id`, and shows it by naming the other.
fn is_other_half(own: &Cdr, leg: &Cdr) -> bool {
    let names = |one: &Cdr, other: &Cdr| {
        let mut related = one.related_bcids.iter();
        related.any(|link| link.bcid == other.bcid && link.relation == Relation::OtherHalf)
    };
    names(own, leg) || names(leg, own)
}

/// The originating half comes first.
fn half_table<'a>(reader: &Reader, halves: impl Iterator<Item = &'a Cdr>, shown: Bcid) -> Markup {
    let mut halves: Vec<_> = halves.collect();
    halves.sort_by_key(|half| (half.call_id != Some(half.bcid), half.start_time));
    let row = |half: &Cdr| {
        let side = capitalized(half.direction.map_or("unknown", |direction| direction.as_str()));
        let name = html! {
            @if half.bcid == shown { strong { (side) } " " span.quiet { "this page" } }
            @else { a.open href={ "/console/calls/" (half.bcid) } { (side) } }
        };
        let role = half.element_type.to_string();
        let length = maybe(half.duration_ms.filter(|_| half.answered).map(duration));
        let payer = half.bill_to.map(|payer| words(payer.as_str()));
        let billed = payer.unwrap_or_else(|| (if half.billable { "yes" } else { "no" }).to_owned());
        let state = html! { (state(half)) @if let Some(doubt) = doubt(half) { " " (doubt) } };
        row![half.bcid => name, role_name(&role), reader.time(half.start_time), length, state, billed]
    };
    let headings = ["Half", "Element", "Started", "Duration>", "State", "Billed"];
    table(&headings, halves.into_iter().map(row).collect(), "")
}

async fn session(
    api: &Api,
    reader: &Reader,
    record: Option<&Cdr>,
) -> Result<Option<SessionView>, Problem> {
    // The subscriber is indexed, and the BCID is not.
    let subscriber = record.and_then(|record| record.subscriber.as_ref()?.parse().ok());
    let bcid = record.map(|record| record.bcid);
    if subscriber.is_none() || !reader.may(ADMIN) {
        return Ok(None);
    }
    Ok(store::pam_sessions::list(&api.store, (subscriber, bcid), None, 1)
        .await?
        .pop()
        .map(SessionView::from))
}

fn flow_table(reader: &Reader, flows: &[Flow]) -> Markup {
    let row = |(index, flow): (usize, &Flow)| {
        let [reserved, committed, released] =
            [flow.reserved_at, flow.committed_at, flow.released_at].map(|time| reader.time(time));
        let (cmts, id, direction) =
            (flow.element_id.to_string(), maybe(flow.sf_id), maybe(flow.direction));
        let [seconds, octets] = [flow.committed_seconds, flow.octets]
            .map(|count| count.map(|count| i64::try_from(count).unwrap_or(i64::MAX)));
        let (open, carried) = (seconds.map(|s| duration(s.saturating_mul(1000))), octets.map(size));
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
        let later = Cdr::parse(&pair[0])?;
        let number = later.revision.unwrap_or_default();
        let weight =
            if later.billing_changed == Some(true) { "changes the bill" } else { "detail only" };
        let changes = Previous::parse(&pair[1])?.changes_in(serde_json::to_value(&later)?);
        for (index, change) in changes.iter().enumerate() {
            let revision =
                html! { @if index == 0 { strong { (number) } " " span.quiet { (weight) } } };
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

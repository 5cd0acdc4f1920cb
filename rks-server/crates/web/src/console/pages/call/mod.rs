//! The page of one call: its summary, halves, ladder diagram, gates, related legs, revisions and
//! events.

mod ladder;
mod summary;

use correlator::cdr::{Flow, Relation, Status};
use correlator::{Cdr, Previous};
use em_codec::Bcid;
use maud::{Markup, html};
use serde_json::{Value, json};

use self::ladder::Row;
use super::pam::gate_table;
use crate::auth::ADMIN;
use crate::console::cdr::{call_table, state_badge, warning_badge};
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, User};
use crate::console::widgets::{
    Severity, badge, capitalized, count, duration, element_type_name, items_of, json_value,
    or_dash, row, size, table, text_of, time_of, words,
};
use crate::extract::BcidPath;
use crate::problem::Problem;
use crate::resources::calls;
use crate::resources::pam::SessionView;
use crate::state::{AppState, State};

/// The maximum numbers of events, revisions and legs on the page. The API returns them all.
const MAX_EVENTS: usize = 200;
const MAX_REVISIONS: usize = 20;
const MAX_LEGS: usize = 50;

pub(crate) async fn page(
    app: State,
    user: SignedIn,
    BcidPath(bcid): BcidPath,
) -> Result<View, Problem> {
    let stored = calls::find(&app, bcid).await?;
    let events = calls::event_views(&app, &stored.events);
    let record = calls::records(&app, vec![stored]).await?.pop();
    let record = record.as_ref();
    let (mut legs, _) = calls::linked_legs(&app, bcid, MAX_LEGS).await?;
    legs.retain(|leg| leg.events.bcid().is_some_and(|other| other != bcid));
    let sets: Vec<_> = legs.iter().map(|leg| leg.events.clone()).collect();
    let (halves, legs): (Vec<_>, Vec<_>) = (calls::records(&app, legs).await?.into_iter())
        .partition(|leg| record.is_some_and(|record| is_other_half(record, leg)));

    // In PacketCable 1.5, the elements on the other side of the call report under the other half's
    // BCID.
    let other_half = halves.iter().max_by_key(|half| half.answered);
    let other_set = sets.iter().find(|set| set.bcid() == other_half.map(|half| half.bcid));
    let other_events = other_set.map(|set| calls::event_views(&app, set)).unwrap_or_default();
    let [own, other] = [&events, &other_events]
        .map(|all| all.iter().take(MAX_EVENTS).map(|event| json!(event)).collect::<Vec<_>>());
    let rows = Row::all(&own, &other, record);
    let revisions = store::console::latest_revisions(&app.store, bcid, MAX_REVISIONS + 1).await?;
    let session = rx_session(&app, &user, record).await?;

    let title = summary::title(record);
    let body = html! {
        .bar {
            h1 { bdi { (title) } }
            @if let Some(record) = record {
                (state_badge(record))
                @if record.billable { (badge(Severity::Plain, "Billable")) }
                @if let Some(warning) = warning_badge(record) { (warning) }
            }
        }
        (summary::summary(&user, record, bcid))
        @if !halves.is_empty() {
            h2 { "The two halves" }
            (half_table(&user, record.into_iter().chain(&halves), bcid))
        }
        h2 #ladder { "Ladder diagram" }
        (ladder::draw(&user, &rows))
        @if let Some(flows) = record.map(|record| &record.flows).filter(|flows| !flows.is_empty()) {
            h2 { "Service flows" }
            (flow_table(&user, flows))
        }
        @if record.is_some_and(Cdr::is_gate) && user.has_any_role(ADMIN) {
            h2 { "Rx session" }
            @if let Some(session) = &session {
                p { span.mono { (session.session_id) } " from " (or_dash(session.origin_host.as_ref())) " is " (session.status) ", and expires at " (user.time(session.expires_at)) "." }
            }
            (gate_table(session.as_ref().map_or(&[], |session| &session.gates), "The application manager holds no gate under this BCID now. The flows above are what the CMTS reported."))
        }
        @if !legs.is_empty() {
            h2 { "Related legs" }
            (call_table(&user, &legs, ""))
        }
        @if revisions.len() > 1 {
            h2 { "What changed between revisions" }
            (revision_table(&revisions).map_err(anyhow::Error::from)?)
        }
        h2 { "Event messages" }
        .card.flush { @for (index, event) in own.iter().enumerate() { (event_details(&user, index, event)) } }
        @if events.len() > own.len() {
            p.muted { "These are the first " (own.len()) " of " (count(events.len() as i64)) ". " code { "rks cdrs " (bcid) } " prints them all." }
        }
    };
    let is_final =
        record.is_none_or(|record| matches!(record.status, Status::Complete | Status::Incomplete));
    Ok(View::new(Section::Calls, title, body).refresh_every((!is_final).then_some(2)))
}

/// Uses the records' links, because a record of format 1 has no `call_id`.
fn is_other_half(own: &Cdr, leg: &Cdr) -> bool {
    let names = |one: &Cdr, other: &Cdr| {
        let mut related = one.related_bcids.iter();
        related.any(|link| link.bcid == other.bcid && link.relation == Relation::OtherHalf)
    };
    names(own, leg) || names(leg, own)
}

/// The originating half comes first.
fn half_table<'a>(user: &User, halves: impl Iterator<Item = &'a Cdr>, current: Bcid) -> Markup {
    let mut halves: Vec<_> = halves.collect();
    halves.sort_by_key(|half| (half.call_id != Some(half.bcid), half.start_time));
    let row = |half: &Cdr| {
        let side = capitalized(half.direction.map_or("unknown", |direction| direction.as_str()));
        let name = html! {
            @if half.bcid == current { strong { (side) } " " span.muted { "this page" } }
            @else { a.open href={ "/console/calls/" (half.bcid) } { (side) } }
        };
        let role = half.element_type.to_string();
        let length = or_dash(half.duration_ms.filter(|_| half.answered).map(duration));
        let payer = half.bill_to.map(|payer| words(payer.as_str()));
        let billed = payer.unwrap_or_else(|| (if half.billable { "yes" } else { "no" }).to_owned());
        let state = html! { (state_badge(half)) @if let Some(warning) = warning_badge(half) { " " (warning) } };
        row![half.bcid => name, element_type_name(&role), user.time(half.start_time), length, state, billed]
    };
    let headings = ["Half", "Element", "Started", "Duration>", "State", "Billed"];
    table(&headings, halves.into_iter().map(row).collect(), "")
}

async fn rx_session(
    app: &AppState,
    user: &User,
    record: Option<&Cdr>,
) -> Result<Option<SessionView>, Problem> {
    // The query needs the subscriber, because sessions have no index on the BCID.
    let subscriber = record.and_then(|record| record.subscriber.as_ref()?.parse().ok());
    let bcid = record.map(|record| record.bcid);
    if subscriber.is_none() || !user.has_any_role(ADMIN) {
        return Ok(None);
    }
    Ok(store::pam_sessions::list(&app.store, (subscriber, bcid), None, 1)
        .await?
        .pop()
        .map(SessionView::from))
}

fn flow_table(user: &User, flows: &[Flow]) -> Markup {
    let row = |(index, flow): (usize, &Flow)| {
        let [reserved, committed, released] =
            [flow.reserved_at, flow.committed_at, flow.released_at].map(|time| user.time(time));
        let (cmts, id, direction) =
            (flow.element_id.to_string(), or_dash(flow.sf_id), or_dash(flow.direction));
        let [seconds, octets] = [flow.committed_seconds, flow.octets]
            .map(|count| count.map(|count| i64::try_from(count).unwrap_or(i64::MAX)));
        let (open, carried) = (seconds.map(|s| duration(s.saturating_mul(1000))), octets.map(size));
        row![index =>
            cmts, id, direction, reserved, committed, released, or_dash(open), or_dash(carried),
        ]
    };
    let headings =
        ["CMTS", "Flow", "Direction", "Reserved", "Committed", "Released", "Open for>", "Carried>"];
    table(&headings, flows.iter().take(MAX_EVENTS).enumerate().map(row).collect(), "")
}

/// `revisions` are newest first.
fn revision_table(revisions: &[String]) -> serde_json::Result<Markup> {
    let mut rows = Vec::new();
    for pair in revisions.windows(2) {
        let later = Cdr::parse(&pair[0])?;
        let number = later.revision.unwrap_or_default();
        let effect =
            if later.billing_changed == Some(true) { "changes the bill" } else { "detail only" };
        let changes = Previous::parse(&pair[1])?.changes_in(serde_json::to_value(&later)?);
        for (index, change) in changes.iter().enumerate() {
            let revision =
                html! { @if index == 0 { strong { (number) } " " span.muted { (effect) } } };
            let (before, after) = (
                html! { del { (json_value(&change.from)) } },
                html! { ins { (json_value(&change.to)) } },
            );
            let key = format!("{number} {}", change.field);
            rows.push(row![key => revision, words(&change.field), before, after]);
        }
    }
    Ok(table(&["Revision", "Field", "Before", "After"], rows, "No field changed."))
}

fn event_details(user: &User, index: usize, event: &Value) -> Markup {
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
                span.muted { (element_type_name(text_of(&event["element_type"]))) " " (json_value(&event["element_id"])) }
                span.when { (or_dash(time_of(&event["time"]).map(|time| user.format(time, "%T%.3f")))) }
            }
            @for warning in items_of(&event["warnings"]) { p.notice.warn { (json_value(warning)) } }
            dl.facts {
                @for attribute in items_of(&event["attributes"]) {
                    div { dt { (words(text_of(&attribute["name"]))) } dd { bdi { (json_value(&attribute["value"])) } } }
                }
            }
            dl.facts.muted { @for field in HEADER { div { dt { (words(field)) } dd { (json_value(&event[field])) } } } }
            p.bytes.mono aria-label="The message's bytes" { (groups.join(" ")) }
        }
    }
}

//! The elements and the application manager's neighbours, and what has gone wrong with them.

use maud::{Markup, html};
use pam::cops::Envelope;
use serde::Deserialize;
use serde_json::json;

use super::call::role_name;
use super::form::Form;
use super::layout::{Section, View};
use super::reader::Who;
use super::widgets::{
    ROWS, Tone, badge, call_link, cells, count, duration, link, maybe, more, nothing, shown, size,
    table, tabs, words,
};
use crate::http::pam::{GateView, SessionView};
use crate::http::{Problem, State};
use crate::store::files::Outcome;
use crate::store::gaps::GapStatus;
use crate::store::search::cut;
use crate::store::{files, rejects};

const TABS: [(&str, &str); 4] = [
    ("Elements", "/console/network"),
    ("Rejects", "/console/network/rejects"),
    ("Transfers", "/console/network/files"),
    ("Application manager", "/console/network/pam"),
];

/// Retries and batching delay an event by less than this.
const SKEWED_MS: i64 = 10_000;
const SILENT_MS: i64 = 15 * 60_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct After<T> {
    after: Option<T>,
}

fn view(tab: usize, content: Markup, next: Option<String>) -> View {
    let (title, path) = TABS[tab];
    let body = html! {
        .bar { h1 { "Network" } (tabs(&TABS.map(|(name, own)| (name, own.to_owned(), own == path)))) }
        (content)
        (more(next.map(|next| link(path, &[("after", &next)]))))
    };
    View::new(Section::Network, title, body).refreshed(5)
}

pub(super) async fn elements(
    api: State,
    reader: Who,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut elements = api.named_elements(page.after.as_deref(), 4 * ROWS + 1).await?;
    let next = cut(&mut elements, 4 * ROWS).map(|last| last.element_id.clone());
    let flagged = |text: String, is_bad: bool| {
        if is_bad {
            badge(Tone::Warn, &text)
        } else {
            html! { (text) }
        }
    };
    let element_rows = elements.iter().map(|element| {
        let (id, silent_ms) = (&element.element_id, crate::now().ms_since(element.last_heard));
        let name = html! { a href=(link("/console/calls", &[("element", id)])) { bdi { (id) } } " " span.quiet { (element.name.as_deref().unwrap_or_default()) } };
        let heard = html! { (reader.time(element.last_heard)) @if silent_ms > SILENT_MS { " " (badge(Tone::Warn, &format!("silent for {}", duration(silent_ms)))) } };
        let skew = maybe(element.clock_skew_ms.map(|ms| flagged(duration(ms), ms.abs() > SKEWED_MS)));
        let gaps = format!("{} open, {} lost", count(element.open_gaps), count(element.lost_gaps));
        let gaps = maybe((element.open_gaps + element.lost_gaps > 0).then(|| badge(Tone::Warn, &gaps)));
        let roles = element.element_types.iter().map(|role| role_name(role)).collect::<Vec<_>>().join(", ");
        (id.clone(), cells![name, roles, maybe(element.address.as_ref()), heard, skew, count(element.events), count(element.duplicates), count(element.reboots), gaps])
    });
    let refused_rows = api.listener.refusals.list().into_iter().take(ROWS).map(|sender| {
        let key = format!("{} {}", sender.address, sender.reason);
        (
            key,
            cells![
                sender.address.to_string(),
                words(sender.reason),
                sender.detail,
                count(sender.count as i64),
                reader.time(sender.last_time)
            ],
        )
    });
    let gap_rows = api.store.gaps(None, None, None, 20).await?.into_iter().map(|gap| {
        let status = match gap.status {
            GapStatus::Open => badge(Tone::Warn, "Open"),
            GapStatus::Filled => badge(Tone::Good, "Filled"),
            GapStatus::Lost => badge(Tone::Bad, "Lost"),
        };
        let numbers = if gap.first == gap.last {
            gap.first.to_string()
        } else {
            format!("{} to {}", gap.first, gap.last)
        };
        (
            gap.id.to_string(),
            cells![
                gap.element_id,
                numbers,
                status,
                count(gap.missing),
                gap.requests,
                reader.time(gap.opened_at),
                reader.time(gap.closed_at)
            ],
        )
    });
    let content = html! {
        (table(
            &["Element", "Role", "Address", "Last heard", "Clock skew>", "Events>", "Duplicates>", "Reboots>", "Gaps>"],
            element_rows.collect(),
            "No element has been heard yet. List it as an `[[element]]`, and point it at this server's RADIUS port.",
        ))
        h2 { "Refused senders" }
        (table(&["Address", "Reason", "What to do", "Datagrams>", "Last"], refused_rows.collect(), "This instance has refused nobody since it started."))
        h2 { "Latest gaps" }
        (table(&["Element", "Sequence numbers", "State", "Missing>", "Asked for>", "Opened", "Closed"], gap_rows.collect(), "No sequence number is missing."))
    };
    Ok(view(0, content, next))
}

pub(super) async fn rejects(
    api: State,
    reader: Who,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut held = api.store.rejects(&rejects::Filter::default(), page.after, ROWS + 1).await?;
    let next = cut(&mut held, ROWS).map(|last| last.id.to_string());
    let rows = held.iter().map(|reject| {
        let detail = html! { details { summary { (reject.detail) } p.bytes.mono { (hex::encode(&reject.bytes[..reject.bytes.len().min(1024)])) } } };
        let call = maybe(reject.bcid.map(|bcid| call_link(&bcid.to_string())));
        let cells = cells![reader.time(reject.received_at), badge(Tone::Warn, &words(&reject.reason)), reject.source, maybe(reject.element_id.as_ref()), call, detail];
        (reject.id.to_string(), cells)
    });
    let content = html! {
        @if !held.is_empty() { p.quiet { "These events are stored, and not billed. Once the cause is mended, " code { "rks replay" } " releases them." } }
        (table(&["Received", "Reason", "From", "Element", "Call", "Why"], rows.collect(), "No event is held back from billing."))
    };
    Ok(view(1, content, next))
}

pub(super) async fn files(
    api: State,
    reader: Who,
    Form(page): Form<After<i64>>,
) -> Result<View, Problem> {
    let mut all = api.store.files(&files::Filter::default(), page.after, ROWS + 1).await?;
    let next = cut(&mut all, ROWS).map(|last| last.id.to_string());
    let rows = all.iter().map(|file| {
        let tone = match file.outcome {
            Outcome::Stored => Tone::Good,
            Outcome::Receiving => Tone::Live,
            _ => Tone::Bad,
        };
        let name = html! { bdi.mono { (file.name) } @if let Some(detail) = &file.detail { br; span.quiet { (detail) } } };
        let sender = file.user.as_ref().map_or("import".to_owned(), |user| format!("{user}, by FTP"));
        let cells = cells![name, badge(tone, &words(file.outcome.as_str())), sender, reader.time(file.started_at), maybe(file.size.map(size)), count(file.events), count(file.damaged)];
        (file.id.to_string(), cells)
    });
    let empty = "No file has come. Elements upload over FTP once there is an `[ftp]` section, and `rks import` reads files from disk.";
    Ok(view(
        2,
        table(
            &["File", "Outcome", "From", "Started", "Size>", "Events>", "Damaged>"],
            rows.collect(),
            empty,
        ),
        next,
    ))
}

pub(super) async fn manager(
    api: State,
    reader: Who,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut sessions = api.store.sessions((None, None), page.after.as_deref(), ROWS + 1).await?;
    let next = cut(&mut sessions, ROWS).map(|last| last.id.clone());
    if api.manager.is_none() && sessions.is_empty() {
        let off = "The application manager is off. Add a `[pam]` section, and restart the server.";
        return Ok(view(3, table(&[], Vec::new(), off), None));
    }
    let neighbours = api.neighbours();
    let state = |is_connected| {
        if is_connected {
            badge(Tone::Good, "Connected")
        } else {
            badge(Tone::Bad, "Not connected")
        }
    };
    let peer_rows = neighbours.diameter.into_iter().map(|peer| {
        let detail = peer.detail.unwrap_or_else(|| {
            format!("speaks {}", peer.applications.join(" and ").replace('r', "R"))
        });
        (
            peer.address.clone(),
            cells![
                maybe(peer.origin_host),
                peer.address,
                state(peer.connected),
                reader.time(peer.since),
                detail
            ],
        )
    });
    let server_rows = neighbours.policy_servers.into_iter().map(|server| {
        let listing =
            if server.synchronizes == Some(true) { "" } else { ", and cannot list its gates" };
        let detail =
            server.version.map(|version| format!("version {version}{listing}")).or(server.detail);
        (
            server.address.clone(),
            cells![
                maybe(server.pep_id),
                server.address,
                state(server.connected),
                reader.time(server.since),
                maybe(detail)
            ],
        )
    });
    let session_rows = sessions.into_iter().map(SessionView::from).map(|session| {
        let committed =
            session.gates.iter().filter(|gate| gate.state == Envelope::Committed).count();
        let priority = match session.reservation_priority {
            _ if session.emergency => badge(Tone::Bad, "Emergency"),
            Some(level @ 1..) => html! { (level) },
            _ => nothing(),
        };
        let cells = cells![
            maybe(session.subscriber),
            badge(
                if session.status == "active" { Tone::Live } else { Tone::Plain },
                session.status
            ),
            format!("{committed} of {} committed", session.gates.len()),
            priority,
            reader.time(session.started_at),
            maybe(session.origin_host),
            maybe(session.bcid.as_deref().map(call_link)),
        ];
        (session.session_id, cells)
    });
    let headings = ["Name", "Address", "State", "Since", "Detail"];
    let content = html! {
        h2 { "Diameter peers" }
        (table(&headings, peer_rows.collect(), "No peer has connected to this instance. `rks simulate rx` makes a call as one."))
        h2 { "Policy servers" }
        (table(&headings, server_rows.collect(), "This instance has none."))
        h2 { "Sessions" }
        (table(&["Subscriber", "State", "Gates", "Priority", "Started", "P-CSCF", "Call"], session_rows.collect(), "No session is open."))
    };
    Ok(view(3, content, next))
}

pub(super) fn gate_table(gates: &[GateView], empty: &str) -> Markup {
    let row = |gate: &GateView| {
        let state = if gate.state == Envelope::Committed {
            badge(Tone::Live, "Committed")
        } else {
            badge(Tone::Plain, "Reserved")
        };
        let flow = html! { (shown(&json!(gate.media_type))) " " (shown(&json!(gate.usage))) };
        let rate = format!("{:.1} kbit/s", f64::from(gate.flow_spec.rate) / 125.0);
        let classifiers =
            html! { @for classifier in &gate.classifiers { div.mono { (classifier) } } };
        (
            gate.gate_id.to_string(),
            cells![
                gate.gate_id,
                flow,
                gate.direction.as_str(),
                state,
                rate,
                gate.session_class,
                classifiers
            ],
        )
    };
    table(
        &["Gate", "Flow", "Direction", "State", "Rate>", "Class>", "Classifiers"],
        gates.iter().map(row).collect(),
        empty,
    )
}

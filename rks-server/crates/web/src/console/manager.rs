//! The application manager's neighbours, sessions and gates.

use maud::{Markup, html};
use pam::cops::Envelope;
use serde_json::json;
use store::search::cut;

use super::form::Form;
use super::layout::View;
use super::network::{After, MANAGER, view};
use super::reader::Who;
use super::widgets::{ROWS, Tone, badge, call_link, maybe, nothing, row, shown, table};
use crate::pam::{GateView, SessionView};
use crate::{Problem, State};

pub(super) async fn page(
    api: State,
    reader: Who,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut sessions =
        store::pam_sessions::list(&api.store, (None, None), page.after.as_deref(), ROWS + 1)
            .await?;
    let next = cut(&mut sessions, ROWS).map(|last| last.id.clone());
    if api.manager.is_none() && sessions.is_empty() {
        let off = "The application manager is off. Add a `[pam]` section, and restart the server.";
        return Ok(view(MANAGER, table(&[], Vec::new(), off), None));
    }
    let neighbours = api.neighbours();
    let peer_rows = neighbours.diameter.into_iter().map(|peer| {
        let detail = peer.detail.unwrap_or_else(|| {
            format!("speaks {}", peer.applications.join(" and ").replace('r', "R"))
        });
        let (state, since) = (connection(peer.connected), reader.time(peer.since));
        row![peer.address => maybe(peer.origin_host), peer.address, state, since, detail]
    });
    let server_rows = neighbours.policy_servers.into_iter().map(|server| {
        let listing =
            if server.synchronizes == Some(true) { "" } else { ", and cannot list its gates" };
        let detail =
            server.version.map(|version| format!("version {version}{listing}")).or(server.detail);
        let (state, since) = (connection(server.connected), reader.time(server.since));
        row![server.address => maybe(server.pep_id), server.address, state, since, maybe(detail)]
    });
    let session_rows = sessions.into_iter().map(SessionView::from).map(|session| {
        let tone = if session.status == "active" { Tone::Live } else { Tone::Plain };
        let committed =
            session.gates.iter().filter(|gate| gate.state == Envelope::Committed).count();
        let priority = match session.reservation_priority {
            _ if session.emergency => badge(Tone::Bad, "Emergency"),
            Some(level @ 1..) => html! { (level) },
            _ => nothing(),
        };
        row![session.session_id =>
            maybe(session.subscriber),
            badge(tone, session.status),
            format!("{committed} of {} committed", session.gates.len()),
            priority,
            reader.time(session.started_at),
            maybe(session.origin_host),
            maybe(session.bcid.as_deref().map(call_link)),
        ]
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
    Ok(view(MANAGER, content, next))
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
        row![gate.gate_id =>
            gate.gate_id, flow, gate.direction.as_str(), state, rate, gate.session_class, classifiers,
        ]
    };
    let headings = ["Gate", "Flow", "Direction", "State", "Rate>", "Class>", "Classifiers"];
    table(&headings, gates.iter().map(row).collect(), empty)
}

fn connection(is_up: bool) -> Markup {
    if is_up { badge(Tone::Good, "Connected") } else { badge(Tone::Bad, "Not connected") }
}

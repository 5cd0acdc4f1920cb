//! The page of the application manager's peers, sessions and gates.

use maud::{Markup, html};
use pam::cops::Envelope;
use serde_json::json;
use store::search::truncate_page;

use super::network::{After, PAM, view};
use crate::console::form::Form;
use crate::console::layout::View;
use crate::console::user::SignedIn;
use crate::console::widgets::{
    PAGE_SIZE, Severity, badge, call_link, dash, json_value, or_dash, row, table,
};
use crate::problem::Problem;
use crate::resources::pam::{GateView, PamPeers, SessionView};
use crate::state::State;

pub(crate) async fn page(
    app: State,
    user: SignedIn,
    Form(page): Form<After<String>>,
) -> Result<View, Problem> {
    let mut sessions =
        store::pam_sessions::list(&app.store, (None, None), page.after.as_deref(), PAGE_SIZE + 1)
            .await?;
    let next = truncate_page(&mut sessions, PAGE_SIZE).map(|last| last.id.clone());
    if app.pam.is_none() && sessions.is_empty() {
        let off = "The application manager is not enabled. Add a `[pam]` section, and restart the server.";
        return Ok(view(PAM, table(&[], Vec::new(), off), None));
    }
    let peers = PamPeers::of(&app);
    let peer_rows = peers.diameter.into_iter().map(|peer| {
        let detail = peer.detail.unwrap_or_else(|| {
            format!("supports {}", peer.applications.join(" and ").replace('r', "R"))
        });
        let (state, since) = (connection_badge(peer.connected), user.time(peer.since));
        row![peer.address => or_dash(peer.origin_host), peer.address, state, since, detail]
    });
    let server_rows = peers.policy_servers.into_iter().map(|server| {
        let listing =
            if server.synchronizes == Some(true) { "" } else { ", and cannot list its gates" };
        let detail =
            server.version.map(|version| format!("version {version}{listing}")).or(server.detail);
        let (state, since) = (connection_badge(server.connected), user.time(server.since));
        row![server.address => or_dash(server.pep_id), server.address, state, since, or_dash(detail)]
    });
    let session_rows = sessions.into_iter().map(SessionView::from).map(|session| {
        let severity = if session.status == "active" { Severity::Live } else { Severity::Plain };
        let committed =
            session.gates.iter().filter(|gate| gate.state == Envelope::Committed).count();
        let priority = match session.reservation_priority {
            _ if session.emergency => badge(Severity::Bad, "Emergency"),
            Some(level @ 1..) => html! { (level) },
            _ => dash(),
        };
        row![session.session_id =>
            or_dash(session.subscriber),
            badge(severity, session.status),
            format!("{committed} of {} committed", session.gates.len()),
            priority,
            user.time(session.started_at),
            or_dash(session.origin_host),
            or_dash(session.bcid.as_deref().map(call_link)),
        ]
    });
    let headings = ["Name", "Address", "State", "Since", "Detail"];
    let content = html! {
        h2 { "Diameter peers" }
        (table(&headings, peer_rows.collect(), "No peer has connected to this instance. `rks simulate rx` connects as a peer and makes a test call."))
        h2 { "Policy servers" }
        (table(&headings, server_rows.collect(), "This instance has no policy servers."))
        h2 { "Sessions" }
        (table(&["Subscriber", "State", "Gates", "Priority", "Started", "P-CSCF", "Call"], session_rows.collect(), "No session is open."))
    };
    Ok(view(PAM, content, next))
}

pub(super) fn gate_table(gates: &[GateView], empty: &str) -> Markup {
    let row = |gate: &GateView| {
        let state = if gate.state == Envelope::Committed {
            badge(Severity::Live, "Committed")
        } else {
            badge(Severity::Plain, "Reserved")
        };
        let flow =
            html! { (json_value(&json!(gate.media_type))) " " (json_value(&json!(gate.usage))) };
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

fn connection_badge(is_connected: bool) -> Markup {
    if is_connected {
        badge(Severity::Good, "Connected")
    } else {
        badge(Severity::Bad, "Not connected")
    }
}

//! The application manager's sessions, gates and peers.

use correlator::Time;
use pam::cops::{Envelope, FlowSpec};
use pam::rx::{MediaType, Usage};
use pam::{Direction, Gate, Session};
use pam_server::{LinkStatus, PeerStatus};
use serde::Serialize;
use utoipa::ToSchema;

use crate::state::AppState;

/// An Rx session, or the initial gates that were set for a subscriber's Initial-Gate-Setting.
#[derive(Serialize, ToSchema)]
#[schema(as = PamSession)]
pub(crate) struct SessionView {
    pub session_id: String,
    /// `active`; `aborted` while the session waits for its Session-Termination-Request (STR); or
    /// `standing` for initial gates.
    pub status: &'static str,
    /// The Origin-Host of the P-CSCF.
    pub origin_host: Option<String>,
    pub subscriber: Option<String>,
    /// Null for initial gates, which are not charged.
    pub bcid: Option<String>,
    pub icid: Option<String>,
    pub reservation_priority: Option<u32>,
    pub emergency: bool,
    pub started_at: Time,
    /// When the session expires, unless another AA-Request (AAR) refreshes it.
    pub expires_at: Option<Time>,
    pub gates: Vec<GateView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Gate)]
pub(crate) struct GateView {
    pub gate_id: i64,
    pub policy_server: String,
    /// The gate's BCID. It differs from the session's BCID if the policy server has replaced the
    /// BCID.
    pub bcid: Option<String>,
    /// The Media-Component-Number of the media component that the gate serves.
    pub component: i64,
    /// The Flow-Number within that media component.
    pub flow: i64,
    pub direction: Direction,
    pub state: Envelope,
    pub usage: Usage,
    pub media_type: Option<MediaType>,
    pub session_class: u8,
    pub traffic_priority: Option<u8>,
    pub dscp: Option<u8>,
    pub flow_spec: FlowSpec,
    /// The gate's packet classifiers, such as `17 from 192.0.2.10 49170 to any`.
    pub classifiers: Vec<String>,
    /// When the gate was last set. Setting a gate restarts its timers.
    pub set_at: Time,
}

impl From<Session> for SessionView {
    fn from(session: Session) -> Self {
        let is_charged = session.client.is_some();
        let gate = |Gate { id, server, bcid, setting, set_at_ms, .. }: Gate| GateView {
            gate_id: id.into(),
            policy_server: server.to_string(),
            bcid: is_charged.then(|| bcid.to_string()),
            component: setting.key.component.into(),
            flow: setting.key.flow.into(),
            direction: setting.key.direction,
            state: setting.envelope,
            usage: setting.usage,
            media_type: setting.media_type,
            session_class: setting.spec.session_class,
            traffic_priority: setting.profile.traffic_priority(),
            dscp: setting.spec.dscp,
            flow_spec: setting.flow_spec,
            classifiers: setting.classifiers.iter().map(ToString::to_string).collect(),
            set_at: Time::from_unix_ms(set_at_ms),
        };
        let service = &session.service;
        Self {
            status: match (is_charged, session.is_aborted) {
                (false, _) => "standing",
                (true, false) => "active",
                (true, true) => "aborted",
            },
            subscriber: service.subscriber().map(|subscriber| subscriber.addr().to_string()),
            bcid: is_charged.then(|| session.bcid.to_string()),
            icid: service.icid().map(str::to_owned),
            reservation_priority: service.highest_priority(),
            emergency: service.is_emergency(),
            started_at: Time::from_unix_ms(session.started_ms),
            expires_at: session.expires_ms.map(Time::from_unix_ms),
            origin_host: session.client.map(|client| client.identity.host),
            gates: session.gates.into_iter().map(gate).collect(),
            session_id: session.id,
        }
    }
}

/// The peers of this instance's application manager.
#[derive(Default, Serialize, ToSchema)]
pub(crate) struct PamPeers {
    /// The connected peers, followed by those that most recently disconnected or were refused.
    pub diameter: Vec<PeerStatus>,
    pub policy_servers: Vec<LinkStatus>,
}

impl PamPeers {
    /// Both lists are empty if this instance runs no application manager.
    pub fn of(app: &AppState) -> Self {
        app.pam.as_ref().map_or_else(Self::default, |pam| Self {
            diameter: pam.peer_statuses(),
            policy_servers: pam.link_statuses(),
        })
    }
}

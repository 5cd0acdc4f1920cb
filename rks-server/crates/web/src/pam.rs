//! The application manager's sessions, gates and neighbours.

use std::net::IpAddr;

use axum::Json;
use correlator::Time;
use pam::cops::{Envelope, FlowSpec};
use pam::rx::{MediaType, Usage};
use pam::{Direction, Gate, Session};
use pam_server::{LinkStatus, PeerStatus};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::page::Page;
use super::params::{self, Nothing, Params};
use super::{Problem, State};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct SessionParams {
    /// An IPv4 or IPv6 address.
    #[param(value_type = Option<String>)]
    subscriber: Option<IpAddr>,
    bcid: Option<String>,
    /// The `next` of the page before.
    after: Option<String>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// An Rx session, or the standing gates of an Initial-Gate-Setting.
#[derive(Serialize, ToSchema)]
#[schema(as = PamSession)]
pub(super) struct SessionView {
    pub session_id: String,
    /// `active`, `aborted` while it waits for its STR, or `standing`.
    pub status: &'static str,
    /// The P-CSCF.
    pub origin_host: Option<String>,
    pub subscriber: Option<String>,
    /// Null for standing gates, which are not charged.
    pub bcid: Option<String>,
    pub icid: Option<String>,
    pub reservation_priority: Option<u32>,
    pub emergency: bool,
    pub started_at: Time,
    /// When it counts as abandoned, unless another AAR comes.
    pub expires_at: Option<Time>,
    pub gates: Vec<GateView>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Gate)]
pub(super) struct GateView {
    pub gate_id: i64,
    pub policy_server: String,
    /// Differs from the session's if the policy server has replaced it.
    pub bcid: Option<String>,
    pub component: i64,
    pub flow: i64,
    pub direction: Direction,
    pub state: Envelope,
    pub usage: Usage,
    pub media_type: Option<MediaType>,
    pub session_class: u8,
    pub traffic_priority: Option<u8>,
    pub dscp: Option<u8>,
    pub flow_spec: FlowSpec,
    /// Such as `17 from 192.0.2.10 49170 to any`.
    pub classifiers: Vec<String>,
    /// When it was last set, which restarted its timers.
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

/// The sessions of every instance, with their gates, by Session-Id
#[utoipa::path(get, path = "/v1/pam/sessions", tag = "pam", params(SessionParams),
    responses((status = 200, description = "A page of sessions", body = Page<SessionView>)))]
pub(super) async fn sessions(
    api: State,
    Params(asked): Params<SessionParams>,
) -> Result<Json<Page<SessionView>>, Problem> {
    let limit = params::page_size(asked.limit)?;
    let bcid = asked.bcid.as_deref().map(params::parse_bcid).transpose()?;
    let after = asked.after.as_deref().map(params::parse_hex_after).transpose()?;
    let found = store::pam_sessions::list(
        &api.store,
        (asked.subscriber, bcid),
        after.as_deref(),
        limit + 1,
    )
    .await?;
    let items = found.into_iter().map(SessionView::from).collect();
    Ok(Json(Page::cut(items, limit, |last: &SessionView| hex::encode(&last.session_id))))
}

/// Whom this instance's application manager talks to.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = PamPeers)]
pub(super) struct Neighbours {
    /// Those that are connected, then the latest that have left or were refused.
    pub diameter: Vec<PeerStatus>,
    pub policy_servers: Vec<LinkStatus>,
}

/// This instance's Diameter peers and policy servers
#[utoipa::path(get, path = "/v1/pam/peers", tag = "pam",
    responses((status = 200, description = "Both lists, which are empty if the PAM is off", body = Neighbours)))]
pub(super) async fn peers(api: State, _: Params<Nothing>) -> Json<Neighbours> {
    Json(api.neighbours())
}

impl super::Api {
    pub(super) fn neighbours(&self) -> Neighbours {
        self.manager.as_ref().map_or_else(Neighbours::default, |manager| Neighbours {
            diameter: manager.peer_statuses(),
            policy_servers: manager.link_statuses(),
        })
    }
}

//! The state of one gate, from a Gate-Report-State or a Synch-Report.

use std::net::{IpAddr, SocketAddr};

use em_codec::ApplicationManagerId;
use pam::cops::{Command, GateState};
use pam::{Gate, Session};

use super::gate_tag::GateTag;

#[derive(Clone, Copy)]
pub(crate) struct GateReport {
    pub gate_id: u32,
    pub subscriber: IpAddr,
    pub amid: ApplicationManagerId,
    pub state: GateState,
    pub usage_kb: u64,
    pub tag: GateTag,
}

impl GateReport {
    /// `None` if the message lacks a required object.
    pub fn read(report: &Command) -> Option<Self> {
        Some(Self {
            gate_id: report.gate_id?,
            subscriber: report.subscriber?,
            amid: *report.managers.first()?,
            state: report.state?.0,
            usage_kb: report.usage_kb.unwrap_or(0),
            tag: GateTag(report.opaque),
        })
    }

    /// Two policy servers may control the same CMTS, so `is_from_gates_server` matters only if the
    /// report has no tag.
    pub fn is_about(&self, gate: &Gate, is_from_gates_server: bool) -> bool {
        (gate.id, gate.setting.subscriber) == (self.gate_id, self.subscriber)
            && self.tag.has_owner_of(gate).unwrap_or(is_from_gates_server)
    }

    /// Whether this report, which came from `server`, is about one of the session's gates.
    pub fn is_about_session(&self, session: &Session, server: SocketAddr) -> bool {
        session.gates.iter().any(|gate| self.is_about(gate, gate.server == server))
    }
}

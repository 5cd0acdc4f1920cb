//! What a Gate-Report-State or a Synch-Report says of a gate.

use std::net::IpAddr;

use em_codec::ApplicationManagerId;
use pam::Gate;
use pam::cops::{Command, GateState};

use crate::mark::Mark;

#[derive(Clone, Copy)]
pub(crate) struct Sighting {
    pub gate_id: u32,
    pub subscriber: IpAddr,
    pub manager: ApplicationManagerId,
    pub state: GateState,
    pub usage_kb: u64,
    pub mark: Mark,
}

impl Sighting {
    pub fn of(report: &Command) -> Option<Self> {
        Some(Self {
            gate_id: report.gate_id?,
            subscriber: report.subscriber?,
            manager: *report.managers.first()?,
            state: report.state?.0,
            usage_kb: report.usage_kb.unwrap_or(0),
            mark: Mark(report.opaque),
        })
    }

    /// Two policy servers may front one CMTS, so the server that reported it decides only where
    /// there is no mark.
    pub fn is_of(&self, gate: &Gate, is_same_server: bool) -> bool {
        (gate.id, gate.setting.subscriber) == (self.gate_id, self.subscriber)
            && self.mark.is_of(gate).unwrap_or(is_same_server)
    }
}

//! The tag that the PAM puts in each gate's Opaque Data. Every report carries the tag, so even a
//! brief report shows which session owns the gate, and whether the gate has the expected setting.

use pam::Gate;

const OUTAGE_FLAG: u64 = 1 << 23;
const RUN_MASK: u64 = OUTAGE_FLAG - 1;
const CHECKSUM_MASK: u64 = (1 << 24) - 1;

/// `None` if the policy server does not return Opaque Data. From the most significant bit:
///
/// | Bits | Content |
/// |---|---|
/// | 16 | [`Gate::owner`] |
/// | 24 | The checksum of the gate's setting |
/// | 1 | Whether the gate was set during a database outage |
/// | 23 | The ID of the run that set the gate |
#[derive(Clone, Copy)]
pub(crate) struct GateTag(pub Option<u64>);

impl GateTag {
    pub fn new(gate: &Gate, is_outage: bool, run_id: i32) -> Self {
        let identity = u64::from(gate.owner) << 24 | u64::from(gate.checksum()) & CHECKSUM_MASK;
        let flag = if is_outage { OUTAGE_FLAG } else { 0 };
        Self(Some(identity << 24 | flag | run_id as u64 & RUN_MASK))
    }

    /// `None` if there is no tag to tell from.
    pub fn has_owner_of(self, gate: &Gate) -> Option<bool> {
        self.0.map(|tag| tag >> 48 == u64::from(gate.owner))
    }

    /// Whether the tag shows that the CMTS has a different setting from the one in `gate`.
    pub fn has_other_setting_than(self, gate: &Gate) -> bool {
        self.0.is_some_and(|tag| (tag >> 24 ^ u64::from(gate.checksum())) & CHECKSUM_MASK != 0)
    }

    pub fn is_from_run(self, run_id: i32) -> bool {
        self.0.is_some_and(|tag| (tag ^ run_id as u64) & RUN_MASK == 0)
    }

    /// Whether a run other than `run_id` set the gate during a database outage.
    pub fn is_from_outage_in_other_run(self, run_id: i32) -> bool {
        self.0.is_some_and(|tag| tag & OUTAGE_FLAG != 0) && !self.is_from_run(run_id)
    }
}

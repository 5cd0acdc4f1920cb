//! What a gate's Opaque Data says. Every report carries it, so even a brief one shows whose gate
//! it is and whether it is as we set it.

use pam::Gate;

const OFF_THE_RECORD: u64 = 1 << 23;
const RUN: u64 = OFF_THE_RECORD - 1;
const CHECKSUM: u64 = (1 << 24) - 1;

/// From the top: 16 bits of owner, 24 of checksum, 1 for a database that was away, and 23 of run.
#[derive(Clone, Copy)]
pub(super) struct Mark(pub Option<u64>);

impl Mark {
    pub fn new(gate: &Gate, is_off_the_record: bool, run: i32) -> Self {
        let identity = u64::from(gate.owner) << 24 | u64::from(gate.checksum()) & CHECKSUM;
        let flag = if is_off_the_record { OFF_THE_RECORD } else { 0 };
        Self(Some(identity << 24 | flag | run as u64 & RUN))
    }

    /// `None` from a peer that does not give Opaque Data back.
    pub fn is_of(self, gate: &Gate) -> Option<bool> {
        self.0.map(|mark| mark >> 48 == u64::from(gate.owner))
    }

    /// Whether the CMTS holds another setting than this gate's.
    pub fn belies(self, gate: &Gate) -> bool {
        self.0.is_some_and(|mark| (mark >> 24 ^ u64::from(gate.checksum())) & CHECKSUM != 0)
    }

    pub fn is_by(self, run: i32) -> bool {
        self.0.is_some_and(|mark| (mark ^ run as u64) & RUN == 0)
    }

    /// Whether a run other than this one set the gate while the database was away.
    pub fn is_unrecorded_by_another(self, run: i32) -> bool {
        self.0.is_some_and(|mark| mark & OFF_THE_RECORD != 0) && !self.is_by(run)
    }
}

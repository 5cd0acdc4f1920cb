//! The capabilities of the simulated CMTS, and the faults that can be injected into it.

use std::time::Duration;

use em_codec::radius::STANDARD_SECRET;

/// The capabilities of the simulated equipment.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Equipment {
    /// The Multimedia versions to offer, in order.
    pub versions: Vec<(u16, u16)>,
    /// The total bandwidth that gates may reserve in each direction, in bits a second.
    pub capacity_bps: u64,
    /// The fraction of the capacity that is kept for preferential calls (SCTE 173-4 clause 8.2).
    pub preferential_share: f64,
    /// The maximum number of classifiers in a gate.
    pub max_classifiers: usize,
    /// Whether PDP-Config, Synch-Request and Msg-Receipt are supported.
    pub synchronizes: bool,
    /// Whether only the legacy classifier is supported.
    pub has_legacy_classifiers: bool,
    /// Whether the policy server's events are sent in addition to the CMTS's events.
    pub has_policy_server: bool,
    /// Whether the BCID of each gate is replaced with a locally generated BCID.
    pub replaces_bcid: bool,
    /// The RADIUS shared secret.
    pub secret: Vec<u8>,
    /// The seed of the random choice of commands that fail.
    pub seed: u64,
}

impl Default for Equipment {
    fn default() -> Self {
        Self {
            versions: vec![(4, 0)],
            capacity_bps: u64::MAX,
            preferential_share: 0.1,
            max_classifiers: 4,
            synchronizes: true,
            has_legacy_classifiers: false,
            has_policy_server: true,
            replaces_bcid: false,
            secret: STANDARD_SECRET.to_vec(),
            seed: 1,
        }
    }
}

/// A fault to inject into the handling of a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// The command is not executed, and is answered with this error code.
    Refuse(u16),
    /// The command is neither executed nor answered.
    Ignore,
    /// The command is executed, but not answered.
    Mute,
    /// The command is executed, and answered after this delay.
    Delay(Duration),
}

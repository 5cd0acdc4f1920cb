//! The capabilities of the simulated CMTS, and the faults that can be injected into it.

use std::time::Duration;

use em_codec::radius::STANDARD_SECRET;

/// What kind of equipment it is.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Equipment {
    /// The versions that it offers, in order.
    pub versions: Vec<(u16, u16)>,
    /// What its gates may reserve together in each direction, in bits a second.
    pub capacity_bps: u64,
    /// The part of that which is kept for preferential calls (SCTE 173-4 clause 8.2).
    pub preferential_share: f64,
    /// The most classifiers in a gate.
    pub max_classifiers: usize,
    /// Whether it knows PDP-Config, Synch-Request and Msg-Receipt.
    pub synchronizes: bool,
    /// Whether it knows only the first edition's classifier.
    pub has_legacy_classifiers: bool,
    /// Whether it sends a policy server's events too, and not only a CMTS's.
    pub has_policy_server: bool,
    /// Whether it gives each gate a BCID of its own making.
    pub replaces_bcid: bool,
    /// The RADIUS secret.
    pub secret: Vec<u8>,
    /// Decides which commands meet faults.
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

/// What can go wrong with a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Failure {
    /// It is not done, and gets this error code.
    Refuse(u16),
    /// It is neither done nor answered.
    Ignore,
    /// It is done, and not answered.
    Mute,
    /// It is done, and answered after this long.
    Delay(Duration),
}

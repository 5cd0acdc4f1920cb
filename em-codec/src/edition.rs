//! The editions of the event message standard.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A version of the standard.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub enum Edition {
    /// ETSI TS 101 909-10 V1.1.1: a 60-byte header, and one BCID for a whole call.
    #[serde(rename = "2001")]
    Etsi2001,
    /// PacketCable 1.0.
    #[serde(rename = "1.0")]
    PacketCable10,
    /// PacketCable 1.5, which incorporates 1.1: a BCID for each half of a call.
    #[serde(rename = "1.5")]
    PacketCable15,
    /// PacketCable Multimedia: a BCID for each gate.
    #[serde(rename = "multimedia")]
    Multimedia,
}

impl fmt::Display for Edition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

//! A simulated policy server and CMTS in one, as PacketCable Multimedia clause 6 describes them.

mod accounting;
mod equipment;
mod gates;
mod held_gate;
mod server;

pub use self::equipment::{Equipment, Failure};
pub use self::held_gate::HeldGate;
pub use self::server::Cmts;

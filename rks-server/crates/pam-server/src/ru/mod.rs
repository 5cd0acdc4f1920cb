//! Subscriber profiles and the Ru interface (ITU-T Q.3223 clause 7.2). Clause numbers in this
//! module refer to Q.3223.
//!
//! As a policy decision entity (PD-PE), the PAM receives profiles (`handler`) or asks for them
//! (`pull`), checks each AAR against them (`admission`), and applies their changes to the sessions
//! (`enforcer`, `initial_gates`).
//!
//! As a transport location management entity (TLM-PE), `rks` answers queries about its own
//! attachments (`handler`), and sends their changes to the PD-PEs (`push`).

mod admission;
mod enforcer;
mod handler;
mod initial_gates;
mod pull;
mod push;

pub(crate) use self::admission::Admission;
pub(crate) use self::enforcer::Enforcer;
pub(crate) use self::handler::RuHandler;
pub(crate) use self::initial_gates::{InitialGates, is_initial_gates_session};
pub(crate) use self::pull::ProfileFinder;
pub use self::push::OWN_PD_PE;
pub(crate) use self::push::Pusher;

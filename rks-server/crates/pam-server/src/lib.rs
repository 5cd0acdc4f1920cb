//! The PacketCable application manager (PAM, ITU-T J.368). It receives Diameter requests from a
//! P-CSCF, and sets gates on a policy server or CMTS over COPS.
//!
//! An AA-Request (AAR) passes through these modules in order:
//!
//! 1. `diameter` reads the request from its socket and checks it.
//! 2. `queue` orders it by priority, and runs one job at a time for each session.
//! 3. `rx` loads the session from `sessions`, works out the gates that the call needs, and has `ru`
//!    check them against the subscriber's profile.
//! 4. `provision` has `gates` send the Gate-Sets through `cops`, and then stores the session.
//! 5. `responder` sends the answer.
//!
//! After the AAR, `timers` and `reconcile` queue tasks for the session, and `maintenance` performs
//! them. `server` builds all these parts and runs them. The protocols and the policy decisions are
//! in the `pam` library.
//!
//! A job reads its session from the database and writes it back before answering. Any instance can
//! therefore serve any session, and memory use does not grow with the number of ordinary sessions.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod bcids;
mod cops;
mod diameter;
mod dispatcher;
mod gates;
mod maintenance;
mod peers;
mod provision;
mod queue;
mod reconcile;
mod responder;
mod ru;
mod rx;
mod server;
mod sessions;
mod settings;
mod timers;
mod transport;
mod util;

pub use self::cops::LinkStatus;
pub use self::peers::PeerStatus;
pub use self::ru::OWN_PD_PE;
pub use self::server::PamServer;
pub use self::transport::Listeners;

//! The decisions of the PacketCable Application Manager (PAM) of ITU-T J.368, which reserves
//! bandwidth on a cable network for SIP calls.
//!
//! A SIP proxy, the Proxy Call Session Control Function (P-CSCF), describes each call in Diameter
//! requests on the Rx interface. The PAM maps the call to *gates*: the PacketCable Multimedia
//! authorizations with which a cable modem termination system (CMTS) admits one flow of packets in
//! one direction.
//!
//! An [`rx::Request`] updates a session's [`Service`]. A [`Policy`] maps the service to the
//! [`Setting`] of each gate, and [`Session::plan`] says which gates to create, modify or delete
//! with a [`cops::Command`]. The crate does no I/O and reads no clock, and no input makes it panic.
//!
//! This example maps the SDP offer of a G.711 call to its gates:
//!
//! ```
//! use pam::cops::Envelope;
//! use pam::pcscf::Exchange;
//! use pam::{Direction, Policy, Service};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let offer = "v=0\nc=IN IP4 192.0.2.10\nm=audio 49170 RTP/AVP 0\na=ptime:20\n".parse()?;
//! let service = Service::default().updated(&Exchange::new(offer).reserve())?;
//! let gates = Policy::default().gates(&service, false)?;
//!
//! // Until the call is answered, 80 kbit/s is reserved in each direction.
//! assert_eq!(gates.len(), 2);
//! for (gate, direction) in gates.iter().zip(Direction::BOTH) {
//!     assert_eq!((gate.key.direction, gate.envelope), (direction, Envelope::Reserved));
//!     assert_eq!(gate.flow_spec.rate * 8, 80_000);
//! }
//! # Ok(())
//! # }
//! ```

#![deny(clippy::indexing_slicing)]

mod as_text;
mod backlog;
mod codec;
pub mod cops;
pub mod diameter;
mod direction;
mod filter;
mod gate;
mod mapping;
pub mod pcscf;
mod policy;
pub mod ru;
pub mod rx;
pub mod sdp;
mod service;
mod session;
mod sizing;

pub use backlog::{Backlog, Rank};
pub use codec::Codec;
pub use direction::{Direction, EachWay};
pub use filter::{End, Filter, FilterError};
pub use gate::{FlowKey, Gate, Setting};
pub use policy::{Class, Policy, PriorityRule};
pub use service::Service;
pub use session::{Chores, Client, Notice, Plan, Session};

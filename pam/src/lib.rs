//! The application manager (PAM) of ITU-T J.368: Diameter Rx requests in, PacketCable Multimedia
//! gates out.
//!
//! A [`rx::Request`] updates a session's [`Service`]. A [`Policy`] maps that to the [`Setting`] of
//! each gate, and [`Session::plan`] says which [`cops::Command`]s get there from the gates that
//! are held. The crate does no I/O and reads no clock, and no input makes it panic.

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

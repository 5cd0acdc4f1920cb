//! The RADIUS accounting listener. It uses group commit: one commit stores all the requests that
//! arrived during the previous commit, and their replies are sent after it.
//!
//! `service` starts a reader for each socket and one committer. A datagram then takes this path:
//!
//! 1. `socket` receives it, together with up to 63 others, in one system call.
//! 2. `handler` identifies the sender and checks the authenticator. If the datagram is valid, the
//!    handler adds its journal entry and its signed reply to the pending batch. Otherwise the
//!    datagram gets no reply, and `refusals` records the reason.
//! 3. `batch` holds the pending batch until the previous commit has finished.
//! 4. `committer` takes the whole batch and commits it as one journal row. Only then does it send
//!    the replies through `socket`. If the commit fails, no reply is sent, and the elements
//!    retransmit.
//!
//! In step 2, a reply may also be given a request for missing events, from `retransmit`. Other
//! threads observe the listener through the [`Listener`] handle.
//!
//! All four steps run on one dedicated thread, so neither correlation nor a query can delay an
//! acknowledgement.
//!
//! The listener's work ends with the acknowledgement. The module `correlation` of the crate
//! `pipeline` then reads the journal row, and turns its events into CDRs.

mod batch;
mod committer;
mod handler;
mod listener;
mod refusals;
mod retransmit;
mod service;
mod socket;

pub use self::listener::Listener;
pub use self::refusals::{Refusals, Refused};
pub use self::retransmit::RetransmitRequests;
pub use self::service::Service;
pub use self::socket::bind_all;

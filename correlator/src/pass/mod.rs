//! The decisions of one correlation pass: which events count, and which calls wait, are parked or
//! get a revision.
//!
//! A call is *open* while it waits for more events, and *closed* once its final revision is in the
//! feed. A BCID is *parked* if the rules make no record of its events: the events are stored, but
//! have no timer. The *service clock* is [`crate::ServiceClock`].
//!
//! The server fetches each call as a [`CallState`]. It gives the call and its new events to
//! [`Pass::add_events`], then to [`Pass::evaluate`] and [`Pass::publish`], which tell a [`CallWriter`]
//! what to store. All but the last step can run on several threads, each with a [`Pass::fork`].
//! Everything else that the pass must store or report collects in its [`Output`].
//!
//! This module exists for the `rks` server, and changes with the server's storage. Unlike the rest
//! of the crate, it is not a stable interface.

#![allow(missing_docs, reason = "items are documented where their names are not enough")]

mod admission;
mod decision;
mod output;
mod reconciliation;
mod run;
mod state;

pub use self::admission::{Arrival, Origin, Refusal, Refused, RejectedEvent};
pub use self::output::{Counters, EventOutcome, ObservedEvent, Output};
pub use self::reconciliation::{Activity, Column, DayCounts, Reconciliation};
pub use self::run::{Checkpoint, Draft, Pass, Policy, Purpose, link_to_call_id};
pub use self::state::{CallState, CallWriter, OpenCall, PublishedCall, Waiting};

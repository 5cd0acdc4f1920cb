//! Reads the journal and turns it into CDRs, with one transaction for each pass.
//!
//! 1. `leader` runs the loop, and `pass` is one iteration of the loop.
//! 2. `pass` reads the new journal rows, and the crate's `validator` decodes their events.
//! 3. `call_batch` fetches the calls of those events and the calls whose timers have expired. It
//!    hands each call to [`correlator::pass`], which makes every decision and does no I/O.
//! 4. `call_batch` stores the open calls and the new CDR revisions through [`store::calls`].
//! 5. `element_stats` and `fraud` follow in the same transaction.
//!
//! `replay` puts stored calls through the same `call_batch`.
//!
//! The open calls and the fraud histories stay in memory between passes, but only as a copy of
//! [`store::state`]'s log, so any instance can take over at any moment.

mod call_batch;
mod element_stats;
mod fraud;
mod leader;
mod pass;
pub mod replay;

pub use self::leader::Correlator;

//! Reads the journal and turns it into CDRs, with one transaction for each pass.
//!
//! `leader` runs the loop, and `pass` is one iteration. `batch` moves the calls between PostgreSQL
//! and [`correlator::pass`], which makes every decision. `element_stats` and `fraud` follow in the
//! same transaction. `replay` puts stored calls through the same `batch`.
//!
//! A pass keeps nothing in memory for the next, so any instance can take over at any moment.

mod batch;
mod element_stats;
mod fraud;
mod leader;
mod pass;
pub mod replay;

pub use self::leader::Correlator;

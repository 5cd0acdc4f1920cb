//! The background work that follows the journal: correlation, fraud evaluation and notification,
//! statistics, archives and retention.
//!
//! [`correlation`] runs on a thread of its own. [`packing`], [`retention`], [`statistics`],
//! [`backfill`] and [`webhook`] each have a `run` loop that keeps its state in the database, so it
//! can be cancelled at any point.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod archive;
pub mod backfill;
pub mod correlation;
pub mod packing;
pub mod retention;
pub mod statistics;
mod validator;
pub mod webhook;

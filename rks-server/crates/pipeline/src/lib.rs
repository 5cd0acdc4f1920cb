//! The background work behind the journal: correlation, fraud evaluation and notification,
//! statistics, archives and retention.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod archive;
pub mod backfill;
pub mod correlation;
pub mod stats;
pub mod webhook;

//! Receives event messages and appends them to the journal, where the correlator finds them.
//!
//! - [`radius`] receives Accounting-Requests over UDP.
//! - [`files`] parses event-message files, packet captures and FreeRADIUS `detail` files, and
//!   journals their events. Imports arrive there from the HTTP API.
//! - [`ftp`] is the server to which elements push files. It passes each file to [`files`].
//!
//! On every path, lawful-interception data is removed before anything is stored, and the sender is
//! acknowledged only after its events are committed.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod files;
pub mod ftp;
pub mod radius;

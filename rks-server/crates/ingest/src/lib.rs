//! Receives event messages over RADIUS, over FTP and from imported files, and appends them to the
//! journal.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod files;
pub mod ftp;
pub mod radius;

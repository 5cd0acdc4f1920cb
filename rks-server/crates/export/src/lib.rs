//! Exports CDRs to billing as batch files.
//!
//! `schedule` and the HTTP API both start a run of an export profile through [`Exports`], in
//! `runner`. A run has two steps:
//!
//! 1. It writes the profile's next records to a batch file. `layout` turns each record into a row,
//!    with telephone numbers hidden by `mask`, and `formats` encodes the rows. The file is stored
//!    in the database, in the same transaction that advances the profile's position in the feed.
//! 2. `delivery` copies the stored file to a folder or an FTP server. This step can be repeated,
//!    and always delivers the same name and the same bytes.
//!
//! [`record_csv`] and [`write_xlsx`] encode records for the API and the console, with no profile.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod delivery;
mod formats;
mod layout;
mod mask;
pub mod record_csv;
mod runner;
mod schedule;

pub use self::formats::write_xlsx;
pub use self::runner::{Exports, Refusal, Run, Task};
pub use self::schedule::run_schedule;

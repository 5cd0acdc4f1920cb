//! Every SQL statement of the product, and the embedded PostgreSQL.
//!
//! There is a module for each table or group of tables. A query takes a [`Store`]. The correlator's
//! writes take a [`correlation::CorrelatorTransaction`], and so commit together.
//!
//! | Group | Modules |
//! |---|---|
//! | Connecting | `connection`, `startup`, `checks`, `finding`, `embedded` |
//! | Incoming events | `journal`, `journal_row`, `journal_entry`, `journal_reader`, `journal_block`, `journal_packing`, `journal_counts`, `files` |
//! | The correlator's calls | `correlation`, `calls`, `links`, `clock_steps`, `rejects`, `replay` |
//! | What else a pass writes | `elements`, `gaps`, `reconciliation`, `changes` |
//! | Fraud | `fraud_histories`, `alerts` |
//! | Readers of the feed | `feed`, `readers`, `batches`, `stats` |
//! | Search | `search`, `conditions`, `number_query`, `index_keys`, `backfill`, `backfill_wait` |
//! | Partitions and purging | `clocks`, `partitions`, `future_weeks`, `retention` |
//! | The API and the console | `access`, `console` |
//! | The application manager | `pam_sessions`, `profiles` |
//! | Used throughout | `error`, `failures`, `locks`, `types`, `copy` |
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod access;
pub mod alerts;
pub mod backfill;
mod backfill_wait;
pub mod batches;
pub mod calls;
pub mod changes;
pub mod checks;
pub mod clock_steps;
pub mod clocks;
pub mod compression;
mod conditions;
mod connection;
pub mod console;
mod copy;
pub mod correlation;
pub mod elements;
pub mod embedded;
mod error;
pub mod failures;
pub mod feed;
pub mod files;
mod finding;
pub mod fraud_histories;
pub mod future_weeks;
pub mod gaps;
mod index_keys;
pub mod journal;
pub mod journal_block;
pub mod journal_counts;
pub mod journal_entry;
pub mod journal_packing;
pub mod journal_reader;
pub mod journal_row;
pub mod links;
mod locks;
mod number_query;
pub mod pam_sessions;
pub mod partitions;
pub mod profiles;
pub mod readers;
pub mod reconciliation;
pub mod rejects;
pub mod replay;
pub mod retention;
pub mod search;
mod startup;
pub mod stats;
mod types;

pub use sqlx::postgres::PgConnectOptions;

pub use self::connection::commit::warning_layer;
pub use self::connection::deadline::{block_on, with_deadline, with_timeout};
pub use self::connection::primary::{Store, address};
pub use self::error::{Error, Result};
pub use self::finding::{Finding, Level};
pub use self::startup::open;
pub use self::types::{Connection, Day};

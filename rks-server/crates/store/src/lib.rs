//! Every SQL statement of the product, and the embedded PostgreSQL.
//!
//! There is a module for each table or group of tables. A query takes a [`Store`]. The correlator's
//! writes take a [`correlation::CorrelatorTransaction`], and so commit together.
//!
//! | Group | Modules |
//! |---|---|
//! | Connecting | `connection`, `startup`, `checks`, `finding`, `embedded` |
//! | Incoming events | `journal`, `journal_row`, `journal_entry`, `journal_reader`, `journal_block`, `journal_packing`, `journal_counts`, `files` |
//! | The correlator's calls | `correlation`, `calls`, `links`, `related`, `clock_steps`, `rejects`, `replay` |
//! | Where calls are stored | `open_calls`, `state`, `records`, `conversion` |
//! | What else a pass writes | `elements`, `gaps`, `reconciliation`, `changes` |
//! | Fraud | `fraud_histories`, `alerts` |
//! | Readers of the feed | `feed`, `readers`, `batches`, `stats` |
//! | Search | `search`, `conditions`, `number_query`, `search_keys`, `index_keys`, `aliases`, `backfill`, `backfill_wait` |
//! | Partitions and purging | `clocks`, `partitions`, `retention` |
//! | The API and the console | `access`, `console` |
//! | The application manager | `pam_sessions`, `profiles` |
//! | Used throughout | `error`, `failures`, `locks`, `types`, `copy`, `compression`, `framing` |
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

pub mod access;
pub mod alerts;
mod aliases;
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
pub mod conversion;
mod copy;
pub mod correlation;
pub mod elements;
pub mod embedded;
mod error;
pub mod failures;
pub mod feed;
pub mod files;
mod finding;
mod framing;
pub mod fraud_histories;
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
pub mod open_calls;
pub mod pam_sessions;
pub mod partitions;
pub mod profiles;
pub mod readers;
pub mod reconciliation;
pub mod records;
pub mod rejects;
pub mod related;
pub mod replay;
pub mod retention;
pub mod search;
mod search_keys;
mod startup;
pub mod state;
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

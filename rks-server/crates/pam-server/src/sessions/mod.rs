//! Session storage. `session_store` reads and writes sessions in the database, in batches that
//! `batcher` collects. `cache` holds what this instance needs to continue during a database outage.

mod batcher;
mod cache;
mod error;
mod session_store;

pub(crate) use self::cache::Snapshot;
pub(crate) use self::error::{MAX_ATTEMPTS, UpdateError, database_unavailable, too_many_conflicts};
pub(crate) use self::session_store::SessionStore;

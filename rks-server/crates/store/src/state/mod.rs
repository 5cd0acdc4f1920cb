//! State that is held in memory and made durable by appending to the table `state_log`. There is
//! one log for the open calls, and one for the fraud histories.
//!
//! A log is a numbered series of *segments*, each with the new values of some keys. A *replica* is
//! the map that results from applying a log. Any instance builds one by reading the log, so the
//! replica is only a cache, and a failover loses nothing. A correlator transaction changes the state
//! through an [`Edit`], which appends segments and retires the oldest ones.

mod edit;
mod replica;
pub mod segment;

pub(crate) use self::edit::Edit;
pub(crate) use self::replica::{Replica, Replicas};
pub(crate) use self::segment::Entry;

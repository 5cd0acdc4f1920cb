//! The calls that are waiting for more events.
//!
//! An open call is in exactly one of two places. Normally it is in memory, as an entry of the
//! [`crate::state`] log. The table `open_calls` has the rest: calls that no longer fit in memory,
//! parked calls, and closed calls that must be evaluated again. A pass that works on a call takes it
//! from either place, and puts it back in memory.

pub(crate) mod matching;
pub(crate) mod read;
pub(crate) mod table;
pub mod value;

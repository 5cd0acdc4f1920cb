//! Reads the events of one BCID, together with the events of its other half, as a call.
//!
//! `read` is the entry point, and builds a record in these steps:
//!
//! 1. The crate's `timeline` puts each BCID's events in order of corrected time, and `auxiliary`
//!    flags the events of tones and announcements.
//! 2. `half` finds the start, the answer and the end under one BCID.
//! 3. `join` finds the other half, and `joined` combines the two halves, with their `numbers`.
//! 4. `summary` applies the rules, and builds the record with its `duration` and `flows`.
//! 5. When the record is published, `features` and `warnings` add the lists of detail.

mod attributes;
mod auxiliary;
mod duration;
mod features;
mod flows;
mod half;
mod join;
mod joined;
mod numbers;
mod read;
mod summary;
mod warnings;

pub(crate) use self::duration::CLOCK_WARNINGS;
pub use self::read::{Call, Context};

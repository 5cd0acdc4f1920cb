//! Follows an element's sequence numbers, to find the events that never came.
//!
//! An element may run several counters: one after each reboot, one for each role of a combined
//! CMS and MGC, one for each server address. Nothing on the wire says which, so they are told
//! apart by one fact: a counter gives out each number once.

mod counter;
mod gaps;

pub use self::counter::Numbered;
pub use self::gaps::{GapReport, GapState, MAX_HOLES, Missing, Sequences};

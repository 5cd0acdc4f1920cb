//! Tracks an element's sequence numbers, to detect lost events.
//!
//! An element may run several counters: one after each reboot, one for each role of a combined CMS
//! and MGC, and one for each server address. An event does not identify its counter, so counters
//! are told apart by the fact that a counter issues each number only once.
//!
//! A *hole* is a range of numbers that a counter has skipped. A hole that lasts for `gap_after` is
//! reported as a *gap*.

mod counter;
mod gaps;

pub use self::counter::Numbered;
pub use self::gaps::{GapReport, GapState, MAX_HOLES, Missing, Sequences};

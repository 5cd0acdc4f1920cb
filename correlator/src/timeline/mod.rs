//! Places a call's events on one corrected timeline. Each event is stamped on its sender's clock.
//!
//! 1. [`zone`] finds the UTC offset of each timestamp.
//! 2. [`clock`] removes the steps of each sender's clock, so that the intervals between its events
//!    are true.
//! 3. [`repeated_hour`] resolves the timestamps that could be in summer or winter time.
//! 4. [`align`] aligns the senders' clocks with each other.

mod align;
mod clock;
mod order;
mod repeated_hour;
mod timed;
mod zone;

pub(crate) use self::order::timeline;
pub use self::timed::utc_time;
pub(crate) use self::timed::{Stage, TOLERANCE_MS, Timed};
pub use self::zone::Zones;

//! Places a call's events, each stamped on its sender's own clock, on one true timeline.
//!
//! 1. [`zone`] gives each stamp its offset from UTC.
//! 2. [`clock`] takes out the steps of each sender's clock, so that its events are as far apart as
//!    they really were.
//! 3. [`repeated_hour`] settles the stamps that could be summer or winter time.
//! 4. [`align`] lines the senders' clocks up with each other.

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

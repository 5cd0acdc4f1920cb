//! Reads the events of one BCID, together with the events of its other half, as a call.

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

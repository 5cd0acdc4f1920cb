//! Turns the event messages (EMs) of one Billing Correlation ID into a call detail record (CDR).
//!
//! [`Call::read_joined`] is a pure function of an [`EventSet`], that of the call's other half, the
//! senders' clock steps, the [`Rules`] and the numbering plan. So neither duplicates nor the order
//! of arrival can change a record. The crate does no I/O and reads no clock: time is always an
//! argument.

mod call;
pub mod cdr;
mod clock_step;
mod digest;
mod event_set;
pub mod fraud;
pub mod numbering;
#[doc(hidden)]
pub mod pass;
mod revision;
mod rules;
pub mod sequence;
mod service_clock;
mod time;
mod timeline;
mod timers;
pub mod toml_file;
mod words;

pub use call::{Call, Context};
pub use cdr::Cdr;
pub use clock_step::{ClockStep, ClockSteps};
pub use digest::Digest;
pub use event_set::{EventSet, Insertion, Received, Source};
pub use numbering::number_key;
pub use revision::{Change, FeedHead, Previous, Revision};
pub use rules::{Dictionary, Rules};
pub use service_clock::ServiceClock;
pub use time::{Period, Time};
pub use timeline::{Zones, utc_time};
pub use timers::{Step, TimerSettings, Timers};

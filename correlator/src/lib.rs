//! Turns the event messages (EMs) of a call into a call detail record (CDR).
//!
//! The events of a call share a Billing Correlation ID (BCID), and are collected in an
//! [`EventSet`]. [`Call::read_joined`] is a pure function of that set, the set of the call's other
//! half, the senders' clock steps, the [`Rules`] and the numbering plan. Neither duplicates nor the
//! order of arrival can therefore change a record. [`Call::step`] says when to publish the record,
//! and [`FeedHead::append`] gives it a position in the feed. The crate also detects lost events
//! ([`sequence`]) and evaluates [`fraud`] rules. It does no I/O and reads no clock: time is always
//! an argument.
//!
//! This example correlates the four events of an answered call:
//!
//! ```
//! use correlator::cdr::Status;
//! use correlator::{Call, ClockSteps, Context, EventSet, Received, Rules, Source, Step, Time};
//! use em_codec::{EventMessage, EventType, Header};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let bcid = "ee0b2a6c2020203131303031302d30353030303000000001".parse()?;
//! let source = Source::Radius("192.0.2.1".parse()?);
//! let mut set = EventSet::default();
//! for (sequence, event_type, time) in [
//!     (1, EventType::SIGNALING_START, "20260701120000.000"),
//!     (2, EventType::CALL_ANSWER, "20260701120005.000"),
//!     (3, EventType::CALL_DISCONNECT, "20260701120105.000"),
//!     (4, EventType::SIGNALING_STOP, "20260701120105.100"),
//! ] {
//!     let mut header = Header::new(bcid, event_type, "11001".parse()?, time.parse()?);
//!     header.sequence = sequence;
//!     set.insert(Received::new(EventMessage::new(header), source, Time::default()));
//! }
//!
//! let (rules, zone, steps) = (Rules::builtin(), None, ClockSteps::default());
//! let call = Call::read(&set, Context::new(&rules, &zone, &steps)).ok_or("no record")?;
//!
//! // A complete call is closed when it has received no event for five seconds.
//! assert_eq!(call.step(5000), Step::Close(Status::Complete));
//! let cdr = call.into_cdr(Status::Complete);
//! assert_eq!((cdr.billable, cdr.duration_ms), (true, Some(60_000)));
//! # Ok(())
//! # }
//! ```

mod binary;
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

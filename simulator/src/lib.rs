//! Simulated network elements for the demo, the tests and the benchmark.
//!
//! [`Traffic`] generates calls from a seed, and predicts the record that each call should become.
//! [`deliver`] sends their event messages over RADIUS, as a call management server (CMS), a cable
//! modem termination system (CMTS) and a media gateway controller (MGC) would. [`load`] sends them
//! as fast as a server accepts them. [`Pcscf`] and [`cmts::Cmts`] simulate the two peers of an
//! application manager: the SIP proxy that requests gates, and the CMTS that holds them.
//!
//! This example generates ten calls, and compares their events with the predicted records:
//!
//! ```
//! use simulator::{Profile, Traffic};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let profile = Profile::new(10, "2026-07-01T12:00:00Z".parse()?);
//! let events: Vec<_> = Traffic::new(profile.clone()).map(|emission| emission.event).collect();
//! let records: Vec<_> = Traffic::expected(&profile).collect();
//!
//! // A PacketCable 1.5 call has two halves, each with its own BCID and record.
//! assert_eq!(records.len(), 20);
//! for record in &records {
//!     let count = events.iter().filter(|event| event.header.bcid == record.bcid).count();
//!     assert_eq!(count, record.event_count);
//! }
//! # Ok(())
//! # }
//! ```

mod calls;
mod clock;
pub mod cmts;
mod delivery;
mod element;
mod expected;
mod files;
mod ims;
pub mod load;
mod network;
mod pcscf;
mod plan;
mod profile;
mod script;
mod standard_calls;
mod stream;
mod traffic;

pub use delivery::{Delivery, DeliveryError, Report};
pub use expected::{Expected, ExpectedOrigination, ExpectedParties};
pub use files::write_files;
pub use ims::{ImsReport, make_ims_calls, sample_call};
pub use network::deliver;
pub use pcscf::{Pcscf, RxError};
pub use profile::{Fraud, Profile};
pub use script::Emission;
pub use traffic::Traffic;

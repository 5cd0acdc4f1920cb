//! Stand-in network elements for the demo, the tests and the benchmark.
//!
//! [`Traffic`] makes up calls from a seed, and knows the record that each should become.
//! [`deliver`] sends their event messages as a CMS, a CMTS and an MGC would. [`load`] sends them
//! as fast as a server takes them. [`Pcscf`] and [`cmts::Cmts`] stand on either side of an
//! application manager.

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

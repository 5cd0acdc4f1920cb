//! Stand-in network elements for the demo, the tests and the benchmark.
//!
//! [`Traffic`] makes up calls from a seed, and knows the record that each should become.
//! [`deliver`] sends their event messages as a CMS, a CMTS and an MGC would. [`load`] sends them
//! as fast as a server takes them.

mod element;
mod files;
pub mod load;
mod network;
mod script;
mod traffic;

pub use files::write_files;
pub use network::{Delivery, DeliveryError, Report, deliver};
pub use script::Expected;
pub use traffic::{Emission, Fraud, Profile, Traffic};

//! Subscriber profiles over the Ru interface (ITU-T Q.3223): the messages, admission control, and
//! the initial gates.

mod admission;
mod initial;
mod message;
mod profile;

pub use self::message::{Key, Push, Question};
pub use self::profile::{InitialGates, Profile, QosProfile};

//! Subscriber profiles over Ru (ITU-T Q.3223): the messages, admission, and the default gates.

mod admission;
mod initial;
mod message;
mod profile;

pub use self::message::{Key, Push, Question};
pub use self::profile::{InitialGates, Profile, QosProfile};

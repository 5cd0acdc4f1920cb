//! The Common Open Policy Service protocol (COPS, RFC 2748), as PacketCable Multimedia clause 6.4
//! uses it to control gates.

mod classifier;
mod command;
mod message;
mod object;
mod profile;

pub use self::classifier::{Action, Classifier};
pub use self::command::{Command, CommandType, Error, EventInfo, GateSpec, GateState, Timers};
pub use self::message::{CANNOT_PROCESS, MAX_LEN, Message, SHUTTING_DOWN};
pub use self::object::DecodeError;
pub use self::profile::{Docsis, Envelope, FlowSpec, Profile};

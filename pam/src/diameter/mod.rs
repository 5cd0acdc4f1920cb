//! The Diameter base protocol (RFC 6733): messages, attribute-value pairs (AVPs), and the
//! capabilities exchange.

mod avp;
mod builder;
mod capabilities;
mod code;
mod message;
mod outcome;

pub use self::avp::{Avp, Avps};
pub use self::builder::Builder;
pub use self::capabilities::Capabilities;
pub use self::code::{Code, ETSI, ITU_T, THREE_GPP};
pub use self::message::{Command, Identity, MAX_LEN, Message, RU, RX, stamp};
pub use self::outcome::{Fault, Outcome, Reply};

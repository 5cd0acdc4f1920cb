//! Decodes and encodes the event messages (EMs) of IPCablecom and PacketCable.
//!
//! An [`EventMessage`] is an accounting record that a network element sends to a Record Keeping
//! Server (RKS) at each step of a call. Messages travel in [`radius`] packets or in a
//! [`file`](mod@file). The crate covers ETSI TS 101 909-10 (the "2001 edition"), PacketCable 1.0
//! and 1.5, and PacketCable Multimedia. It does no I/O and reads no clock, and no input makes it
//! panic.
//!
//! This example sends one event message through a signed RADIUS datagram:
//!
//! ```
//! use em_codec::{AttributeId, EventMessage, EventType, Header, radius};
//!
//! # fn main() -> Result<(), Box<dyn std::error::Error>> {
//! let bcid = "ee0b2a6c2020203131303031302d30353030303000000001".parse()?;
//! let time = "20260701120000.000".parse()?;
//! let header = Header::new(bcid, EventType::SIGNALING_START, "11001".parse()?, time);
//! let sent = EventMessage::new(header).with(AttributeId::CALLED_PARTY_NUMBER, "5550100");
//!
//! let mut request = radius::PacketBuilder::accounting_request(7);
//! request.event(&sent)?;
//! let datagram = request.sign(radius::STANDARD_SECRET);
//!
//! let packet = radius::Packet::parse(&datagram)?;
//! packet.verify_request(radius::STANDARD_SECRET)?;
//! let received = packet.events().next().ok_or("no event")??;
//! assert_eq!(received.text(AttributeId::CALLED_PARTY_NUMBER).as_deref(), Some("5550100"));
//! # Ok(())
//! # }
//! ```

#![deny(clippy::indexing_slicing)]

mod attribute;
mod bcid;
mod conformance;
mod edition;
mod element;
mod error;
mod event_type;
pub mod file;
mod framing;
mod header;
mod interception;
mod message;
mod note;
mod qos;
pub mod radius;
mod reader;
mod structured;
mod text;
mod time;
mod tlv;
mod value;
mod vsa;

pub use attribute::AttributeId;
pub use bcid::Bcid;
pub use conformance::Deviation;
pub use edition::Edition;
pub use element::{ElementId, ElementType};
pub use error::{DecodeError, EncodeError, ParseError};
pub use event_type::EventType;
pub use framing::{Damaged, Events, Framing};
pub use header::{Header, Status};
pub use interception::Stripped;
pub use message::{Attribute, EventMessage};
pub use note::Note;
pub use qos::QosDescriptor;
pub use reader::Reader;
pub use structured::{ApplicationManagerId, Feid, TerminationCause, TrunkGroup};
pub use text::escape;
pub use time::{EventTime, Zone};
pub use value::{Format, Value};

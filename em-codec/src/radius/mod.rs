//! RADIUS accounting (RFC 2866) and Status-Server (RFC 5997), as they carry event messages.

mod builder;
mod packet;
mod retransmit;
mod signature;

pub use self::builder::PacketBuilder;
pub use self::packet::{Code, MAX_PACKET_LEN, Packet, PacketError, STANDARD_SECRET};
pub use self::retransmit::{RetransmitIds, RetransmitRequest};

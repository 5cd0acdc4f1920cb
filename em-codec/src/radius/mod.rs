//! RADIUS accounting (RFC 2866) and Status-Server (RFC 5997), as they carry event messages.

mod builder;
mod packet;
mod retransmit;
mod signature;
pub(crate) mod vsa;

pub use builder::PacketBuilder;
pub use packet::{Code, Packet, PacketError};
pub use retransmit::{RetransmitIds, RetransmitRequest};

/// The shared secret that TS 101 909-10 clause 14.1.2.2 fixes. It only detects corruption.
pub const STANDARD_SECRET: &[u8] = b"0000000000000000";

/// The longest packet (RFC 2866 section 3).
pub const MAX_PACKET_LEN: usize = 4096;

/// Code, Identifier, Length and Authenticator.
const HEADER_LEN: usize = 20;

const NAS_IP_ADDRESS: u8 = 4;
const VENDOR_SPECIFIC: u8 = 26;
const PROXY_STATE: u8 = 33;
const ACCT_STATUS_TYPE: u8 = 40;
const MESSAGE_AUTHENTICATOR: u8 = 80;

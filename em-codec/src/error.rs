//! The errors of decoding, encoding and parsing.

use thiserror::Error;

use crate::text::escape;

/// The limit that [`DecodeError::TooLong`] reports, published as `EventMessage::MAX_LEN`.
pub(crate) const MAX_EVENT_LEN: usize = u16::MAX as usize;

/// Why bytes are not an event message.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The header has none of the three known sizes.
    #[error("the EM_Header has {0} bytes, not 59, 60 or 76")]
    HeaderLength(usize),
    /// Attributes came before any header.
    #[error("attributes with no EM_Header before them")]
    NoHeader,
    /// An attribute's length field does not match the bytes around it.
    #[error("an attribute's length does not fit the bytes that hold it")]
    AttributeLength,
    /// The attributes add up to more than [`crate::EventMessage::MAX_LEN`].
    #[error("the event message is longer than {} bytes", MAX_EVENT_LEN)]
    TooLong,
}

/// Why an event message cannot be written.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum EncodeError {
    /// The value is too long for one attribute, and its type may not be split.
    #[error("attribute {id} has {length} bytes, and only {limit} fit")]
    ValueTooLong {
        /// The attribute's number.
        id: u32,
        /// The value's length.
        length: usize,
        /// The maximum length.
        limit: usize,
    },
    /// The attribute's number needs a wider type field.
    #[error("attribute {0} does not fit a one-byte type")]
    IdTooWide(u32),
    /// The file record would exceed 65,535 bytes.
    #[error("the event message is too long for a file's record")]
    RecordTooLong,
    /// The packet would exceed 4,096 bytes.
    #[error("the RADIUS packet is full")]
    PacketFull,
}

/// Text that cannot be parsed as the expected type.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[error("\"{found}\" is not {expected}")]
pub struct ParseError {
    found: String,
    expected: &'static str,
}

impl ParseError {
    pub(crate) fn new(found: &[u8], expected: &'static str) -> Self {
        Self { found: escape(found).into_owned(), expected }
    }
}

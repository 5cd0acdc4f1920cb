//! Parses and verifies a RADIUS packet.

use std::borrow::Cow;

use subtle::ConstantTimeEq;
use thiserror::Error;

use super::signature::{self, ZEROS};
use crate::framing::{Events, Framing};
use crate::reader::Reader;
use crate::vsa;

/// The shared secret that TS 101 909-10 clause 14.1.2.2 fixes. It only detects corruption.
pub const STANDARD_SECRET: &[u8] = b"0000000000000000";

/// The longest packet (RFC 2866 section 3).
pub const MAX_PACKET_LEN: usize = 4096;

/// Code, Identifier, Length and Authenticator.
pub(super) const HEADER_LEN: usize = 20;

pub(super) const NAS_IP_ADDRESS: u8 = 4;
pub(super) const PROXY_STATE: u8 = 33;
pub(super) const ACCT_STATUS_TYPE: u8 = 40;
pub(super) const MESSAGE_AUTHENTICATOR: u8 = 80;

/// The kind of a RADIUS packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code(pub u8);

impl Code {
    /// Carries event messages.
    pub const ACCOUNTING_REQUEST: Self = Self(4);
    /// Acknowledges that a request is stored.
    pub const ACCOUNTING_RESPONSE: Self = Self(5);
    /// Asks whether the server is working.
    pub const STATUS_SERVER: Self = Self(12);
}

/// Why a datagram cannot be trusted.
#[derive(Clone, Debug, PartialEq, Eq, Error)]
#[non_exhaustive]
pub enum PacketError {
    /// The datagram ends before its header, or before the Length in it.
    #[error("the datagram has {found} bytes, and needs {needed}")]
    Truncated {
        /// The datagram's size.
        found: usize,
        /// The size that the datagram should have had.
        needed: usize,
    },
    /// The Length field is out of range.
    #[error("the packet's Length is {0}, outside 20 to 4096")]
    Length(usize),
    /// The packet is not of the kind that was expected.
    #[error("RADIUS code {0} is not accounting")]
    Code(u8),
    /// The Authenticator does not match.
    #[error("the Authenticator does not match the shared secret")]
    Authenticator,
    /// The Message-Authenticator does not match.
    #[error("the Message-Authenticator does not match the shared secret")]
    MessageAuthenticator,
    /// A Status-Server has no Message-Authenticator, which is its only means of authentication.
    #[error("Status-Server has no Message-Authenticator")]
    Unsigned,
}

/// A RADIUS packet with a valid length. Its contents are not authentic until it is verified.
#[derive(Clone, Copy, Debug)]
pub struct Packet<'a> {
    head: [u8; 4],
    authenticator: [u8; 16],
    attributes: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Reads a datagram. Bytes after its Length are padding (RFC 2866 section 3).
    pub fn parse(datagram: &'a [u8]) -> Result<Self, PacketError> {
        let truncated = |needed| PacketError::Truncated { found: datagram.len(), needed };
        let mut reader = Reader::new(datagram);
        let (head, authenticator) =
            reader.array().zip(reader.array()).ok_or(truncated(HEADER_LEN))?;
        let [_, _, high, low] = head;
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !(HEADER_LEN..=MAX_PACKET_LEN).contains(&length) {
            return Err(PacketError::Length(length));
        }
        let attributes = reader.take(length - HEADER_LEN).ok_or(truncated(length))?;
        Ok(Self { head, authenticator, attributes })
    }

    /// The kind of packet.
    pub fn code(&self) -> Code {
        Code(self.head[0])
    }

    /// The number that pairs a response with its request. Senders reuse it freely.
    pub fn identifier(&self) -> u8 {
        self.head[1]
    }

    /// The Authenticator field.
    pub fn authenticator(&self) -> [u8; 16] {
        self.authenticator
    }

    /// The event messages, in wire order.
    pub fn events(&self) -> Events<'a> {
        Framing::Radius.events(self.attributes)
    }

    /// The attribute bytes without the Message-Authenticator. If that attribute were stored, anyone
    /// who read it could test guesses of the shared secret.
    pub fn unsigned_attributes(&self) -> Cow<'a, [u8]> {
        match self.find_signature() {
            Some((before, _, after)) => {
                Cow::Owned([before.get(..before.len() - 2).unwrap_or_default(), after].concat())
            }
            None => Cow::Borrowed(self.attributes),
        }
    }

    /// Checks an Accounting-Request or a Status-Server against the shared secret.
    pub fn verify_request(&self, secret: &[u8]) -> Result<(), PacketError> {
        match self.code() {
            Code::ACCOUNTING_REQUEST => self.verify(&ZEROS, secret),
            Code::STATUS_SERVER if self.find_signature().is_none() => Err(PacketError::Unsigned),
            Code::STATUS_SERVER => self.verify_signature(&self.authenticator, secret),
            Code(other) => Err(PacketError::Code(other)),
        }
    }

    /// Checks that this packet answers the request that had the Authenticator `request`.
    pub fn verify_response(&self, request: &[u8; 16], secret: &[u8]) -> Result<(), PacketError> {
        match self.code() {
            Code::ACCOUNTING_RESPONSE => self.verify(request, secret),
            Code(other) => Err(PacketError::Code(other)),
        }
    }

    /// The type and value of each attribute, up to the first attribute with an invalid length.
    pub fn attributes(&self) -> impl Iterator<Item = (u8, &'a [u8])> + use<'a> {
        let mut reader = Reader::new(self.attributes);
        std::iter::from_fn(move || vsa::read_attribute(&mut reader))
    }

    pub(super) fn attribute_bytes(&self) -> &'a [u8] {
        self.attributes
    }

    fn verify(&self, seed: &[u8; 16], secret: &[u8]) -> Result<(), PacketError> {
        let expected = signature::authenticator(&self.head, seed, self.attributes, secret);
        if !bool::from(expected.ct_eq(&self.authenticator)) {
            return Err(PacketError::Authenticator);
        }
        self.verify_signature(seed, secret)
    }

    fn verify_signature(&self, seed: &[u8; 16], secret: &[u8]) -> Result<(), PacketError> {
        let Some((before, found, after)) = self.find_signature() else { return Ok(()) };
        let expected = signature::message_authenticator(&self.head, seed, (before, after), secret);
        let matches = bool::from(expected.as_slice().ct_eq(found));
        matches.then_some(()).ok_or(PacketError::MessageAuthenticator)
    }

    /// The Message-Authenticator's value, with the attribute bytes before and after it.
    fn find_signature(&self) -> Option<(&'a [u8], &'a [u8], &'a [u8])> {
        let mut reader = Reader::new(self.attributes);
        loop {
            let (kind, value) = vsa::read_attribute(&mut reader)?;
            if kind == MESSAGE_AUTHENTICATOR {
                let at = self.attributes.len() - reader.rest().len() - value.len();
                return Some((self.attributes.get(..at)?, value, reader.rest()));
            }
        }
    }
}

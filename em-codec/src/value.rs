//! Typed attribute values, and the layouts that carry them.

use std::borrow::Cow;
use std::fmt;
use std::net::IpAddr;

use serde::{Serialize, Serializer};

use crate::bcid::Bcid;
use crate::qos::QosDescriptor;
use crate::reader::unsigned;
use crate::structured::{ApplicationManagerId, Feid, TerminationCause, TrunkGroup};
use crate::text;

/// How an attribute's value is laid out on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Text of any length.
    Text,
    /// Text, right-justified in this many bytes.
    Padded(usize),
    /// An unsigned integer of this many bytes.
    Unsigned(usize),
    /// A two-byte integer whose values have names.
    Code(&'static [(u16, &'static str)]),
    /// An eight-byte signed integer.
    Signed,
    /// An unsigned integer if it has four bytes, and otherwise opaque.
    UnsignedOrBytes,
    /// An IPv4 or IPv6 address.
    Address,
    /// A [`Bcid`].
    Bcid,
    /// A [`TerminationCause`].
    TerminationCause,
    /// A [`TrunkGroup`].
    TrunkGroup,
    /// A [`QosDescriptor`].
    QosDescriptor,
    /// A [`Feid`].
    Feid,
    /// An [`ApplicationManagerId`].
    ApplicationManagerId,
    /// Opaque.
    Bytes,
}

/// The value of an attribute. In JSON a code is its name, and bytes are hex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
#[non_exhaustive]
pub enum Value<'a> {
    /// Text with its padding removed, made safe by [`crate::escape`].
    Text(Cow<'a, str>),
    /// An unsigned integer, or a code that has no name.
    Unsigned(u64),
    /// A code and its name.
    #[serde(serialize_with = "code_name")]
    Code(u16, &'static str),
    /// A signed integer.
    Signed(i64),
    /// A subscriber's address.
    Address(IpAddr),
    /// Another transaction.
    Bcid(Bcid),
    /// Why a call ended.
    TerminationCause(TerminationCause),
    /// The trunks that carried a call.
    TrunkGroup(TrunkGroup),
    /// What a flow was granted.
    QosDescriptor(QosDescriptor),
    /// The operator to settle with.
    Feid(Feid),
    /// Who asked for a gate.
    ApplicationManagerId(ApplicationManagerId),
    /// An unknown attribute, or a value that does not fit its format.
    #[serde(serialize_with = "hex_digits")]
    Bytes(&'a [u8]),
}

impl Format {
    /// Decodes a value. Integers may have any width up to eight bytes, since senders built on a
    /// generic RADIUS dictionary write every integer as four bytes. A value that cannot be decoded
    /// is returned as [`Value::Bytes`].
    pub fn decode(self, bytes: &[u8]) -> Value<'_> {
        let value = match self {
            Self::Text | Self::Padded(_) => Some(Value::Text(text::unpad(bytes))),
            Self::Unsigned(_) => unsigned(bytes).map(Value::Unsigned),
            Self::UnsignedOrBytes if bytes.len() == 4 => unsigned(bytes).map(Value::Unsigned),
            Self::Code(names) => unsigned(bytes).map(|number| {
                let named = names.iter().find(|(code, _)| u64::from(*code) == number);
                named.map_or(Value::Unsigned(number), |(code, name)| Value::Code(*code, name))
            }),
            Self::Signed => unsigned(bytes).map(|number| {
                let spare_bits = 64 - 8 * bytes.len();
                Value::Signed((number << spare_bits).cast_signed() >> spare_bits)
            }),
            Self::Address => (<[u8; 4]>::try_from(bytes).map(IpAddr::from))
                .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .ok()
                .map(Value::Address),
            Self::Bcid => Bcid::from_bytes(bytes).map(Value::Bcid),
            Self::TerminationCause => TerminationCause::decode(bytes).map(Value::TerminationCause),
            Self::TrunkGroup => TrunkGroup::decode(bytes).map(Value::TrunkGroup),
            Self::QosDescriptor => QosDescriptor::decode(bytes).map(Value::QosDescriptor),
            Self::Feid => Feid::decode(bytes).map(Value::Feid),
            Self::ApplicationManagerId => {
                ApplicationManagerId::decode(bytes).map(Value::ApplicationManagerId)
            }
            Self::UnsignedOrBytes | Self::Bytes => None,
        };
        value.unwrap_or(Value::Bytes(bytes))
    }

    /// Like [`Self::decode`] and [`Value::as_unsigned`], without looking up the name of a code.
    #[inline]
    pub(crate) fn decode_unsigned(self, bytes: &[u8]) -> Option<u64> {
        match self {
            Self::Unsigned(_) | Self::Code(_) => unsigned(bytes),
            _ => self.decode(bytes).as_unsigned(),
        }
    }

    /// Appends a value at this format's width, or wider if it would not fit.
    pub fn encode(self, value: &Value<'_>, out: &mut Vec<u8>) {
        match value {
            Value::Text(value) => text::pad(value.as_bytes(), self.width().unwrap_or(0), out),
            Value::Unsigned(number) => {
                let needed = 8 - number.leading_zeros() as usize / 8;
                let width = self.width().unwrap_or(4).max(needed);
                out.extend(number.to_be_bytes().iter().skip(8usize.saturating_sub(width)));
            }
            Value::Code(code, _) => out.extend(code.to_be_bytes()),
            Value::Signed(number) => out.extend(number.to_be_bytes()),
            Value::Address(IpAddr::V4(address)) => out.extend(address.octets()),
            Value::Address(IpAddr::V6(address)) => out.extend(address.octets()),
            Value::Bcid(bcid) => out.extend(bcid.as_bytes()),
            Value::TerminationCause(cause) => cause.encode(out),
            Value::TrunkGroup(group) => group.encode(out),
            Value::QosDescriptor(descriptor) => descriptor.encode(out),
            Value::Feid(feid) => feid.encode(out),
            Value::ApplicationManagerId(id) => id.encode(out),
            Value::Bytes(bytes) => out.extend_from_slice(bytes),
        }
    }

    /// The width that the standard fixes for padded text and integers.
    pub(crate) fn width(self) -> Option<usize> {
        match self {
            Self::Padded(width) | Self::Unsigned(width) => Some(width),
            Self::Code(_) => Some(2),
            Self::Signed => Some(8),
            _ => None,
        }
    }
}

impl Value<'_> {
    /// The number behind an unsigned integer or a code.
    pub fn as_unsigned(&self) -> Option<u64> {
        match self {
            Self::Unsigned(number) => Some(*number),
            Self::Code(code, _) => Some((*code).into()),
            _ => None,
        }
    }
}

impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) => f.write_str(text),
            Self::Unsigned(number) => number.fmt(f),
            Self::Code(_, name) => f.write_str(name),
            Self::Signed(number) => number.fmt(f),
            Self::Address(address) => address.fmt(f),
            Self::Bcid(bcid) => bcid.fmt(f),
            Self::TerminationCause(cause) => cause.fmt(f),
            Self::TrunkGroup(group) => group.fmt(f),
            Self::QosDescriptor(descriptor) => descriptor.fmt(f),
            Self::Feid(feid) => feid.fmt(f),
            Self::ApplicationManagerId(id) => id.fmt(f),
            Self::Bytes(bytes) => write!(f, "0x{}", hex::encode(bytes)),
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $variant:ident,)*) => {$(
        impl<'a> From<$source> for Value<'a> {
            fn from(value: $source) -> Self {
                Self::$variant(value.into())
            }
        }
    )*};
}

value_from! {
    &'a str => Text,
    u64 => Unsigned,
    i64 => Signed,
    IpAddr => Address,
    Bcid => Bcid,
    TerminationCause => TerminationCause,
    TrunkGroup => TrunkGroup,
    QosDescriptor => QosDescriptor,
    Feid => Feid,
    ApplicationManagerId => ApplicationManagerId,
    &'a [u8] => Bytes,
}

fn code_name<S: Serializer>(_: &u16, name: &&str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(name)
}

fn hex_digits<S: Serializer>(bytes: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&hex::encode(bytes))
}

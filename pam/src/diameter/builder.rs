//! Writes attribute-value pairs (AVPs).

use std::net::IpAddr;

use super::code::{Code, MANDATORY_FLAG, VENDOR_FLAG};

/// Writes AVPs, each with the flags that its standard asks for.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Builder(pub(super) Vec<u8>);

impl Builder {
    /// An OctetString, or any kind of text.
    pub fn bytes(&mut self, code: Code, value: impl AsRef<[u8]>) -> &mut Self {
        self.group(code, |out| out.extend(value.as_ref()))
    }

    /// Like [`Self::bytes`], but writes nothing for `None`.
    pub fn maybe_bytes(&mut self, code: Code, value: Option<impl AsRef<[u8]>>) -> &mut Self {
        match value {
            Some(value) => self.bytes(code, value),
            None => self,
        }
    }

    /// An Unsigned32 or an Enumerated, if there is a value.
    pub fn number(&mut self, code: Code, value: impl Into<Option<u32>>) -> &mut Self {
        self.maybe_bytes(code, value.into().map(u32::to_be_bytes))
    }

    /// An Address.
    pub fn address(&mut self, code: Code, address: IpAddr) -> &mut Self {
        match address.to_canonical() {
            IpAddr::V4(address) => self.bytes(code, [&[0, 1][..], &address.octets()].concat()),
            IpAddr::V6(address) => self.bytes(code, [&[0, 2][..], &address.octets()].concat()),
        }
    }

    /// A Grouped, whose members `fill` writes.
    pub fn group(&mut self, code: Code, fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        self.flagged(code, if code.is_mandatory() { MANDATORY_FLAG } else { 0 }, fill)
    }

    /// Appends the AVPs of another builder.
    pub fn append(&mut self, other: &Self) -> &mut Self {
        self.extend(&other.0)
    }

    pub(super) fn flagged(
        &mut self,
        code: Code,
        flags: u8,
        fill: impl FnOnce(&mut Self) -> &mut Self,
    ) -> &mut Self {
        let start = self.0.len();
        self.0.extend(code.number.to_be_bytes());
        if code.vendor == 0 {
            self.0.extend([flags & !VENDOR_FLAG, 0, 0, 0]);
        } else {
            self.0.extend([flags | VENDOR_FLAG, 0, 0, 0]);
            self.0.extend(code.vendor.to_be_bytes());
        }
        fill(self);
        self.set_length(start + 5, self.0.len() - start);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    pub(super) fn extend(&mut self, bytes: &[u8]) -> &mut Self {
        self.0.extend_from_slice(bytes);
        self
    }

    /// Fills in a length of three bytes.
    pub(super) fn set_length(&mut self, at: usize, length: usize) {
        let [_, field @ ..] = (length as u32).to_be_bytes();
        self.0.iter_mut().skip(at).zip(field).for_each(|(slot, byte)| *slot = byte);
    }
}

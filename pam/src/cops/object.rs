//! Reads and writes objects, the length-prefixed units of COPS and of Multimedia commands.

use std::net::IpAddr;

use em_codec::Reader;

/// Why bytes cannot be decoded as a message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum DecodeError {
    /// The header is short, or is not of COPS version 1.
    #[error("this is not COPS version 1")]
    Header,
    /// The peer speaks another application of COPS, such as DQoS on port 2126.
    #[error("the client type is {0:#06x}, and not that of PacketCable Multimedia")]
    ClientType(u16),
    /// An object runs past the end.
    #[error("an object's length does not fit")]
    ObjectLength,
    /// A mandatory object is absent or short.
    #[error("the {0} object is missing")]
    Missing(&'static str),
    /// Multimedia does not use this operation.
    #[error("PacketCable Multimedia does not use COPS operation {0}")]
    Operation(u8),
}

/// An object's number and type, and its body. COPS objects and Multimedia objects have the same
/// framing.
pub(super) type Object<'a> = ((u8, u8), Reader<'a>);

pub(super) fn objects(bytes: &[u8]) -> Result<Vec<Object<'_>>, DecodeError> {
    fn read<'a>(reader: &mut Reader<'a>) -> Option<Object<'a>> {
        let length = usize::from(reader.u16()?);
        let id = (reader.u8()?, reader.u8()?);
        let body = reader.take(length.checked_sub(4)?)?;
        reader.take((length.next_multiple_of(4) - length).min(reader.rest().len()))?;
        Some((id, Reader::new(body)))
    }
    let (mut reader, mut found) = (Reader::new(bytes), Vec::with_capacity(12));
    while !reader.is_empty() {
        found.push(read(&mut reader).ok_or(DecodeError::ObjectLength)?);
    }
    Ok(found)
}

pub(super) fn find<'a>(objects: &[Object<'a>], wanted: (u8, u8)) -> Option<Reader<'a>> {
    objects.iter().find(|(id, _)| *id == wanted).map(|(_, body)| *body)
}

/// A string that ends in a NUL.
pub(super) fn text(bytes: &[u8]) -> String {
    em_codec::escape(bytes.split(|byte| *byte == 0).next().unwrap_or_default()).into_owned()
}

pub(super) struct Writer(pub Vec<u8>);

impl Writer {
    pub fn object(&mut self, id: (u8, u8), fill: impl FnOnce(&mut Self) -> &mut Self) -> &mut Self {
        let start = self.0.len();
        fill(self.bytes([0, 0, id.0, id.1]));
        let length = ((self.0.len() - start) as u16).to_be_bytes();
        self.0.iter_mut().skip(start).zip(length).for_each(|(slot, byte)| *slot = byte);
        self.pad()
    }

    pub fn maybe<const N: usize>(&mut self, id: (u8, u8), body: Option<[u8; N]>) -> &mut Self {
        match body {
            Some(body) => self.object(id, |out| out.bytes(body)),
            None => self,
        }
    }

    pub fn words(&mut self, id: (u8, u8), [first, second]: [u16; 2]) -> &mut Self {
        self.object(id, |out| out.u16(first).u16(second))
    }

    pub fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(bytes.as_ref());
        self
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(value.to_be_bytes())
    }

    pub fn address(&mut self, address: IpAddr) -> &mut Self {
        match address {
            IpAddr::V4(address) => self.bytes(address.octets()),
            IpAddr::V6(address) => self.bytes(address.octets()),
        }
    }

    pub fn text(&mut self, text: &str) -> &mut Self {
        self.bytes(text).bytes([0]).pad()
    }

    pub fn pad(&mut self) -> &mut Self {
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }
}

pub(super) fn read_address(reader: &mut Reader<'_>, is_ipv6: bool) -> Option<IpAddr> {
    Some(if is_ipv6 { reader.array::<16>()?.into() } else { reader.array::<4>()?.into() })
}

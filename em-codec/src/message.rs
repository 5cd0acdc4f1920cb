//! An event message: a header and its attributes.

use std::borrow::Cow;
use std::fmt;

use crate::attribute::AttributeId;
use crate::error::MAX_EVENT_LEN;
use crate::header::{Header, LONG_LEN, SHORT_LEN};
use crate::reader::Reader;
use crate::value::Value;

/// One event message: a header, then attributes in wire order with split values joined.
///
/// Values keep the bytes that were sent and are typed on demand, so an unknown or malformed
/// attribute is written back unchanged.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct EventMessage {
    /// The EM_Header.
    pub header: Header,
    /// The number, length and value of each attribute, packed into one allocation.
    packed: Vec<u8>,
}

/// One attribute of an event message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attribute<'a> {
    /// The attribute's number.
    pub id: AttributeId,
    /// The attribute's value as sent.
    pub bytes: &'a [u8],
}

impl<'a> Attribute<'a> {
    /// The value, typed by the table of attributes.
    pub fn value(&self) -> Value<'a> {
        self.id.format().decode(self.bytes)
    }
}

impl EventMessage {
    /// The maximum size of the attributes that a decoder accepts, which is the size that a file
    /// record can hold.
    pub const MAX_LEN: usize = MAX_EVENT_LEN;

    /// An event message with no attributes yet.
    pub fn new(header: Header) -> Self {
        Self { header, packed: Vec::new() }
    }

    /// Adds an attribute in its standard format, and counts it in the header.
    #[must_use]
    pub fn with<'a>(mut self, id: AttributeId, value: impl Into<Value<'a>>) -> Self {
        let mut bytes = Vec::new();
        id.format().encode(&value.into(), &mut bytes);
        self.push(id, &bytes);
        self.header.attribute_count = self.header.attribute_count.saturating_add(1);
        self
    }

    /// The attributes after the header.
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'_>> + Clone {
        let mut reader = Reader::new(&self.packed);
        std::iter::from_fn(move || unpack_attribute(&mut reader))
    }

    /// The value of the first attribute with this number.
    pub fn get(&self, id: AttributeId) -> Option<Value<'_>> {
        self.attributes().find(|attribute| attribute.id == id).map(|attribute| attribute.value())
    }

    /// A text attribute, unless it is absent or blank.
    pub fn text(&self, id: AttributeId) -> Option<Cow<'_, str>> {
        match self.get(id)? {
            Value::Text(text) if !text.is_empty() => Some(text),
            _ => None,
        }
    }

    /// An unsigned or coded attribute.
    pub fn unsigned(&self, id: AttributeId) -> Option<u64> {
        self.get(id)?.as_unsigned()
    }

    /// Appends a compact form that can hold any event message, and that [`Self::unpack`] reads.
    /// This form is stored in databases, so it never changes: a new form would need a new first
    /// byte.
    pub fn pack(&self, out: &mut Vec<u8>) {
        out.push(self.header.encoded_len() as u8);
        self.header.encode(out);
        pack_number(self.packed.len() as u32, out);
        out.extend_from_slice(&self.packed);
    }

    /// Reads what [`Self::pack`] wrote.
    pub fn unpack(reader: &mut Reader<'_>) -> Option<Self> {
        let header_len =
            reader.u8().map(usize::from).filter(|n| matches!(*n, SHORT_LEN | LONG_LEN))?;
        let header = Header::decode(reader.take(header_len)?).ok()?;
        let length = unpack_number(reader)?;
        Some(Self { header, packed: reader.take(length as usize)?.to_vec() })
    }

    pub(crate) fn with_capacity(header: Header, capacity: usize) -> Self {
        Self { header, packed: Vec::with_capacity(capacity) }
    }

    pub(crate) fn push(&mut self, id: AttributeId, bytes: &[u8]) {
        pack_number(id.0, &mut self.packed);
        pack_number(bytes.len() as u32, &mut self.packed);
        self.packed.extend_from_slice(bytes);
    }

    /// About how many bytes the attributes take.
    pub fn size(&self) -> usize {
        self.packed.len()
    }
}

impl fmt::Debug for EventMessage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let values =
            self.attributes().map(|attribute| (attribute.id.to_string(), attribute.value()));
        f.debug_map().entry(&"header", &self.header).entries(values).finish()
    }
}

/// A number is packed as one byte, or as this marker followed by four bytes.
const WIDE: u8 = u8::MAX;

fn pack_number(number: u32, out: &mut Vec<u8>) {
    match u8::try_from(number) {
        Ok(small) if small != WIDE => out.push(small),
        _ => out.extend([WIDE].into_iter().chain(number.to_be_bytes())),
    }
}

fn unpack_number(reader: &mut Reader<'_>) -> Option<u32> {
    match reader.u8()? {
        WIDE => reader.u32(),
        small => Some(small.into()),
    }
}

fn unpack_attribute<'a>(reader: &mut Reader<'a>) -> Option<Attribute<'a>> {
    let id = AttributeId(unpack_number(reader)?);
    let length = unpack_number(reader)?;
    Some(Attribute { id, bytes: reader.take(length as usize)? })
}

//! An event message: a header and its attributes.

use std::borrow::Cow;
use std::fmt;

use crate::attribute::AttributeId;
use crate::error::MAX_EVENT_LEN;
use crate::header::{Header, LONG_LEN, SHORT_LEN};
use crate::reader::Reader;
use crate::text;
use crate::value::{Format, Value};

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
    /// The [`filter_bit`] of each attribute. Most look-ups are for an attribute that is absent, and
    /// this answers them without a search.
    filter: u64,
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
    #[inline]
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
        Self { header, packed: Vec::new(), filter: 0 }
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
    #[inline]
    pub fn attributes(&self) -> impl Iterator<Item = Attribute<'_>> + Clone {
        unpack_attributes(&self.packed)
    }

    /// The value of the first attribute with this number.
    #[inline]
    pub fn get(&self, id: AttributeId) -> Option<Value<'_>> {
        self.find(id).map(|attribute| attribute.value())
    }

    /// A text attribute, unless it is absent or blank.
    #[inline]
    pub fn text(&self, id: AttributeId) -> Option<Cow<'_, str>> {
        let Attribute { bytes, .. } = self.find(id)?;
        let is_text = matches!(id.format(), Format::Text | Format::Padded(_));
        is_text.then(|| text::unpad(bytes)).filter(|text| !text.is_empty())
    }

    /// An unsigned or coded attribute.
    #[inline]
    pub fn unsigned(&self, id: AttributeId) -> Option<u64> {
        let Attribute { bytes, .. } = self.find(id)?;
        id.format().decode_unsigned(bytes)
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
        let packed = reader.take(length as usize)?;
        let filter = unpack_attributes(packed).fold(0, |bits, found| bits | filter_bit(found.id));
        Some(Self { header, packed: packed.to_vec(), filter })
    }

    #[inline]
    fn find(&self, id: AttributeId) -> Option<Attribute<'_>> {
        if self.filter & filter_bit(id) == 0 {
            return None;
        }
        self.attributes().find(|attribute| attribute.id == id)
    }

    pub(crate) fn with_capacity(header: Header, capacity: usize) -> Self {
        Self { header, packed: Vec::with_capacity(capacity), filter: 0 }
    }

    pub(crate) fn push(&mut self, id: AttributeId, bytes: &[u8]) {
        self.filter |= filter_bit(id);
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

/// Several attribute numbers share each bit.
#[inline]
fn filter_bit(id: AttributeId) -> u64 {
    1 << (id.0 % u64::BITS)
}

/// A number is packed as one byte, or as this marker followed by four bytes.
const WIDE: u8 = u8::MAX;

fn pack_number(number: u32, out: &mut Vec<u8>) {
    match u8::try_from(number) {
        Ok(small) if small != WIDE => out.push(small),
        _ => out.extend([WIDE].into_iter().chain(number.to_be_bytes())),
    }
}

#[inline]
fn unpack_number(reader: &mut Reader<'_>) -> Option<u32> {
    match reader.u8()? {
        WIDE => reader.u32(),
        small => Some(small.into()),
    }
}

#[inline]
fn unpack_attributes(packed: &[u8]) -> impl Iterator<Item = Attribute<'_>> + Clone {
    let mut reader = Reader::new(packed);
    std::iter::from_fn(move || {
        let id = AttributeId(unpack_number(&mut reader)?);
        let length = unpack_number(&mut reader)?;
        Some(Attribute { id, bytes: reader.take(length as usize)? })
    })
}

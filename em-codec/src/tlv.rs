//! The type-length-value (TLV) layouts in which a single attribute is written.

use crate::attribute::AttributeId;
use crate::error::EncodeError;
use crate::reader::Reader;

/// The longest value that a vendor-specific attribute holds. Longer values are split at this
/// length.
pub(crate) const SPLIT_LEN: usize = 247;

/// The layouts of one type-length-value triple.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Narrow,
    Wide,
    /// A four-byte type, and a length that counts the value alone (TS 101 909-10 table 42).
    WideBareLength,
}

impl Layout {
    /// No attribute has the number 0, so a leading zero marks a four-byte type.
    pub fn of_vsa(bytes: &[u8]) -> Self {
        if bytes.first() != Some(&0) {
            return Self::Narrow;
        }
        let fills = |layout: &Self| {
            let mut reader = Reader::new(bytes);
            std::iter::from_fn(|| layout.read(&mut reader).map(|_| reader.is_empty()))
                .any(|end| end)
        };
        [Self::Wide, Self::WideBareLength, Self::Narrow]
            .into_iter()
            .find(fills)
            .unwrap_or(Self::Wide)
    }

    pub fn read<'a>(self, reader: &mut Reader<'a>) -> Option<(AttributeId, &'a [u8])> {
        let id = self.read_id(reader)?;
        let length = usize::from(reader.u8()?).checked_sub(self.overhead())?;
        Some((id, reader.take(length)?))
    }

    pub fn encode(
        self,
        id: AttributeId,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let limit = usize::from(u8::MAX) - self.overhead();
        if value.len() > limit {
            return Err(EncodeError::ValueTooLong { id: id.0, length: value.len(), limit });
        }
        match self {
            Self::Narrow => out.push(u8::try_from(id.0).map_err(|_| EncodeError::IdTooWide(id.0))?),
            Self::Wide | Self::WideBareLength => out.extend(id.0.to_be_bytes()),
        }
        out.push((value.len() + self.overhead()) as u8);
        out.extend_from_slice(value);
        Ok(())
    }

    pub fn read_id(self, reader: &mut Reader<'_>) -> Option<AttributeId> {
        if self == Self::Narrow { reader.u8().map(u32::from) } else { reader.u32() }
            .map(AttributeId)
    }

    /// The number of bytes that the length field counts in addition to the value.
    fn overhead(self) -> usize {
        match self {
            Self::Narrow => 2,
            Self::Wide => 5,
            Self::WideBareLength => 0,
        }
    }
}

//! RADIUS attributes, including the vendor-specific attributes (VSAs) of CableLabs.

use crate::attribute::AttributeId;
use crate::error::EncodeError;
use crate::reader::Reader;
use crate::tlv::{Layout, SPLIT_LEN};

const VENDOR_SPECIFIC: u8 = 26;

/// Private enterprise number 4491.
const CABLELABS: [u8; 4] = [0, 0, 0x11, 0x8b];

/// Type, length and vendor.
const PREFIX_LEN: usize = 6;

/// The classification of one RADIUS attribute.
pub(crate) enum Opened<'a> {
    /// The bytes after the vendor number.
    CableLabs(&'a [u8]),
    Foreign,
    /// An attribute with an invalid length. Holds the bytes after the vendor number, if there is
    /// one.
    Broken(&'a [u8]),
}

/// Reads the next attribute. After an invalid length, skips to the next CableLabs attribute.
pub(crate) fn open<'a>(reader: &mut Reader<'a>) -> Option<Opened<'a>> {
    if reader.is_empty() {
        return None;
    }
    if let Some((kind, value)) = read_attribute(reader) {
        return Some(match value.strip_prefix(&CABLELABS) {
            Some(inner) if kind == VENDOR_SPECIFIC && !inner.is_empty() => Opened::CableLabs(inner),
            _ => Opened::Foreign,
        });
    }
    let rest = reader.rest();
    let next = rest.windows(PREFIX_LEN).skip(1).position(|window| inner_bytes(window).is_some());
    let broken = reader.take(next.map_or(rest.len(), |skipped| skipped + 1))?;
    Some(Opened::Broken(inner_bytes(broken).unwrap_or_default()))
}

/// Reads one RADIUS attribute's type and value. On failure the reader has not moved.
pub(crate) fn read_attribute<'a>(reader: &mut Reader<'a>) -> Option<(u8, &'a [u8])> {
    let mut ahead = *reader;
    let (AttributeId(kind), value) = Layout::Narrow.read(&mut ahead)?;
    *reader = ahead;
    Some((kind as u8, value))
}

pub(crate) fn encode(id: AttributeId, value: &[u8], out: &mut Vec<u8>) -> Result<(), EncodeError> {
    if value.len() > SPLIT_LEN {
        return Err(EncodeError::ValueTooLong { id: id.0, length: value.len(), limit: SPLIT_LEN });
    }
    wrap(Layout::Narrow, 2, id, value, out)
}

/// Encodes an attribute that arrived with a four-byte type, and is therefore known to fit.
pub(crate) fn encode_wide(id: AttributeId, value: &[u8], out: &mut Vec<u8>) {
    let _ = wrap(Layout::Wide, 5, id, value, out);
}

fn wrap(
    layout: Layout,
    overhead: usize,
    id: AttributeId,
    value: &[u8],
    out: &mut Vec<u8>,
) -> Result<(), EncodeError> {
    let start = out.len();
    out.extend([VENDOR_SPECIFIC, (PREFIX_LEN + overhead + value.len()) as u8]);
    out.extend(CABLELABS);
    layout.encode(id, value, out).inspect_err(|_| out.truncate(start))
}

fn inner_bytes(attribute: &[u8]) -> Option<&[u8]> {
    let [VENDOR_SPECIFIC, _, value @ ..] = attribute else { return None };
    value.strip_prefix(&CABLELABS)
}

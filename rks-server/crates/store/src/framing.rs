//! Byte strings with a length before them, as the stored encodings use. The length is one byte, or
//! the byte 255 followed by four bytes.

use em_codec::Reader;

const WIDE: u8 = u8::MAX;

pub(crate) fn put_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    match u8::try_from(bytes.len()) {
        Ok(length) if length != WIDE => out.push(length),
        _ => out.extend([WIDE].into_iter().chain((bytes.len() as u32).to_be_bytes())),
    }
    out.extend_from_slice(bytes);
}

pub(crate) fn take_bytes<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = match reader.u8()? {
        WIDE => reader.u32()? as usize,
        length => length.into(),
    };
    reader.take(length)
}

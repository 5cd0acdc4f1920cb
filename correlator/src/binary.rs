//! The primitives of compact stored forms. Each `read_` function returns `None` for corrupt bytes.

use em_codec::Reader;

/// Appends a varint: seven bits in each byte, lowest first, with the top bit set if more follow.
pub(crate) fn write_unsigned(mut number: u64, out: &mut Vec<u8>) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub(crate) fn read_unsigned(reader: &mut Reader<'_>) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = reader.u8()?;
        number |= u64::from(byte & 0x7f).checked_mul(1 << shift)?;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

/// Appends a zigzag varint, in which a number near zero is short whatever its sign.
pub(crate) fn write_signed(number: i64, out: &mut Vec<u8>) {
    write_unsigned((number << 1 ^ number >> 63).cast_unsigned(), out);
}

pub(crate) fn read_signed(reader: &mut Reader<'_>) -> Option<i64> {
    read_unsigned(reader).map(|zigzag| (zigzag >> 1).cast_signed() ^ -(zigzag & 1).cast_signed())
}

/// Appends a length, and then the bytes.
pub(crate) fn write_bytes(bytes: &[u8], out: &mut Vec<u8>) {
    write_unsigned(bytes.len() as u64, out);
    out.extend_from_slice(bytes);
}

pub(crate) fn read_bytes<'a>(reader: &mut Reader<'a>) -> Option<&'a [u8]> {
    let length = read_unsigned(reader)?.try_into().ok()?;
    reader.take(length)
}

pub(crate) fn read_text<'a>(reader: &mut Reader<'a>) -> Option<&'a str> {
    str::from_utf8(read_bytes(reader)?).ok()
}

pub(crate) fn read_bool(reader: &mut Reader<'_>) -> Option<bool> {
    reader.u8().filter(|byte| *byte <= 1).map(|byte| byte == 1)
}

/// Appends 0, or else 1 and the value.
pub(crate) fn write_option<T>(
    value: Option<T>,
    out: &mut Vec<u8>,
    write: impl FnOnce(T, &mut Vec<u8>),
) {
    out.push(value.is_some().into());
    if let Some(value) = value {
        write(value, out);
    }
}

pub(crate) fn read_option<'a, T>(
    reader: &mut Reader<'a>,
    read: impl FnOnce(&mut Reader<'a>) -> Option<T>,
) -> Option<Option<T>> {
    if read_bool(reader)? { read(reader).map(Some) } else { Some(None) }
}

/// Appends a count, and then the items.
pub(crate) fn write_list<T>(items: &[T], out: &mut Vec<u8>, write: impl Fn(&T, &mut Vec<u8>)) {
    write_unsigned(items.len() as u64, out);
    items.iter().for_each(|item| write(item, out));
}

/// The list grows only as items are read, so a corrupt count allocates nothing.
pub(crate) fn read_list<'a, T>(
    reader: &mut Reader<'a>,
    read: impl Fn(&mut Reader<'a>) -> Option<T>,
) -> Option<Vec<T>> {
    let mut items = Vec::new();
    for _ in 0..read_unsigned(reader)? {
        items.push(read(reader)?);
    }
    Some(items)
}

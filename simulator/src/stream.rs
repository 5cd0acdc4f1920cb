//! Splits a TCP stream into Diameter or COPS messages.

use std::io;
use std::ops::Range;

/// Reads one message from a stream. The bytes `length_at` of its header hold its total length.
pub(crate) fn read_message(
    stream: &mut impl io::Read,
    length_at: Range<usize>,
    max_len: usize,
) -> io::Result<Vec<u8>> {
    let mut message = vec![0; length_at.end];
    stream.read_exact(&mut message)?;
    let length =
        message[length_at.clone()].iter().fold(0, |length, byte| length << 8 | usize::from(*byte));
    if !(length_at.end..=max_len).contains(&length) {
        return Err(io::Error::other("the peer speaks another protocol"));
    }
    message.resize(length, 0);
    stream.read_exact(&mut message[length_at.end..])?;
    Ok(message)
}

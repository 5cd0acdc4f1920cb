//! The encoding of a block, which holds consecutive rows of the journal.
//!
//! The rows' bodies are cut into *pieces* at the start of each entry and of each event. Pieces of
//! the same length nearly always have the same fields at the same offsets, so they are stored by
//! *columns*: the first byte of every piece, then the second byte of every piece, and so on, each
//! as its difference from the byte before it in the column. Most columns become runs of zeros,
//! which halves both the compressed size and the time to compress.
//!
//! The content that is compressed has these parts, with numbers in big-endian order:
//!
//! | Part | Encoding |
//! |---|---|
//! | The first row's number | 8 bytes |
//! | The count of lengths | 4 bytes |
//! | The length of each piece, with a 0 after each row's last piece | 2 bytes each |
//! | Each row's `stored_at`, in Unix milliseconds | 8 columns |
//! | The pieces of each length, shortest first | One column for each byte of that length |
//!
//! The decoder only joins the pieces, so the places of the cuts are not part of the format.

use correlator::Time;
use em_codec::{Framing, Reader};

use crate::compression::{compress, damaged, decompress};
use crate::error::{Error, Result};
use crate::journal_entry::{Content, Entry};
use crate::journal_row::JournalRow;

pub const VERSION: u8 = 1;

/// The most rows in a block. It stops a damaged block from claiming all the memory.
pub const MAX_ROWS: usize = 1 << 16;

/// Longer pieces are cut again. Few events are this long.
const MAX_PIECE_BYTES: usize = 1024;

const WHAT: &str = "a block of the journal";

/// Encodes 1 to [`MAX_ROWS`] rows with consecutive numbers.
///
/// The block replaces the only copy of acknowledged events, so it is decoded and compared with the
/// rows before it is returned.
pub fn encode(rows: &[JournalRow]) -> Result<Vec<u8>> {
    let stored = compress(VERSION, &write(rows))?;
    if decode(&stored).is_ok_and(|decoded| decoded == rows) {
        return Ok(stored);
    }
    Err(Error::unreadable("a new block of the journal does not decode to its rows"))
}

/// Returns at least one row.
pub fn decode(stored: &[u8]) -> Result<Vec<JournalRow>> {
    read(&decompress(VERSION, stored, WHAT)?).ok_or_else(|| damaged(WHAT))
}

fn write(rows: &[JournalRow]) -> Vec<u8> {
    let (mut lengths, mut by_length) = (Vec::new(), vec![Vec::new(); MAX_PIECE_BYTES + 1]);
    for row in rows {
        let mut start = 0;
        for end in cuts(row.body()) {
            for piece in row.body()[start..end].chunks(MAX_PIECE_BYTES) {
                lengths.extend((piece.len() as u16).to_be_bytes());
                by_length[piece.len()].push(piece);
            }
            start = end;
        }
        lengths.extend([0, 0]);
    }
    let row_bytes: usize = rows.iter().map(|row| 8 + row.body().len()).sum();
    let mut content = Vec::with_capacity(12 + lengths.len() + row_bytes);
    content.extend(rows.first().map_or(0, JournalRow::number).to_be_bytes());
    content.extend((lengths.len() as u32 / 2).to_be_bytes());
    content.extend(lengths);
    let times: Vec<_> = rows.iter().map(|row| row.stored_at().unix_ms().to_be_bytes()).collect();
    write_columns(&Vec::from_iter(times.iter().map(|time| &time[..])), &mut content);
    by_length.iter().for_each(|pieces| write_columns(pieces, &mut content));
    content
}

/// The offsets at which to cut a body, in order. The last offset is the body's length.
fn cuts(body: &[u8]) -> Vec<usize> {
    let mut cuts = Vec::new();
    // A body that cannot be parsed is stored all the same.
    for entry in Entry::read_all(body).unwrap_or_default() {
        let start = entry.bytes.as_ptr().addr() - body.as_ptr().addr();
        if entry.content == Content::Attributes(Framing::Radius) {
            let mut offset = 0;
            while let Some(attribute @ [_, length @ 2..=255, ..]) = entry.bytes.get(offset..) {
                // A Vendor-Specific attribute of CableLabs that holds an event's header.
                if matches!(attribute, [26, _, 0, 0, 0x11, 0x8b, 1, ..]) {
                    cuts.push(start + offset);
                }
                offset += usize::from(*length);
            }
        }
        cuts.push(start + entry.bytes.len());
    }
    cuts.push(body.len());
    cuts
}

fn read(content: &[u8]) -> Option<Vec<JournalRow>> {
    let mut reader = Reader::new(content);
    let first = reader.u64()?.cast_signed();
    let count = reader.u32()? as usize;
    let (lengths, _) = reader.take(count.checked_mul(2)?)?.as_chunks();
    let lengths = lengths.iter().map(|length| usize::from(u16::from_be_bytes(*length)));
    let mut counts = [0; MAX_PIECE_BYTES + 1];
    for length in lengths.clone() {
        *counts.get_mut(length)? += 1;
    }
    let row_count = counts[0];
    if row_count > MAX_ROWS || lengths.clone().next_back() != Some(0) {
        return None;
    }
    // The length 0 ends a row, and stands for the row's time.
    let widths = std::iter::once(8).chain(1..);
    let groups = widths.zip(counts).map(|(width, count)| read_columns(&mut reader, width, count));
    let groups: Vec<_> = groups.collect::<Option<_>>()?;
    let mut groups: Vec<_> = groups.iter().map(|pieces| Reader::new(pieces)).collect();

    let (mut rows, mut body) = (Vec::with_capacity(row_count), Vec::new());
    for length in lengths {
        let group = groups.get_mut(length)?;
        if length > 0 {
            body.extend_from_slice(group.take(length)?);
            continue;
        }
        let stored_at = Time::from_unix_ms(group.u64()?.cast_signed());
        rows.push(JournalRow::new(first.checked_add(rows.len() as i64)?, stored_at, body.clone()));
        body.clear();
    }
    reader.is_empty().then_some(rows)
}

/// All `pieces` have the same length.
fn write_columns(pieces: &[&[u8]], content: &mut Vec<u8>) {
    let Some(first) = pieces.first() else { return };
    let mut differences = Vec::with_capacity(first.len() * pieces.len());
    differences.extend_from_slice(first);
    for (piece, previous) in pieces[1..].iter().zip(pieces) {
        differences.extend(piece.iter().zip(*previous).map(|(new, old)| new.wrapping_sub(*old)));
    }
    let start = content.len();
    content.resize(start + differences.len(), 0);
    transpose(&differences, pieces.len(), first.len(), &mut content[start..]);
}

/// Reads `count` pieces of `width` bytes, and returns them one after another.
fn read_columns(reader: &mut Reader<'_>, width: usize, count: usize) -> Option<Vec<u8>> {
    let columns = reader.take(width.checked_mul(count)?)?;
    let mut pieces = vec![0; columns.len()];
    transpose(columns, width, count, &mut pieces);
    let mut previous: &[u8] = &[];
    for piece in pieces.chunks_exact_mut(width) {
        piece.iter_mut().zip(previous).for_each(|(byte, old)| *byte = byte.wrapping_add(*old));
        previous = piece;
    }
    Some(pieces)
}

/// Transposes a matrix of `height` lines of `width` bytes. It moves tiles of 8 by 8 bytes, which is
/// several times faster than moving single bytes.
fn transpose(from: &[u8], height: usize, width: usize, to: &mut [u8]) {
    if height < 8 || width < 8 {
        for (index, byte) in from.iter().enumerate() {
            to[index % width * height + index / width] = *byte;
        }
        return;
    }
    // The last tile in each direction overlaps the one before it.
    let starts = |length: usize| (0..length.div_ceil(8)).map(move |n| (8 * n).min(length - 8));
    let mut move_tile = |top: usize, left: usize| {
        let mut tile = [0; 8];
        for (line, word) in tile.iter_mut().enumerate() {
            let bytes = from[(top + line) * width + left..].first_chunk();
            *word = bytes.map_or(0, |bytes| u64::from_le_bytes(*bytes));
        }
        swap_corners::<1>(&mut tile, 0x00ff_00ff_00ff_00ff);
        swap_corners::<2>(&mut tile, 0x0000_ffff_0000_ffff);
        swap_corners::<4>(&mut tile, 0x0000_0000_ffff_ffff);
        for (line, word) in tile.iter().enumerate() {
            to[(left + line) * height + top..][..8].copy_from_slice(&word.to_le_bytes());
        }
    };
    // The inner loop takes the shorter side, so that the memory in use fits the processor's cache.
    if width < height {
        starts(height).for_each(|top| starts(width).for_each(|left| move_tile(top, left)));
    } else {
        starts(width).for_each(|left| starts(height).for_each(|top| move_tile(top, left)));
    }
}

/// In each square of `2 * N` bytes a side, swaps the top right quarter with the bottom left one.
/// `left` selects the left quarters' bytes in a line.
fn swap_corners<const N: usize>(tile: &mut [u64; 8], left: u64) {
    for pair in 0..4 {
        let line = pair / N * 2 * N + pair % N;
        let difference = ((tile[line] >> (8 * N)) ^ tile[line + N]) & left;
        tile[line] ^= difference << (8 * N);
        tile[line + N] ^= difference;
    }
}

#[cfg(test)]
mod tests {
    use correlator::Source;
    use fastrand::Rng;

    use super::*;

    fn row(number: i64, stored_at_ms: i64, body: &[u8]) -> JournalRow {
        JournalRow::new(number, Time::from_unix_ms(stored_at_ms), body.to_vec())
    }

    #[test]
    fn version_1_never_changes() {
        let rows = [row(7, 0x0102, b"ab"), row(8, 0x0105, b"z"), row(9, 0x0204, b"ad")];
        let content = concat!(
            "0000000000000007 00000006 0002 0000 0001 0000 0002 0000",
            "000000 000000 000000 000000 000000 000000 010001 0203ff",
            "7a 6100 6202"
        );
        let content = hex::decode(content.replace(' ', "")).unwrap();
        assert_eq!(decode(&compress(1, &content).unwrap()).unwrap(), rows);
        assert_eq!(decompress(1, &encode(&rows).unwrap(), "it").unwrap(), content);
        for length in 0..content.len() {
            let error = decode(&compress(1, &content[..length]).unwrap()).unwrap_err();
            assert_eq!(error.to_string(), "a block of the journal is damaged");
        }
        assert!(decode(&compress(2, &content).unwrap()).is_err());
    }

    #[test]
    fn tiles_put_each_byte_in_its_column() {
        let mut rng = Rng::with_seed(1);
        for (height, width) in (0..20).flat_map(|height| (1..20).map(move |width| (height, width)))
        {
            let from: Vec<_> = (0..height * width).map(|_| rng.u8(..)).collect();
            let mut to = vec![0; from.len()];
            transpose(&from, height, width, &mut to);
            let columns = (0..width).flat_map(|column| from.iter().skip(column).step_by(width));
            assert!(columns.eq(&to), "{height} by {width}");
        }
    }

    #[test]
    fn rows_that_a_block_cannot_hold_are_refused() {
        assert!(encode(&[]).is_err());
        assert!(encode(&[row(1, 0, b"a"), row(3, 0, b"b")]).is_err());
    }

    /// Requests with event headers and other attributes, some of them damaged or cut short.
    fn random_body(rng: &mut Rng) -> Vec<u8> {
        let mut body = Vec::new();
        for _ in 0..rng.usize(..4) {
            let mut bytes = Vec::new();
            for _ in 0..rng.usize(..16) {
                let length = [7, 20, 255][rng.usize(..3)];
                bytes.extend([26, length, 0, 0, 0x11, 0x8b, rng.u8(1..4)]);
                bytes.extend((7..length).map(|_| rng.u8(..)));
            }
            Entry {
                at: Time::from_unix_ms(rng.i64(0..1 << 42)),
                source: Source::Radius([192, 0, 2, rng.u8(..)].into()),
                server: None,
                content: Content::Attributes([Framing::Radius, Framing::Wide][rng.usize(..2)]),
                bytes: &bytes[..bytes.len().saturating_sub(rng.usize(..2))],
            }
            .write(&mut body);
        }
        if !body.is_empty() && rng.bool() {
            let index = rng.usize(..body.len());
            body[index] = rng.u8(..);
        }
        body
    }

    #[test]
    fn any_rows_come_back_unchanged_and_damage_causes_no_panic() {
        for seed in 0..200 {
            let mut rng = Rng::with_seed(seed);
            let first = rng.i64(1..1 << 40);
            let rows: Vec<_> = (first..first + rng.i64(1..12))
                .map(|number| row(number, rng.i64(0..1 << 42), &random_body(&mut rng)))
                .collect();
            assert_eq!(decode(&encode(&rows).unwrap()).unwrap(), rows, "seed {seed}");

            let mut content = write(&rows);
            let index = rng.usize(..content.len().min(64));
            content[index] ^= rng.u8(1..);
            assert_ne!(read(&content), Some(rows), "seed {seed}");
        }
    }
}

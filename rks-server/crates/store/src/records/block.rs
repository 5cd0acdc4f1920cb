//! The encoding of a block's two columns. Each is a compressed list of byte strings, one for each
//! position: the exact JSON in `records`, and the encoded set of events in `events`.

use std::ops::Range;

use em_codec::Reader;

use crate::compression::{self, damaged};
use crate::error::Result;
use crate::framing::{put_bytes, take_bytes};

/// Feed positions in a block. A larger block compresses only a little better, and makes every
/// search result cost more to read.
pub const POSITIONS: i64 = 128;

const VERSION: u8 = 1;
const WHAT: &str = "a block of records";

/// The block that holds a position.
pub fn number_of(position: i64) -> i64 {
    (position - 1).div_euclid(POSITIONS)
}

/// The uncompressed content of one column.
#[derive(Debug, Default, PartialEq)]
pub struct Items {
    content: Vec<u8>,
    ranges: Vec<Range<usize>>,
}

impl Items {
    pub fn push(&mut self, item: &[u8]) {
        put_bytes(item, &mut self.content);
        self.ranges.push(self.content.len() - item.len()..self.content.len());
    }

    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.content.get(self.ranges.get(index)?.clone())
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        self.ranges.iter().map(|range| &self.content[range.clone()])
    }

    pub(super) fn bytes(&self) -> usize {
        self.content.len()
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        compression::compress(VERSION, &self.content)
    }

    /// Fails unless there are exactly `count` items.
    pub fn decode(stored: &[u8], count: usize) -> Result<Self> {
        let content = compression::decompress(VERSION, stored, WHAT)?;
        let (mut reader, mut ranges) = (Reader::new(&content), Vec::new());
        while ranges.len() < count {
            let length = take_bytes(&mut reader).ok_or_else(|| damaged(WHAT))?.len();
            let end = content.len() - reader.rest().len();
            ranges.push(end - length..end);
        }
        if reader.is_empty() { Ok(Self { content, ranges }) } else { Err(damaged(WHAT)) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_never_changes() {
        let long = [7; 255];
        let content = [&b"\x02{}\x00\xff\x00\x00\x00\xff"[..], &long].concat();
        let stored = compression::compress(1, &content).unwrap();
        let items = Items::decode(&stored, 3).unwrap();
        assert_eq!(Vec::from_iter(items.iter()), [&b"{}"[..], b"", &long]);
        let mut written = Items::default();
        items.iter().for_each(|item| written.push(item));
        assert_eq!(written, items);
        assert!(Items::decode(&stored, 2).is_err() && Items::decode(&stored, 4).is_err());
    }
}

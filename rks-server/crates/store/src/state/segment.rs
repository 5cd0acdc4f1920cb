//! The encoding of a segment of a state log.
//!
//! The compressed content starts with the number of the oldest segment that is still needed. Each
//! change follows as its key, and then either 0 for a removal, or 1, the timer and the value.

use std::hash::Hash;
use std::sync::Arc;

use em_codec::{Bcid, Reader};

use crate::compression::{self, damaged};
use crate::error::Result;
use crate::framing::{put_bytes, take_bytes};

const VERSION: u8 = 1;
const WHAT: &str = "a segment of the table state_log";

/// The key of a log's entries.
pub trait StateKey: Clone + Ord + Hash + Send + Sync + 'static {
    /// Identifies the log in the column `kind`.
    const KIND: i16;

    fn bytes(&self) -> &[u8];
    fn read(bytes: &[u8]) -> Option<Self>;
}

/// An open call.
impl StateKey for Bcid {
    const KIND: i16 = 1;

    fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        Self::from_bytes(bytes)
    }
}

/// The number that has a fraud history.
impl StateKey for Arc<str> {
    const KIND: i16 = 2;

    fn bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        str::from_utf8(bytes).ok().map(Self::from)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Entry {
    /// When the entry is due, on the service clock.
    pub wake_ms: i64,
    pub value: Arc<[u8]>,
}

#[derive(Debug, PartialEq)]
pub struct Segment<K> {
    /// The segments before this number have been retired.
    pub first_kept: i64,
    /// `None` removes the key.
    pub changes: Vec<(K, Option<Entry>)>,
}

impl<K: StateKey> Segment<K> {
    pub fn encode(&self) -> Result<Vec<u8>> {
        let mut content = Vec::with_capacity(self.bytes());
        content.extend(self.first_kept.to_be_bytes());
        for (key, entry) in &self.changes {
            put_bytes(key.bytes(), &mut content);
            content.push(entry.is_some().into());
            if let Some(Entry { wake_ms, value }) = entry {
                content.extend(wake_ms.to_be_bytes());
                put_bytes(value, &mut content);
            }
        }
        compression::compress_fast(VERSION, &content)
    }

    pub fn decode(stored: &[u8]) -> Result<Self> {
        let content = compression::decompress(VERSION, stored, WHAT)?;
        Self::read(&mut Reader::new(&content)).ok_or_else(|| damaged(WHAT))
    }

    /// About how many bytes the segment has before compression.
    pub(super) fn bytes(&self) -> usize {
        self.changes.iter().map(|(_, entry)| logged_bytes(entry.as_ref())).sum()
    }

    fn read(reader: &mut Reader<'_>) -> Option<Self> {
        let mut segment = Self { first_kept: reader.u64()?.cast_signed(), changes: Vec::new() };
        while !reader.is_empty() {
            let key = K::read(take_bytes(reader)?)?;
            let entry = match reader.u8()? {
                0 => None,
                1 => {
                    let wake_ms = reader.u64()?.cast_signed();
                    Some(Entry { wake_ms, value: take_bytes(reader)?.into() })
                }
                _ => return None,
            };
            segment.changes.push((key, entry));
        }
        Some(segment)
    }
}

/// About how many bytes a change takes in a segment.
pub(super) fn logged_bytes(entry: Option<&Entry>) -> usize {
    40 + entry.map_or(0, |entry| entry.value.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_never_changes() {
        let content = hex::decode("000000000000000701610100000000000000090202ff016200").unwrap();
        let entry = Entry { wake_ms: 9, value: [2, 255].into() };
        let changes = vec![("a".into(), Some(entry)), ("b".into(), None)];
        let segment = Segment::<Arc<str>> { first_kept: 7, changes };
        assert_eq!(Segment::decode(&compression::compress(1, &content).unwrap()).unwrap(), segment);
        assert_eq!(compression::decompress(1, &segment.encode().unwrap(), "").unwrap(), content);
        let cut = compression::compress(1, &content[..content.len() - 1]).unwrap();
        assert!(Segment::<Arc<str>>::decode(&cut).is_err());
    }
}

//! The encoding of an open call in memory and in the state log.
//!
//! It has a version byte, a byte of flags, the two times that the flags announce, the calls that name it,
//! the search keys, and then the events. The timer is kept beside the value.

use correlator::cdr::{Key, Search};
use correlator::pass::Waiting;
use correlator::{EventSet, Time};
use em_codec::{Bcid, Reader};

use crate::compression::damaged;
use crate::error::Result;
use crate::framing::{put_bytes, take_bytes};
use crate::search_keys::{self, Keys};
use crate::state::Entry;

const VERSION: u8 = 1;

/// A view of an encoded call.
pub struct OpenValue<'a> {
    pub waiting: Waiting,
    named_by: &'a [u8],
    pub(crate) keys: Keys<'a>,
    /// The encoded set of events.
    pub events: &'a [u8],
}

/// Encodes a call into `out`. `named_by` has the calls that name it.
pub fn encode<'k>(
    waiting: &Waiting,
    named_by: &[Bcid],
    key_of: impl Fn(&Search) -> Key<'k>,
    events: &EventSet,
    out: &mut Vec<u8>,
) {
    let times = [waiting.heard_ms, waiting.talking_since.map(Time::unix_ms)];
    let flags = [
        times[0].is_some(),
        times[1].is_some(),
        waiting.is_published,
        waiting.is_listed,
        waiting.awaits_other_half,
    ];
    out.extend([VERSION, (0..).zip(flags).map(|(bit, is_set)| u8::from(is_set) << bit).sum()]);
    out.extend(times.into_iter().flatten().flat_map(i64::to_be_bytes));
    let mut part = Vec::with_capacity(256);
    named_by.iter().for_each(|bcid| put_bytes(bcid.as_bytes(), &mut part));
    put_bytes(&part, out);
    part.clear();
    search_keys::encode(key_of, &mut part);
    put_bytes(&part, out);
    events.encode(out);
}

impl<'a> OpenValue<'a> {
    pub(crate) fn of(entry: &'a Entry) -> Result<Self> {
        Self::decode(&entry.value, Some(entry.wake_ms)).ok_or_else(|| damaged("an open call"))
    }

    pub fn decode(bytes: &'a [u8], wake_ms: Option<i64>) -> Option<Self> {
        let mut reader = Reader::new(bytes.strip_prefix(&[VERSION])?);
        let flags = reader.u8()?;
        let is_set = |bit: u8| flags & 1 << bit != 0;
        let mut time = |bit| match is_set(bit) {
            true => reader.u64().map(|ms| Some(ms.cast_signed())),
            false => Some(None),
        };
        let waiting = Waiting {
            heard_ms: time(0)?,
            wake_ms,
            talking_since: time(1)?.map(Time::from_unix_ms),
            is_published: is_set(2),
            is_listed: is_set(3),
            awaits_other_half: is_set(4),
        };
        let (named_by, keys) = (take_bytes(&mut reader)?, Keys(take_bytes(&mut reader)?));
        Some(Self { waiting, named_by, keys, events: reader.rest() })
    }

    pub fn named_by(&self) -> impl Iterator<Item = Bcid> + use<'a> {
        let mut reader = Reader::new(self.named_by);
        std::iter::from_fn(move || Bcid::from_bytes(take_bytes(&mut reader)?))
    }

    /// The search keys, in the order of the table of fields.
    pub fn search_keys(&self) -> impl Iterator<Item = Key<'a>> + use<'a> {
        self.keys.all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_never_changes() {
        let stored =
            "01 19 0000000000000005 11 10 abababababababababababababababab 07 07 00 04 63616c6c 01";
        let stored = hex::decode(stored.replace(' ', "")).unwrap();
        let value = OpenValue::decode(&stored, Some(9)).unwrap();
        let Waiting { heard_ms, talking_since, is_published, is_listed, .. } = value.waiting;
        assert_eq!(
            (heard_ms, talking_since, is_published, is_listed),
            (Some(5), None, false, true)
        );
        let named_by = Vec::from_iter(value.named_by());
        assert_eq!(named_by, [Bcid::from_bytes(&[0xab; 16]).unwrap()]);

        let key_of = |search: &Search| value.keys.get(search_keys::KeyId::of(search.column));
        assert_eq!(value.keys.get(search_keys::KeyId::of("kind")), Key::Text("call".into()));
        let mut written = Vec::new();
        encode(&value.waiting, &named_by, key_of, &EventSet::default(), &mut written);
        assert_eq!(written, stored);
    }
}

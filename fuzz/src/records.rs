//! The checks for the blocks of records and for the state log, and their seeds. Each check also
//! compresses its input, since the fuzzer cannot compute a frame's checksum.

use std::sync::Arc;

use correlator::cdr::Key;
use correlator::fraud::History;
use correlator::pass::Waiting;
use correlator::{EventSet, Received, Source, Time};
use em_codec::{Bcid, EventMessage};
use store::compression::{compress, decompress};
use store::open_calls::value::{self, OpenValue};
use store::records::block::Items;
use store::state::segment::{Entry, Segment, StateKey};

const VERSION: u8 = 1;

/// The first byte is the number of items, and the rest is a column of a block.
pub fn cdr_block(bytes: &[u8]) {
    let Some((count, content)) = bytes.split_first() else { return };
    let count = usize::from(*count);
    let _ = Items::decode(content, count);
    if let Ok(items) = Items::decode(&compressed(content), count) {
        let mut copy = Items::default();
        items.iter().for_each(|item| copy.push(item));
        let read = Items::decode(&copy.encode().expect("the input is small"), count);
        assert!(read.expect("a new block can be decoded").iter().eq(items.iter()));
        items.iter().for_each(event_set);
    }
}

/// Takes the bytes as a segment of either log.
pub fn state_segment(bytes: &[u8]) {
    for Entry { wake_ms, value } in entries::<Bcid>(bytes) {
        if let Some(call) = OpenValue::decode(&value, Some(wake_ms)) {
            assert!(call.named_by().count() <= value.len() / 16);
            call.search_keys().for_each(drop);
            event_set(call.events);
        }
    }
    for entry in entries::<Arc<str>>(bytes) {
        if let Some(history) = History::decode(&entry.value) {
            let mut stored = Vec::new();
            history.encode(&mut stored);
            assert_eq!(History::decode(&stored), Some(history));
        }
    }
}

pub(crate) fn seeds(events: &[EventMessage]) -> Vec<(&'static str, Vec<u8>)> {
    let at = Time::from_unix_ms(1_782_907_200_000);
    let received = |event: &EventMessage| Received::new(event.clone(), Source::Pam, at);
    let set = EventSet::from_iter(events.iter().map(received));
    let bcid = set.bcid().expect("a call has events");
    let waiting = Waiting {
        heard_ms: Some(1),
        wake_ms: Some(2),
        talking_since: Some(at),
        is_published: false,
        is_listed: true,
        awaits_other_half: false,
    };
    let [mut call, mut history, mut encoded_set] = [(); 3].map(|()| Vec::new());
    value::encode(&waiting, &[bcid], |search| Key::Text(search.column.into()), &set, &mut call);
    History::default().encode(&mut history);
    set.encode(&mut encoded_set);
    let mut items = Items::default();
    items.push(&encoded_set);
    vec![
        ("cdr_block", [vec![1], content_of(items.encode())].concat()),
        ("state_segment", segment_of(bcid, call)),
        ("state_segment", segment_of(Arc::<str>::from("+12015550101"), history)),
    ]
}

fn entries<K: StateKey + std::fmt::Debug>(bytes: &[u8]) -> Vec<Entry> {
    let _ = Segment::<K>::decode(bytes);
    let Ok(segment) = Segment::<K>::decode(&compressed(bytes)) else { return Vec::new() };
    let stored = segment.encode().expect("the input is small");
    assert_eq!(Segment::decode(&stored).expect("a new segment can be decoded"), segment);
    segment.changes.into_iter().filter_map(|(_, entry)| entry).collect()
}

fn event_set(bytes: &[u8]) {
    if let Some(set) = EventSet::decode(bytes) {
        let mut stored = Vec::new();
        set.encode(&mut stored);
        assert_eq!(EventSet::decode(&stored), Some(set));
    }
}

fn segment_of<K: StateKey>(key: K, value: Vec<u8>) -> Vec<u8> {
    let changes = vec![(key.clone(), Some(Entry { wake_ms: 2, value: value.into() })), (key, None)];
    content_of(Segment { first_kept: 1, changes }.encode())
}

fn compressed(content: &[u8]) -> Vec<u8> {
    compress(VERSION, content).expect("the input is small")
}

fn content_of(stored: store::Result<Vec<u8>>) -> Vec<u8> {
    stored.and_then(|stored| decompress(VERSION, &stored, "a seed")).expect("a seed is valid")
}

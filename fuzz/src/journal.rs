//! The check for the journal's blocks, and its seeds.

use correlator::{Source, Time};
use em_codec::Framing;
use store::compression::{compress, decompress};
use store::journal_block::{VERSION, decode, encode};
use store::journal_entry::{Content, Entry};
use store::journal_row::JournalRow;

/// Takes the bytes as a stored block, as a block's content, and as a row's body. The content is
/// compressed here, since the fuzzer cannot compute a frame's checksum.
pub fn journal_block(bytes: &[u8]) {
    let _ = decode(bytes);
    let round_trip = |rows: &[JournalRow]| {
        let stored = encode(rows).expect("valid rows can be encoded");
        assert_eq!(decode(&stored).expect("a new block can be decoded"), rows);
    };
    if let Ok(rows) = decode(&compress(VERSION, bytes).expect("the input is small")) {
        round_trip(&rows);
    }
    round_trip(&[JournalRow::new(1, Time::default(), bytes.to_vec())]);
}

/// A seed for each way in which the check takes its input. `attributes` are those of a request.
pub(crate) fn seeds(attributes: &[u8]) -> [Vec<u8>; 3] {
    let (at, mut body) = (Time::from_unix_ms(1_782_907_200_000), Vec::new());
    let source = Source::Radius([192, 0, 2, 1].into());
    let content = Content::Attributes(Framing::Radius);
    Entry { at, source, server: None, content, bytes: attributes }.write(&mut body);
    let rows = [1, 2].map(|number| JournalRow::new(number, at.plus_ms(number), body.clone()));
    let stored = encode(&rows).expect("valid rows can be encoded");
    [decompress(VERSION, &stored, "a seed").expect("a new block can be decoded"), stored, body]
}

//! Parses event-message files, in the formats of TS 101 909-10 and PacketCable 1.5.

use std::io::Read;

use em_codec::file::{FileHeader, Record, RecordReader};

use super::item::{Failure, Item, Sink};

const READ_AHEAD: u64 = 256 << 10;

pub(super) fn read(
    header: &FileHeader,
    mut input: impl Read,
    sink: Sink<'_>,
) -> Result<(), Failure> {
    sink(Item::Start(header.format.name(), Some(header)))?;
    let mut records = RecordReader::new(header);
    let (mut buffer, mut used) = (Vec::new(), header.format.header_len());
    loop {
        let arrived = input.by_ref().take(READ_AHEAD).read_to_end(&mut buffer);
        // If the read has failed, the complete records before the failure are still used.
        let is_end = !matches!(arrived, Ok(count) if count as u64 == READ_AHEAD);
        buffer.drain(..used.min(buffer.len()));
        let mut window = buffer.as_slice();
        while is_end || window.len() >= RecordReader::WINDOW {
            match records.next(&mut window) {
                Ok(Some(Record::Event(framing, attributes))) => {
                    sink(Item::Events(framing, attributes, None))?
                }
                Ok(Some(Record::Damage(bytes))) => sink(Item::Damage(bytes))?,
                ended => {
                    arrived?;
                    return Ok(ended.map(drop)?);
                }
            }
        }
        used = buffer.len() - window.len();
    }
}

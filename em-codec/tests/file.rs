//! Event message files: complete, truncated and corrupt.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use em_codec::file::{
    FileError, FileFormat, FileHeader, FileName, Record, RecordReader, scrub_interception,
};
use em_codec::{AttributeId as Id, EventMessage, EventType, Framing, Header, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const FORMATS: [FileFormat; 2] = [FileFormat::Etsi2001, FileFormat::PacketCable15];

/// Sequence number 10 is a line feed, and the last value holds what looks like a marker.
fn events(format: FileFormat) -> Vec<EventMessage> {
    let bcid = "ab".repeat(if format == FileFormat::Etsi2001 { 16 } else { 24 }).parse().unwrap();
    let event = |sequence: u32| {
        let (element, time) = ("22001".parse().unwrap(), "20260701120000.000".parse().unwrap());
        let mut header = Header::new(bcid, EventType::QOS_RELEASE, element, time);
        header.sequence = sequence;
        EventMessage::new(header)
            .with(Id::CHARGE_NUMBER, "2015550101")
            .with(Id::SF_ID, 0xaa55_0000 + u64::from(sequence))
    };
    (7..13).map(event).collect()
}

/// The bytes, and where each record starts.
fn file(format: FileFormat, events: &[EventMessage]) -> (Vec<u8>, Vec<usize>) {
    let mut header =
        FileHeader::new(format, "22001".parse().unwrap(), "20260701115900.000".parse().unwrap());
    header.event_count = events.len() as u64;
    let mut bytes = Vec::new();
    header.encode(&mut bytes);
    let mut write = |event| {
        let start = bytes.len();
        format.encode(event, &mut bytes).unwrap();
        start
    };
    let starts = events.iter().map(&mut write).collect();
    (bytes, starts)
}

/// The events, the stretches of damage, and how the file ended.
fn read(bytes: &[u8]) -> (Vec<EventMessage>, usize, Result<(), FileError>) {
    let header = FileHeader::decode(bytes).unwrap();
    let (mut reader, mut window) =
        (RecordReader::new(&header), &bytes[header.format.header_len()..]);
    let (mut events, mut damage) = (Vec::new(), 0);
    loop {
        match reader.next(&mut window) {
            Ok(Some(Record::Event(framing, attributes))) => {
                events.extend(framing.events(attributes).map(Result::unwrap))
            }
            Ok(Some(_)) => damage += 1,
            ended => return (events, damage, ended.map(drop)),
        }
    }
}

#[test]
fn both_layouts_are_as_the_tables_say() {
    let one = |format| file(format, &events(format)[..1]).0;
    let start = b"\0\0\0\x01\0\0\0\0\0\0\0\x0120260701115900.000\0\0\0\0\0\0\0\x01   22001";
    let old = [&start[..], b"20260701115900.000", b"\0\0\0\x01\x41\0\x01"].concat();
    let new = [&start[..], b"0+00000020260701115900.000", b"\xaa\x55\0\x6e\x01\x4e\0\x04"].concat();
    assert!(
        one(FileFormat::Etsi2001).starts_with(&old)
            && one(FileFormat::PacketCable15).starts_with(&new)
    );
    assert_eq!(
        (one(FileFormat::Etsi2001).len(), one(FileFormat::PacketCable15).len()),
        (64 + 65 + 25 + 9, 72 + 110)
    );
}

#[test]
fn a_whole_file_reads_back_whatever_its_type_width_or_an_empty_body() {
    for format in FORMATS {
        assert_eq!(read(&file(format, &events(format)).0), (events(format), 0, Ok(())));
        assert_eq!(FileHeader::decode(&file(format, &[]).0).unwrap().format, format);
    }
    let sent = events(FileFormat::Etsi2001);
    let mut narrow = file(FileFormat::Etsi2001, &sent).0[..64].to_vec();
    sent.iter().for_each(|event| Framing::Narrow.encode(event, &mut narrow).unwrap());
    assert_eq!(read(&narrow), (sent, 0, Ok(())));
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_events_and_an_error() {
    for format in FORMATS {
        let (bytes, starts) = file(format, &events(format));
        for length in starts[0]..bytes.len() {
            let whole = starts[1..].iter().filter(|start| **start <= length).count();
            let (found, damage, ended) = read(&bytes[..length]);
            assert_eq!(
                (&found[..], damage, ended.is_err()),
                (&events(format)[..whole], 0, true),
                "{format:?} at {length}"
            );
        }
    }
}

#[test]
fn damage_to_any_record_costs_that_record_alone() {
    let format = FileFormat::PacketCable15;
    let (whole, starts) = file(format, &events(format));
    // The marker, both bytes of the length, and the header's and an attribute's own length.
    for (record, offset, byte) in (0..6).flat_map(|record| {
        [(0, 0), (2, 0x7f), (3, 9), (5, 0x40), (83, 0x70)].map(|(at, byte)| (record, at, byte))
    }) {
        let mut bytes = whole.clone();
        bytes[starts[record] + offset] = byte;
        let mut rest = events(format);
        rest.remove(record);
        assert_eq!(read(&bytes), (rest, 1, Ok(())), "byte {offset} of record {record}");
    }
}

#[test]
fn an_element_that_always_miscounts_its_attributes_is_not_taken_for_truncated() {
    let mut sent = events(FileFormat::Etsi2001);
    sent.iter_mut().for_each(|event| event.header.attribute_count += 1);
    assert_eq!(read(&file(FileFormat::Etsi2001, &sent).0), (sent, 0, Ok(())));
}

#[test]
fn one_miscount_does_not_hide_a_cut_at_the_end_of_an_attribute() {
    let mut sent = events(FileFormat::Etsi2001);
    (sent[0].header.event_type, sent[0].header.attribute_count) = (EventType::QOS_RESERVE, 3);
    let bytes = file(FileFormat::Etsi2001, &sent).0;
    assert_eq!(
        read(&bytes[..bytes.len() - 9]),
        (sent[..5].to_vec(), 0, Err(FileError::CutInRecord(5)))
    );
}

#[test]
fn damage_in_a_2001_file_changes_no_event() {
    let sent = events(FileFormat::Etsi2001);
    let (whole, starts) = file(FileFormat::Etsi2001, &sent);
    // The header's type, and a last attribute that runs on into the next record.
    for (offset, byte) in [(3, 9), (65 + 25 + 4, 13)] {
        let mut bytes = whole.clone();
        bytes[starts[2] + offset] = byte;
        assert_eq!(read(&bytes), ([&sent[..2], &sent[3..]].concat(), 1, Ok(())), "byte {offset}");
    }
}

#[test]
fn a_record_whose_length_leaves_out_an_attribute_is_damage_as_a_whole() {
    let sent = events(FileFormat::PacketCable15);
    let (mut bytes, starts) = file(FileFormat::PacketCable15, &sent);
    bytes[starts[2] + 3] -= 6;
    assert_eq!(read(&bytes), ([&sent[..2], &sent[3..]].concat(), 1, Ok(())));
}

#[test]
fn one_long_damaged_record_does_not_stand_in_for_a_missing_one() {
    let mut sent = events(FileFormat::PacketCable15);
    sent[1] = sent[1].clone().with(Id(200), Value::Bytes(&[b'x'; 200]));
    let (mut bytes, starts) = file(FileFormat::PacketCable15, &sent);
    bytes[starts[1]] = 0;
    assert_eq!(read(&bytes[..starts[5]]).2, Err(FileError::CutShort { found: 4, declared: 6 }));
}

#[test]
fn a_damaged_time_in_the_header_costs_no_record() {
    for format in FORMATS {
        let mut bytes = file(format, &events(format)).0;
        bytes[14] = 0xff;
        assert_eq!(read(&bytes), (events(format), 0, Ok(())));
    }
}

#[test]
fn converted_line_ends_are_named_and_no_altered_event_gets_through() {
    for format in FORMATS {
        // In the second, the only line feed is the very last byte of a record.
        for only_last_byte in [false, true] {
            let mut sent = events(format);
            sent[3].header.sequence = if only_last_byte { 99 } else { 10 };
            let converted: Vec<u8> = file(format, &sent)
                .0
                .iter()
                .flat_map(|byte| if *byte == b'\n' { vec![b'\r', b'\n'] } else { vec![*byte] })
                .collect();
            assert_eq!(
                read(&converted),
                (sent[..3].to_vec(), 0, Err(FileError::LineEnds)),
                "{format:?}"
            );
        }
    }
}

#[test]
fn names_of_both_conventions_give_their_priority() {
    let read = |name| FileName::parse(name).map(|name| (name.priority, name.is_resent));
    assert_eq!(read("PKT-EM-20260701120000-2-CMS-EAST-000017.bin"), Some((2, false)));
    assert_eq!(read(".in.pkt-em_20260701120000_4_1_11001_000017.bin.tmp"), Some((4, true)));
    assert_eq!(
        (read("PKT-EM_20260701120000_5_0_11001_000017.bin"), read("PKT-EM"), read("x.bin")),
        (None, None, None)
    );

    let header = |format| {
        FileHeader::new(format, "../7".parse().unwrap(), "20260701115900.000".parse().unwrap())
    };
    let names = FORMATS.map(|format| FileName::default().format(&header(format)));
    assert_eq!(
        names,
        [
            "PKT-EM-20260701115900-3-00000007-000001.bin",
            "PKT-EM_20260701115900_3_0_00007_000001.bin"
        ]
    );
}

#[test]
fn scrubbing_removes_interception_and_leaves_sound_accounting() {
    for format in FORMATS {
        let mut sent = events(format);
        let mut untouched = file(format, &sent).0;
        scrub_interception(&mut untouched[format.header_len()..]);
        assert_eq!(untouched, file(format, &sent).0);

        sent[1] = sent[1].clone().with(Id::CALLED_PARTY_NUMBER, "TAPPED");
        sent[1].header.event_object = 1;
        sent[4] = sent[4].clone().with(Id(44), Value::Bytes(b"TAPPED at a delivery function"));
        let (whole, starts) = file(format, &sent);
        // Whole, and with the marker or the time of the intercepted record damaged.
        for damaged_at in [0, starts[1], starts[1] + 60] {
            let mut bytes = whole.clone();
            bytes[damaged_at] ^= 0x80;
            scrub_interception(&mut bytes);
            let text = String::from_utf8_lossy(&bytes);
            assert_eq!(
                (text.matches("TAPPED").count(), text.matches("2015550101").count()),
                (0, 5),
                "{format:?} {damaged_at}"
            );
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(21), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn no_damage_makes_the_reader_panic_or_loop(
        format in select(&FORMATS[..]),
        edits in vec((any::<Index>(), vec(prop_oneof![any::<u8>(), select(&b"\0\x01\n\r\xaa\x55"[..])], 0..6), 0..4usize), 1..5),
    ) {
        let (mut bytes, starts) = file(format, &events(format));
        for (at, inserted, removed) in edits {
            let at = starts[0] + at.index(bytes.len() - starts[0] - removed);
            bytes.splice(at..at + removed, inserted);
        }
        prop_assert!(read(&bytes).0.len() <= 6);
        scrub_interception(&mut bytes);
    }
}

//! Checks for the parsers of event messages: RADIUS packets, single events and the file formats.

use correlator::cdr::Status;
use correlator::{Call, ClockSteps, Context, EventSet, FeedHead, Received, Rules, Source, Time};
use em_codec::file::{FileHeader, Record, RecordReader, scrub_interception};
use em_codec::radius::{Packet, PacketBuilder, RetransmitIds, RetransmitRequest, STANDARD_SECRET};
use em_codec::{EventMessage, Framing};
use ingest::files::{self, Item};

thread_local! {
    static RULES: Rules = Rules::builtin();
}

pub fn radius(bytes: &[u8]) {
    let Ok(packet) = Packet::parse(bytes) else { return };
    let _ = (
        packet.verify_request(STANDARD_SECRET),
        RetransmitRequest::find(&packet, &RetransmitIds::default()),
    );
    assert!(Packet::parse(&PacketBuilder::response_to(&packet).sign(STANDARD_SECRET)).is_ok());
    read_events(Framing::Radius, &packet.unsigned_attributes());
}

/// The first byte chooses the framing. All the events are then correlated as one call.
pub fn event(bytes: &[u8]) {
    let Some((choice, bytes)) = bytes.split_first() else { return };
    let events = read_events(
        [Framing::Radius, Framing::Narrow, Framing::Wide][usize::from(*choice) % 3],
        bytes,
    );
    let received = |event| Received::new(event, Source::File(1, None), Time::default());
    let set: EventSet = events.into_iter().map(received).collect();
    let mut stored = Vec::new();
    set.encode(&mut stored);
    assert_eq!(EventSet::decode(&stored).as_ref(), Some(&set));
    RULES.with(|rules| {
        let steps = ClockSteps::default();
        let Some(call) = Call::read(&set, Context::new(rules, &None, &steps)) else { return };
        let cdr = call.into_cdr(Status::Incomplete);
        assert!(cdr.duration_ms.is_none_or(|ms| ms >= 0));
        let revision =
            FeedHead::default().append(cdr, None).ok().flatten().expect("a first revision");
        // PostgreSQL rejects NUL in text, so one record with a NUL would stall the correlator.
        assert!(!revision.json.replace(r"\\", "").contains(r"\u0000"));
    });
}

pub fn event_file(bytes: &[u8]) {
    scrub_interception(&mut bytes.to_vec());
    let _ = (FileHeader::is_begun_by(bytes), RecordReader::is_converted_header(bytes));
    let Some(header) = FileHeader::decode(bytes) else { return };
    let (mut records, mut rest) =
        (RecordReader::new(&header), &bytes[header.format.header_len()..]);
    let mut left = rest.len();
    while let Ok(Some(record)) = records.next(&mut rest) {
        assert!(
            std::mem::replace(&mut left, rest.len()) > rest.len(),
            "a record consumed no bytes, so reading would never end"
        );
        if let Record::Event(framing, attributes) = record {
            read_events(framing, attributes);
        }
    }
}

/// Bypasses format detection, so that every input reaches the parser.
pub fn detail_file(bytes: &[u8]) {
    files::detail::is_start(bytes);
    let _ = files::detail::read(bytes, bytes, &mut check_item);
}

/// Treats every request as authentic, since the fuzzer cannot compute a valid authenticator.
pub fn capture(bytes: &[u8]) {
    let _ = files::capture::read(bytes, &|_, _| true, &mut check_item);
}

fn check_item(item: Item<'_>) -> anyhow::Result<()> {
    if let Item::Events(framing, attributes, _) = item {
        read_events(framing, attributes);
    }
    Ok(())
}

/// Returns the events that would be stored, and checks that they hold no interception data.
fn read_events(framing: Framing, bytes: &[u8]) -> Vec<EventMessage> {
    let stripped = framing.strip_interception(bytes);
    let kept = stripped.as_ref().map_or(bytes, |stripped| &stripped.bytes);
    let events: Vec<_> = framing.events(kept).flatten().collect();
    for event in &events {
        assert!(event.header.event_object != 1 && !event.header.event_type.is_interception());
        for attribute in event.attributes() {
            assert!(!attribute.id.is_interception());
            let text = attribute.value().to_string();
            assert!(!text.contains(char::is_control), "{:?} is {text:?}", attribute.id);
        }
        let _ = (event.deviations(), Framing::Radius.encode(event, &mut Vec::new()));
    }
    events
}

//! No bytes make a decoder panic, and whatever is encoded decodes to itself.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use em_codec::radius::{Packet, PacketBuilder, RetransmitIds, RetransmitRequest, STANDARD_SECRET};
use em_codec::{AttributeId, EventMessage, Framing, Header, Reader, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

const FRAMINGS: [Framing; 3] = [Framing::Radius, Framing::Narrow, Framing::Wide];

fn any_event() -> impl Strategy<Value = EventMessage> {
    let header = select(vec![60, 76]).prop_flat_map(|length| vec(any::<u8>(), length));
    let attribute = (2..=255u32, vec(any::<u8>(), 0..48));
    (header, 0..40u16, vec(attribute, 0..6)).prop_map(|(header, event_type, mut attributes)| {
        let mut header = Header::decode(&header).unwrap();
        (header.event_type.0, header.attribute_count) = (event_type, 0);
        header.event_object %= 8;
        // Neighbours of one splittable type would be read back as one value.
        attributes.dedup_by_key(|(id, _)| *id);
        attributes.iter().fold(EventMessage::new(header), |event, (id, bytes)| {
            event.with(AttributeId(*id), Value::Bytes(bytes))
        })
    })
}

fn encode(framing: Framing, events: &[EventMessage]) -> Vec<u8> {
    let mut bytes = Vec::new();
    events.iter().for_each(|event| framing.encode(event, &mut bytes).unwrap());
    bytes
}

/// Valid messages with a few bytes changed reach more of the decoder than random bytes do.
fn mangled() -> impl Strategy<Value = (Framing, Vec<u8>)> {
    let edits = vec((any::<Index>(), any::<u8>()), 0..6);
    (select(&FRAMINGS[..]), vec(any_event(), 1..4), edits, any::<Option<Index>>()).prop_map(
        |(framing, events, edits, cut)| {
            let mut bytes = encode(framing, &events);
            edits.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            bytes.truncate(cut.map_or(usize::MAX, |cut| cut.index(bytes.len())));
            (framing, bytes)
        },
    )
}

fn hostile() -> impl Strategy<Value = (Framing, Vec<u8>)> {
    prop_oneof![3 => mangled(), 1 => (select(&FRAMINGS[..]), vec(any::<u8>(), 0..300))]
}

fn is_interception(event: &EventMessage) -> bool {
    event.header.event_object == 1
        || event.header.event_type.is_interception()
        || event.attributes().any(|attribute| attribute.id.is_interception())
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(4491),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn events_survive_every_framing(events in vec(any_event(), 0..4)) {
        for framing in FRAMINGS {
            let decoded: Result<Vec<_>, _> = framing.events(&encode(framing, &events)).collect();
            prop_assert_eq!(decoded, Ok(events.clone()));
        }
    }

    #[test]
    fn whatever_decodes_can_be_shown_and_stored((framing, bytes) in hostile()) {
        for event in framing.events(&bytes).flatten() {
            let shown = format!("{event:?} {:?} {:?}", event.deviations(), event.header.time.civil());
            prop_assert!(!shown.contains(char::is_control));
            for attribute in event.attributes() {
                let json = serde_json::to_string(&attribute.value()).unwrap();
                prop_assert!(!json.contains("\\u00"));
                prop_assert!(!attribute.value().to_string().contains(char::is_control));
            }
            let mut packed = Vec::new();
            event.pack(&mut packed);
            prop_assert_eq!(EventMessage::unpack(&mut Reader::new(&packed)), Some(event));
        }
    }

    #[test]
    fn no_interception_is_left_after_stripping((framing, bytes) in hostile()) {
        let kept = framing.strip_interception(&bytes).map_or(bytes, |stripped| stripped.bytes);
        prop_assert!(!framing.events(&kept).flatten().any(|event| is_interception(&event)));
    }

    #[test]
    fn a_forged_packet_is_never_authentic(code in select(vec![4, 5, 12]), (_, bytes) in hostile()) {
        let length = (bytes.len() as u16 + 20).to_be_bytes();
        let datagram = [&[code, 0][..], &length, &[7; 16], &bytes].concat();
        let packet = Packet::parse(&datagram).unwrap();
        prop_assert!(packet.verify_request(STANDARD_SECRET).is_err());
        prop_assert!(packet.unsigned_attributes().len() <= bytes.len());
        let _ = RetransmitRequest::find(&packet, &RetransmitIds::default());
        let response = PacketBuilder::response_to(&packet).sign(STANDARD_SECRET);
        prop_assert!(Packet::parse(&response).is_ok());
        if let Ok(noise) = Packet::parse(&bytes) {
            prop_assert!(noise.verify_request(STANDARD_SECRET).is_err());
        }
    }

    #[test]
    fn typed_values_are_written_back_as_they_read(id in 2..100u32, bytes in vec(b' '..=b'~', 0..32)) {
        let format = AttributeId(id).format();
        let value = format.decode(&bytes);
        let mut written = Vec::new();
        format.encode(&value, &mut written);
        prop_assert_eq!(format.decode(&written), value);
    }
}

//! The wire formats, against literal bytes taken from the standards' tables.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use std::net::IpAddr;

use em_codec::radius::{
    MAX_PACKET_LEN, Packet, PacketBuilder, PacketError, RetransmitIds, RetransmitRequest,
    STANDARD_SECRET,
};
use em_codec::{
    ApplicationManagerId, AttributeId as Id, Bcid, DecodeError, Deviation, Edition, ElementType,
    EncodeError, EventMessage, EventType, Feid, Framing, Header, QosDescriptor, Reader,
    TerminationCause, TrunkGroup, Value,
};
use serde_json::json;

const LONG_BCID: &str = "ee0b2a6c2020203131303031302d30353030303000000001";

fn event(event_type: EventType) -> EventMessage {
    let (id, time) = ("11001".parse().unwrap(), "20260701120000.000".parse().unwrap());
    EventMessage::new(Header::new(LONG_BCID.parse().unwrap(), event_type, id, time))
}

fn header_bytes(event: &EventMessage) -> Vec<u8> {
    let mut bytes = Vec::new();
    event.header.encode(&mut bytes);
    bytes
}

/// A vendor-specific attribute of CableLabs around these bytes.
fn vsa(inner: &[u8]) -> Vec<u8> {
    [&[26, inner.len() as u8 + 6, 0, 0, 0x11, 0x8b], inner].concat()
}

fn tlv(id: u8, value: &[u8]) -> Vec<u8> {
    [&[id, value.len() as u8 + 2], value].concat()
}

fn radius(events: &[&EventMessage]) -> Vec<u8> {
    let mut bytes = Vec::new();
    events.iter().for_each(|event| Framing::Radius.encode(event, &mut bytes).unwrap());
    bytes
}

fn decode(bytes: &[u8]) -> Vec<Result<EventMessage, DecodeError>> {
    Framing::Radius.events(bytes).map(|event| event.map_err(|damaged| damaged.error)).collect()
}

#[test]
fn a_2001_header_has_60_bytes_or_59() {
    let bytes = [
        &[0, 1][..],
        b"\xee\x0b\x2a\x6c    CMS1\0\0\0\x09",
        &[0, 7, 0, 2],
        b"     AN7",
        &[0, 0, 1, 2],
        b"20010615093000.250",
        &[0, 0, 0, 0b1110, 5, 0, 3, 0],
    ]
    .concat();
    let header = Header::decode(&bytes).unwrap();
    assert_eq!(header.edition(), Edition::Etsi2001);
    assert_eq!(header.bcid.to_string(), "ee0b2a6c20202020434d533100000009");
    assert_eq!((header.event_name(), header.element_type), (Some("qos_start"), ElementType::CMTS));
    assert_eq!((&*header.element_id.text(), header.zone, header.sequence), ("AN7", None, 258));
    assert_eq!(header.time.civil().unwrap().to_string(), "2001-06-15T09:30:00.25");
    let status = header.status;
    assert!(status.is_known_error() && status.is_untrusted() && status.is_proxied());
    assert_eq!((header.priority, header.attribute_count), (5, 3));

    assert_eq!(header_bytes(&EventMessage::new(header)), bytes);
    assert_eq!(Header::decode(&bytes[..59]), Ok(header));
    assert_eq!(Header::decode(&bytes[..58]), Err(DecodeError::HeaderLength(58)));
}

#[test]
fn every_format_reads_and_writes_its_bytes() {
    let qos_1_5 = QosDescriptor::new(Edition::PacketCable15, 3, "voice")
        .with("minimum_reserved_rate", 87_200)
        .and_then(|qos| qos.with("scheduling_type", 6));
    let qos_2001 = QosDescriptor::new(Edition::Etsi2001, 2, "G7").with("maximum_traffic_burst", 9);
    let bcid: Bcid = LONG_BCID.parse().unwrap();
    let address = |text: &str| Value::from(text.parse::<IpAddr>().unwrap());
    #[rustfmt::skip]
    let cases: Vec<(Id, Value<'_>, &[u8], _)> = vec![
        (Id::MTA_ENDPOINT_NAME, "aaln/1".into(), b"aaln/1", json!("aaln/1")),
        (Id::CALLED_PARTY_NUMBER, "911".into(), b"                 911", json!("911")),
        (Id::SF_ID, 258u64.into(), &[0, 0, 1, 2], json!(258)),
        (Id::GATE_USAGE_INFO, (1u64 << 32).into(), &[0, 0, 0, 1, 0, 0, 0, 0], json!(1u64 << 32)),
        (Id::QUERY_TYPE, Value::Code(1, "toll_free"), &[0, 1], json!("toll_free")),
        (Id::QUERY_TYPE, 9u64.into(), &[0, 9], json!(9)),
        (Id::TIME_ADJUSTMENT, (-2i64).into(), &[255, 255, 255, 255, 255, 255, 255, 254], json!(-2)),
        (Id::SUBSCRIBER_ID, address("192.0.2.7"), &[192, 0, 2, 7], json!("192.0.2.7")),
        (Id::IPV6_SUBSCRIBER_ID, address("::1"), b"\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x01", json!("::1")),
        (Id::RELATED_BCID, bcid.into(), bcid.as_bytes(), json!(LONG_BCID)),
        (Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, 17).into(), &[0, 1, 0, 0, 0, 17],
            json!({"source": 1, "code": 17, "name": "user_busy"})),
        (Id::TRUNK_GROUP_ID, TrunkGroup::new(3, "42").into(), b"\0\x03  42",
            json!({"type": 3, "number": "42"})),
        (Id::FEID, Feid::new("example.net").into(), b"\0\0\0\0\0\0\0\0example.net",
            json!({"prefix": "", "domain": "example.net"})),
        (Id::APPLICATION_MANAGER_ID, ApplicationManagerId::new(1, 2).into(), &[0, 1, 0, 2],
            json!({"application_type": 1, "tag": 2})),
        (Id::QOS_DESCRIPTOR, qos_1_5.unwrap().into(), b"\0\0\x04\x07           voice\0\0\0\x06\0\x01\x54\xa0",
            json!({"state": "reserved_and_active", "service_class": "voice",
                   "scheduling_type": 6, "minimum_reserved_rate": 87_200})),
        (Id::QOS_DESCRIPTOR, qos_2001.unwrap().into(), b"\0\0\x04\x02  G7\0\0\0\x09",
            json!({"state": "active", "service_class": "G7", "maximum_traffic_burst": 9})),
        (Id(77), 5u64.into(), &[0, 0, 0, 5], json!(5)),
        (Id(77), Value::Bytes(&[1; 24]), &[1; 24], json!("01".repeat(24))),
        (Id(200), Value::Bytes(b"\0?"), b"\0?", json!("003f")),
    ];
    for (id, value, bytes, json) in cases {
        let mut written = Vec::new();
        id.format().encode(&value, &mut written);
        assert_eq!(written, bytes, "{id}");
        assert_eq!(id.format().decode(bytes), value, "{id}");
        assert_eq!(serde_json::to_value(&value).unwrap(), json, "{id}");
    }
}

#[test]
fn every_assigned_attribute_is_either_typed_or_interception() {
    let unassigned = [0, 2, 8, 10, 12, 19, 27, 28, 33, 34, 35, 36, 58, 59, 60, 79];
    for id in (0..=98).map(Id) {
        let roles = [id.name().is_some(), id.is_interception(), unassigned.contains(&id.0)];
        assert_eq!(roles.iter().filter(|role| **role).count(), 1, "{id}");
        assert_eq!(id.name().and_then(Id::from_name), id.name().map(|_| id));
    }
}

#[test]
fn odd_widths_and_padding_are_read_and_reported() {
    let mut start = event(EventType::CALL_ANSWER);
    start.header.attribute_count = 9;
    let bytes = [
        vsa(&tlv(1, &header_bytes(&start))),
        vsa(&tlv(37, &[0, 0, 0, 2])),
        vsa(&tlv(38, &[255, 255, 255, 0])),
        vsa(&tlv(5, b"5550100\0\0")),
        vsa(&tlv(4, b"      555\x000101\xff2345")),
        vsa(&tlv(11, &[1])),
    ]
    .concat();
    let odd = decode(&bytes).remove(0).unwrap();
    assert_eq!(odd.get(Id::DIRECTION_INDICATOR), Some(Value::Code(2, "terminating")));
    assert_eq!(odd.get(Id::TIME_ADJUSTMENT), Some(Value::Signed(-256)));
    assert_eq!(odd.text(Id::CALLED_PARTY_NUMBER).unwrap(), "5550100");
    assert_eq!(odd.text(Id::CALLING_PARTY_NUMBER).unwrap(), r"555\x000101\xff2345");
    let expected = [
        Deviation::IntegerWidth(Id::DIRECTION_INDICATOR, 4),
        Deviation::IntegerWidth(Id::TIME_ADJUSTMENT, 4),
        Deviation::Padding(Id::CALLED_PARTY_NUMBER),
        Deviation::Escaped(Id::CALLING_PARTY_NUMBER),
        Deviation::Unreadable(Id::CALL_TERMINATION_CAUSE),
        Deviation::AttributeCount { declared: 9, found: 5 },
        Deviation::MissingAttribute(Id::CHARGE_NUMBER),
    ];
    assert_eq!(odd.deviations(), expected);
    assert_eq!(radius(&[&odd]), bytes);
}

#[test]
fn four_byte_types_are_read_with_either_length_rule() {
    let answer = event(EventType::CALL_ANSWER).with(Id::CHARGE_NUMBER, "5550100");
    for overhead in [5, 0] {
        let wide = |id: u8, value: &[u8]| {
            vsa(&[&[0, 0, 0, id, value.len() as u8 + overhead], value].concat())
        };
        let bytes = [wide(1, &header_bytes(&answer)), wide(16, b"             5550100")].concat();
        assert_eq!(decode(&bytes), [Ok(answer.clone())]);
    }
}

#[test]
fn sub_attributes_share_a_vsa_and_other_vendors_come_between() {
    let first = event(EventType::CALL_ANSWER).with(Id::SF_ID, 1u64).with(Id::SF_ID, 2u64);
    let second = event(EventType::MEDIA_ALIVE);
    let cisco = [26, 9, 0, 0, 0, 9, 1, 3, b'x'];
    let bytes = [
        &cisco[..],
        &vsa(&[tlv(1, &header_bytes(&first)), tlv(30, &[0, 0, 0, 1])].concat()),
        &cisco,
        &vsa(&[tlv(30, &[0, 0, 0, 2]), tlv(1, &header_bytes(&second))].concat()),
    ]
    .concat();
    assert_eq!(decode(&bytes), [Ok(first), Ok(second)]);
}

#[test]
fn long_values_are_split_and_joined_but_repeats_stay_apart() {
    let report = "PS=1245, ".repeat(60) + "end";
    let statistics = event(EventType::MEDIA_STATISTICS).with(Id::RTCP_DATA, report.as_str());
    let bytes = radius(&[&statistics]);
    assert_eq!(bytes[84..92], [26, 255, 0, 0, 0x11, 0x8b, 93, 249]);
    assert_eq!(bytes.len(), 84 + 3 * 8 + report.len());
    assert_eq!(decode(&bytes), [Ok(statistics)]);

    let query = event(EventType::DATABASE_QUERY).with(Id(9), "1").with(Id(9), "2");
    assert_eq!(decode(&radius(&[&query])), [Ok(query)]);

    let endpoint = event(EventType::SIGNALING_START).with(Id(3), report.as_str());
    let refused = Framing::Radius.encode(&endpoint, &mut Vec::new());
    assert_eq!(refused, Err(EncodeError::ValueTooLong { id: 3, length: 543, limit: 247 }));
}

#[test]
fn damage_costs_only_the_message_that_it_is_in() {
    let good = event(EventType::CALL_ANSWER).with(Id::CHARGE_NUMBER, "5550100");
    let whole = radius(&[&good]);
    let with = |at: usize, byte: u8| {
        let mut damaged = whole.clone();
        damaged[at] = byte;
        [&whole[..], &damaged, &whole].concat()
    };
    let around = |error| [Ok(good.clone()), Err(error), Ok(good.clone())];
    // The header's outer and inner length, then the attribute's.
    for at in [1, 7, 85, 91] {
        assert_eq!(decode(&with(at, 1)), around(DecodeError::AttributeLength), "byte {at}");
    }
    let short_header = [&whole[..], &vsa(&tlv(1, &[0; 40])), &whole[84..], &whole].concat();
    assert_eq!(decode(&short_header), around(DecodeError::HeaderLength(40)));
    assert_eq!(decode(&[&whole[84..], &whole].concat()), around(DecodeError::NoHeader)[1..]);
    assert_eq!(decode(&[&whole[..], &[9]].concat()), around(DecodeError::AttributeLength)[..2]);
}

#[test]
fn interception_leaves_no_trace() {
    let plain = event(EventType::CALL_ANSWER).with(Id::CHARGE_NUMBER, "5550100");
    let mut copy = plain.clone();
    copy.header.event_object = 1;
    let signal = event(EventType(12)).with(Id::CALLED_PARTY_NUMBER, "5550199");
    let marked = plain.clone().with(Id(44), Value::Bytes(b"delivery function"));

    assert_eq!(Framing::Radius.strip_interception(&radius(&[&plain])), None);
    let stripped = Framing::Radius.strip_interception(&radius(&[&copy, &marked, &signal])).unwrap();
    assert_eq!((stripped.events, stripped.attributes), (2, 1));
    assert_eq!(stripped.bytes, radius(&[&plain]));

    let alone = [&[40, 6, 0, 0, 0, 3][..], &radius(&[&copy])].concat();
    assert_eq!(Framing::Radius.strip_interception(&alone).unwrap().bytes, b"");

    let cut_short = &radius(&[&plain, &signal])[..112 + 70];
    assert_eq!(Framing::Radius.strip_interception(cut_short).unwrap().bytes, radius(&[&plain]));
}

#[test]
fn a_batch_fills_up_to_4096_bytes() {
    let alive = event(EventType::MEDIA_ALIVE);
    let mut request = PacketBuilder::accounting_request(1);
    let count = std::iter::repeat_with(|| request.event(&alive)).take_while(Result::is_ok).count();
    request.attribute(18, &[0; 36]).unwrap();
    assert_eq!(request.attribute(18, &[]), Err(EncodeError::PacketFull));

    let datagram = request.sign(STANDARD_SECRET);
    assert_eq!((count, datagram.len()), (48, MAX_PACKET_LEN));
    assert_eq!(Packet::parse(&datagram).unwrap().events().filter(Result::is_ok).count(), 48);
}

#[test]
fn a_packet_is_checked_against_its_length_and_secret() {
    let datagram = PacketBuilder::accounting_request(1).sign(b"right");
    let padded = [&datagram[..], b"padding"].concat();
    assert_eq!(Packet::parse(&padded).unwrap().verify_request(b"right"), Ok(()));
    let wrong = Packet::parse(&datagram).unwrap().verify_request(b"wrong");
    assert_eq!(wrong, Err(PacketError::Authenticator));
    let cut = Packet::parse(&datagram[..25]).unwrap_err();
    assert_eq!(cut, PacketError::Truncated { found: 25, needed: 26 });
}

#[test]
fn a_response_can_ask_for_missing_events() {
    let datagram = PacketBuilder::accounting_request(1).sign(STANDARD_SECRET);
    let request = Packet::parse(&datagram).unwrap();
    let (start, stop) = ("20260701120000.000", "20260701120001.500");
    let by_time = RetransmitRequest::Time(start.parse().unwrap(), stop.parse().unwrap());
    let cases = [
        (RetransmitRequest::Sequence(5, 258), [tlv(35, &[0, 0, 0, 5]), tlv(36, &[0, 0, 1, 2])]),
        (by_time, [tlv(33, start.as_bytes()), tlv(34, stop.as_bytes())]),
    ];
    for (ask, attributes) in cases {
        let mut response = PacketBuilder::response_to(&request);
        response.retransmit_request(&ask, &RetransmitIds::default()).unwrap();
        let bytes = response.sign(STANDARD_SECRET);
        assert_eq!(bytes[20..], attributes.map(|attribute| vsa(&attribute)).concat());
        let response = Packet::parse(&bytes).unwrap();
        assert_eq!(response.verify_response(&request.authenticator(), STANDARD_SECRET), Ok(()));
        assert_eq!(RetransmitRequest::find(&response, &RetransmitIds::default()), Some(ask));
    }
}

#[test]
fn the_packed_form_never_changes() {
    let stored =
        event(EventType::MEDIA_ALIVE).with(Id::SF_ID, 1u64).with(Id(300), Value::Bytes(b"x"));
    let tail = [13, 30, 4, 0, 0, 0, 1, 255, 0, 0, 1, 44, 1, b'x'];
    let bytes = [&[76][..], &header_bytes(&stored), &tail].concat();
    assert_eq!(EventMessage::unpack(&mut Reader::new(&bytes)).as_ref(), Some(&stored));
    let mut packed = Vec::new();
    stored.pack(&mut packed);
    assert_eq!(packed, bytes);
}

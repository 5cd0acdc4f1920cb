//! Valid input for each target to start from.

use em_codec::file::{FileFormat, FileHeader};
use em_codec::radius::{PacketBuilder, STANDARD_SECRET};
use em_codec::{Edition, EventMessage, Framing};
use pam::cops::{CommandType, Message};
use pam::ru::{Key, Push};
use simulator::{Profile, Traffic};

use crate::fixtures::{bcid, diameter_request};
use crate::{journal, records};

const SDP: &str = "v=0\nc=IN IP4 203.0.113.5\nm=audio 40000 RTP/SAVP 0 15 96 97\nb=TIAS:64000\nb=AS:80\nb=RS:1\nb=RR:2\n\
    a=maxprate:50\na=ptime:20\na=mptime:20 10 - -\na=rtpmap:96 iLBC/8000\na=fmtp:96 mode=20\na=extmap:1 x\na=sendonly\n\
    a=crypto:1 AES_CM_128_HMAC_SHA1_32 inline:k\na=rtcp:40009 IN IP4 203.0.113.6\n\
    a=candidate:3 1 UDP 1 203.0.113.5 40000 typ relay raddr 192.0.2.30 rport 62000\n\
    m=video 5004 TCP/RTP/AVP 96\nc=IN IP6 2001:db8::1\nb=AS:384\na=candidate:2 1 UDP 1 2001:db8::2 9 typ srflx\n";

const PROFILE: &str = r#"{"logical_access_id": "line", "user_name": "a", "nas_port_type": 17,
    "initial_gates": {"filters": ["permit in 6 from assigned to 10.0.0.0/8 80,1-9"], "uplink_kbps": 64},
    "qos_profiles": [{"applications": ["voice"], "media_types": ["audio"], "max_priority": 3, "uplink_kbps": 128}]}"#;

/// Returns each seed with the name of its target.
pub fn seeds() -> Vec<(&'static str, Vec<u8>)> {
    let mut seeds = vec![
        ("sdp", SDP.into()),
        ("sdp", format!("{SDP}\x0c{SDP}").into()),
        ("filter", "permit in 17 from 192.0.2.0/24 1-9,80 to assigned".into()),
        ("filter", "deny out ip from [2001:db8::1]/64 to any 5060 frag".into()),
    ];
    for (edition, format) in [
        (Edition::Etsi2001, FileFormat::Etsi2001),
        (Edition::PacketCable15, FileFormat::PacketCable15),
    ] {
        for seed in 1..6 {
            let mut profile = Profile::new(1, "2026-07-01T12:00:00Z".parse().expect("a time"));
            (profile.edition, profile.seed) = (edition, seed);
            let call: Vec<_> = Traffic::new(profile).map(|emission| emission.event).collect();
            seeds.extend(event_seeds(&call, format));
            seeds.extend(records::seeds(&call));
        }
    }

    let profile = serde_json::from_str(PROFILE).expect("a profile");
    let push =
        Push::Profile(Key::new("2001:db8::/56".parse().expect("a prefix"), "realm"), profile);
    seeds.push(("diameter", diameter_request(&push.write())));
    for (subscriber, priority) in [("192.0.2.10", None), ("2001:db8::10", Some(15))] {
        let mut request =
            simulator::sample_call(subscriber.parse().expect("an address"), 5004, true)
                .commit()
                .expect("an answer");
        request.priority = priority;
        seeds.push(("diameter", diameter_request(&request.write())));
        let service = pam::Service::default().updated(&request);
        for setting in
            service.and_then(|service| pam::Policy::default().gates(&service, true)).expect("gates")
        {
            let mut command = setting
                .into_gate(([192, 0, 2, 9], 3918).into(), 1, bcid())
                .set_command(Some(&[1, 2]));
            (command.kind, command.opaque, command.receipt_key) =
                (CommandType::INFO_ACK, Some(1), Some(2));
            seeds.push((
                "cops",
                Message::Report { handle: vec![1; 4], command: Box::new(command) }.encode(),
            ));
        }
    }
    seeds.push(("cops", Message::Open { pep_id: "cmts".to_owned(), version: (4, 0) }.encode()));
    seeds
}

fn event_seeds(call: &[EventMessage], format: FileFormat) -> Vec<(&'static str, Vec<u8>)> {
    let (mut packet, mut event, mut file) =
        (PacketBuilder::accounting_request(1), vec![0], Vec::new());
    let mut header = FileHeader::new(format, call[0].header.element_id, call[0].header.time);
    header.event_count = 3;
    header.encode(&mut file);
    let mut detail = "Wed Jul  1 12:00:00 2026\n\tPacket-Src-IP-Address = 192.0.2.1\n\tCableLabs-Charge-Number = \"5\\000\"\n".to_owned();
    for (index, message) in call.iter().enumerate() {
        Framing::Radius.encode(message, &mut event).expect("a simulated event fits");
        if index < 3 {
            packet.event(message).expect("three events fit");
            format.encode(message, &mut file).expect("a simulated event fits");
            let mut header = Vec::new();
            message.header.encode(&mut header);
            detail += &format!(
                "\tCableLabs-Event-Message = 0x{}\n\tCableLabs-Flow-Direction = Upstream\n",
                hex::encode(header)
            );
            detail.extend(message.attributes().map(|each| {
                format!("\tAttr-26.4491.{} = 0x{}\n", each.id.0, hex::encode(each.bytes))
            }));
        }
    }
    let request = packet.sign(STANDARD_SECRET);
    let nested =
        "\tVendor-Specific = { CableLabs = { raw.37 = 0x0002, Charge-Number = 'a\nb' } }\n";
    let blocks = journal::seeds(&request[20..]).map(|seed| ("journal_block", seed));
    let mut seeds = vec![
        ("capture", capture(&request)),
        ("radius", request),
        ("event", event),
        ("event_file", file),
        ("detail_file", (detail + nested + "\n").into()),
    ];
    seeds.extend(blocks);
    seeds
}

/// A pcap with a request in two fragments, inside ERSPAN II.
fn capture(request: &[u8]) -> Vec<u8> {
    let ip = |protocol: u8, flags: u16, payload: &[u8]| {
        let ([high, low], [flags, offset]) =
            ((payload.len() as u16 + 20).to_be_bytes(), flags.to_be_bytes());
        [&[0x45, 0, high, low, 0, 9, flags, offset, 64, protocol][..], &[1; 10], payload].concat()
    };
    let length = (request.len() as u16 + 8).to_be_bytes();
    let udp = [&[7, 21, 7, 21][..], &length, &[0, 0], request].concat();
    let (first, last) = udp.split_at(64);
    let mut file = [0xa1b2_c3d4_u32, 0x0002_0004, 0, 0, 65_535, 101].map(u32::to_be_bytes).concat();
    for fragment in [ip(17, 0x2000, first), ip(17, 8, last)] {
        let mirrored = [&[0x10, 0, 0x88, 0xbe][..], &[0; 24], &[8, 0], &fragment].concat();
        let packet = ip(47, 0, &mirrored);
        file.extend(
            [0, 0, packet.len() as u32, packet.len() as u32].map(u32::to_be_bytes).concat(),
        );
        file.extend(packet);
    }
    file
}

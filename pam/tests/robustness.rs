//! No bytes cause a panic, and what was stored stays readable.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod common;

use common::{call, g711, gates, message};
use pam::diameter::Message;
use pam::pcscf::Exchange;
use pam::ru::{Profile, Push};
use pam::rx::Request;
use pam::{Filter, Policy, Service, Session, cops};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const SDP: &str = "uplink; offer; m=audio 1 RTP/SAVP 0 96; b=TIAS:64000; b=AS:80; a=maxprate:50; a=ptime:20; \
                   a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:SECRET";

fn session() -> Session {
    let mut session = Session::new("session".to_owned(), "00".repeat(24).parse().unwrap(), 1);
    session.service = Service::default().updated(&call(&[SDP])).unwrap();
    let into_gate = |setting: pam::Setting| {
        setting.into_gate("192.0.2.9:3918".parse().unwrap(), 146, session.bcid)
    };
    session.gates = gates(&[g711()]).into_iter().map(into_gate).collect();
    session
}

fn damaged(mut bytes: Vec<u8>, changes: &[(usize, u8)]) -> Vec<u8> {
    let length = bytes.len();
    changes.iter().for_each(|(at, byte)| bytes[at % length] = *byte);
    bytes
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn whatever_gates_a_damaged_aar_gets_are_sound_on_the_wire(changes in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let bytes = damaged(message(&call(&[SDP]).write()), &changes);
        let aar = Message::parse(&bytes).unwrap();
        let _ = (aar.check(), Request::urgency(aar.avps), Push::read(aar.avps, "realm"));
        let service = Request::read(aar.avps).and_then(|request| Service::default().updated(&request));
        for setting in service.and_then(|service| Policy::default().gates(&service, true)).unwrap_or_default() {
            let flow = setting.flow_spec;
            prop_assert!(flow.rate > 0 && flow.min_packet <= flow.max_packet);
            let command = Box::new(setting.into_gate("192.0.2.9:3918".parse().unwrap(), 1, session().bcid).set_command(None));
            let decision = cops::Message::Decision { handle: vec![1; 4], is_solicited: false, command };
            prop_assert_eq!(cops::Message::decode(&decision.encode()), Ok(decision));
        }
    }

    #[test]
    fn damaged_cops_is_refused_or_can_be_written_again(changes in prop::collection::vec(any::<(usize, u8)>(), 1..4)) {
        let command = Box::new(session().gates[0].set_command(Some(&[1, 2])));
        let bytes = damaged(cops::Message::Report { handle: vec![1; 4], command }.encode(), &changes);
        if let Ok(read) = cops::Message::decode(&bytes) {
            prop_assert!(read.encode().len().is_multiple_of(4));
        }
    }

    #[test]
    fn a_filter_reads_as_it_is_written(text in "(permit|deny) (in|out) (ip|17|300) from (any|assigned|192.0.2.1(/[0-9]{1,2})?|::1)( [0-9,-]{1,9})? to (any|!x)( [0-9]{1,6})?") {
        if let Ok(filter) = text.parse::<Filter>() {
            prop_assert_eq!(filter.to_string().parse(), Ok(filter));
        }
    }

    #[test]
    fn extreme_numbers_in_sdp_overflow_nothing(numbers in prop::collection::vec("(0|1|65535|4294967295|1e308|-1|NaN|0.0001)", 6)) {
        let [port, tias, rate, ptime, kbps, rtcp] = &numbers[..] else { unreachable!() };
        let sdp = format!("c=IN IP4 192.0.2.1\nm=audio {port} RTP/AVP 0 96\nb=TIAS:{tias}\na=maxprate:{rate}\na=ptime:{ptime}\nb=AS:{kbps}\nb=RS:{rtcp}\nb=RR:{rtcp}");
        if let Ok(description) = sdp.parse() {
            let mut exchange = Exchange::new(description);
            exchange.answer = Some(exchange.offer.clone());
            let mut request = exchange.commit().unwrap();
            (request.is_forked, request.priority) = (true, Some(15));
            prop_assert!(common::try_gates(&Policy::default(), &[request]).map_or(true, |gates| gates.len() <= 4));
        }
    }
}

/// tshark does not read this object, so here it is as Multimedia clause 6.4.2.8 draws it.
#[test]
fn event_generation_info_for_ipv6_has_its_own_layout() {
    let mut command = cops::Command::new(cops::CommandType::SET);
    let servers = ["[2001:db8::1]:1813", "[::]:0"].map(|server| server.parse().unwrap());
    command.events = Some(cops::EventInfo { servers, bcid: "ab".repeat(24).parse().unwrap() });
    let bytes = cops::Message::Report { handle: Vec::new(), command: Box::new(command) }.encode();
    let object = format!(
        "0044080220010db8{}000107150000{}{}",
        "00".repeat(10),
        "00".repeat(20),
        "ab".repeat(24)
    );
    assert!(hex::encode(bytes).ends_with(&object));
}

#[test]
fn a_stored_session_has_no_srtp_key() {
    let stored = String::from_utf8(session().encode()).unwrap();
    assert!(stored.contains("SHA1_80") && !stored.contains("SECRET"));
}

#[test]
fn version_1_of_sessions_and_profiles_never_changes() {
    let stored = |json: &str| [&[1], json.trim().as_bytes()].concat();
    let session = stored(include_str!("session-v1.json"));
    assert_eq!(Session::decode(&session), Some(self::session()));
    let profile = stored(
        r#"{"logical_access_id":"a","user_name":null,"physical_access_id":null,"nas_port_type":17,"aggregation_network_type":null,
        "initial_gates":{"filters":["permit in ip from any to any"],"uplink_kbps":1,"downlink_kbps":null},"qos_profiles":[{"applications":["b"],
        "media_types":["audio"],"max_priority":2,"uplink_kbps":3,"downlink_kbps":4,"transport_class":5}]}"#,
    );
    assert_eq!(Profile::decode(&profile).unwrap().qos_profiles[0].downlink_kbps, Some(4));
    assert_eq!(Session::decode(&[&[2], &session[1..]].concat()), None);
}

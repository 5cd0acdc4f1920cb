//! ITU-T J.368 clause 6.1, from literal SDP.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod common;

use pam::cops::Envelope::{Committed, Reserved};
use pam::pcscf::{Exchange, Priorities};
use pam::rx::{FlowStatus, Request};

const FAR: &str = "v=0\nc=IN IP4 198.51.100.7\nm=audio 30000 RTP/AVP 0\n";

const NO_ICE: &str = "v=0
c=IN IP4 192.0.2.10
m=audio 49170 RTP/AVP 0";

const HOST_ONLY: &str = "v=0
c=IN IP4 192.0.2.10
m=audio 49170 RTP/AVP 0
a=candidate:1 1 UDP 2130706431 10.0.0.2 5004 typ host
a=candidate:2 1 UDP 2130706430 192.0.2.10 49170 typ host";

const REFLEXIVE: &str = "v=0
c=IN IP4 192.0.2.20
m=audio 61000 RTP/AVP 0
a=candidate:1 1 UDP 2130706431 10.0.0.2 5004 typ host
a=candidate:3 1 UDP 16777215 203.0.113.5 40000 typ relay raddr 192.0.2.99 rport 62000
a=candidate:2 1 UDP 1694498815 192.0.2.20 61000 typ srflx raddr 10.0.0.2 rport 5004";

const RELAYED: &str = "v=0
c=IN IP4 203.0.113.5
m=audio 40000 RTP/AVP 0
a=candidate:1 1 UDP 2130706431 10.0.0.2 5004 typ host
a=candidate:3 1 UDP 16777215 203.0.113.5 40000 typ relay raddr 192.0.2.30 rport 62000
a=candidate:3 2 UDP 16777214 203.0.113.5 40001 typ relay raddr 192.0.2.30 rport 62007";

fn exchange(offer: &str, answer: &str) -> Exchange {
    let mut exchange = Exchange::new(offer.parse().unwrap());
    exchange.answer = Some(answer.parse().unwrap());
    exchange
}

fn filters(request: &Request, flow: usize) -> Vec<String> {
    request.components[0].flows[flow].filters.iter().map(ToString::to_string).collect()
}

#[test]
fn each_branch_of_clause_6_1_2_finds_the_subscriber() {
    let relayed_and_reflexive = format!(
        "{RELAYED}\na=candidate:2 1 UDP 1 192.0.2.20 61000 typ srflx raddr 10.0.0.2 rport 5004"
    );
    for (branch, sdp, address) in [
        ("1a", REFLEXIVE, "192.0.2.20"),
        ("1a", &relayed_and_reflexive, "192.0.2.20"),
        ("1b", RELAYED, "192.0.2.30"),
        ("1c", HOST_ONLY, "192.0.2.10"),
        ("2", NO_ICE, "192.0.2.10"),
    ] {
        assert_eq!(exchange(sdp, FAR).reserve().address, address.parse().ok(), "{branch}");
        let mut incoming = exchange(FAR, sdp);
        incoming.is_subscribers_offer = false;
        assert_eq!(incoming.commit().unwrap().address, address.parse().ok(), "{branch}");
    }
    let ipv6 =
        exchange("v=0\nc=IN IP4 192.0.2.1\nm=audio 5004 RTP/AVP 0\nc=IN IP6 2001:db8::1", FAR)
            .reserve();
    assert_eq!((ipv6.address, ipv6.prefix), (None, "2001:db8::1/128".parse().ok()));
}

#[test]
fn behind_a_relay_that_is_not_known_the_far_end_is_a_wildcard() {
    let request = exchange(RELAYED, FAR).commit().unwrap();
    assert_eq!(
        filters(&request, 0),
        ["permit in 17 from 192.0.2.30 62000 to any", "permit out 17 from any to 192.0.2.30 62000"]
    );
    assert_eq!(
        filters(&request, 1),
        ["permit in 17 from 192.0.2.30 62007 to any", "permit out 17 from any to 192.0.2.30 62007"]
    );
}

#[test]
fn behind_a_relay_that_is_known_the_far_end_is_the_relay() {
    let mut call =
        exchange(&RELAYED.replace("raddr", "rel-addr").replace("rport", "rel-port"), FAR);
    call.relay = "203.0.113.5:3478".parse().ok();
    assert_eq!(
        filters(&call.commit().unwrap(), 0),
        [
            "permit in 17 from 192.0.2.30 62000 to 203.0.113.5 3478",
            "permit out 17 from 203.0.113.5 3478 to 192.0.2.30 62000"
        ]
    );
}

#[test]
fn a_relay_candidate_that_the_c_line_does_not_name_changes_no_filter() {
    for (sdp, address, port) in [
        (REFLEXIVE, "192.0.2.20", 61_000),
        (HOST_ONLY, "192.0.2.10", 49_170),
        (NO_ICE, "192.0.2.10", 49_170),
    ] {
        assert_eq!(
            filters(&exchange(sdp, FAR).commit().unwrap(), 0),
            [
                format!("permit in 17 from {address} to 198.51.100.7 30000"),
                format!("permit out 17 from 198.51.100.7 to {address} {port}")
            ]
        );
    }
}

#[test]
fn the_offer_reserves_and_the_answer_commits_what_is_left() {
    let offer = format!("{NO_ICE} 18\nm=video 49172 RTP/AVP 96\nb=AS:384");
    let call = exchange(
        &offer,
        "c=IN IP4 198.51.100.7\nm=audio 30000 RTP/AVP 18\na=rtcp:30009\nm=video 0 RTP/AVP 96",
    );
    let shape = |requests: &[Request]| {
        common::gates(requests)
            .iter()
            .map(|gate| (gate.envelope, gate.flow_spec.rate))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        shape(&[call.reserve()]),
        [(Reserved, 10_000), (Reserved, 10_000), (Reserved, 48_000), (Reserved, 48_000)]
    );
    assert_eq!(
        filters(&call.reserve(), 0),
        ["permit in 17 from 192.0.2.10 to any", "permit out 17 from any to 192.0.2.10 49170"]
    );
    let answered = call.commit().unwrap();
    assert_eq!(
        filters(&answered, 1),
        [
            "permit in 17 from 192.0.2.10 to 198.51.100.7 30009",
            "permit out 17 from 198.51.100.7 to 192.0.2.10 49171"
        ]
    );
    assert_eq!(
        shape(&[call.reserve(), answered]),
        [(Committed, 3000), (Committed, 3000), (Committed, 150), (Committed, 150)]
    );
}

#[test]
fn the_direction_attributes_give_the_flow_status() {
    for (own, far, status) in [
        ("a=sendonly", "a=recvonly", FlowStatus::EnabledUplink),
        ("a=sendrecv", "a=sendonly", FlowStatus::EnabledDownlink),
        ("a=inactive", "a=inactive", FlowStatus::Disabled),
        ("", "c=IN IP4 0.0.0.0", FlowStatus::EnabledDownlink),
    ] {
        let request =
            exchange(&format!("{NO_ICE}\n{own}"), &format!("{FAR}{far}")).commit().unwrap();
        assert_eq!(request.components[0].status, Some(status), "{own} {far}");
    }
}

#[test]
fn priority_comes_from_the_header_or_from_what_was_dialled() {
    let mut priorities = Priorities::default();
    for (header, priority) in [
        ("ets.0", Some(15)),
        ("Resource-Priority: ETS.4", Some(11)),
        ("ets.0, wps.3", Some(12)),
        ("dsn.flash", None),
    ] {
        assert_eq!(priorities.of_header(header), priority, "{header}");
    }
    priorities.prefixes =
        vec![("*272".to_owned(), 11), ("1-710".to_owned(), 12), ("1-710-555".to_owned(), 13)];
    for (dialled, priority) in [
        ("sip:%2A2725550100@example.net", Some(11)),
        ("tel:+1-710-555-0100", Some(13)),
        ("17100", Some(12)),
        ("272", None),
    ] {
        assert_eq!(priorities.of_dialled(dialled), priority, "{dialled}");
    }
}

#[test]
fn filters_name_the_subscriber_as_the_cmts_sees_it() {
    let mut private =
        exchange(&RELAYED.replace("192.0.2.30", "0.0.0.0").replace("62000", "0"), FAR);
    private.registered_address = "192.0.2.40".parse().ok();
    assert_eq!(
        filters(&private.commit().unwrap(), 0),
        ["permit in 17 from 192.0.2.40 to any", "permit out 17 from any to 192.0.2.40"]
    );
    let behind_nat =
        REFLEXIVE.replace("IP4 192.0.2.20\nm=audio 61000", "IP4 10.0.0.2\nm=audio 5004");
    assert_eq!(
        filters(&exchange(&behind_nat, FAR).commit().unwrap(), 0),
        [
            "permit in 17 from 192.0.2.20 to 198.51.100.7 30000",
            "permit out 17 from 198.51.100.7 to 192.0.2.20 61000"
        ]
    );
}

#[test]
fn a_lone_medium_is_sized_by_its_session_and_a_fax_by_its_bit_rate() {
    let rate = |rest: &str| {
        let offer = format!("v=0\nc=IN IP4 192.0.2.10\n{rest}").parse().unwrap();
        common::gates(&[Exchange::new(offer).reserve()])[0].flow_spec.rate
    };
    assert_eq!(rate("b=AS:80\nm=audio 5004 RTP/AVP 96\na=rtpmap:96 opus/48000/2"), 10_000);
    assert_eq!(rate("m=image 5004 udptl t38\na=T38MaxBitRate:14400"), 3 * 1800 + 28 * 50);
}

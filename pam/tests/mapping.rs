//! ITU-T J.368 clause 7, and the rules by which one AAR changes the last.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod common;

use common::{FILTERS, call, change, classifiers, flow, g711, gates, try_gates};
use pam::cops::Envelope::{Committed, Reserved};
use pam::cops::{Envelope, FlowSpec, Profile};
use pam::rx::{FlowStatus, MediaType, Request, Usage};
use pam::{Codec, Policy, Setting};

/// b, m, M and r. The other rates are always r.
fn size(gate: &Setting) -> [u32; 4] {
    let FlowSpec { bucket, min_packet, max_packet, rate, peak_rate, reserved_rate, .. } =
        gate.flow_spec;
    assert_eq!((peak_rate, reserved_rate), (rate, rate));
    [bucket, min_packet, max_packet, rate]
}

fn envelopes(requests: &[Request]) -> Vec<Envelope> {
    gates(requests).iter().map(|gate| gate.envelope).collect()
}

#[test]
fn the_example_of_clause_7_1_1_1_1() {
    let both = gates(&[call(&["uplink; offer; m=audio 49170 RTP/AVP 0 15; a=mptime:20 10"])]);
    assert_eq!([size(&both[0]), size(&both[1])], [[200, 200, 200, 20_000]; 2]);
    assert_eq!((both[0].flow_spec.slack_us, both[1].flow_spec.slack_us), (800, 0));
}

#[test]
fn each_way_of_sizing_a_flow() {
    #[rustfmt::skip]
    let table = [
        // What follows "m=audio 1"                                     b     m     M     r
        ("RTP/AVP 0",                                                 [ 200,  200,  200,  10_000]),
        ("RTP/AVP 8 101 13; a=rtpmap:101 telephone-event/8000",       [ 200,  200,  200,  10_000]),
        ("RTP/AVP 0; a=ptime:30; b=AS:500",                           [ 280,  280,  280,   9_334]),
        ("RTP/AVP 15; a=ptime:10",                                    [  60,   60,   60,   6_000]),
        ("RTP/AVP 18",                                                [  60,   60,   60,   3_000]),
        ("RTP/AVP 96; a=rtpmap:96 ilbc/8000",                         [  90,   90,   90,   3_000]),
        ("RTP/AVP 96; a=rtpmap:96 iLBC/8000; a=fmtp:96 mode=20",      [  78,   78,   78,   3_900]),
        ("RTP/AVP 96; a=rtpmap:96 AMR-WB/16000/1",                    [ 101,  101,  101,   5_050]),
        ("RTP/AVP 96; a=rtpmap:96 AMR/8000; a=fmtp:96 x=1;octet-align=1", [73, 73,   73,   3_650]),
        ("RTP/AVP 0 18; a=mptime:30 -",                               [ 280,  280,  280,  28_000]),
        ("RTP/SAVP 0; a=crypto:1 AES_CM_128_HMAC_SHA1_32 inline:KEY", [ 204,  204,  204,  10_200]),
        // 64,000 bit/s, and 40 bytes of headers 50 times a second.
        ("RTP/AVP 96; b=TIAS:64000; a=maxprate:50; b=AS:1",           [ 200,  200, 1522,  10_000]),
        ("RTP/AVP 96; b=TIAS:64000; a=maxprate:50; a=extmap:1 x",     [ 224,  224, 1522,  11_200]),
        ("RTP/AVP 96; b=TIAS:8000; a=maxprate:33.3",                  [  71,   71, 1522,   2_332]),
        ("RTP/AVP 96; b=AS:384; a=maxprate:40",                       [1200, 1200, 1522,  48_000]),
        ("RTP/AVP 96; b=AS:2000",                                     [5000, 1522, 1522, 250_000]),
        ("RTP/AVP 96 0; b=AS:40",                                     [ 200,  200, 1522,  10_000]),
        ("TCP/MSRP *; b=AS:16",                                       [  40,   40, 1522,   2_000]),
    ];
    for (media, expected) in table {
        assert_eq!(
            size(&gates(&[call(&[&format!("uplink; offer; m=audio 1 {media}")])])[0]),
            expected,
            "{media}"
        );
    }
    let unknown = || call(&["uplink; offer; m=audio 1 RTP/AVP 96; a=rtpmap:96 opus/48000"]);
    assert_eq!(try_gates(&Policy::default(), &[unknown()]).unwrap_err().outcome.code, 5061);
    let mut policy = Policy::default();
    policy.codecs.splice(..0, [Codec::new("OPUS", "", 20, 80), Codec::new("PCMU", "", 10, 90)]);
    assert_eq!(
        [unknown(), g711()].map(|request| size(&try_gates(&policy, &[request]).unwrap()[0])[0]),
        [120, 220]
    );
}

#[test]
fn each_sdp_sizes_what_its_author_receives_and_the_answer_narrows_the_offer() {
    let offer = call(&["uplink; offer; m=audio 1 RTP/AVP 0 18; a=ptime:30"]);
    let answer = call(&["downlink; answer; m=audio 2 RTP/AVP 18; a=ptime:10"]);
    assert_eq!(
        gates(&[offer, answer]).iter().map(size).collect::<Vec<_>>(),
        [[50, 50, 50, 5000], [70, 70, 70, 2334]]
    );
}

#[test]
fn the_requested_bandwidth_goes_before_the_sdps_and_none_means_no_gate() {
    let mut request = call(&["uplink; offer; m=video 1 RTP/AVP 96; b=AS:999"]);
    (request.components[0].bandwidth_bps.up, request.components[0].bandwidth_bps.down) =
        (Some(80_000), Some(0));
    assert_eq!(gates(&[request]).iter().map(size).collect::<Vec<_>>(), [[200, 200, 1522, 10_000]]);
}

#[test]
fn flow_status_sets_the_envelopes() {
    for (status, expected) in [
        (FlowStatus::EnabledUplink, &[Committed, Reserved][..]),
        (FlowStatus::EnabledDownlink, &[Reserved, Committed]),
        (FlowStatus::Enabled, &[Committed, Committed]),
        (FlowStatus::Disabled, &[Reserved, Reserved]),
        (FlowStatus::Removed, &[]),
    ] {
        assert_eq!(
            envelopes(&[g711(), change(|component| component.status = Some(status))]),
            expected
        );
    }
}

#[test]
fn a_flows_own_value_wins_until_its_component_has_a_newer_one() {
    let mut first = g711();
    first.components[0].status = Some(FlowStatus::Enabled);
    first.components[0].flows[0].status = Some(FlowStatus::Disabled);
    assert_eq!(envelopes(&[first.clone(), change(|_| {})]), [Reserved; 2]);
    assert_eq!(
        envelopes(&[first, change(|component| component.status = Some(FlowStatus::Enabled))]),
        [Committed; 2]
    );
    let one_filter = change(|component| component.flows.push(flow(1, &FILTERS[1..])));
    assert_eq!(
        classifiers(&gates(&[g711(), one_filter])),
        [["17 from 198.51.100.7 to 192.0.2.10 49170"]]
    );
}

#[test]
fn rtcp_stays_committed_at_its_own_rate() {
    for (senders, receivers, rate) in
        [(Some(800), Some(2400), 400), (None, None, 500), (Some(8000), None, 1000)]
    {
        let held = change(|component| {
            component.flows.push(flow(2, &FILTERS));
            component.flows[0].usage = Some(Usage::Rtcp);
            (component.status, component.rs_bps, component.rr_bps) =
                (Some(FlowStatus::Disabled), senders, receivers);
        });
        let all = gates(&[g711(), held]);
        assert_eq!(
            all.iter().map(|gate| gate.envelope).collect::<Vec<_>>(),
            [Reserved, Reserved, Committed, Committed]
        );
        assert_eq!((all[2].flow_spec.rate, all[2].flow_spec.guaranteed), (rate, false));
    }
}

#[test]
fn a_fork_gets_the_largest_request_every_filter_and_the_stun_header_until_it_is_answered() {
    let dialogue = |codec: &str, port: u16, status, is_forked| {
        let mut request = call(&[&format!("downlink; answer; m=audio {port} RTP/AVP {codec}")]);
        let uplink = format!("permit in 17 from 192.0.2.10 to 198.51.100.7 {port}");
        request.components[0].flows = vec![flow(1, &[&uplink, FILTERS[1]])];
        (request.components[0].status, request.is_forked) = (Some(status), is_forked);
        request
    };
    let rates = |requests: &[Request]| {
        gates(requests)
            .iter()
            .map(|gate| (size(gate)[0], gate.classifiers.len()))
            .collect::<Vec<_>>()
    };
    let (early, silent) = (
        dialogue("0", 1, FlowStatus::Enabled, false),
        dialogue("18", 2, FlowStatus::Disabled, true),
    );
    assert_eq!(rates(&[early.clone(), silent.clone()]), [(200, 2), (236, 1)]);
    assert_eq!(envelopes(&[early.clone(), silent.clone()]), [Committed; 2]);
    assert_eq!(
        rates(&[dialogue("0", 1, FlowStatus::Disabled, false), silent.clone()]),
        [(200, 2), (200, 1)]
    );
    assert_eq!(
        rates(&[early, silent, dialogue("18", 2, FlowStatus::Enabled, false)]),
        [(60, 1), (60, 1)]
    );
    // 12 + 10 bytes of RTP need 2 of padding.
    assert_eq!(
        rates(&[dialogue("18; a=ptime:10", 1, FlowStatus::Enabled, true)]),
        [(50, 1), (88, 1)]
    );
}

#[test]
fn the_subscribers_address_decides_a_filters_direction() {
    let mut request = g711();
    let reversed = [
        "permit out ip from 192.0.2.10 5060 to 198.51.100.7 5060",
        "permit in 6 from any to 192.0.2.10",
        "permit in 17 from any to 203.0.113.0/24",
    ];
    request.components[0].flows = vec![flow(1, &reversed)];
    assert_eq!(
        classifiers(&gates(&[request])),
        [
            &["ip from 192.0.2.10 5060 to 198.51.100.7 5060", "17 from any to 203.0.113.0/24"][..],
            &["6 from any to 192.0.2.10"]
        ]
    );
}

#[test]
fn ipv6_takes_twenty_bytes_more_and_is_chosen_by_the_filters() {
    let mut request = g711();
    request.prefix = Some("2001:db8:1::/64".parse().unwrap());
    assert_eq!(gates(&[request.clone()])[0].subscriber.to_string(), "192.0.2.10");
    request.components[0].flows = vec![flow(1, &["permit out 17 from 2001:db8:1::7 to any"])];
    let gate = &gates(&[request])[0];
    assert_eq!(
        (gate.subscriber.to_string().as_str(), gate.key.direction.as_str(), size(gate)[0]),
        ("2001:db8:1::", "upstream", 220)
    );
}

#[test]
fn priority_medium_and_application_choose_class_dscp_and_type() {
    let mut policy = Policy::default();
    policy.application_types.insert("IMS Services".to_owned(), 9);
    let treatment = |edit: fn(&mut Request)| {
        let mut request = g711();
        edit(&mut request);
        let down = try_gates(&policy, &[request]).unwrap().pop().unwrap();
        (
            down.spec.session_class,
            down.profile.traffic_priority(),
            down.spec.dscp,
            down.application_type,
        )
    };
    assert_eq!(treatment(|request| request.priority = Some(10)), (0, None, Some(46), 0));
    assert_eq!(treatment(|request| request.priority = Some(11)), (7, Some(7), Some(46), 0));
    assert_eq!(
        treatment(|request| request.components[0].flows[0].priority = Some(15)),
        (7, Some(7), Some(46), 0)
    );
    assert_eq!(
        treatment(
            |request| (request.priority, request.components[0].priority) = (Some(15), Some(0))
        ),
        (0, None, Some(46), 0)
    );
    assert_eq!(
        treatment(|request| request.service_urn = Some("urn:service:SOS.police".to_owned())),
        (15, None, Some(46), 0)
    );
    assert_eq!(
        treatment(|request| request.service_urn = Some("sosumi".to_owned())),
        (0, None, Some(46), 0)
    );
    assert_eq!(
        treatment(|request| request.components[0].media_type = Some(MediaType::Data)),
        (0, None, None, 0)
    );
    assert_eq!(
        treatment(|request| request.application = Some("IMS Services".to_owned())),
        (0, None, Some(46), 9)
    );
}

#[test]
fn a_traffic_priority_takes_the_profile_that_a_cmts_would_make() {
    let mut request = g711();
    request.priority = Some(15);
    let both = gates(&[request.clone()]);
    let Profile::Downstream(flow) = both[1].profile else { panic!("{:?}", both[1].profile) };
    assert_eq!(
        (flow.sustained_bps, flow.reserved_bps, flow.peak_bps, flow.packet_size, flow.burst),
        (87_200, 87_200, 87_200, 218, 1522)
    );
    assert!(
        matches!(both[0].profile, Profile::FlowSpec(_)),
        "an unsolicited grant has no priority"
    );

    let mut policy = Policy::default();
    policy.priorities[0].class.service_classes.up = Some("ets-up".to_owned());
    assert_eq!(
        try_gates(&policy, &[request]).unwrap()[0].profile,
        Profile::ServiceClass("ets-up".to_owned())
    );
}

//! The RADIUS listener, datagram by datagram.

use std::net::SocketAddr;
use std::time::Duration;

use em_codec::radius::{Packet, PacketBuilder};
use em_codec::{AttributeId, Edition, Framing, Value};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Rks, TIMEOUT, wait_for};
use crate::notation::Network;
use crate::support::{journal, records};
use crate::wire::Wire;

fn datagrams(rks: &Rks, outcome: &str) -> f64 {
    rks.metric(&format!("rks_radius_datagrams_total{{outcome=\"{outcome}\"}}"))
}

/// Sends datagrams that must go unanswered. The server answers in order, so it has processed them
/// once it answers a valid request from another socket.
#[track_caller]
fn assert_unanswered(wire: &Wire, good: &Wire, bad: &[&[u8]]) {
    bad.iter().for_each(|datagram| wire.post(datagram));
    good.send(&[]);
    assert_eq!(wire.listen(Duration::from_millis(50)), None);
}

#[test]
fn two_requests_with_one_identifier_are_both_stored_and_answered() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    let requests = ["A", "B"].map(|name| {
        let mut request = PacketBuilder::accounting_request(7);
        network.call(name).iter().for_each(|event| request.event(event).unwrap());
        request.sign(&wire.secret)
    });
    rks.signal(Signal::SIGSTOP);
    requests.iter().for_each(|request| wire.post(request));
    rks.signal(Signal::SIGCONT);
    for (request, name) in requests.iter().zip(["A", "B"]) {
        assert!(wire.answers(&wire.listen(TIMEOUT).unwrap().0, request));
        assert_has(
            &rks.revision(network.bcid(name), 1),
            json!({"status": "complete", "event_count": 4}),
        );
    }
}

#[test]
fn a_resent_request_is_answered_each_time_and_counts_once() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let (wire, call) = (Wire::to(&rks), network.call("A"));
    let request = wire.request(&call);
    wire.post(&request);
    wire.post(&request);
    assert!((0..2).all(|_| wire.answers(&wire.listen(TIMEOUT).unwrap().0, &request)));
    let first = rks.revision(network.bcid("A"), 1);

    // Send the events again after the record exists, with a new Identifier and an Acct-Delay-Time.
    let mut delayed = wire.builder(&call);
    delayed.attribute(41, &[0, 0, 0, 9]).unwrap();
    wire.exchange(&delayed.sign(&wire.secret));
    rks.catch_up(200);
    assert_eq!(rks.feed(), [first]);
    assert_has(&rks.get("/v1/status"), json!({"events": 4, "duplicates": 8, "open_calls": 0}));
}

#[test]
fn a_wildcard_listener_replies_from_the_address_that_was_asked() {
    let elements =
        "[[element]]\naddress = \"127.0.0.1\"\n[[element]]\naddress = \"::1\"\nsecret = \"six\"";
    let rks = Rks::start(&format!("[radius]\nlisten = [\"0.0.0.0:0\", \"[::]:0\"]\n{elements}"));
    let port = |index: usize| {
        rks.addresses["radius"][index].as_str().unwrap().parse::<SocketAddr>().unwrap().port()
    };
    // The second case sends IPv4 to the dual-stack socket, and must match the IPv4 element.
    for (from, to, port) in [
        ("127.0.0.1", "127.0.0.2", port(0)),
        ("127.0.0.1", "127.0.0.3", port(1)),
        ("::1", "::1", port(1)),
    ] {
        let mut wire = Wire::between(from, SocketAddr::new(to.parse().unwrap(), port));
        if from == "::1" {
            wire.secret = b"six".to_vec();
        }
        let request = wire.request(&[]);
        wire.post(&request);
        let (response, source) = wire.listen(TIMEOUT).unwrap();
        assert!(wire.answers(&response, &request));
        assert_eq!(source, wire.server);
    }
}

#[test]
fn padding_is_ignored_and_a_short_datagram_is_dropped() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    let request = wire.request(&network.call("A"));
    assert_unanswered(&wire, &Wire::to(&rks), &[&request[..request.len() - 1], &request[..5], &[]]);
    assert_eq!(datagrams(&rks, "malformed"), 3.0);

    wire.exchange(&[&request[..], &[0xff; 5000]].concat());
    assert_eq!(rks.revision(network.bcid("A"), 1)["status"], "complete");
}

#[test]
fn sub_attributes_foreign_attributes_and_wide_types_are_all_read() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    let mut request = wire.builder(&[]);
    let framings = [Framing::Narrow, Framing::Wide, Framing::Narrow, Framing::Wide];
    for (event, framing) in network.call("A").iter().zip(framings) {
        let mut all_in_one = vec![0, 0, 0x11, 0x8b];
        framing.encode(event, &mut all_in_one).unwrap();
        request.attribute(26, &all_in_one).unwrap();
        request.attribute(26, b"\0\0\0\x09\x01\x07cisco").unwrap();
    }
    wire.exchange(&request.sign(&wire.secret));
    let expected = json!({"status": "complete", "called_number": "2015550102", "duration_ms": 60_000, "warnings": []});
    assert_has(&rks.revision(network.bcid("A"), 1), expected);
}

#[test]
fn proxy_state_is_echoed_in_order_and_a_request_with_no_event_is_answered() {
    let rks = Rks::start("");
    let wire = Wire::to(&rks);
    let mut request = wire.builder(&[]);
    for (kind, value) in [(33, &b"first"[..]), (32, b"nas"), (33, b"\0second")] {
        request.attribute(kind, value).unwrap();
    }
    let response = wire.exchange(&request.sign(&wire.secret));
    let echoed: Vec<_> = Packet::parse(&response).unwrap().attributes().collect();
    assert_eq!(echoed, [(33, &b"first"[..]), (33, b"\0second")]);
}

#[test]
fn what_cannot_be_authenticated_gets_no_reply_a_count_and_one_line_of_advice() {
    let rks = Rks::start(
        "[[element]]\nname = \"cms-east\"\naddress = \"127.0.0.0/30\"\nsecret = \"hunter-two\"",
    );
    let mut good = Wire::to(&rks);
    good.secret = b"hunter-two".to_vec();

    let wrong_secret = Wire::to(&rks);
    let request = wrong_secret.request(&Network::modern().call("A"));
    assert_unanswered(&wrong_secret, &good, &[&request[..]; 5]);
    // The Authenticator is right here, and the Message-Authenticator is not.
    let mut forged = good.builder(&[]);
    forged.attribute(80, &[7; 16]).unwrap();
    let unsigned_status = [&[12, 1, 0, 20][..], &[7; 16]].concat();
    let access_request = [&[1, 1, 0, 20][..], &[7; 16]].concat();
    assert_unanswered(
        &wrong_secret,
        &good,
        &[&forged.sign(&good.secret), &unsigned_status, &access_request],
    );
    assert_unanswered(&Wire::between("127.0.0.9", rks.radius), &good, &[&good.request(&[])[..]; 3]);

    let counts = ["bad_authenticator", "not_accounting", "unknown_sender", "answered"]
        .map(|name| datagrams(&rks, name));
    assert_eq!(counts, [7.0, 1.0, 3.0, 3.0]);
    let log = rks.log();
    assert_eq!(log.matches("`secret` of \"cms-east\"").count(), 1, "{log}");
    assert_eq!(log.matches("add an [[element]] with address = \"127.0.0.9\"").count(), 1, "{log}");
    assert!(!log.contains("hunter-two") && !log.contains(&rks.token));
    rks.catch_up(0);
    let status = rks.get("/v1/status");
    assert_eq!((&status["events"], &status["rejects"]), (&json!(0), &json!(0)));
    assert!(
        status["refused"].as_array().unwrap().iter().any(|sender| sender["address"] == "127.0.0.9")
    );
}

#[test]
fn a_burst_beyond_the_socket_buffer_is_counted_as_kernel_drops() {
    const BURST: usize = 6000;
    let rks = Rks::start("");
    let wire = Wire::to(&rks);
    let large = [&wire.request(&[])[..], &[0; 4000]].concat();
    rks.signal(Signal::SIGSTOP);
    (0..BURST).for_each(|_| wire.post(&large));
    rks.signal(Signal::SIGCONT);

    // The kernel reports its drop count with the next datagram that it queues.
    let (probe, mut probes) = (Wire::to(&rks), 0);
    wait_for("the buffer to empty", || {
        probes += 1;
        probe.post(&probe.request(&[]));
        probe.listen(Duration::from_secs(1)).is_some()
    });
    let dropped = rks.metric("rks_radius_kernel_drops_total");
    assert!(dropped > 0.0);
    wait_for("the counts to add up", || {
        rks.metric("rks_radius_kernel_drops_total") + datagrams(&rks, "answered")
            == (BURST + probes) as f64
    });
}

#[test]
fn a_foreign_element_id_is_acknowledged_and_held_while_the_rest_counts() {
    let rks = Rks::start(&format!(
        "{SHORT_TIMERS}[[element]]\naddress = \"127.0.0.1\"\nids = [\"0011\"]"
    ));
    let (mut own, mut foreign) = (Network::modern(), Network::new(Edition::PacketCable15, 9));
    let batch = [foreign.call("B")[..1].to_vec(), own.call("A")].concat();
    let wire = Wire::to(&rks);
    wire.send(&batch);
    wire.send(&batch);
    assert_eq!(rks.revision(own.bcid("A"), 1)["status"], "complete");
    rks.catch_up(0);
    let expected = json!([{
        "reason": "element_id", "element_id": "91", "source": "127.0.0.1",
        "bcid": foreign.bcid("B"), "event": {"type": "signaling_start"},
    }]);
    assert_has(&rks.get("/v1/rejects")["items"], expected);
    assert_eq!(rks.try_get(&format!("/v1/cdrs/{}", foreign.bcid("B"))).status, 404);
    assert_has(&rks.get("/v1/elements")["items"], json!([{"element_id": "11"}]));
}

#[test]
fn damaged_bytes_in_an_authentic_request_are_acknowledged_and_held() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    let mut request = wire.builder(&[]);
    request.attribute(26, b"\0\0\x11\x8b\x01\x07short").unwrap();
    network.call("A").iter().for_each(|event| request.event(event).unwrap());
    wire.exchange(&request.sign(&wire.secret));

    assert_eq!(rks.revision(network.bcid("A"), 1)["event_count"], 4);
    let expected = json!([{
        "reason": "damaged", "detail": "the EM_Header has 5 bytes, not 59, 60 or 76",
        "bytes": "1a0d0000118b010773686f7274", "event": null,
    }]);
    assert_has(&rks.get("/v1/rejects")["items"], expected);
}

#[test]
fn interception_is_acknowledged_and_never_reaches_the_disk() {
    let (mut rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let mut batch = network.call("A");
    batch[0] = batch[0].clone().with(AttributeId(44), Value::Bytes(b"DELIVERYFUNCTION"));
    let tapped = network.events(
        "A 12:00:01.000 cms signaling_start event_object=1 called=TAPPEDCOPY sequence=500
         B 12:00:02.000 cms 12 called=TAPPEDSIGNAL",
    );
    batch.splice(1..1, tapped.clone());
    let wire = Wire::to(&rks);
    wire.send(&batch);
    wire.send(&tapped);

    assert_has(&rks.revision(network.bcid("A"), 1), json!({"event_count": 4, "warnings": []}));
    rks.catch_up(300);
    assert_has(
        &rks.get("/v1/status"),
        json!({"interception_dropped": 5, "events": 4, "rejects": 0, "gaps": {"open": 0}}),
    );
    assert!(!rks.try_get("/metrics").body.contains("intercept"));
    assert_eq!(journal::rows(&rks).len(), 1);
    // Compression could hide bytes from a search of the files, so the rows are searched too.
    let stored = journal::text(&rks) + &records::events_text(&rks);
    rks.stop(Signal::SIGTERM);
    for (marker, is_kept) in [("2015550102", true), ("TAPPED", false), ("DELIVERYFUNCTION", false)]
    {
        let mut grep = std::process::Command::new("grep");
        let on_disk = crate::harness::output(grep.args(["-rqaF", marker]).arg(rks.folder.path()))
            .status
            .success();
        assert_eq!((on_disk, stored.contains(marker)), (is_kept, is_kept), "{marker}");
    }
}

#[test]
fn each_request_of_a_burst_gets_a_datagram_of_its_own() {
    let rks = Rks::start("[radius]\nlisten = '[::]:0'");
    for loopback in ["127.0.0.1", "::1"] {
        let server = SocketAddr::new(loopback.parse().unwrap(), rks.radius.port());
        let wire = Wire::between(loopback, server);
        // A longer Proxy-State makes the reply longer, which ends one GSO batch and starts the
        // next.
        let request = |number: usize| {
            let mut request = wire.builder(&[]);
            request.attribute(33, &[7; 9][..1 + number / 40]).unwrap();
            request.sign(&wire.secret)
        };
        let requests: Vec<_> = (0..100).map(request).collect();
        rks.signal(Signal::SIGSTOP);
        requests.iter().for_each(|request| wire.post(request));
        rks.signal(Signal::SIGCONT);
        let mut replies = Vec::from_iter((0..100).map(|_| wire.listen(TIMEOUT).unwrap()));
        replies.sort_by_key(|(reply, _)| reply[1]);
        for (number, (reply, from)) in replies.iter().enumerate() {
            assert_eq!((reply.len(), *from), (23 + number / 40, server));
            assert!(wire.answers(reply, &requests[number]));
        }
    }
}

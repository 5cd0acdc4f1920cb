//! Gaps in the sequence, and the requests that fill them.

use em_codec::Edition;
use em_codec::radius::{Packet, RetransmitIds, RetransmitRequest};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls};
use crate::harness::{Postgres, Rks, until, wait_for};
use crate::notation::Network;
use crate::wire::Wire;

fn gaps(rks: &Rks, status: &str) -> Vec<Value> {
    until(&format!("a gap that is {status}"), || {
        Some(rks.list(&format!("/v1/gaps?status={status}"))).filter(|gaps| !gaps.is_empty())
    })
}

fn ten_thousand_calls_with_losses(edition: Edition, method: &str) {
    let config = format!(
        "[correlation]\nsettle = \"200ms\"\n[[element]]\naddress = \"127.0.0.1\"\nretransmit = {method:?}"
    );
    let (rks, mut profile) = (Rks::start(&config), calls(10_000));
    // The sequence numbers wrap around during the test.
    (profile.edition, profile.first_sequence) = (edition, u32::MAX - 5000);
    let mut delivery = Delivery::to(vec![rks.radius]);
    (delivery.withhold, delivery.duplicate, delivery.reorder) = (0.05, 0.03, 0.05);
    (delivery.batch, delivery.retries, delivery.linger) = (4, 60, crate::harness::TIMEOUT);
    let report = deliver(Traffic::new(profile.clone()), &delivery, |_| {}).unwrap();
    assert!(report.withheld > report.events / 25 && report.never_asked_for == 0, "{report:?}");
    let (asked, other) = (report.asked_by_sequence, report.asked_by_time);
    let (asked, other) = if method == "time" { (other, asked) } else { (asked, other) };
    assert!(asked > report.withheld / 2 && other == 0, "{report:?}");

    rks.drain();
    assert_billed_as_simulated(&rks, &profile);
    let status = rks.get("/v1/status");
    assert_has(&status, json!({"events": report.events, "gaps": {"open": 0, "lost": 0}}));
    assert!(status["gaps"]["filled"].as_u64().unwrap() > report.withheld / 2);
    assert!(rks.list("/v1/elements").iter().all(|element| element["reboots"] == 0));
}

#[test]
fn ten_thousand_calls_come_out_right_when_losses_are_asked_for_by_sequence() {
    ten_thousand_calls_with_losses(Edition::Etsi2001, "sequence");
}

#[test]
fn ten_thousand_calls_come_out_right_when_losses_are_asked_for_by_time() {
    ten_thousand_calls_with_losses(Edition::PacketCable15, "time");
}

#[test]
fn a_gap_survives_a_restart_is_asked_for_narrows_and_is_filled_through_another_instance() {
    let postgres = Postgres::start(&[]);
    let config = format!(
        "{SHORT_TIMERS}{}[retransmit]\nbackoff = \"100ms\"\nattempts = 20",
        postgres.config()
    );
    let (mut rks, mut network) = (Rks::start(&config), Network::new(Edition::Etsi2001, 1));
    let call = network.call("A");
    Wire::to(&rks).send(&[call[0].clone(), call[3].clone()]);
    let open = json!([{"element_id": "11", "element_type": "cms", "first": 2, "last": 3, "missing": 2, "requests": 0}]);
    assert_has(&json!(gaps(&rks, "open")), open.clone());
    rks.stop(Signal::SIGTERM);
    rks.resume();
    assert_has(&json!(gaps(&rks, "open")), open);
    assert_eq!(rks.metric("rks_gaps{status=\"open\"}"), 1.0);

    let (other, mut other_network) = (Rks::start(&config), Network::new(Edition::Etsi2001, 2));
    let wire = Wire::to(&other);
    assert_eq!(until("the request", || wire.send(&call[3..])), RetransmitRequest::Sequence(2, 3));
    wire.send(&call[1..2]);
    wait_for("a narrower request", || {
        assert_eq!(wire.send(&other_network.call("B")), None, "another element was asked");
        wire.send(&call[3..]) == Some(RetransmitRequest::Sequence(3, 3))
    });
    wire.send(&call[2..3]);
    assert_has(&json!(gaps(&rks, "filled")), json!([{"first": 2, "last": 3, "missing": 0}]));
}

#[test]
fn requests_are_bounded_and_a_lost_gap_can_still_be_filled() {
    let retransmit =
        "[retransmit]\nattempts = 3\nbackoff = \"100ms\"\ntime_attributes = [201, 202]";
    let rks = Rks::start(&format!(
        "{SHORT_TIMERS}{retransmit}\n[[element]]\naddress = \"127.0.0.1\"\nretransmit = \"time\""
    ));
    let (wire, mut call) = (Wire::to(&rks), Network::modern().call("A"));
    let missing = call.remove(2);
    let mut asked = Vec::new();
    let mut prompt = || {
        let response = wire.exchange(&wire.request(&call));
        asked.extend(RetransmitRequest::find(
            &Packet::parse(&response).unwrap(),
            &RetransmitIds::new([201, 202], [35, 36]),
        ));
    };
    wait_for("the gap to be given up", || {
        prompt();
        rks.get("/v1/status")["gaps"]["lost"] == 1
    });
    rks.catch_up(500);
    prompt();
    // Each request spans the events on either side of the gap, and starts earlier than the last
    // request.
    let from = |start: &str| {
        RetransmitRequest::Time(start.parse().unwrap(), "20260701120105.100".parse().unwrap())
    };
    assert_eq!(asked, ["20260701120005.000", "20260701120004.000", "20260701120001.000"].map(from));

    wire.send(&[missing]);
    assert_has(&json!(gaps(&rks, "filled")), json!([{"requests": 3}]));
}

#[test]
fn later_editions_are_not_asked_and_their_gaps_are_lost_in_time() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}[retransmit]\nlost_after = \"1s\""));
    let (wire, mut call) = (Wire::to(&rks), Network::modern().call("A"));
    call.remove(1);
    wait_for("the gap to be given up", || {
        assert_eq!(wire.send(&call), None);
        rks.get("/v1/status")["gaps"]["lost"] == 1
    });
    assert_has(&json!(rks.list("/v1/elements")), json!([{"open_gaps": 0, "lost_gaps": 1}]));
}

#[test]
fn a_reboot_repeats_sequence_numbers_and_makes_new_events_and_no_gap() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    let now = jiff::tz::Offset::UTC.to_datetime(jiff::Timestamp::now());
    let ahead = now.checked_add(jiff::SignedDuration::from_mins(10)).unwrap();
    for (name, time, first) in [
        ("A", "2001-01-01T10:00:00.000".into(), 4_000_000_000u32),
        ("B", "2001-01-01T11:00:00.000".into(), 1),
        ("C", format!("{ahead:.3}"), 1),
    ] {
        wire.send(&network.events(&format!(
            "{name} {time} cms signaling_start sequence={first}\n{name} {time} cms signaling_stop"
        )));
    }
    rks.catch_up(300);
    assert_has(
        &rks.get("/v1/status"),
        json!({"position": 3, "duplicates": 0, "gaps": {"open": 0, "lost": 0}}),
    );
    let element = &rks.list("/v1/elements")[0];
    let expected = json!({"element_id": "11", "name": "loopback", "element_types": ["cms"], "address": "127.0.0.1", "events": 6, "reboots": 2, "last_sequence": 2});
    assert_has(element, expected);
    assert!((500_000..=600_000).contains(&element["clock_skew_ms"].as_i64().unwrap()), "{element}");
    assert_eq!(rks.metric("rks_element_reboots{element=\"11\"}"), 2.0);
}

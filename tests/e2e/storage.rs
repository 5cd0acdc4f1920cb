//! Unusual events, late events, and the correlation timers.

use em_codec::{AttributeId, Edition, EventMessage, Value};
use serde_json::json;

use crate::audit::{SHORT_TIMERS, assert_has, import_feed};
use crate::harness::{Postgres, Rks};
use crate::notation::Network;
use crate::support::records::start_next_week;
use crate::wire::Wire;

#[test]
fn any_bytes_in_a_number_are_stored_and_billed_as_text() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let long = "9".repeat(240);
    let numbers: [(&[u8], &str); 5] = [
        (b"201\x00555", r"201\x00555"),
        (b"201\xff\xfe555", r"201\xff\xfe555"),
        (br#"'); DROP TABLE cdrs; --"\"#, r#"'); DROP TABLE cdrs; --"\"#),
        ("=1+1,\u{e9}".as_bytes(), "=1+1,\u{e9}"),
        (long.as_bytes(), &long),
    ];
    let mut batch = Vec::new();
    for (index, (bytes, _)) in numbers.iter().enumerate() {
        let mut call = network.call(&index.to_string());
        let mut header = call[0].header;
        (header.attribute_count, header.element_id) =
            (0, em_codec::ElementId::from_bytes(*b"\0\"{,}\\\xff\0"));
        let start = EventMessage::new(header).with(AttributeId::DIRECTION_INDICATOR, 1u64);
        call[0] = start.with(AttributeId::CALLING_PARTY_NUMBER, Value::Bytes(bytes));
        batch.append(&mut call);
    }
    Wire::to(&rks).send(&batch);
    for (index, (_, text)) in numbers.iter().enumerate() {
        let record = rks.revision(network.bcid(&index.to_string()), 1);
        assert_has(
            &record,
            json!({"calling_number": text, "billable": true, "duration_ms": 60_000}),
        );
        let query: String = form_urlencoded::byte_serialize(text.as_bytes()).collect();
        assert_eq!(rks.list(&format!("/v1/cdrs?calling_number={query}")), [record]);
    }
    assert_eq!(rks.list("/v1/elements")[0]["element_id"], r#""{,}\\xff"#);
    assert!(
        rks.try_get("/metrics").body.contains(r#"rks_element_reboots{element="\"{,}\\\\xff"} 0"#)
    );
}

#[test]
fn one_impossible_date_in_a_hundred_is_a_reject_and_no_gap() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let mut events: Vec<_> = (0..25).flat_map(|call| network.call(&call.to_string())).collect();
    events[43].header.time = "20260230120105.100".parse().unwrap();
    let wire = Wire::to(&rks);
    events.chunks(20).for_each(|batch| _ = wire.send(batch));
    rks.catch_up(300);

    let totals =
        json!({"events": 99, "rejects": 1, "position": 24, "open_calls": 1, "gaps": {"open": 0}});
    assert_has(&rks.get("/v1/status"), totals);
    let detail = "Event_Time: \"20260230120105.100\" is not a time of the form yyyymmddhhmmss.mmm";
    assert_has(
        &rks.get("/v1/rejects")["items"],
        json!([{"reason": "bad_time", "detail": detail, "bcid": network.bcid("10")}]),
    );
}

#[test]
fn the_most_extreme_dates_stall_nothing() {
    let (rks, mut network) =
        (Rks::start("[correlation]\nsettle = \"0s\"\ngap_after = \"0s\""), Network::modern());
    Wire::to(&rks).send(&network.events(
        "A 1900-01-01T00:00:00.000 cms signaling_start zone=1+235959
         A 1900-01-01T00:00:00.000 cms call_answer zone=1+235959
         T 1900-01-01T00:00:00.000 cms time_change time_adjustment=-6000000000000
         U 9998-12-31T23:59:59.999 cms time_change time_adjustment=6000000000000 sequence=9
         V 9998-12-31T23:59:59.999 cms time_change time_adjustment=-9223372036854775808
         A 9998-12-31T23:59:59.999 cms call_disconnect zone=0-235959
         A 9998-12-31T23:59:59.999 cms signaling_stop zone=0-235959",
    ));
    assert_eq!(rks.revision(network.bcid("A"), 1)["end_time"], "9999-01-01T23:59:58.999Z");
    assert_eq!(rks.list("/v1/cdrs?from=0001-01-01&to=9999-12-30").len(), 1);
    assert!(!rks.log().contains("paused"));
}

#[test]
fn a_late_event_makes_a_new_revision_and_never_a_second_call() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = \"100ms\""));
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let bcid = network.bcid("A");
    let mut call = network.call("A");
    let disconnect = call.remove(2);
    wire.send(&call);
    let first = json!({
        "revision": 1, "position": 1, "replaces": null, "status": "incomplete", "missing": ["call_disconnect"],
        "duration_ms": 60_100, "duration_delta_ms": 60_100, "billing_changed": true,
    });
    assert_has(&rks.revision(bcid, 1), first.clone());

    // Days later: the first revision lies in an older partition.
    start_next_week(&rks);
    wire.send(&[disconnect]);
    let second = json!({
        "revision": 2, "position": 2, "replaces": 1, "status": "complete", "missing": [],
        "duration_ms": 60_000, "duration_delta_ms": -100, "billing_changed": true,
    });
    assert_has(&rks.revision(bcid, 2), second.clone());

    wire.send(&network.events("A 12:01:09.000 cms media_statistics rtcp_data=PS=3000"));
    let third = json!({"revision": 3, "replaces": 2, "event_count": 5, "duration_delta_ms": 0, "billing_changed": false});
    assert_has(&rks.revision(bcid, 3), third.clone());
    assert_has(
        &json!(rks.list(&format!("/v1/cdrs/{bcid}/revisions?limit=2"))),
        json!([first, second, third]),
    );
    assert_has(&json!(rks.list("/v1/cdrs")), json!([{"revision": 3}]));
    assert_eq!(import_feed(&rks).len(), 1);
}

#[test]
fn each_timer_closes_its_own_kind_of_call() {
    let rks = Rks::start(
        "[correlation]\nsettle = \"1h\"\nincomplete_after = \"1h\"\nunanswered_after = \"300ms\"",
    );
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let rows = "lone 12:00:00.000 cms signaling_start side=originating
                qos  12:00:00.000 cmts qos_reserve flow=1 way=upstream
                up   12:00:00.000 cms signaling_start side=originating
                up   12:00:05.000 cms call_answer
                over 12:00:09.000 cms signaling_stop cause=16";
    wire.send(&[network.events(rows), network.call("done")].concat());
    assert_has(
        &rks.revision(network.bcid("lone"), 1),
        json!({"status": "incomplete", "missing": ["signaling_stop"]}),
    );
    assert_has(
        &rks.revision(network.bcid("qos"), 1),
        json!({"status": "incomplete", "element_type": "cmts"}),
    );
    rks.catch_up(500);
    assert_eq!(rks.list("/v1/calls").len(), 3);
    let so_far = json!({"status": "open", "revision": null, "answered": true, "duration_ms": null, "end_time": null});
    assert_has(&rks.get(&format!("/v1/cdrs/{}", network.bcid("up"))), so_far);

    // Advance the service clock instead of waiting. An answered call stays open through 48 hours
    // with no event.
    for (hours, still_open) in [(1, 1), (47, 1), (1, 0)] {
        rks.sql(&format!("UPDATE correlator SET clock_ms = clock_ms + {hours} * 3600000::bigint"));
        rks.catch_up(0);
        assert_eq!(rks.list("/v1/calls").len(), still_open);
    }
    let statuses =
        ["done", "over", "up"].map(|name| rks.revision(network.bcid(name), 1)["status"].clone());
    assert_eq!(statuses, ["complete", "incomplete", "incomplete"]);
}

#[test]
fn media_alive_gives_interim_revisions_whose_deltas_add_up() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let (wire, bcid) = (Wire::to(&rks), network.bcid("A"));
    let steps = [
        (
            "A 08:59:50.000 cms signaling_start side=originating\nA 09:00:00.000 cms call_answer\nA 10:00:00.000 cms media_alive",
            "interim",
            1,
            1,
        ),
        ("A 12:00:00.000 cms media_alive", "interim", 2, 1),
        (
            "A 17:00:00.000 cms call_disconnect cause=16\nA 17:00:00.100 cms signaling_stop cause=16",
            "complete",
            5,
            0,
        ),
    ];
    for ((rows, status, more_hours, open), revision) in steps.into_iter().zip(1..) {
        wire.send(&network.events(rows));
        assert_has(
            &rks.revision(bcid, revision),
            json!({"status": status, "duration_delta_ms": more_hours * 3_600_000}),
        );
        assert_eq!(rks.list("/v1/calls").len(), open);
    }
}

#[test]
fn the_zones_of_server_and_database_play_no_part() {
    let postgres = Postgres::start(&["timezone=Asia/Kathmandu"]);
    let mut rks = Rks::prepare(&format!("{SHORT_TIMERS}{}", postgres.config()));
    let mut serve = rks.command(&["serve"]);
    serve.env("TZ", "Pacific/Chatham");
    rks.launch(serve);
    let mut network = Network::modern();
    Wire::to(&rks).send(&network.events(
        "A 2026-11-01T01:59:20.000 cms signaling_start zone=1-050000
         A 2026-11-01T01:59:30.000 cms call_answer     zone=1-050000
         A 2026-11-01T01:00:30.000 cms call_disconnect zone=0-050000
         A 2026-11-01T01:00:30.100 cms signaling_stop  zone=0-050000",
    ));
    assert_has(
        &rks.revision(network.bcid("A"), 1),
        json!({"duration_ms": 60_000, "answer_time": "2026-11-01T05:59:30.000Z"}),
    );
    assert_eq!(rks.list("/v1/cdrs?from=2026-11-01T05:59:20Z&to=2026-11-01T05:59:21Z").len(), 1);
}

#[test]
fn a_call_past_its_limit_has_the_excess_held_and_stalls_no_other() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let mut runaway = Network::new(Edition::Etsi2001, 2);
    let flood: Vec<_> = (0..10_003)
        .map(|port| runaway.event(&format!("A 12:00:00.000 cmts qos_start mta_udp_portnum={port}")))
        .collect();
    let wire = Wire::to(&rks);
    flood.chunks(48).for_each(|batch| _ = wire.send(batch));
    wire.send(&network.call("B"));
    assert_eq!(rks.revision(network.bcid("B"), 1)["status"], "complete");
    assert_eq!(rks.list("/v1/rejects?reason=too_many_events").len(), 3);
    assert_has(&rks.get("/v1/status"), json!({"events": 10_004, "gaps": {"open": 0}}));

    assert_has(&rks.cli(&["replay", "--from", "2026-01-01"]), json!({"released": 0}));
    assert_has(&crate::audit::reconciliation(&rks), json!({"rejects": 3, "difference": 0}));
}

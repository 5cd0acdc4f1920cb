//! Server-sent events.

use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Rks, wait_for};
use crate::notation::Network;
use crate::support::{answered, new_token, with_calls};
use crate::wire::Wire;

const RULE: &str = "[[fraud.rule]]\nname = 'any'\nmetric = 'total_calls'\nwarning = 1\n";

#[test]
fn a_call_is_seen_to_start_to_raise_its_alert_and_to_get_its_record() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{RULE}"));
    let (mut all, mut urgent) =
        (rks.events("", &rks.token), rks.events("types=call&min_priority=200", &rks.token));
    let (mut network, wire) = (Network::modern(), Wire::to(&rks));
    wire.send(&answered(&mut network, "A", "12:00:00.000", "2015550102"));
    assert_has(&all.next().unwrap(), json!({"event": "alert", "data": {"rule": "any"}}));
    assert_has(
        &all.next().unwrap(),
        json!({"event": "call", "data": {"status": "open", "answered": true}}),
    );
    wire.send(&network.events(
        "A 12:00:09.000 cms call_disconnect cause=16\nA 12:00:09.000 cms signaling_stop cause=16",
    ));
    let record = all.find(|event| event["event"] == "cdr").unwrap();
    assert_has(&record, json!({"id": "1-1", "data": rks.feed()[0]}));

    wire.send(
        &network
            .events("B 12:01:00.000 cms signaling_start side=originating called=911 priority=255"),
    );
    assert_has(
        &urgent.next().unwrap(),
        json!({"event": "call", "data": {"bcid": network.bcid("B")}}),
    );
}

#[test]
fn a_reader_that_resumes_misses_no_record_and_no_alert() {
    let rks = with_calls(RULE, 150);
    let (alerts, mut id, mut seen) = (rks.list("/v1/alerts").len(), "0-0".to_owned(), Vec::new());
    while seen.len() < 300 + alerts {
        for event in
            rks.events(&format!("after={id}"), &rks.token).take(70.min(300 + alerts - seen.len()))
        {
            id = event["id"].as_str().unwrap().to_owned();
            seen.push(event);
        }
    }
    let data = |name: &str| {
        Vec::from_iter(
            seen.iter().filter(|event| event["event"] == name).map(|event| event["data"].clone()),
        )
    };
    assert_eq!(data("cdr"), rks.feed());
    assert_eq!(data("alert"), Vec::from_iter(rks.list("/v1/alerts").into_iter().rev()));
    for (query, status) in
        [("after=301-0", 409), ("after=0-9999", 409), ("after=x", 400), ("types=calls", 400)]
    {
        assert_eq!(rks.try_get(&format!("/v1/stream?{query}")).status, status, "{query}");
    }
}

#[test]
fn a_reader_that_stops_reading_or_loses_its_token_is_dropped() {
    let rks = with_calls("", 4000);
    let mut revoked = rks.events("", &new_token(&rks, "former", "fraud"));
    rks.cli(&["token", "revoke", "former"]);

    let mut stalled = TcpStream::connect(rks.url.trim_start_matches("http://")).unwrap();
    let headers = format!("Host: rks\r\nAuthorization: Bearer {}\r\nLast-Event-ID: 0-0", rks.token);
    write!(stalled, "GET /v1/stream HTTP/1.1\r\n{headers}\r\n\r\n").unwrap();
    assert_eq!(revoked.next(), None);
    let mut network = Network::modern();
    Wire::to(&rks).send(&network.call("A"));
    rks.revision(network.bcid("A"), 1);
    wait_for("the reader to be dropped", || rks.metric("rks_slow_streams_total") == 1.0);
}

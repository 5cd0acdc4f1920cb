//! Alerts, the webhook, live search and statistics.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;

use em_codec::EventType;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_has, calls, import_feed};
use crate::harness::{Rks, run, until};
use crate::notation::Network;
use crate::support::{answered, new_token, sample_rules};
use crate::wire::Wire;

/// The highest level of each rule and number.
fn alerts(rks: &Rks) -> BTreeMap<String, Value> {
    let named = |alert: Value| {
        (
            format!("{} {}", alert["rule"].as_str().unwrap(), alert["number"].as_str().unwrap()),
            alert["level"].clone(),
        )
    };
    rks.list("/v1/alerts").into_iter().rev().map(named).collect()
}

#[test]
fn the_sample_rules_catch_both_frauds_and_nothing_in_an_hour_of_ordinary_calls() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{}", sample_rules()));
    let simulate = |arguments: &str| {
        run(rks
            .command(&["simulate", "--batch", "16", "--retries", "60"])
            .args(arguments.split(' ')));
        rks.drain();
    };
    simulate("--calls 7200 --rate 2");
    assert!(rks.list("/v1/cdrs?called_prefix=011&direction=originating").len() > 100);
    assert_eq!(alerts(&rks), BTreeMap::new());

    simulate("--fraud revenue-share --calls 20 --rate 0.1 --seed 2");
    simulate("--fraud one-ring --calls 100 --rate 1 --seed 3");
    let expected = ["hours-abroad 2015550166", "one-ring 9995550142", "revenue-share 2015550166"];
    assert_eq!(alerts(&rks), expected.map(|name| (name.to_owned(), json!("critical"))).into());
}

#[test]
fn an_alert_comes_while_the_calls_are_up_and_a_restart_forgets_nothing() {
    let long = "[[fraud.rule]]\nname = 'long'\nmetric = 'call_duration'\ncalled_prefix = '900'\nwarning = '2s'";
    let mut rks = Rks::start(&format!("{SHORT_TIMERS}{}\n{long}", sample_rules()));
    let mut network = Network::modern();
    for (name, time) in [("A", "12:00:00.000"), ("B", "12:10:00.000")] {
        Wire::to(&rks).send(&answered(&mut network, name, time, "0119995550100"));
    }
    rks.catch_up(0);
    rks.stop(Signal::SIGKILL);
    rks.resume();
    assert_eq!(alerts(&rks), BTreeMap::new());
    Wire::to(&rks).send(&answered(&mut network, "C", "12:20:00.000", "0119995550100"));
    rks.catch_up(0);
    let bcids = ["A", "B", "C"].map(|name| network.bcid(name));
    assert_has(
        &rks.get("/v1/alerts?number=%2B201-555-0101")["items"],
        json!([{"rule": "revenue-share", "level": "warning", "value": 3, "threshold": 3, "bcids": bcids}]),
    );

    // No event triggers this alert: the call only has to last long enough.
    Wire::to(&rks).send(&answered(&mut network, "D", "12:21:00.000", "9005550100"));
    let alert = until("the long call", || rks.list("/v1/alerts?rule=long").pop());
    assert_eq!((rks.list("/v1/calls").len(), rks.feed().len()), (4, 0));
    assert_eq!(rks.list("/v1/calls?called_prefix=%2B011%20999&min_duration_ms=3600000").len(), 3);

    let (token, path) =
        (new_token(&rks, "ada", "fraud"), format!("/v1/alerts/{}/ack", alert["id"]));
    let acknowledged = rks.request("POST", &path, Some(&token), r#"{"note": "a hotline"}"#).json();
    assert_has(&acknowledged, json!({"acknowledged_by": "ada", "note": "a hotline"}));
    assert_has(
        &rks.get("/v1/alerts?acknowledged=false")["items"],
        json!([{"rule": "revenue-share"}]),
    );
}

#[test]
fn the_webhook_is_signed_and_tried_until_it_takes_the_alert() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut rks = Rks::start(&format!(
        "[[fraud.rule]]\nname = 'any'\nmetric = 'total_calls'\ncritical = 1\n\
         [fraud.webhook]\nurl = 'http://{}/hook?key=hunter2'\nsecret = 'sesame'",
        listener.local_addr().unwrap()
    ));
    listener.set_nonblocking(true).unwrap();
    let receive = |status: u16| {
        let mut client =
            BufReader::new(until("the webhook's request", || listener.accept().ok()).0);
        let head: Vec<_> = client
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|line| !line.is_empty())
            .collect();
        let header =
            |name: &str| head.iter().find_map(|line| line.strip_prefix(name)).unwrap().to_owned();
        let mut body = vec![0; header("content-length: ").parse().unwrap()];
        client.read_exact(&mut body).unwrap();
        write!(client.get_mut(), "HTTP/1.1 {status} Whatever\r\ncontent-length: 0\r\n\r\n")
            .unwrap();
        (header("rks-signature: "), String::from_utf8(body).unwrap())
    };
    Wire::to(&rks).send(&Network::modern().call("A"));
    let (_, refused) = receive(500);
    until("the failure", || (rks.sql("SELECT attempts FROM alerts") == "1").then_some(()));
    rks.stop(Signal::SIGTERM);
    rks.resume();
    let (signature, body) = receive(204);
    assert_eq!(body, refused);
    assert_has(
        &serde_json::from_str(&body).unwrap(),
        json!({"id": 1, "level": "critical", "number": "2015550101"}),
    );

    let (time, digest) = signature.strip_prefix("t=").unwrap().split_once(",v1=").unwrap();
    let signed = rks.write("signed", format!("{time}.{body}"));
    assert_eq!(
        run(Command::new("openssl").args(["dgst", "-sha256", "-hmac", "sesame", "-r"]).arg(signed))
            [..64],
        *digest
    );
    until("the delivery", || rks.get("/v1/alerts")["items"][0]["delivered_at"].as_str().map(drop));
    assert!(rks.log().contains("it answered 500") && !rks.log().contains("hunter2"));
}

#[test]
fn statistics_count_each_call_once_by_its_latest_revision() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = \"50ms\""));
    let mut profile = calls(300);
    profile.calls_per_second = 0.05;
    let (late, prompt): (Vec<_>, Vec<_>) = Traffic::new(profile).partition(|emission| {
        let header = emission.event.header;
        [EventType::SIGNALING_START, EventType::CALL_DISCONNECT].contains(&header.event_type)
            && header.sequence % 3 == 0
    });
    let mut delivery = Delivery::to(vec![rks.radius]);
    delivery.retries = 60;
    for part in [prompt, late] {
        deliver(part.into_iter(), &delivery, |_| {}).unwrap();
        rks.catch_up(200);
        rks.get("/v1/stats");
    }
    let records: Vec<_> =
        import_feed(&rks).into_values().filter(|cdr| cdr["direction"] == "originating").collect();
    assert!(records.len() == 300 && records.iter().any(|cdr| cdr["revision"] == 2));

    type Chooser = fn(&Value, &str) -> bool;
    let questions: [(&str, usize, Chooser); 5] = [
        ("interval=minute", 16, |_, _| true),
        ("interval=day", 10, |_, _| true),
        ("by=trunk_group", 13, |cdr, key| cdr["trunk_group"]["number"] == key),
        ("by=element", 13, |cdr, key| {
            cdr["elements"].as_array().unwrap().iter().any(|element| element["id"] == key)
        }),
        ("by=destination", 13, |cdr, key| cdr["called_number"].as_str().unwrap().starts_with(key)),
    ];
    for (query, digits, chooses) in questions {
        let rows = rks.list(&format!("/v1/stats?limit=7&{query}"));
        for row in &rows {
            let is_then = |cdr: &&Value| {
                cdr["start_time"].as_str().unwrap()[..digits]
                    == row["start"].as_str().unwrap()[..digits]
            };
            let calls: Vec<_> = records
                .iter()
                .filter(is_then)
                .filter(|cdr| chooses(cdr, row["key"].as_str().unwrap_or("")))
                .collect();
            let answered = calls.iter().filter(|cdr| cdr["answered"] == true).count();
            let total_ms: i64 = calls.iter().map(|cdr| cdr["duration_ms"].as_i64().unwrap()).sum();
            let mut causes = BTreeMap::<_, u64>::new();
            calls.iter().for_each(|cdr| {
                *causes.entry(cdr["termination_cause"]["code"].to_string()).or_default() += 1
            });
            assert_has(
                row,
                json!({"calls": calls.len(), "answered": answered, "total_duration_ms": total_ms}),
            );
            assert_eq!(row["causes"], json!(causes));
            assert!(
                (row["answer_ratio"].as_f64().unwrap() - answered as f64 / calls.len() as f64)
                    .abs()
                    < 1e-4
            );
            assert!(
                (row["average_duration_ms"].as_i64().unwrap_or(0)
                    - total_ms / answered.max(1) as i64)
                    .abs()
                    <= 1
            );
        }
        let counted: u64 = rows.iter().map(|row| row["calls"].as_u64().unwrap()).sum();
        assert!(
            if query.contains("trunk") || query.contains("element") {
                counted > 50
            } else {
                counted == 300
            },
            "{query}"
        );
    }
    assert_eq!(rks.list("/v1/stats?by=element&key=33001&from=2026-07-01T13:30:00Z").len(), 1);
}

//! The two halves of a call, as billing, statistics and lists see them.

use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{
    SHORT_TIMERS, US, assert_billed_as_simulated, assert_has, final_records, standard_calls,
};
use crate::harness::{Rks, run};
use crate::notation::Network;
use crate::support::outgoing;
use crate::wire::Wire;

#[test]
fn a_call_on_a_free_trunk_is_not_billed_whichever_half_comes_first() {
    let mut rks = Rks::prepare("[correlation]\nsettle = '1s'\nrules = 'rules.toml'");
    rks.write("rules.toml", include_str!("../../deploy/rules.toml"));
    rks.resume();
    let (mut network, wire) = (Network::modern(), Wire::to(&rks));
    let [[a, at], [b, bt], [c, ct]] =
        ["A", "B", "C"].map(|name| outgoing(&mut network, name, "9110"));
    wire.send(&[a, at, b, ct].concat());
    let alone = rks.revision(network.bcid("B"), 1);
    assert_has(&alone, json!({"status": "complete", "bill_to": "subscriber", "trunk_group": null}));
    assert_eq!(rks.revision(network.bcid("CT"), 1)["primary"], true);

    // One event per request, as from a slow sender, so that the events fall in separate passes.
    for event in bt.iter().chain(&c) {
        wire.send(std::slice::from_ref(event));
    }
    rks.revision(network.bcid("B"), 2);
    rks.revision(network.bcid("CT"), 2);
    rks.drain();
    for (name, revisions) in [("A", [1, 1]), ("B", [2, 1]), ("C", [1, 2])] {
        let call_id = network.bcid(name);
        let halves = rks.get(&format!("/v1/cdrs?call_id={call_id}"))["items"].take();
        let terminating = json!({"revision": revisions[1], "billable": false, "primary": false});
        let originating = json!({
            "revision": revisions[0], "billing_changed": true, "category": "emergency", "billable": false,
            "carrier_code": "0288", "trunk_group": {"number": "9110"}, "configuration": "on_net_to_off_net",
        });
        assert_has(&halves, json!([terminating, originating]));
    }
    assert_has(&rks.get("/v1/stats?by=trunk_group")["items"], json!([{"key": "9110", "calls": 3}]));
    assert_eq!(rks.cli(&["replay", "--from", "2000-01-01", "--dry-run"])["items"], json!([]));
}

#[test]
fn a_half_that_was_billed_for_want_of_a_direction_is_withdrawn_when_the_other_comes() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = '100ms'"));
    rks.send("PUT", "/v1/consumers/bills", json!({"filter": {"bill_to": "subscriber"}}));
    let mut network = Network::modern();
    let [originating, terminating] = outgoing(&mut network, "A", "1001");
    Wire::to(&rks).send(&terminating[1..]);
    rks.revision(network.bcid("AT"), 1);
    Wire::to(&rks).send(&originating);
    rks.drain();
    let mut sent = rks.get("/v1/consumers/bills/cdrs")["items"].take();
    let key = |record: &Value| (record["bcid"].to_string(), record["revision"].as_i64());
    sent.as_array_mut().unwrap().sort_by_key(key);
    let [a, at] = ["A", "AT"].map(|name| network.bcid(name));
    let expected = [(a, true), (at, true), (at, false)]
        .map(|(bcid, yes)| json!({"bcid": bcid, "billable": yes}));
    assert_has(&sent, json!(expected));
}

#[test]
fn simulated_calls_are_billed_listed_and_counted_once() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}{US}"));
    let profile = standard_calls(600);
    let mut delivery = Delivery::to(vec![rks.radius]);
    (delivery.batch, delivery.retries) = (16, 60);
    deliver(Traffic::new(profile.clone()), &delivery, |_| {}).unwrap();
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);

    let expected: Vec<_> = Traffic::expected(&profile).map(|record| json!(record)).collect();
    let count = |field: &str, value: Value| {
        let originating = expected.iter().filter(|record| record["direction"] == "originating");
        originating.filter(|record| record.pointer(field) == Some(&value)).count()
    };
    assert_eq!([rks.list("/v1/cdrs").len(), rks.list("/v1/cdrs?primary=true").len()], [1200, 600]);
    let listed =
        |flag| rks.cli(&["cdrs", flag, "--limit", "2000"])["items"].as_array().unwrap().len();
    assert_eq!(listed("--once"), 600);
    for payer in ["subscriber", "carrier", "called_party"] {
        let found = rks.list(&format!("/v1/cdrs?bill_to={payer}")).len();
        assert!(found > 0 && found == count("/bill_to", json!(payer)), "{payer}");
    }
    assert_eq!(listed("--bill-to=carrier"), count("/bill_to", json!("carrier")));
    for (by, field, key) in [
        ("trunk_group", "/trunk_group/number", "1001"),
        ("trunk_group", "/trunk_group/number", "2001"),
        ("called_country", "/called_country", "GB"),
        ("called_country", "/called_country", "US"),
    ] {
        let calls = count(field, json!(key));
        let rows = rks.get(&format!("/v1/stats?by={by}&key={key}&interval=day"));
        assert_has(&rows["items"], json!([{"calls": calls}]));
    }
}

#[test]
fn the_final_records_do_not_depend_on_which_elements_events_come_first() {
    let events: Vec<_> = Traffic::new(standard_calls(40)).map(|emission| emission.event).collect();
    let timers = "[correlation]\nsettle = '0s'\nincomplete_after = '0s'\nunanswered_after = '0s'\n";
    let [forwards, shuffled] = [None, Some(7)].map(|seed| {
        let rks = Rks::start(&format!("{timers}{US}"));
        // Every thirtieth event is lost.
        let mut events: Vec<_> = events.chunks(30).flat_map(|some| &some[1..]).cloned().collect();
        seed.into_iter().for_each(|seed| fastrand::Rng::with_seed(seed).shuffle(&mut events));
        let wire = Wire::to(&rks);
        for round in events.chunks(48) {
            round.chunks(8).for_each(|batch| _ = wire.send(batch));
            rks.catch_up(0);
        }
        rks.drain();
        assert!(
            run(&mut rks.command(&["replay", "--from", "2000-01-01", "--dry-run"]))
                .contains(" 0 would be revised")
        );
        final_records(&rks)
    });
    assert_eq!(forwards.len(), 80);
    forwards.iter().for_each(|(bcid, record)| assert_eq!(record, &shuffled[bcid]));
}

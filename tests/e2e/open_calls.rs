//! Open calls and fraud histories in memory: their log, their overflow into tables, and the copies
//! that other instances hold.

use std::collections::BTreeSet;

use em_codec::EventMessage;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::Traffic;

use crate::audit::{
    SHORT_TIMERS, US, assert_billed_as_simulated, assert_has, final_records, standard_calls,
};
use crate::harness::{Postgres, Rks, wait_for};
use crate::notation::Network;
use crate::support::answered;
use crate::wire::Wire;

fn start(postgres: &Postgres, memory: &str, more: &str) -> Rks {
    Rks::start(&format!("{}{SHORT_TIMERS}memory = '{memory}'\n{US}{more}", postgres.config()))
}

fn send(rks: &Rks, events: &[EventMessage]) {
    let wire = Wire::to(rks);
    events.chunks(16).for_each(|packet| _ = wire.send(packet));
}

fn simulated(count: u64) -> Vec<EventMessage> {
    Traffic::new(standard_calls(count)).map(|emission| emission.event).collect()
}

fn count(rks: &Rks, rows: &str) -> usize {
    rks.sql(&format!("SELECT count(*) FROM {rows}")).parse().unwrap()
}

fn open_bcids(rks: &Rks, query: &str) -> Vec<Value> {
    rks.list(&format!("/v1/calls?limit=70&{query}"))
        .iter()
        .map(|call| call["bcid"].clone())
        .collect()
}

#[test]
fn every_filter_finds_the_same_calls_in_memory_as_in_the_table() {
    let postgres = Postgres::start(&[]);
    let (mut leader, events) = (start(&postgres, "1GB", ""), simulated(400));
    send(&leader, &events[..events.len() / 2]);
    leader.catch_up(200);
    let standby = start(&postgres, "1GB", "");
    let calls = standby.list("/v1/calls");
    assert_eq!(count(&leader, "open_calls"), 0);

    // Each filter gets its values from some of the calls.
    let fields = [
        ("number", "/called_number"),
        ("number", "/calling_e164"),
        ("calling_number", "/calling_number"),
        ("called_number", "/called_e164"),
        ("charge_number", "/charge_number"),
        ("kind", "/kind"),
        ("status", "/status"),
        ("direction", "/direction"),
        ("billable", "/billable"),
        ("answered", "/answered"),
        ("category", "/category"),
        ("carrier_code", "/carrier_code"),
        ("trunk_group", "/trunk_group/number"),
        ("from", "/start_time"),
        ("to", "/start_time"),
        ("element_id", "/elements/0/id"),
        ("min_priority", "/priority"),
        ("call_id", "/call_id"),
        ("bill_to", "/bill_to"),
        ("called_country", "/called_country"),
        ("jurisdiction", "/jurisdiction"),
        ("primary", "/primary"),
    ];
    let mut queries = BTreeSet::from(
        [
            "",
            "min_duration_ms=1",
            "max_duration_ms=0",
            "cause=16",
            "called_prefix=%2B1",
            "calling_prefix=2",
            "number=011*",
        ]
        .map(str::to_owned),
    );
    for (filter, pointer) in fields {
        let values = calls.iter().filter_map(|call| call.pointer(pointer).filter(|v| !v.is_null()));
        let values =
            BTreeSet::from_iter(values.map(|v| v.to_string().replace('"', "").replace('+', "%2B")));
        assert!(!values.is_empty(), "no open call has {pointer}");
        let some = values.iter().step_by(values.len().div_ceil(3));
        queries.extend(some.map(|value| format!("{filter}={value}")));
    }
    let results =
        |rks: &Rks| Vec::from_iter(queries.iter().map(|query| (query, open_bcids(rks, query))));
    let in_memory = results(&standby);
    let is_selective = |(_, found): &&(_, Vec<_>)| !found.is_empty() && found.len() < calls.len();
    assert!(in_memory.iter().filter(is_selective).count() > 35);

    // With some of the calls in the table, and then with all of them.
    drop(standby);
    for (memory, in_table) in [("100kB", 1..calls.len()), ("0B", calls.len()..calls.len() + 1)] {
        leader.stop(Signal::SIGKILL);
        leader = start(&postgres, memory, "");
        wait_for("calls to move to the table", || in_table.contains(&count(&leader, "open_calls")));
        for (expected, found) in in_memory.iter().zip(results(&leader)) {
            assert_eq!(*expected, found);
        }
        assert_eq!(leader.list("/v1/calls"), calls);
    }
}

#[test]
fn the_records_and_alerts_do_not_depend_on_the_memory_or_on_takeovers() {
    let rule =
        "[[fraud.rule]]\nname = 'busy'\nmetric = 'total_calls'\nwindow = '24h'\nwarning = 12";
    let events = simulated(300);
    let results = ["1GB", "60kB", "0B"].map(|memory| {
        let postgres = Postgres::start(&[]);
        let (mut leader, mut network) =
            (start(&postgres, memory, rule), Network::new(em_codec::Edition::PacketCable15, 7));
        for (index, part) in events.chunks(events.len().div_ceil(4)).enumerate() {
            let next = start(&postgres, memory, rule);
            send(&leader, part);
            // The next leader already has a copy of the calls, which the last passes outdate.
            next.list("/v1/calls");
            (0..3).for_each(|call| send(&leader, &network.call(&format!("F{index}{call}"))));
            leader.stop(Signal::SIGKILL);
            leader = next;
        }
        leader.drain();
        let alerts = leader.list("/v1/alerts");
        assert_has(&json!(alerts), json!([{"number": "+12015550101", "value": 12}]));
        assert_eq!(count(&leader, "open_calls"), 0);
        final_records(&leader)
    });
    assert!(results[0].len() > 600 && results[0] == results[1] && results[0] == results[2]);
}

#[test]
fn the_log_stays_short_under_a_long_call_and_loses_nothing() {
    let postgres = Postgres::start(&[]);
    let (mut rks, mut network) =
        (start(&postgres, "1GB", ""), Network::new(em_codec::Edition::PacketCable15, 7));
    send(&rks, &answered(&mut network, "A", "12:00:00.000", "2015550102"));
    rks.catch_up(0);
    let oldest = |rks: &Rks| rks.sql("SELECT min(number) FROM state_log WHERE kind = 1");
    let standby = start(&postgres, "1GB", "");
    assert_eq!((oldest(&rks), standby.list("/v1/calls").len()), ("1".to_owned(), 1));

    send(&rks, &simulated(1500));
    wait_for("the other calls to close", || {
        rks.get("/v1/status")["open_calls"] == 1 && rks.feed().len() >= 3000
    });
    assert_ne!(oldest(&rks), "1");
    assert_eq!(count(&rks, "open_calls"), 0);
    // The segment that the standby read last is gone, so it reads the log from the start.
    assert_eq!(open_bcids(&standby, ""), [json!(network.bcid("A"))]);

    rks.stop(Signal::SIGKILL);
    send(&standby, &network.events("A 12:30:00.000 cms call_disconnect cause=16\nA 12:30:00.000 cms signaling_stop cause=16"));
    assert_has(
        &standby.revision(network.bcid("A"), 1),
        json!({"status": "complete", "duration_ms": 1_800_000}),
    );
}

#[test]
fn an_instance_notices_that_the_log_was_replaced_by_another_with_the_same_numbers() {
    let [postgres, other] = [(); 2].map(|()| Postgres::start(&[]));
    let [rks, donor] = [(&postgres, "A"), (&other, "B")].map(|(postgres, name)| {
        let rks = start(postgres, "1GB", "");
        rks.catch_up(0);
        send(&rks, &answered(&mut Network::modern(), name, "12:00:00.000", "2015550102"));
        wait_for("the call", || rks.list("/v1/calls").len() == 1);
        rks
    });
    // A failover to a standby that was behind has the same effect.
    let segment = donor
        .sql("SELECT format('(%s, %L)', id, body) FROM state_log WHERE kind = 1 AND number = 1");
    rks.sql(&format!("UPDATE state_log SET (id, body) = {segment} WHERE kind = 1 AND number = 1"));
    assert_eq!(open_bcids(&rks, ""), [json!(Network::modern().bcid("B"))]);
}

#[test]
fn a_replay_on_another_instance_changes_the_leaders_calls() {
    let postgres = Postgres::start(&[]);
    let (leader, events) = (start(&postgres, "1GB", ""), simulated(200));
    let (first, second) = events.split_at(events.len() / 2);
    send(&leader, first);
    leader.catch_up(200);
    let other = start(&postgres, "1GB", "");
    let open = other.get("/v1/status")["open_calls"].as_u64().unwrap();
    let stored = other.list("/v1/cdrs").len() as u64;
    for dry_run in [&["--dry-run"][..], &[]] {
        let replay = other.cli(&[&["replay", "--from", "2026-01-01"], dry_run].concat());
        assert_has(&replay, json!({"examined": open + stored, "revised": 0}));
    }
    assert!(open > 50 && stored > 10);
    send(&leader, second);
    leader.drain();
    assert_billed_as_simulated(&other, &standard_calls(200));
}

#[test]
fn damaged_fraud_histories_are_reset_and_billing_goes_on() {
    let postgres = Postgres::start(&[]);
    let rule =
        "[[fraud.rule]]\nname = 'busy'\nmetric = 'total_calls'\nwindow = '24h'\nwarning = 12";
    let (mut rks, mut network) = (start(&postgres, "1GB", rule), Network::modern());
    send(&rks, &network.call("A"));
    rks.revision(network.bcid("A"), 1);
    rks.stop(Signal::SIGTERM);
    postgres.sql("postgres", "UPDATE state_log SET body = substr(body, 1, 20) WHERE kind = 2");
    rks.resume();
    send(&rks, &network.call("B"));
    rks.revision(network.bcid("B"), 1);
    assert!(rks.log().contains("the fraud histories in memory have been reset"));
}

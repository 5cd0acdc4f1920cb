//! The journal behind each acknowledgement: its streams, its commits, and its independent event
//! count.

use std::time::Duration;

use serde_json::json;
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, reconciliation};
use crate::harness::{Postgres, Rks, run, wait_for};
use crate::notation::Network;
use crate::support::age;
use crate::wire::Wire;

fn readiness(rks: &Rks) -> u16 {
    rks.request("GET", "/readyz", None, "").status
}

#[test]
fn a_writer_whose_stream_was_closed_takes_a_new_one() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let wire = Wire::to(&rks);
    wire.send(&network.call("A"));
    // The correlator does this when the writer's lock seems free, as it does behind a pooler.
    rks.sql("DELETE FROM journal_writers");
    wait_for("the stream to go", || rks.sql("SELECT count(*) FROM journal_streams") == "0");
    wire.send(&network.call("B"));
    assert_eq!(rks.revision(network.bcid("B"), 1)["status"], "complete");
}

#[test]
fn rows_that_were_never_read_unbalance_the_reconciliation_stop_the_purge_and_are_recovered() {
    let (rks, profile) = (Rks::start(SHORT_TIMERS), calls(40));
    let (events, delivery) =
        (Vec::from_iter(Traffic::new(profile.clone())), Delivery::to(vec![rks.radius]));
    let (read, unread) = events.split_at(events.len() / 3);
    deliver(read.iter().cloned(), &delivery, |_| {}).unwrap();
    rks.catch_up(0);
    // Behind a transaction pooler, an earlier release dropped the cursor of a stream that was still
    // being written.
    let holder = rks.hold_correlator();
    deliver(unread.iter().cloned(), &delivery, |_| {}).unwrap();
    rks.sql("DELETE FROM journal_writers; DELETE FROM journal_streams");
    drop(holder);
    rks.catch_up(0);
    let lost = unread.len();
    wait_for("the count", || reconciliation(&rks)["unread"] == lost);
    assert_has(&reconciliation(&rks), json!({"received": events.len(), "difference": lost}));

    age(&rks);
    rks.sql("UPDATE journal_counts SET day = '2026-07-01'");
    rks.configure(&format!("{SHORT_TIMERS}[retention]\nevents = '7d'"));
    rks.reload();
    wait_for("the refusal", || rks.log().contains("are kept: some were never read"));
    rks.configure(SHORT_TIMERS);
    rks.reload();

    assert_eq!(rks.cli(&["replay", "--from", "2000-01-01", "--to", "2000-02-01"])["recovered"], 0);
    assert_eq!(rks.cli(&["replay", "--from", "2000-01-01", "--dry-run"])["recovered"], lost);
    let printed = run(&mut rks.command(&["replay", "--from", "2000-01-01"]));
    assert!(
        printed.contains(&format!("{lost} events in the journal were never read")),
        "{printed}"
    );
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);
    assert_has(
        &reconciliation(&rks),
        json!({"in_cdrs": events.len(), "duplicates": read.len(), "unread": 0}),
    );
}

#[test]
fn a_commit_whose_wait_for_the_standby_is_cancelled_is_not_acknowledged() {
    let postgres = Postgres::start(&[]);
    // The driver reports PostgreSQL's warnings through the log, so test with the least verbose log
    // level.
    let rks = Rks::start(&format!("{}{SHORT_TIMERS}[log]\nlevel = 'error'", postgres.config()));
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    wire.send(&network.call("A"));
    let set_standby = |name: &str| {
        postgres.sql("postgres", &format!("ALTER SYSTEM SET synchronous_standby_names = '{name}'"));
        postgres.sql("postgres", "SELECT pg_reload_conf()");
    };
    set_standby("absent");
    let waiting = "FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
    wait_for("commits to wait", || {
        postgres.sql("postgres", &format!("SELECT count(*) {waiting}")) != "0"
    });

    let (events, mut cancelled) = (network.call("B"), 0);
    wait_for("some cancelled commits of events", || {
        wire.post(&wire.request(&events));
        let queries =
            postgres.sql("postgres", &format!("SELECT pg_cancel_backend(pid), query {waiting}"));
        cancelled += queries.matches("INSERT INTO journal (").count();
        assert!(wire.listen(Duration::from_millis(100)).is_none(), "it was acknowledged");
        cancelled >= 3
    });
    set_standby("");
    wait_for("readiness", || readiness(&rks) == 200);
    Wire::to(&rks).send(&events);
    assert_eq!(rks.revision(network.bcid("B"), 1)["event_count"], events.len());
}

#[test]
fn it_is_not_ready_while_the_journal_has_no_room_though_the_wal_has() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    rks.sql(
        "CREATE FUNCTION no_room() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE disk_full; END $$;
         CREATE TRIGGER no_room BEFORE INSERT ON journal FOR EACH ROW EXECUTE FUNCTION no_room()",
    );
    let wire = Wire::to(&rks);
    wire.post(&wire.request(&network.call("A")));
    wait_for("the refusal", || rks.log().contains("cannot store events"));
    assert_eq!([(); 3].map(|()| readiness(&rks)), [503; 3]);

    // The server recovers with no further traffic, and its write probe stores nothing.
    rks.sql("DROP FUNCTION no_room CASCADE");
    wait_for("readiness", || readiness(&rks) == 200);
    assert_eq!(rks.sql("SELECT count(*) FROM journal"), "0");
}

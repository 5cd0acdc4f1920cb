//! The journal behind each acknowledgement: its streams, its commits, its independent event
//! count, and its packing into blocks.

use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, reconciliation};
use crate::harness::{Postgres, Rks, hold, run, run_failing, wait_for};
use crate::notation::Network;
use crate::support::{age, journal, with_calls};
use crate::wire::Wire;

fn readiness(rks: &Rks) -> u16 {
    rks.request("GET", "/readyz", None, "").status
}

fn wait_until_packed(rks: &Rks) {
    wait_for("the rows to be packed", || rks.sql("SELECT count(*) FROM journal") == "0");
}

/// Closes every stream, so that even a few rows are packed.
fn pack_all(rks: &Rks) {
    rks.sql("DELETE FROM journal_writers");
    wait_until_packed(rks);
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
    // The count and the replay must find the rows in their blocks.
    wait_until_packed(&rks);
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

#[test]
fn an_open_stream_is_packed_only_as_far_as_it_is_read_and_its_rows_stay_the_same() {
    let (rks, profile) = (Rks::start(SHORT_TIMERS), calls(900));
    let (events, mut delivery) =
        (Vec::from_iter(Traffic::new(profile.clone())), Delivery::to(vec![rks.radius]));
    delivery.retries = 60;
    let (read, unread) = events.split_at(events.len() / 2);
    // The packer waits until both halves are stored, and only the first has been read.
    let packer = hold(&rks.connection(), "LOCK journal_blocks IN SHARE MODE; SELECT 1");
    deliver(read.iter().cloned(), &delivery, |_| {}).unwrap();
    rks.catch_up(0);
    let correlator = rks.hold_correlator();
    deliver(unread.iter().cloned(), &delivery, |_| {}).unwrap();
    let rows = journal::rows(&rks);
    drop(packer);
    wait_for("a block", || rks.sql("SELECT count(*) FROM journal_blocks") != "0");
    let ahead = "SELECT count(*) FROM journal_blocks JOIN journal_streams ON id = stream WHERE last_number > read_to";
    assert_eq!(rks.sql(ahead), "0");
    drop(correlator);

    rks.drain();
    pack_all(&rks);
    assert!(journal::rows(&rks) == rows);
    let bytes: u64 = rks.sql("SELECT sum(length(body)) FROM journal_blocks").parse().unwrap();
    assert!(bytes < 200 * 900, "{bytes} bytes");
    assert_billed_as_simulated(&rks, &profile);
    assert_has(&reconciliation(&rks), json!({"unread": 0, "difference": 0}));
    wait_for("the queue to empty", || rks.sql("SELECT count(*) FROM journal_unpacked") == "0");
}

#[test]
fn an_archive_is_the_same_after_packing_and_a_damaged_block_is_named() {
    let rks = with_calls("", 20);
    let archive = |folder| {
        let part = rks.cli(&["archive", folder])["items"][0]["path"].clone();
        let manifest = std::path::Path::new(part.as_str().unwrap()).join("manifest.json");
        let manifest: serde_json::Value =
            serde_json::from_slice(&std::fs::read(manifest).unwrap()).unwrap();
        // The manifest has each file's SHA-256, and that of each stream's last row.
        ["files", "journal"].map(|key| manifest[key].as_array().unwrap().clone())
    };
    let before = archive("before");
    assert_eq!(rks.sql("SELECT count(*) FROM journal_blocks"), "0");
    pack_all(&rks);
    assert_eq!(archive("after"), before);
    assert_eq!(rks.cli(&["archive", "before"])["items"], json!([]));

    rks.sql("UPDATE journal_blocks SET body = set_byte(body, 99, get_byte(body, 99) # 255)");
    let printed = run_failing(&mut rks.command(&["archive", "damaged"]));
    assert!(printed.contains("cannot read rows 1 to "), "{printed}");
    assert!(printed.contains("a block of the journal is damaged"), "{printed}");
}

#[test]
fn a_kill_between_storing_a_block_and_deleting_its_rows_loses_and_repeats_nothing() {
    let mut rks = with_calls("", 20);
    let rows = journal::rows(&rks);
    rks.sql(
        "CREATE FUNCTION wait() RETURNS trigger LANGUAGE plpgsql AS $$
             BEGIN SET LOCAL lock_timeout = 0; PERFORM pg_advisory_xact_lock(1, 1); RETURN NULL; END $$;
         CREATE TRIGGER wait BEFORE DELETE ON journal EXECUTE FUNCTION wait()",
    );
    let lock = hold(&rks.connection(), "SELECT pg_advisory_xact_lock(1, 1), 1");
    rks.sql("DELETE FROM journal_writers");
    wait_for("the packer to wait", || {
        rks.sql("SELECT count(*) FROM pg_locks WHERE classid = 1 AND objid = 1 AND NOT granted")
            == "1"
    });
    assert!(journal::rows(&rks) == rows);
    rks.stop(Signal::SIGKILL);
    drop(lock);
    rks.resume();
    wait_until_packed(&rks);
    assert!(journal::rows(&rks) == rows);
    assert_has(&reconciliation(&rks), json!({"unread": 0, "difference": 0}));
}

#[test]
fn a_day_of_an_earlier_release_is_packed_then_shrunk_and_purged() {
    let mut rks = with_calls("", 20);
    let rows = journal::rows(&rks);
    // No stream of that day is queued, as after an upgrade.
    age(&rks);
    let restart = |rks: &mut Rks| {
        rks.stop(Signal::SIGTERM);
        rks.resume();
    };
    restart(&mut rks);
    wait_until_packed(&rks);
    // Each start sweeps the partitions.
    wait_for("the partition to shrink", || {
        restart(&mut rks);
        rks.catch_up(500);
        rks.sql("SELECT pg_total_relation_size('journal_20260701')") == "16384"
    });
    assert!(journal::rows(&rks) == rows);

    rks.configure(&format!("{SHORT_TIMERS}[retention]\nevents = '7d'"));
    wait_for("the purge", || {
        rks.reload();
        rks.log().contains("purged the events of 2026-07-01")
    });
    assert_eq!(rks.sql("SELECT to_regclass('journal_blocks_20260701')"), "");
}

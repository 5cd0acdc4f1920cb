//! Wrong clocks, midnight, and retention over many days. The clocks are moved from outside.

use std::collections::BTreeSet;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Profile, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, import_feed, reconciliation};
use crate::harness::{Clock, DAY_S, Postgres, Rks, hold, run, wait_for};
use crate::notation::Network;
use crate::support::journal::count_where;
use crate::wire::Wire;

const RETENTION: &str = "[retention]\ncdrs = '7d'\n";

fn postgres_on(clock: &Clock) -> Postgres {
    let mut postgres = Postgres::prepare(&[]);
    postgres.environment = clock.environment();
    postgres.create();
    postgres
}

fn rks_on(clock: &Clock, postgres: &Postgres, config: &str) -> Rks {
    let mut rks = Rks::prepare(&format!("{}{SHORT_TIMERS}{config}", postgres.config()));
    rks.environment = clock.environment();
    rks.resume();
    rks
}

/// Ten calls, made `days` after the true time. The simulator would wait for a time in the future.
fn send_calls(rks: &Rks, number: u8, days: i64) -> Profile {
    let start = jiff::Timestamp::now() + jiff::SignedDuration::from_secs(days * DAY_S - 3600);
    let mut profile = Profile::new(10, start);
    (profile.seed, profile.site) = (number.into(), number);
    let mut delivery = Delivery::to(vec![rks.radius]);
    (delivery.batch, delivery.retries) = (8, 60);
    deliver(Traffic::new(profile.clone()), &delivery, |_| {}).unwrap();
    profile
}

fn wait_for_position(rks: &Rks, position: usize) {
    wait_for("the records", || rks.try_get("/v1/status").json()["position"] == position);
}

#[test]
fn a_wrong_clock_purges_nothing_and_leaves_no_trace_in_the_weeks() {
    let (host, database) = (Clock::new(), Clock::new());
    let postgres = postgres_on(&database);
    let mut rks = rks_on(&host, &postgres, RETENTION);
    let journal = || postgres.sql("postgres", &format!("SELECT {}", count_where("stream = 1")));
    send_calls(&rks, 0, 0);
    wait_for_position(&rks, 20);
    let (rows, mut sent) = (journal(), 1);

    // Both are wrong together if the database is embedded.
    for (host_days, database_days) in [(365, 0), (0, 3650), (365, 365), (-9000, -9000)] {
        let warnings = |rks: &Rks| rks.log().matches("the clocks disagree").count();
        let before = warnings(&rks);
        rks.stop(Signal::SIGTERM);
        host.set(host_days * DAY_S);
        database.set(database_days * DAY_S);
        rks.resume();
        for is_wrong in [true, false] {
            send_calls(&rks, sent, 0);
            sent += 1;
            wait_for_position(&rks, 20 * usize::from(sent));
            if is_wrong && host_days >= 0 {
                wait_for("a round of retention", || {
                    rks.reload();
                    warnings(&rks) > before
                });
            }
            host.set(0);
            database.set(0);
        }
        let misplaced = "
            SELECT (SELECT count(*) FROM cdr_weeks WHERE abs(written - current_date) > 9)
                 + (SELECT count(*) FROM journal WHERE day < current_date - 2)
                 + (SELECT count(*) FROM journal_blocks WHERE day < current_date - 2)";
        wait_for("the records to be in this week", || postgres.sql("postgres", misplaced) == "0");
    }
    assert!(!rks.log().contains("purged"));
    assert_eq!(journal(), rows);
    assert_eq!(import_feed(&rks).len(), 20 * usize::from(sent));
    assert_eq!(rks.get("/v1/status")["rejects"], 0);
    assert_eq!(reconciliation(&rks)["difference"], 0);
}

#[test]
fn an_analyze_that_is_held_open_across_midnight_stops_nothing() {
    let clock = Clock::new();
    clock.set(-10 * DAY_S);
    let postgres = postgres_on(&clock);
    let rks = rks_on(&clock, &postgres, "");
    let is_ahead = "SELECT max(first) >= current_date + 2 FROM partitions('journal')";
    wait_for("the next days' partitions", || postgres.sql("postgres", is_ahead) == "t");
    let _analyze = hold(
        &postgres.url("postgres"),
        "ANALYZE journal, cdr_rows, cdr_blocks, call_links; SELECT 1",
    );
    clock.set(-9 * DAY_S);
    send_calls(&rks, 0, -9);
    wait_for_position(&rks, 20);

    // With no partition for the day nothing can be stored, but no backend is left waiting.
    clock.set(0);
    let (wire, events) = (Wire::to(&rks), Network::modern().call("A"));
    wait_for("a lock wait to be given up", || {
        wire.post(&wire.request(&events));
        assert!(wire.listen(Duration::from_millis(300)).is_none());
        rks.log().lines().any(|line| line.contains("cannot store") && line.contains("lock timeout"))
    });
}

/// Reads as the consumer `bills` until it has so many records. A jump of the clock may fail a request.
fn import(rks: &Rks, billed: &mut Vec<Value>, count: usize) {
    wait_for("the day's records", || {
        let page = rks.try_get("/v1/consumers/bills/cdrs?wait=1");
        if page.status != 200 {
            return false;
        }
        let page = page.json();
        let is_new = |record: &&Value| record["position"].as_u64() > Some(billed.len() as u64);
        billed.extend(Vec::from_iter(
            page["items"].as_array().unwrap().iter().filter(is_new).cloned(),
        ));
        let ack = json!({"position": page["next"]}).to_string();
        let reply = rks.request("POST", "/v1/consumers/bills/ack", Some(&rks.token), &ack);
        reply.status == 200 && billed.len() == count
    });
}

#[test]
fn over_sixty_days_with_an_idle_instance_the_disk_levels_off_and_the_archives_have_every_call() {
    let (clock, archive) = (Clock::new(), tempfile::tempdir().unwrap());
    clock.set(-60 * DAY_S);
    let postgres = postgres_on(&clock);
    let config = format!("{RETENTION}[archive]\nfolder = {:?}\nevery = '1h'\n", archive.path());
    let rks = rks_on(&clock, &postgres, &config);
    let idle = rks_on(&clock, &postgres, &config);
    rks.send("PUT", "/v1/consumers/bills", json!({}));
    let (mut profiles, mut billed, mut sizes) =
        (vec![send_calls(&idle, 0, -60)], Vec::new(), Vec::new());

    for day in 1..=60 {
        clock.set((day - 60) * DAY_S);
        profiles.push(send_calls(&rks, day as u8, day - 60));
        import(&rks, &mut billed, 20 * profiles.len());
        if day % 7 == 4 {
            // A week, the rest of the day or week, and the last jump, which is not confirmed yet.
            let is_purged = "
                SELECT (SELECT min(first) FROM partitions('journal')) >= current_date - 10
                   AND (SELECT min(first) FROM partitions('cdr_rows')) >= current_date - 16";
            wait_for("the purge", || {
                rks.reload();
                postgres.sql("postgres", is_purged) == "t"
            });
            let size = "
                SELECT sum(pg_total_relation_size(relid)) FROM unnest('{journal,journal_blocks,cdr_rows,cdr_blocks,call_links}'::regclass[]) AS parent,
                    pg_partition_tree(parent)";
            sizes.push(postgres.sql("postgres", size).parse::<u64>().unwrap());
        }
    }
    // From the third measure on it is level. Without a purge the last would be three times the third.
    assert!(sizes[8] * 10 < sizes[2] * 13, "{sizes:?}");
    assert_eq!(rks.try_get("/v1/feed?after=500").status, 410);
    assert_eq!(reconciliation(&rks)["difference"], 0);
    // Its old stream is long closed, and it takes events all the same.
    profiles.push(send_calls(&idle, 61, 0));
    import(&rks, &mut billed, 20 * profiles.len());

    wait_for("the last part", || rks.command(&["archive"]).output().unwrap().status.success());
    run(&mut rks.command(&["archive", "--verify"]));
    let empty = Rks::start(SHORT_TIMERS);
    empty.cli(&["import", archive.path().to_str().unwrap()]);
    empty.drain();
    let bill = |record: &Value| {
        format!("{} {} {}", record["bcid"], record["billable"], record["duration_ms"])
    };
    let expected = profiles.iter().flat_map(Traffic::expected).map(|record| bill(&json!(record)));
    let expected = BTreeSet::from_iter(expected);
    assert_eq!(BTreeSet::from_iter(billed.iter().map(bill)), expected);
    assert_eq!(BTreeSet::from_iter(import_feed(&empty).values().map(bill)), expected);
}

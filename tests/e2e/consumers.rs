//! Named readers of the feed.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use em_codec::EventType;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_has, calls};
use crate::billing::{Importer, assert_right, bill_through_a_restore};
use crate::harness::{Postgres, Rks, psql_command, run, wait_for};
use crate::notation::Network;
use crate::support::with_calls;
use crate::wire::Wire;

fn status(rks: &Rks, path: &str, body: Value) -> u16 {
    rks.request("POST", path, Some(&rks.token), &body.to_string()).status
}

/// Reads and acknowledges one page of records, and returns their positions.
fn consume(rks: &Rks, name: &str) -> Vec<i64> {
    let page = rks.get(&format!("/v1/consumers/{name}/cdrs"));
    rks.send("POST", &format!("/v1/consumers/{name}/ack"), json!({"position": page["next"]}));
    page["items"]
        .as_array()
        .unwrap()
        .iter()
        .map(|record| record["position"].as_i64().unwrap())
        .collect()
}

#[test]
fn a_consumer_moves_only_when_it_says_so() {
    let mut rks = with_calls("", 10);
    assert_eq!(rks.request("PUT", "/v1/consumers/billing", Some(&rks.token), "").status, 201);
    let first = rks.get("/v1/consumers/billing/cdrs?limit=5");
    assert_eq!(first, json!({"items": rks.feed()[..5], "next": 5}));
    assert_eq!(rks.get("/v1/consumers/billing/cdrs?limit=5"), first);

    let (ack, rewind) = ("/v1/consumers/billing/ack", "/v1/consumers/billing/rewind");
    assert_has(&rks.send("POST", ack, json!({"position": 5})), json!({"position": 5, "lag": 15}));
    assert_has(&rks.send("POST", ack, json!({"position": 2})), json!({"position": 5}));
    assert_eq!(status(&rks, ack, json!({"position": 21})), 409);
    assert_eq!(
        status(&rks, ack, json!({"position": 6, "digest": first["items"][4]["digest"]})),
        409
    );
    assert_eq!(status(&rks, rewind, json!({"position": 6})), 409);
    assert_eq!(status(&rks, "/v1/consumers/nobody/ack", json!({"position": 1})), 404);

    rks.stop(nix::sys::signal::Signal::SIGKILL);
    rks.resume();
    assert_has(
        &rks.send("PUT", "/v1/consumers/billing", json!({"position": 0})),
        json!({"position": 5}),
    );
    assert_eq!(rks.metric("rks_consumer_lag{consumer=\"billing\"}"), 15.0);
    assert!(run(&mut rks.command(&["status"])).contains("billing   5         15"));
    rks.send("POST", rewind, json!({"position": 3}));
    assert_eq!(consume(&rks, "billing"), Vec::from_iter(4..=20));
    assert_eq!(rks.request("DELETE", "/v1/consumers/billing", Some(&rks.token), "").status, 204);
    assert_eq!(rks.get("/v1/consumers")["items"], json!([]));
}

#[test]
fn a_long_poll_ends_with_the_first_record_that_passes_the_filter() {
    let rks = Rks::start(SHORT_TIMERS);
    rks.send("PUT", "/v1/consumers/c", json!({"filter": {"called_number": "911"}}));
    assert_eq!(rks.get("/v1/consumers/c/cdrs?wait=1"), json!({"items": [], "next": 0}));
    let mut network = Network::modern();
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| rks.get("/v1/consumers/c/cdrs?wait=60"));
        Wire::to(&rks).send(&network.call("A"));
        rks.revision(network.bcid("A"), 1);
        Wire::to(&rks).send(&network.events(
            "B 12:00:00.000 cms signaling_start side=originating called=911
             B 12:00:09.000 cms signaling_stop cause=16",
        ));
        assert_has(
            &waiting.join().unwrap(),
            json!({"items": [{"bcid": network.bcid("B")}], "next": 2}),
        );
    });
}

#[test]
fn whoever_was_sent_a_call_is_sent_its_corrections_and_spared_mere_detail() {
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = \"50ms\""));
    let consumers = [
        ("plain", json!({})),
        ("every", json!({"all_revisions": true})),
        ("incomplete", json!({"filter": {"status": "incomplete"}})),
        ("changed", json!({"filter": {"status": "incomplete"}})),
        ("urgent", json!({"filter": {"min_priority": 200}})),
        ("other", json!({"filter": {"called_prefix": "9"}})),
    ];
    for (name, settings) in &consumers {
        rks.send("PUT", &format!("/v1/consumers/{name}"), settings.clone());
    }
    // A filter that has been replaced does not apply to later calls.
    for (name, settings) in &consumers[4..] {
        rks.send("PUT", &format!("/v1/consumers/{name}"), json!({}));
        rks.send("PUT", &format!("/v1/consumers/{name}"), settings.clone());
    }
    let (mut network, wire) = (Network::modern(), Wire::to(&rks));
    let mut call = network.call("A");
    let disconnect = call.remove(2);
    wire.send(&call);
    rks.revision(network.bcid("A"), 1);
    assert_eq!(consume(&rks, "changed"), [1]);
    rks.send("PUT", "/v1/consumers/changed", json!({"filter": {"called_prefix": "9"}}));

    wire.send(&[disconnect]);
    assert_has(
        &rks.revision(network.bcid("A"), 2),
        json!({"status": "complete", "billing_changed": true}),
    );
    wire.send(&network.events("A 12:01:06.000 cms media_statistics priority=255"));
    assert_has(&rks.revision(network.bcid("A"), 3), json!({"billing_changed": false}));
    let sent = consumers.map(|(name, _)| consume(&rks, name));
    assert_eq!(sent, [vec![1, 2], vec![1, 2, 3], vec![1, 2], vec![2], vec![3], vec![]]);
}

#[test]
fn every_format_is_streamed_with_gzip_on_request() {
    let rks = with_calls("", 600);
    rks.send("PUT", "/v1/consumers/all", json!({}));
    for format in ["json", "ndjson", "csv"] {
        let fetch = |path: &str, options: &[&str]| {
            let url = format!("{}{path}?limit=1100&format={format}", rks.url);
            let mut curl = Command::new("curl");
            curl.args(["-sS", "--noproxy", "*", "--oauth2-bearer", &rks.token, &url, "-D"]);
            let body = run(curl.arg(rks.path("headers")).args(options));
            (body, std::fs::read_to_string(rks.path("headers")).unwrap())
        };
        let (unpacked, headers) = fetch("/v1/consumers/all/cdrs", &["--compressed"]);
        assert!(headers.contains("content-encoding: gzip") && headers.contains("rks-next: 1100"));
        assert!(unpacked == fetch("/v1/feed", &[]).0 && unpacked.len() > 500_000, "{format}");
    }
}

#[test]
fn billing_is_right_after_a_dump_is_restored_and_calls_are_revised_again() {
    let (postgres, dump) = (Postgres::start(&[]), tempfile::NamedTempFile::new().unwrap());
    let program = |name: &str, database: &str| {
        let mut command =
            Command::new(Path::new(psql_command("").get_program()).with_file_name(name));
        command.args(["-d", &postgres.url(database)]);
        command
    };
    let back_up = || drop(run(program("pg_dump", "postgres").args(["-Fc", "-f"]).arg(dump.path())));
    bill_through_a_restore(&postgres.config(), back_up, || {
        postgres.sql("postgres", "CREATE DATABASE restored");
        run(program("pg_restore", "restored").arg("--no-owner").arg(dump.path()));
        format!("[database]\nurl = '{}'\n", postgres.url("restored"))
    });
}

#[test]
fn a_reader_killed_at_random_ends_with_every_final_record_and_the_totals_of_the_batch_files() {
    let export =
        "[[export]]\nname = \"bills\"\nevery = \"1s\"\nmax_records = 700\nfolder = \"out\"";
    let rks = Rks::start(&format!("{SHORT_TIMERS}incomplete_after = \"100ms\"\n{export}"));
    rks.send("PUT", "/v1/consumers/bills", json!({}));
    let profile = calls(2000);
    // Disconnects that come late make revisions, which must correct a call and not double it.
    let (late, prompt): (Vec<_>, Vec<_>) = Traffic::new(profile.clone()).partition(|emission| {
        let header = emission.event.header;
        header.event_type == EventType::CALL_DISCONNECT && header.sequence % 5 == 0
    });
    let is_caught_up = || rks.get("/v1/consumers/bills")["lag"] == 0;
    let (mut rng, mut kills_under_way) = (fastrand::Rng::with_seed(5), 0);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let mut delivery = Delivery::to(vec![rks.radius]);
            (delivery.batch, delivery.retries) = (8, 60);
            for part in [prompt, late] {
                deliver(part.into_iter(), &delivery, |_| {}).unwrap();
                rks.catch_up(300);
            }
        });
        while !load.is_finished() || !is_caught_up() {
            let position = || rks.get("/v1/consumers/bills")["position"].clone();
            let (before, _importer) = (position(), Importer::start(&rks, "bills"));
            wait_for("the importer to get going", || {
                position() != before || load.is_finished() && is_caught_up()
            });
            std::thread::sleep(Duration::from_micros(rng.u64(..30_000)));
            kills_under_way += u32::from(!is_caught_up());
        }
    });
    assert!(kills_under_way >= 3, "it was killed only {kills_under_way} times");

    let imported = Importer::start(&rks, "bills").read("calls");
    assert_right(&imported, &profile);

    // The files hold every revision, so replaced revisions are subtracted from the control totals.
    let feed = rks.feed();
    wait_for("the last batch", || {
        let newest = &rks.get("/v1/exports")["items"][0];
        newest["last_position"] == feed.len() && !newest["delivered_at"].is_null()
    });
    let (mut records, mut duration_ms, mut next) = (0, 0, 1);
    for number in 1..=rks.list("/v1/exports").len() {
        let name = format!("out/bills-{number:08}.csv");
        let control: Value = serde_json::from_slice(
            &std::fs::read(rks.path(&format!("{name}.control.json"))).unwrap(),
        )
        .unwrap();
        let sum = run(Command::new("sha256sum").arg(rks.path(&name)));
        let rows = csv::Reader::from_path(rks.path(&name)).unwrap().records().count();
        assert_has(&control, json!({"first_position": next, "records": rows, "sha256": sum[..64]}));
        next = control["last_position"].as_i64().unwrap() + 1;
        (records, duration_ms) =
            (records + rows, duration_ms + control["total_duration_ms"].as_i64().unwrap());
    }
    // A revision that was closed before a resent answer arrived has no duration.
    let duration = |cdr: &Value| cdr["duration_ms"].as_i64().unwrap_or(0);
    let replaced: Vec<_> =
        feed.iter().filter_map(|cdr| feed.get(cdr["replaces"].as_u64()? as usize - 1)).collect();
    assert!(replaced.len() > 100);
    assert_eq!(
        (records - replaced.len(), duration_ms - replaced.into_iter().map(duration).sum::<i64>()),
        (imported.len(), imported.values().map(duration).sum())
    );
}

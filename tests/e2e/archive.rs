//! Archives and retention.

use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use em_codec::Edition;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_has, calls, final_records};
use crate::harness::{
    Postgres, Rks, hold, output, psql_command, run, run_failing, until, wait_for,
};
use crate::notation::Network;
use crate::support::{age, files_of, with_calls};
use crate::wire::Wire;

/// The journal's days and the records' weeks that [`age`] made, if they are still stored.
fn partitions(rks: &Rks) -> String {
    rks.sql(
        "SELECT string_agg(name, ' ') FROM (
             SELECT * FROM partitions('journal')
             UNION ALL SELECT 'cdrs_' || to_char(written, 'YYYYMMDD'), written FROM cdr_weeks) AS every
         WHERE first < '2026-07-02'",
    )
}

#[test]
fn an_archive_imported_into_an_empty_database_gives_the_same_records() {
    // This zone is known only by the sender's address, and these IDs leave some events out.
    let elements = "[[element]]\naddress = \"127.0.0.1\"\ntime_zone = \"Asia/Tokyo\"\n[[element]]\naddress = \"127.0.0.2\"\nids = [1]";
    let rks = with_calls(elements, 100);
    let first = rks.cli(&["archive", "archive"]);
    assert_has(
        &first["items"],
        json!([{"files": 3, "events": Traffic::new(calls(100)).count(), "result": "verified"}]),
    );
    assert!(run(&mut rks.command(&["archive", "archive"])).contains("archived already"));

    let (mut profile, mut network) = (calls(50), Network::modern());
    (profile.edition, profile.seed) = (Edition::Etsi2001, 2);
    deliver(Traffic::new(profile), &Delivery::to(vec![rks.radius]), |_| {}).unwrap();
    let mut stepped = network.call("A");
    stepped.push(network.event("T 12:00:30.000 cms time_change time_adjustment=1000"));
    (stepped[2].header.sequence, stepped[3].header.sequence) = (6, 7);
    Wire::to(&rks).send(&stepped);
    Wire::between("127.0.0.2", rks.radius).send(&network.call("B"));
    rks.drain();
    assert_has(
        &rks.cli(&["archive", "archive"])["items"],
        json!([{"files": 4, "held": 4, "result": "verified"}]),
    );

    let empty = Rks::start(&format!("{SHORT_TIMERS}{elements}"));
    empty.cli(&["import", rks.path("archive").to_str().unwrap()]);
    empty.drain();
    assert_eq!(final_records(&rks).len(), 251);
    assert_eq!(final_records(&rks)[&network.bcid("A").to_string()]["duration_ms"], 59_000);
    assert_eq!(final_records(&empty), final_records(&rks));

    // A part that has been taken away is missed.
    run(Command::new("sh")
        .args(["-c", "cp -r archive copy; rm -r copy/*/0001"])
        .current_dir(&rks.folder));
    assert!(
        run_failing(&mut rks.command(&["archive", "--verify", "copy"]))
            .contains("a part is missing")
    );

    // Other tools can read it, and a changed byte is found.
    let part = std::path::PathBuf::from(first["items"][0]["path"].as_str().unwrap());
    let sums =
        "gzip -t *.gz && sha256sum *.gz | while read -r sum _; do grep -c $sum manifest.json; done";
    assert_eq!(run(Command::new("sh").args(["-c", sums]).current_dir(&part)), "1\n1\n1\n");
    run(Command::new("sh")
        .args(["-c", "for file in *_11001_*; do printf x >> $file; done"])
        .current_dir(&part));
    let verdict = output(&mut rks.command(&["archive", "--verify", "archive"]));
    assert!(
        !verdict.status.success()
            && String::from_utf8_lossy(&verdict.stdout)
                .contains("its checksum is not the manifest's")
    );
    assert!(
        run_failing(empty.command(&["import"]).arg(&part))
            .contains("its checksum is not the manifest's")
    );
}

/// Makes a part what the first release would have written.
fn downgrade(part: &Value) {
    let path = std::path::Path::new(part["path"].as_str().unwrap()).join("manifest.json");
    let mut manifest: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    manifest["version"] = 1.into();
    for rows in manifest["journal"].as_array_mut().unwrap() {
        rows.as_object_mut().unwrap().remove("last_sha256").unwrap();
    }
    std::fs::write(path, manifest.to_string()).unwrap();
}

#[test]
fn events_that_come_after_a_restore_are_archived_though_their_numbers_repeat() {
    for is_version_1 in [false, true] {
        let postgres = Postgres::start(&[]);
        let mut rks = Rks::start(&format!(
            "{}{SHORT_TIMERS}[archive]\nfolder = 'archive'",
            postgres.config()
        ));
        let send = |rks: &Rks, site: u8, count| {
            let mut profile = calls(count);
            (profile.site, profile.seed) = (site, site.into());
            let mut delivery = Delivery::to(vec![rks.radius]);
            // One row to an event, so that the new rows are fewer than the lost ones.
            (delivery.batch, delivery.window) = (1, 1);
            deliver(Traffic::new(profile), &delivery, |_| {}).unwrap();
            rks.drain();
        };
        send(&rks, 0, 5);
        rks.stop(Signal::SIGTERM);
        let dump =
            rks.write("dump.sql", run(Command::new("pg_dump").arg(postgres.url("postgres"))));
        rks.resume();
        send(&rks, 1, 20);
        let archive = |rks: &Rks| {
            until("the right to archive", || {
                serde_json::from_slice::<Value>(
                    &output(&mut rks.command(&["archive", "--json"])).stdout,
                )
                .ok()
            })
        };
        let parts = archive(&rks);
        parts["items"].as_array().unwrap().iter().filter(|_| is_version_1).for_each(downgrade);
        assert_eq!(archive(&rks)["items"], json!([]));

        rks.stop(Signal::SIGTERM);
        postgres.sql("postgres", "DROP SCHEMA public CASCADE; CREATE SCHEMA public");
        run(psql_command(&postgres.url("postgres")).arg("-f").arg(dump));
        rks.resume();
        send(&rks, 2, 10);
        assert!(!archive(&rks)["items"].as_array().unwrap().is_empty());
        run(&mut rks.command(&["archive", "--verify"]));

        let empty = Rks::start(SHORT_TIMERS);
        empty.cli(&["import", rks.path("archive").to_str().unwrap()]);
        empty.drain();
        assert_eq!(final_records(&empty).len(), 2 * (5 + 20 + 10));
    }
}

#[test]
fn a_part_without_a_checksum_of_its_rows_is_written_again_before_they_are_purged() {
    let rks = with_calls("", 5);
    age(&rks);
    downgrade(&rks.cli(&["archive", "archive"])["items"][0]);
    rks.configure(&format!(
        "{SHORT_TIMERS}[archive]\nfolder = 'archive'\n[retention]\nevents = '7d'"
    ));
    rks.reload();
    wait_for("the purge", || partitions(&rks) == "cdrs_20260629");
    let part = json!({"events": Traffic::new(calls(5)).count(), "result": "verified"});
    assert_has(&rks.cli(&["archive", "--verify"])["items"], json!([part, part]));
}

#[test]
fn whatever_radius_accepts_can_be_archived_and_imported() {
    let rks = Rks::start(SHORT_TIMERS);
    let mut profile = calls(1);
    profile.edition = Edition::Etsi2001;
    let mut events: Vec<_> = Traffic::new(profile).map(|emission| emission.event).collect();
    events[0].header.time = "20260701120000:000".parse().unwrap();
    events.last_mut().unwrap().header.attribute_count += 1;
    Wire::to(&rks).send(&events);
    rks.drain();
    assert_has(
        &rks.cli(&["archive", "archive"])["items"],
        json!([{"events": events.len(), "result": "verified"}]),
    );

    let empty = Rks::start(SHORT_TIMERS);
    empty.cli(&["import", rks.path("archive").to_str().unwrap()]);
    empty.drain();
    assert_eq!(final_records(&empty), final_records(&rks));
}

#[test]
fn retention_waits_for_consumers_and_scheduled_exports() {
    let rks = with_calls("", 20);
    rks.send("PUT", "/v1/consumers/billing", json!({}));
    age(&rks);
    rks.write("blocked", "a file where the export wants a folder");
    let configure = |export: &str| {
        rks.configure(&format!("{SHORT_TIMERS}[retention]\ncdrs = \"7d\"\n{export}"));
        rks.reload();
    };
    configure("");
    wait_for("the warning", || rks.log().contains("the consumer billing has not read them all"));
    rks.send("POST", "/v1/consumers/billing/ack", json!({"position": 40}));

    let export =
        "[[export]]\nname = \"nightly\"\nevery = \"1d\"\nmax_records = 30\nfolder = \"blocked\"";
    configure(export);
    wait_for("the warning", || rks.log().contains("the export nightly has not read them all"));
    assert_eq!(partitions(&rks), "cdrs_20260629");

    std::fs::remove_file(rks.path("blocked")).unwrap();
    wait_for("the export", || rks.path("blocked/nightly-00000002.csv").exists());
    configure(export);
    wait_for("the purge", || partitions(&rks).is_empty());
    let rewind = rks.request(
        "POST",
        "/v1/consumers/billing/rewind",
        Some(&rks.token),
        r#"{"position": 39}"#,
    );
    assert_eq!(rewind.status, 410);
}

#[test]
fn nothing_is_purged_without_a_retention_or_before_its_archive_verifies() {
    let rks = with_calls("", 20);
    age(&rks);
    let configure = |rest: &str| {
        rks.configure(&format!("{SHORT_TIMERS}[archive]\nfolder = \"archive\"\n{rest}"));
        rks.reload();
    };
    configure("every = \"1h\"");
    let part = rks.path("archive/2026-07-01/0001");
    wait_for("the scheduled archive", || part.exists());
    assert_eq!(partitions(&rks), "journal_20260701 cdrs_20260629");

    let is_file = |path: &std::path::PathBuf| path.extension().is_some_and(|ending| ending == "gz");
    let damaged =
        part.read_dir().unwrap().map(|entry| entry.unwrap().path()).find(is_file).unwrap();
    std::fs::write(&damaged, "rot").unwrap();
    configure("[retention]\nevents = \"7d\"\ncdrs = \"14d\"");
    wait_for("the purge to be refused", || rks.metric("rks_housekeeping_failures_total") > 0.0);
    assert!(rks.log().contains("the events of 2026-07-01 are kept"));
    assert_eq!(partitions(&rks), "journal_20260701 cdrs_20260629");

    // Without the bad part, the day is archived afresh. The records outlive the journal.
    std::fs::remove_dir_all(&part).unwrap();
    configure("[retention]\nevents = \"7d\"");
    wait_for("the purge", || partitions(&rks) == "cdrs_20260629");
    assert_eq!(
        rks.cli(&["archive", "--verify"])["items"][0]["events"],
        Traffic::new(calls(20)).count()
    );
    assert_eq!(rks.feed().len(), 40);

    configure("[retention]\nevents = \"6d\"");
    assert!(rks.log().contains("the standard requires at least \"7d\""));
}

#[test]
fn an_old_file_that_comes_again_after_a_purge_is_held_and_not_billed() {
    let (rks, profile) = (with_calls("", 20), calls(20));
    let last = rks.feed().pop().unwrap();
    age(&rks);
    rks.configure(&format!("{SHORT_TIMERS}[retention]\ncdrs = \"7d\""));
    rks.reload();
    wait_for("the purge", || partitions(&rks).is_empty());
    assert_eq!(rks.try_get("/v1/feed?after=39").status, 410);
    let resume = format!("/v1/feed?after=40&digest={}", last["digest"].as_str().unwrap());
    assert_eq!(rks.get(&resume), json!({"items": [], "next": 40}));

    files_of(&profile, &rks.path("old"));
    let events = rks.cli(&["import", "old"])["events"].clone();
    let mut network = Network::modern();
    Wire::to(&rks).send(&network.events("A 2026-07-07T09:00:00.000 cms signaling_start\nA 2026-07-07T09:00:09.000 cms signaling_stop"));
    rks.drain();
    assert_has(&rks.get(&resume), json!({"items": [{"bcid": network.bcid("A"), "position": 41}]}));
    assert_eq!(json!(rks.list("/v1/rejects?reason=too_old").len()), events);
    assert_has(&rks.get("/v1/status")["gaps"], json!({"open": 0}));

    assert_eq!(rks.cli(&["replay", "--from", "2026-07-01"])["released"], 0);
    assert_eq!(rks.cli(&["replay", "--from", "2026-07-01", "--too-old"])["released"], events);

    // A BCID that is on record again does not vouch for its old events.
    Wire::to(&rks).send(&network.events("A 2026-07-05T09:00:00.000 cms call_answer"));
    rks.drain();
    assert_eq!(rks.list("/v1/rejects?reason=too_old").len(), 1);
}

#[test]
fn the_command_waits_for_a_server_that_is_archiving_or_purging() {
    let rks = with_calls("", 1);
    let lock = hold(&rks.connection(), "SELECT pg_advisory_xact_lock(4491, 3), 1");
    let mut command = rks.command(&["archive", "archive"]);
    let mut archiver = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(archiver.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
    assert!(line.starts_with("Waiting for a server"), "{line}");
    drop(lock);
    let done = archiver.wait_with_output().unwrap();
    assert!(done.status.success() && String::from_utf8_lossy(&done.stdout).contains("verified"));
}

#[test]
fn a_partition_that_is_purged_during_a_query_is_still_listed_by_its_date() {
    let rks = with_calls("", 1);
    rks.sql("SELECT add_partition('cdr_rows', '2026-06-29', 7)");
    let mut psql = psql_command(&rks.connection());
    let mut reader = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    // A transaction's snapshot stands in for that of a single slow statement.
    writeln!(reader.stdin.as_ref().unwrap(), "BEGIN ISOLATION LEVEL REPEATABLE READ; SELECT 1;")
        .unwrap();
    reader.stdout.as_mut().unwrap().read_exact(&mut [0; 2]).unwrap();
    rks.sql("SELECT drop_partition('cdr_rows', '2026-06-29')");
    writeln!(reader.stdin.take().unwrap(), "SELECT min(first) FROM partitions('cdr_rows');")
        .unwrap();
    assert_eq!(reader.wait_with_output().unwrap().stdout, b"2026-06-29\n");
}

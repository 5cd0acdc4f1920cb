//! Runs the reference importer as the billing system, and follows the manual's steps for a restore.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::process::Command;

use em_codec::EventType;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Emission, Profile, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, US, assert_billed_as_simulated, assert_has, standard_calls};
use crate::harness::{Background, Rks, free_port, run, wait_for};

type Calls = BTreeMap<String, Value>;

/// A running `importer.py` that reads one named consumer.
pub struct Importer {
    name: &'static str,
    file: PathBuf,
    _process: Background,
}

impl Importer {
    pub fn start(rks: &Rks, name: &'static str) -> Self {
        let (url, file) =
            (format!("{}/v1/consumers/{name}", rks.url), rks.path(&format!("{name}.db")));
        let mut python = Command::new("python3");
        python.args(["-c", include_str!("importer.py"), &url, &rks.token]).arg(&file);
        Self { name, file, _process: Background::start(&mut python) }
    }

    pub fn catch_up(&self, rks: &Rks) {
        wait_for("the importer", || rks.get(&format!("/v1/consumers/{}", self.name))["lag"] == 0);
    }

    /// The records of a table or a view, by BCID.
    pub fn read(&self, view: &str) -> Calls {
        let script = "import sqlite3, sys\n\
                      for row in sqlite3.connect(sys.argv[1], 60).execute(sys.argv[2]): print(*row)";
        let query = format!("SELECT record FROM {view}");
        let rows = run(Command::new("python3").args(["-c", script]).arg(&self.file).arg(query));
        highest_revisions(rows.lines().map(|row| serde_json::from_str(row).unwrap()))
    }
}

/// Asserts that `calls` holds exactly the records that the simulator expects for the profile.
pub fn assert_right(calls: &Calls, profile: &Profile) {
    assert_eq!(calls.len(), Traffic::expected(profile).count());
    Traffic::expected(profile)
        .for_each(|call| assert_has(&calls[&call.bcid.to_string()], json!(call)));
}

/// Keeps each call's highest revision. Among equal revisions, the first is kept.
fn highest_revisions(records: impl IntoIterator<Item = Value>) -> Calls {
    let mut calls = Calls::new();
    for record in records {
        let held = calls.entry(record["bcid"].as_str().unwrap().to_owned()).or_default();
        if record["revision"].as_u64() > held["revision"].as_u64() {
            *held = record;
        }
    }
    calls
}

/// The BCID, charge number and duration of each call that is billed to a subscriber.
fn bills(calls: &Calls) -> Vec<[&Value; 3]> {
    let charged = calls.values().filter(|call| call["bill_to"] == "subscriber");
    charged.map(|call| ["bcid", "charge_number", "duration_ms"].map(|name| &call[name])).collect()
}

/// Bills some calls, calls `back_up`, bills more calls, calls `restore` to return to the backup,
/// and then follows the manual's recovery steps. `database` and the result of `restore` are
/// `[database]` sections.
pub fn bill_through_a_restore(
    database: &str,
    back_up: impl FnOnce(),
    restore: impl FnOnce() -> String,
) {
    let port = free_port();
    let config = |database: &str| {
        let timers = ["incomplete", "unanswered", "answered"]
            .map(|name| format!("{name}_after = '100ms'\n"));
        format!(
            "{database}{US}{SHORT_TIMERS}{}[http]\nlisten = '127.0.0.1:{port}'\n\
             [[export]]\nname = 'files'\nformat = 'ndjson'\nall_revisions = true\nfolder = 'out'\n\
             [[fraud.rule]]\nname = 'any'\nmetric = 'total_calls'\nwarning = 1",
            timers.concat()
        )
    };
    let mut rks = Rks::start(&config(database));
    rks.send("PUT", "/v1/consumers/all", json!({"all_revisions": true}));
    rks.send("PUT", "/v1/consumers/bills", json!({"filter": {"bill_to": "subscriber"}}));
    let [all, subscribers] = ["all", "bills"].map(|name| Importer::start(&rks, name));
    let profile = standard_calls(120);
    let [before, answers, stops, in_files, after] = stages(&profile);
    let bill = |rks: &Rks, events: &[Emission], importers: &[&Importer]| {
        let mut delivery = Delivery::to(vec![rks.radius]);
        (delivery.batch, delivery.retries) = (8, 60);
        deliver(events.iter().cloned(), &delivery, |_| {}).unwrap();
        rks.drain();
        importers.iter().for_each(|importer| importer.catch_up(rks));
        rks.cli(&["export", "files"]);
    };

    bill(&rks, &before, &[&all, &subscribers]);
    back_up();
    // These events make two revisions now, but only one when they are imported from one archive
    // file.
    bill(&rks, &answers, &[&all, &subscribers]);
    bill(&rks, &stops, &[&all, &subscribers]);
    run(&mut rks.command(&["archive", "archive"]));
    bill(&rks, &in_files, &[&all, &subscribers]);
    let (old_feed, old_alerts) = (rks.feed(), rks.list("/v1/alerts"));
    rks.stop(Signal::SIGTERM);
    drop(all);
    rks.configure(&config(&restore()));
    rks.resume();

    // The importer that was left running finds that the feed has become shorter.
    wait_for("the importer to notice", || !subscribers.read("unconfirmed").is_empty());
    assert_has(&rks.get("/v1/exports")["items"], json!([{"number": 1}]));
    let batch = |number| format!("out/files-{number:08}.ndjson");
    for name in (2..=4).flat_map(|n| [batch(n), batch(n) + ".control.json"]) {
        std::fs::remove_file(rks.path(&name)).unwrap();
    }
    std::fs::create_dir(rks.path("files")).unwrap();
    simulator::write_files(in_files.into_iter().map(|sent| sent.event), &rks.path("files"))
        .unwrap();
    run(&mut rks.command(&["import", "archive", "files"]));
    rks.drain();
    bill(&rks, &after, &[&subscribers]);

    // The other importer restarts after the feed has grown past its position, so only the digest
    // reveals the restore.
    let feed = rks.feed();
    assert!(feed.len() > old_feed.len(), "{} after {}", feed.len(), old_feed.len());
    let all = Importer::start(&rks, "all");
    all.catch_up(&rks);
    assert_billed_as_simulated(&rks, &profile);
    let calls = all.read("calls");
    assert_right(&calls, &profile);
    assert_eq!(bills(&subscribers.read("calls")), bills(&calls));
    assert_eq!(all.read("unconfirmed"), Calls::new());
    let files = [1, 2].map(|n| std::fs::read_to_string(rks.path(&batch(n))).unwrap()).concat();
    let rows = files.lines().map(|row| serde_json::from_str(row).unwrap());
    assert_right(&highest_revisions(rows), &profile);

    let without_rollback = highest_revisions(old_feed.into_iter().chain(feed));
    assert_ne!(bills(&without_rollback), bills(&calls), "this restore needed no roll-back");
    // Alert IDs are reused after a restore, and `raised_at` distinguishes the two alerts.
    let alerts = rks.list("/v1/alerts");
    let reused = alerts.iter().find(|alert| alert["id"] == old_alerts[0]["id"]).unwrap();
    assert_ne!(reused["raised_at"], old_alerts[0]["raised_at"]);
}

/// Splits the traffic into five stages: one before the backup; two after the backup, which are
/// archived; one that survives only in the elements' files; and one after the restore. The events
/// of the first calls are spread over several stages.
fn stages(profile: &Profile) -> [Vec<Emission>; 5] {
    let traffic: Vec<_> = Traffic::new(profile.clone()).collect();
    let mut seen = HashSet::new();
    let bcids = traffic.iter().map(|sent| sent.event.header.bcid);
    let bcids: Vec<_> = bcids.filter(|bcid| seen.insert(*bcid)).collect();
    let mut stages = [const { Vec::new() }; 5];
    for sent in traffic {
        let header = sent.event.header;
        let index = bcids.iter().position(|bcid| *bcid == header.bcid).unwrap();
        let stage = match (index * 8 / bcids.len(), header.event_type) {
            (0, EventType::CALL_ANSWER) | (2, _) => 1,
            (0, EventType::SIGNALING_STOP) => 2,
            (3, _) => 3,
            (0, EventType::CALL_DISCONNECT) | (4.., _) => 4,
            _ => 0,
        };
        stages[stage].push(sent);
    }
    stages
}

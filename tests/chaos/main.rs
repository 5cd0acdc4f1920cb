//! Real processes under faults that a seed chooses, and then an audit against the simulator's own
//! record. `make chaos` runs the long form; docs/operators/availability.md explains it.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[allow(dead_code, reason = "this uses a part of it")]
#[path = "../e2e/audit.rs"]
mod audit;
#[path = "../harness/mod.rs"]
mod harness;

mod clients;
mod site;
mod weather;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use simulator::{Profile, Traffic};

use self::clients::Importer;
use self::site::{Fault, Site};
use self::weather::Weather;

struct Plan {
    seed: u64,
    faults: Vec<Fault>,
    calls: u64,
    /// Whether requests are acknowledged before they reach a server, which no audit should pass.
    acknowledges_early: bool,
}

/// Each of these faults so many times, in an order that the seed chooses.
fn plan(seed: u64, kinds: &[Fault], times: usize) -> Plan {
    let mut faults = kinds.repeat(times);
    Rng::with_seed(seed).shuffle(&mut faults);
    Plan { seed, calls: 100 * faults.len() as u64, faults, acknowledges_early: false }
}

#[test]
fn nothing_is_lost_or_billed_twice() {
    // A disk of its own needs user namespaces, which `make test` does not ask for.
    let short = || vec![plan(0, &Fault::ALL[..Fault::ALL.len() - 1], 1)];
    let long = |seeds: String| {
        seeds.split_whitespace().map(|seed| plan(seed.parse().unwrap(), &Fault::ALL, 2)).collect()
    };
    let mut totals = BTreeMap::new();
    for plan in std::env::var("SEEDS").map_or_else(|_| short(), long) {
        let counts = run(&plan);
        println!("seed {}: {counts:?}", plan.seed);
        for (name, count) in counts {
            let total: &mut u64 = totals.entry(name.clone()).or_default();
            *total = if name.starts_with("longest") { count.max(*total) } else { *total + count };
        }
    }
    println!("all seeds: {totals:#?}");
}

#[test]
fn the_audit_fails_if_an_acknowledgement_comes_before_the_commit() {
    let mut plan = plan(0, &[Fault::KillInstance, Fault::KillDatabase], 1);
    plan.acknowledges_early = true;
    let panic = catch_unwind(AssertUnwindSafe(|| run(&plan))).expect_err("the audit passed");
    let complaint = panic.downcast_ref::<String>().unwrap();
    assert!(complaint.contains("acknowledged events are lost"), "{complaint}");
}

/// Sets its flag however its scope is left, so that no client outlives a failure.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Gives the counts of what happened.
fn run(plan: &Plan) -> BTreeMap<String, u64> {
    let mut rng = Rng::with_seed(plan.seed);
    let mut site = Site::start(plan.faults.contains(&Fault::FillDisk));
    let weather = site
        .instances
        .each_ref()
        .map(|rks| Weather::before(rks.radius, rng.u64(..), plan.acknowledges_early));
    let mut profile = audit::standard_calls(plan.calls);
    profile.seed = plan.seed;
    let events = Traffic::new(profile.clone()).count() as u64;
    let (by_radius, by_ftp) = clients::share_out(Traffic::new(profile.clone()));
    let (servers, ftp) =
        (weather.iter().map(|relay| relay.address).collect(), site.ftp_addresses());
    let mut importer = Importer::register(&site.instances);

    let (is_healed, is_over) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let mut counts = BTreeMap::from([("events".to_owned(), events)]);
    std::thread::scope(|scope| {
        let _end = SetOnDrop(is_over);
        let radius = scope.spawn(|| clients::send(by_radius, servers, plan.seed, is_healed));
        let uploads = scope.spawn(|| clients::upload(by_ftp, &ftp, is_healed));
        scope.spawn(|| importer.follow(is_over));
        let healing = SetOnDrop(is_healed);
        for fault in &plan.faults {
            std::thread::sleep(Duration::from_millis(rng.u64(300..1200)));
            *counts.entry(format!("{fault:?}")).or_default() += 1;
            if let Some(takeover) = site.suffer(*fault, &mut rng) {
                let longest =
                    counts.entry(format!("longest takeover after {fault:?}, ms")).or_default();
                *longest = takeover.as_millis().max((*longest).into()) as u64;
            }
        }
        drop(healing);
        let report = radius.join().unwrap();
        let others = [
            ("repeated requests", report.retries),
            ("failovers", report.failovers),
            ("files", uploads.join().unwrap()),
        ];
        counts.extend(others.map(|(name, count)| (name.to_owned(), count)));
    });
    for (name, count) in weather.iter().flat_map(Weather::counts) {
        *counts.entry(name.to_owned()).or_default() += count;
    }

    site.wait_until_ready();
    let rks = &site.instances[0];
    harness::wait_for("the files to be read", || {
        rks.try_get("/v1/status").json()["files_waiting"] == 0
    });
    rks.catch_up(0);
    let stored = rks.get("/v1/status")["events"].as_u64().unwrap();
    assert!(stored >= events, "{} acknowledged events are lost", events - stored);
    assert_eq!(stored, events, "events are counted twice");
    rks.drain();
    audit::assert_billed_as_simulated(rks, &profile);
    let feed = rks.feed();
    importer.assert_has_exactly(&feed);
    if plan.faults.contains(&Fault::Purge) {
        assert_archives_have_every_call(&site, &profile);
    }
    counts.insert("records".to_owned(), feed.len() as u64);
    counts
}

fn assert_archives_have_every_call(site: &Site, profile: &Profile) {
    let mut archive = site.instances[0].command(&["archive"]);
    harness::wait_for("the last part", || harness::output(&mut archive).status.success());
    let empty = harness::Rks::start(&format!("{}{}", audit::BRISK, audit::US));
    empty.cli(&["import", site.archive.path().to_str().unwrap()]);
    empty.drain();
    audit::assert_billed_as_simulated(&empty, profile);
}

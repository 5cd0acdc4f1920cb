//! Injects faults that a seed chooses into real processes, and then audits the CDRs against the
//! records that the simulator expects. `make chaos` runs the long form;
//! docs/operators/availability.md explains the test.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[allow(dead_code, reason = "this program uses only part of the module")]
#[path = "../e2e/audit.rs"]
mod audit;
#[path = "../harness/mod.rs"]
mod harness;

mod clients;
mod cluster;
mod lossy_proxy;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;
use simulator::{Profile, Traffic};

use self::clients::Importer;
use self::cluster::{Cluster, Fault};
use self::lossy_proxy::LossyProxy;

struct Plan {
    seed: u64,
    faults: Vec<Fault>,
    calls: u64,
    /// Whether requests are acknowledged before they reach a server. The audit must then fail.
    acknowledges_early: bool,
}

/// Plans each kind of fault `times` times, in an order that the seed chooses.
fn plan(seed: u64, kinds: &[Fault], times: usize) -> Plan {
    let mut faults = kinds.repeat(times);
    Rng::with_seed(seed).shuffle(&mut faults);
    Plan { seed, calls: 100 * faults.len() as u64, faults, acknowledges_early: false }
}

#[test]
fn nothing_is_lost_or_billed_twice() {
    // `FillDisk`, the last fault, needs user namespaces, which `make test` does not require.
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
    let error = panic.downcast_ref::<String>().unwrap();
    assert!(error.contains("acknowledged events are lost"), "{error}");
}

/// Sets the flag when dropped, even in a panic, so that no client outlives a failure.
struct SetOnDrop<'a>(&'a AtomicBool);

impl Drop for SetOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Runs the plan and the audit, and returns counters of what happened.
fn run(plan: &Plan) -> BTreeMap<String, u64> {
    let mut rng = Rng::with_seed(plan.seed);
    let mut cluster = Cluster::start(plan.faults.contains(&Fault::FillDisk));
    let proxies = cluster
        .instances
        .each_ref()
        .map(|rks| LossyProxy::to(rks.radius, rng.u64(..), plan.acknowledges_early));
    let mut profile = audit::standard_calls(plan.calls);
    profile.seed = plan.seed;
    let events = Traffic::new(profile.clone()).count() as u64;
    let (by_radius, by_ftp) = clients::split_by_route(Traffic::new(profile.clone()));
    let (servers, ftp) =
        (proxies.iter().map(|proxy| proxy.address).collect(), cluster.ftp_addresses());
    let mut importer = Importer::register(&cluster.instances);

    let (faults_ended, is_over) = (&AtomicBool::new(false), &AtomicBool::new(false));
    let mut counts = BTreeMap::from([("events".to_owned(), events)]);
    std::thread::scope(|scope| {
        let _end = SetOnDrop(is_over);
        let radius = scope.spawn(|| clients::send(by_radius, servers, plan.seed, faults_ended));
        let uploads = scope.spawn(|| clients::upload(by_ftp, &ftp, faults_ended));
        scope.spawn(|| importer.follow(is_over));
        let end_faults = SetOnDrop(faults_ended);
        for fault in &plan.faults {
            std::thread::sleep(Duration::from_millis(rng.u64(300..1200)));
            *counts.entry(format!("{fault:?}")).or_default() += 1;
            if let Some(takeover) = cluster.inject_fault(*fault, &mut rng) {
                let longest =
                    counts.entry(format!("longest takeover after {fault:?}, ms")).or_default();
                *longest = takeover.as_millis().max((*longest).into()) as u64;
            }
        }
        drop(end_faults);
        let report = radius.join().unwrap();
        let others = [
            ("repeated requests", report.retries),
            ("failovers", report.failovers),
            ("files", uploads.join().unwrap()),
        ];
        counts.extend(others.map(|(name, count)| (name.to_owned(), count)));
    });
    for (name, count) in proxies.iter().flat_map(LossyProxy::counts) {
        *counts.entry(name.to_owned()).or_default() += count;
    }

    cluster.wait_until_ready();
    let rks = &cluster.instances[0];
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
        assert_archives_have_every_call(&cluster, &profile);
    }
    counts.insert("records".to_owned(), feed.len() as u64);
    counts
}

fn assert_archives_have_every_call(cluster: &Cluster, profile: &Profile) {
    let mut archive = cluster.instances[0].command(&["archive"]);
    harness::wait_for("the last part", || harness::output(&mut archive).status.success());
    let empty = harness::Rks::start(&format!("{}{}", audit::SHORT_TIMERS, audit::US));
    empty.cli(&["import", cluster.archive.path().to_str().unwrap()]);
    empty.drain();
    audit::assert_billed_as_simulated(&empty, profile);
}

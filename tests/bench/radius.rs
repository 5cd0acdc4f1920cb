//! FreeRADIUS and `rks` in turn, on one PostgreSQL, with the same packets.

use std::net::SocketAddr;
use std::process::Child;

use simulator::load::{self, Outcome, Pace, Requests};
use simulator::{Profile, Traffic};

use crate::harness::{FreeRadius, Postgres, Rks, peak_memory_mb, wait_for};
use crate::percentile;

const CALLS: f64 = 60_000.0;

/// Enough to keep either server busy, and well within what both can queue.
const WINDOW: usize = 512;

struct Figures {
    acknowledged_per_s: f64,
    finished_per_s: f64,
    p50_ms: f64,
    p99_ms: f64,
    idle_p50_ms: f64,
    memory_mb: f64,
}

pub fn run(postgres: &Postgres, scale: f64) {
    // At 100 a second, a call's set-up, answer and tear-down lie many thousands of packets apart.
    let mut profile = Profile::new((CALLS * scale) as u64, "2026-07-01T12:00:00Z".parse().unwrap());
    profile.calls_per_second = 100.0;
    let requests = Requests::new(Traffic::new(profile.clone()).map(|emission| emission.event), 1);
    let records = Traffic::expected(&profile).count();
    let mut warm_up = Profile::new(200, "2026-06-01T12:00:00Z".parse().unwrap());
    warm_up.seed = 2;
    let warm_up = Requests::new(Traffic::new(warm_up).map(|emission| emission.event), 1);
    println!(
        "{} packets of one event each, making {records} CDRs; {WINDOW} in flight\n",
        requests.len()
    );

    let peer = measure_peer(postgres, &warm_up, &requests);
    postgres.sql("postgres", "CHECKPOINT");
    let rks = measure_rks(postgres, &warm_up, &requests, records);

    println!("{:<44}{:>12}{:>12}{:>9}", "", "FreeRADIUS", "rks", "ratio");
    let row = |name: &str, decimals: usize, figure: fn(&Figures) -> f64| {
        let (peer, rks) = (figure(&peer), figure(&rks));
        println!("{name:<44}{peer:>12.decimals$}{rks:>12.decimals$}{:>9.2}", rks / peer);
    };
    row("Packets acknowledged a second", 0, |figures| figures.acknowledged_per_s);
    row("Events a second into rows, or into CDRs", 0, |figures| figures.finished_per_s);
    row("Acknowledgement time, p50, ms", 2, |figures| figures.p50_ms);
    row("Acknowledgement time, p99, ms", 2, |figures| figures.p99_ms);
    row("Acknowledgement time, one in flight, p50, ms", 2, |figures| figures.idle_p50_ms);
    row("Peak memory, MB", 0, |figures| figures.memory_mb);
}

fn measure_peer(postgres: &Postgres, warm_up: &Requests, requests: &Requests) -> Figures {
    postgres.sql("postgres", "CREATE DATABASE peer");
    postgres.sql(
        "peer",
        "CREATE TABLE peer_events (id bigserial PRIMARY KEY, bcid text, attributes text)",
    );
    postgres.sql("peer", "CREATE INDEX ON peer_events (bcid)");
    let database = format!("host=127.0.0.1 port={} dbname=peer user=rks", postgres.port);
    let peer = FreeRadius::start(include_str!("freeradius-peer.conf"), &database);
    let idle = push(warm_up, peer.address, 1);
    let busy = push(requests, peer.address, WINDOW);
    let rows: usize = postgres.sql("peer", "SELECT count(*) FROM peer_events").parse().unwrap();
    assert!(rows >= warm_up.len() + requests.len(), "the peer stored only {rows} rows");
    let figures = figures(requests, &idle, &busy, busy.elapsed.as_secs_f64(), &peer.process);
    drop(peer);
    // Or its vacuum would run during the other's turn.
    postgres.sql("postgres", "DROP DATABASE peer WITH (FORCE)");
    figures
}

fn measure_rks(
    postgres: &Postgres,
    warm_up: &Requests,
    requests: &Requests,
    records: usize,
) -> Figures {
    let rks = Rks::start(&format!("{}[correlation]\nsettle = \"1s\"", postgres.config()));
    let idle = push(warm_up, rks.radius, 1);
    rks.drain();
    let last = rks.get("/v1/status")["position"].as_u64().unwrap() + records as u64;

    let busy = push(requests, rks.radius, WINDOW);
    wait_for("the last CDR", || rks.try_get(&format!("/v1/feed?after={last}")).status == 200);
    let finished_s = busy.started.elapsed().as_secs_f64();
    let figures = figures(requests, &idle, &busy, finished_s, rks.process.as_ref().unwrap());

    // A fast wrong answer is worth nothing.
    rks.drain();
    let events = (warm_up.events() + requests.events()).to_string();
    let whole =
        "SELECT count(*), sum((record ->> 'event_count')::int) FROM cdrs WHERE status = 'complete'";
    assert_eq!(postgres.sql("postgres", whole), format!("{last}|{events}"));
    figures
}

fn push(requests: &Requests, server: SocketAddr, window: usize) -> Outcome {
    let outcome = load::run(requests, server, Pace::window(window)).unwrap();
    if outcome.retries > 0 {
        println!("({} packets to {server} had to be sent again)", outcome.retries);
    }
    outcome
}

fn figures(
    requests: &Requests,
    idle: &Outcome,
    busy: &Outcome,
    finished_s: f64,
    process: &Child,
) -> Figures {
    let at = |outcome: &Outcome, percent| {
        percentile(outcome.timings.iter().map(|(_, took)| *took), percent)
    };
    Figures {
        acknowledged_per_s: requests.len() as f64 / busy.elapsed.as_secs_f64(),
        finished_per_s: requests.events() as f64 / finished_s,
        p50_ms: at(busy, 50),
        p99_ms: at(busy, 99),
        idle_p50_ms: at(idle, 50),
        memory_mb: peak_memory_mb(process),
    }
}

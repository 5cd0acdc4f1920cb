//! FreeRADIUS and `rks` in turn, on one PostgreSQL, with the same packets.

use simulator::load::Requests;

use crate::cpu::Rate;
use crate::disk::{self, Sizes};
use crate::harness::Postgres;
use crate::peer;
use crate::server::{self, on_new_database};
use crate::summary::{ROUNDS, heading, median, row};
use crate::workload::{
    EVENTS_PER_CALL, Run, Workload, acknowledgement_ms, paced, push, report_shortfall, traffic,
};

const SUSTAINED_S: f64 = 120.0;

/// FreeRADIUS takes about ten seconds for this many packets.
const PEER_PACKETS: f64 = 60_000.0;

struct Round {
    peer: Rate,
    sustained: Run,
    sustained_s: f64,
    paced: Rate,
    paced_p99_ms: f64,
}

pub fn run(postgres: &Postgres, scale: f64) {
    let short = Workload::short(scale, 0);
    let for_peer = traffic(short.calls, 0).take((PEER_PACKETS * scale) as usize);
    let for_peer = Requests::new(for_peer, 1);
    let wanted_s = SUSTAINED_S * scale;
    let mut workload = sustained_workload(postgres, &short, wanted_s);

    let (mut rounds, mut sizes) = (Vec::new(), None);
    for number in 1..=ROUNDS {
        let (peer, _) = peer::measure(postgres, &for_peer, peer::WINDOW);
        let (paced, paced_p99_ms) = measure_latency(postgres, &short.requests, 5.0 * peer.per_s);
        let round = on_new_database(postgres, |server| {
            let before = Sizes::after_vacuum(server);
            let sustained = workload.correlate(server);
            let sustained_s = workload.requests.events() as f64 / sustained.correlated.per_s;
            println!(
                "Round {number}: FreeRADIUS {:.0} a second; rks {:.0} acknowledged, {:.0} into CDRs for {sustained_s:.0} s, p99 {paced_p99_ms:.1} ms",
                peer.per_s, sustained.acknowledged.per_s, sustained.correlated.per_s
            );
            // The size hardly varies, so only one round waits for it.
            if number == ROUNDS {
                disk::wait_for_packing(server);
                server::wait_for_statistics(&server.rks);
                sizes = Some((before, Sizes::after_vacuum(server)));
            }
            Round { peer, sustained, sustained_s, paced, paced_p99_ms }
        });
        // The short run may have been a poor guide to the sustained rate.
        if number == 1 && !(0.95..1.25).contains(&(round.sustained_s / wanted_s)) {
            let calls = workload.calls as f64 * wanted_s / round.sustained_s;
            workload = Workload::new(calls as u64, 0);
        }
        rounds.push(round);
    }

    let of = |rate: fn(&Round) -> Rate| Rate::median(rounds.iter().map(rate));
    let (peer, correlated) = (of(|round| round.peer), of(|round| round.sustained.correlated));
    heading("Medians", &["FreeRADIUS", "rks", "ratio"]);
    of(|round| round.sustained.acknowledged)
        .compare("Packets acknowledged a second, while correlation runs", peer);
    correlated.compare("Events a second into rows, or into CDRs", peer);
    of(|round| round.paced).compare("Packets a second, paced at 5 times the peer's rate", peer);
    println!();
    let p99_ms = median(rounds.iter().map(|round| round.paced_p99_ms));
    row("Acknowledgement at 5 times the peer's rate, p99, ms", &[p99_ms]);
    row(
        "Seconds that the sustained run took",
        &[median(rounds.iter().map(|round| round.sustained_s))],
    );
    let (before, after) = sizes.unwrap();
    after.print_growth(&before, workload.calls as f64);
}

/// As many calls as `rks` correlates in `seconds`, judging by a short run.
fn sustained_workload(postgres: &Postgres, short: &Workload, seconds: f64) -> Workload {
    let rate = on_new_database(postgres, |server| short.correlate(server)).correlated;
    // The short run ends with a second in which its last calls only settle.
    let events = short.requests.events() as f64;
    let short_s = events / rate.per_s;
    let busy_s = (short_s - 1.0).max(short_s / 2.0);
    Workload::new((events / busy_s * seconds / EVENTS_PER_CALL) as u64, 0)
}

/// Returns the rate, and the 99th percentile of the time to acknowledgement.
fn measure_latency(postgres: &Postgres, requests: &Requests, per_second: f64) -> (Rate, f64) {
    on_new_database(postgres, |server| {
        let meter = server.meter();
        let outcome = push(requests, server.rks.radius, paced(per_second));
        report_shortfall(&outcome, per_second);
        (meter.rate(requests.events()), acknowledgement_ms(&outcome, 99))
    })
}

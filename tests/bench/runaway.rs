//! An element that sends a million events under one BCID, beside ordinary calls.

use std::time::Duration;

use simulator::load::{Pace, Requests};

use crate::harness::{Postgres, Rks, peak_memory_mb};
use crate::workload::{push, traffic};

const EVENTS: f64 = 1e6;
const RUNAWAY_PER_S: f64 = 20_000.0;
const ORDINARY_PER_S: f64 = 2000.0;

pub fn run(postgres: &Postgres, scale: f64) {
    let (count, pattern) = ((EVENTS * scale) as u32, traffic(1, 1).next().unwrap());
    let copy = |sequence| {
        let mut event = pattern.clone();
        event.header.sequence = sequence;
        event
    };
    let runaway = Requests::new((1..=count).map(copy), 16);
    let calls = (f64::from(count) / RUNAWAY_PER_S * ORDINARY_PER_S / 15.0) as u64;
    let ordinary = Requests::new(traffic(calls, 0), 1);
    let rks = Rks::start(&format!("{}[correlation]\nsettle = '1s'", postgres.config()));
    let (mut longest_lag_s, server) = (0.0, rks.radius);
    std::thread::scope(|scope| {
        let senders = [(&runaway, RUNAWAY_PER_S / 16.0), (&ordinary, ORDINARY_PER_S)].map(
            |(requests, per_second)| {
                let mut pace = Pace::window(128);
                pace.per_second = per_second;
                scope.spawn(move || push(requests, server, pace))
            },
        );
        while !senders.iter().all(|sender| sender.is_finished()) {
            longest_lag_s = rks.metric("rks_correlator_lag_seconds").max(longest_lag_s);
            std::thread::sleep(Duration::from_millis(100));
        }
    });
    rks.catch_up(1500);
    assert_eq!(rks.get("/v1/status")["position"], 2 * calls);
    let memory = peak_memory_mb(rks.process.as_ref().unwrap());
    println!(
        "{count} events of one BCID beside {calls} calls: the correlator was at most {longest_lag_s:.2} s behind, in {memory:.0} MB"
    );
}

//! A million open calls: memory, live search, and the takeover by another instance.

use std::time::Instant;

use em_codec::EventType;
use nix::sys::signal::Signal;
use simulator::Traffic;
use simulator::load::{Pace, Requests};

use crate::harness::{Postgres, peak_memory_mb};
use crate::server::Server;
use crate::summary::{latency, row, times};
use crate::workload::{profile, push, renumber, traffic};

/// Each call has two halves, and each half counts as an open call.
const CALLS: f64 = 500e3;
const SEARCHES: usize = 20;

pub fn run(postgres: &Postgres, scale: f64) {
    let calls = (CALLS * scale) as u64;
    let kinds = [EventType::SIGNALING_START, EventType::CALL_ANSWER];
    let opening = traffic(calls, 0).filter(|event| kinds.contains(&event.header.event_type));
    let opening = Requests::new(renumber(opening), 16);

    let mut leader = Server::start(postgres, "postgres");
    push(&opening, leader.rks.radius, Pace::window(128));
    leader.wait_until("events", opening.events() as u64);
    row("Calls open", &[leader.status("open_calls") as f64]);
    row("Peak memory of the instance that correlates, MB", &[peak_memory_mb(leader.process())]);

    let standby = Server::start(postgres, "postgres");
    let mut numbers = Traffic::expected(&profile(calls, 0)).step_by(2).map(|c| c.calling_number);
    let searches = times(SEARCHES, || {
        let found = standby.rks.get(&format!("/v1/calls?number={}", numbers.next().unwrap()));
        assert!(!found["items"].as_array().unwrap().is_empty());
    });
    latency("Live search by number on the instance that stands by", &searches);
    row("  the first of those searches, ms", &[searches[0].as_secs_f64() * 1000.0]);

    let new_call = Requests::new(traffic(1, 1).take(1), 1);
    let killed_at = Instant::now();
    leader.rks.stop(Signal::SIGKILL);
    push(&new_call, standby.rks.radius, Pace::window(1));
    standby.wait_until("events", opening.events() as u64 + 1);
    row("From the kill until a new call is correlated, s", &[killed_at.elapsed().as_secs_f64()]);
    row("Peak memory of the instance that took over, MB", &[peak_memory_mb(standby.process())]);
}

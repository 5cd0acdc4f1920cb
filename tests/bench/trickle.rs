//! Bytes a call under light traffic, when each commit and each pass holds very little.

use std::collections::HashSet;
use std::time::Duration;

use simulator::Traffic;
use simulator::load::Requests;

use crate::disk::Sizes;
use crate::harness::Postgres;
use crate::server::Server;
use crate::summary::row;
use crate::workload::{EVENTS_PER_CALL, events, paced, profile, push, renumber};

const CALLS_PER_S: f64 = 10.0;

/// Long enough for the first calls to end, and for their part of the journal to be packed.
const WARM_UP: Duration = Duration::from_secs(75);
const MEASURED_S: f64 = 180.0;

/// Only short calls are sent, so that the number of open calls is soon steady.
const MAX_DURATION_MS: i64 = 15_000;

/// The share of the simulator's answered calls that are that short. The same share of its
/// unanswered calls is sent, which keeps the usual number of events a call.
const SHORT_SHARE: f64 = 0.256;

pub fn run(postgres: &Postgres, scale: f64) {
    let measured = Duration::from_secs_f64(MEASURED_S * scale);
    let requests = short_calls((WARM_UP + measured).as_secs_f64() + 3.0);
    let server = Server::start(postgres, "postgres");
    let address = server.rks.radius;
    std::thread::scope(|scope| {
        scope.spawn(|| push(&requests, address, paced(CALLS_PER_S * EVENTS_PER_CALL)));
        let [(first, before), (last, after)] = [WARM_UP, measured].map(|wait| {
            std::thread::sleep(wait);
            (server.status("position"), Sizes::after_vacuum(&server))
        });
        let calls = (last - first) as f64 / 2.0;
        row("Calls a second", &[calls / measured.as_secs_f64()]);
        after.print_growth(&before, calls);
    });
}

/// The events of the first `seconds` of steady traffic.
fn short_calls(seconds: f64) -> Requests {
    let calls_per_second = CALLS_PER_S / SHORT_SHARE;
    let mut profile = profile((2.0 * seconds * calls_per_second) as u64, 0);
    profile.calls_per_second = calls_per_second;
    let mut rng = fastrand::Rng::with_seed(1);
    let records: Vec<_> = Traffic::expected(&profile).collect();
    let short = records.chunks(2).filter(|halves| match &halves[0] {
        call if call.answered => call.duration_ms <= MAX_DURATION_MS,
        _ => rng.f64() < SHORT_SHARE,
    });
    let short: HashSet<_> = short.flatten().map(|half| half.bcid).collect();
    let events = events(profile).filter(|event| short.contains(&event.header.bcid));
    Requests::new(renumber(events).take((seconds * CALLS_PER_S * EVENTS_PER_CALL) as usize), 1)
}

//! The acknowledgement of other kinds of load: batched events, one request at a time, and a flood.

use std::time::Duration;

use simulator::load::{self, Pace, Requests};

use crate::cpu::Rate;
use crate::harness::{Postgres, hold, memory_mb};
use crate::peer;
use crate::server::{Server, on_new_database};
use crate::summary::{compare, heading, row};
use crate::workload::{WINDOW, acknowledgement_ms, push, traffic};

const BATCH: usize = 16;

pub fn run(postgres: &Postgres, scale: f64) {
    let calls = |count: f64| traffic((count * scale) as u64, 0);
    heading("", &["FreeRADIUS", "rks", "ratio"]);
    let window = peer::WINDOW / 4;
    let (peer, _) = peer::measure(postgres, &Requests::new(calls(10e3), BATCH), window);
    let batched = Requests::new(calls(60e3), BATCH);
    on_new_database(postgres, |server| top_rate(server, &batched, window))
        .compare("Events acknowledged a second, 16 to a packet", peer);

    let lone = Requests::new(traffic(100, 0), 1);
    let (_, peer) = peer::measure(postgres, &lone, 1);
    let rks = on_new_database(postgres, |server| push(&lone, server.rks.radius, Pace::window(1)));
    let [peer, rks] = [peer, rks].map(|outcome| acknowledgement_ms(&outcome, 50));
    compare("Acknowledgement with one packet in flight, p50, ms", peer, rks);

    println!();
    let single = Requests::new(calls(40e3), 1);
    let alone = on_new_database(postgres, |server| {
        let _paused = hold(&postgres.url("rks"), "SELECT 1 FROM correlator FOR UPDATE");
        top_rate(server, &single, WINDOW)
    });
    alone.print("Packets acknowledged a second, with correlation paused");
    let top = on_new_database(postgres, |server| top_rate(server, &single, WINDOW));
    top.print("Packets acknowledged a second, while correlation runs");
    let flooding = Requests::new(calls(120e3), 1);
    on_new_database(postgres, |server| flood(server, &flooding, top.per_s));
}

fn top_rate(server: &Server, requests: &Requests, window: usize) -> Rate {
    let meter = server.meter();
    push(requests, server.rks.radius, Pace::window(window));
    meter.rate(requests.events())
}

/// Offers twice the top rate, without waiting for answers.
fn flood(server: &Server, requests: &Requests, top_per_s: f64) {
    let (per_second, address) = (2.0 * top_per_s, server.rks.radius);
    let length = Duration::from_secs_f64((requests.len() as f64 / per_second).min(9.0));
    std::thread::scope(|scope| {
        let flood = scope.spawn(|| load::flood(requests, address, per_second, length).unwrap());
        std::thread::sleep(length / 3);
        let early_mb = memory_mb(server.process());
        let (sent, answered) = flood.join().unwrap();
        let share = |count: usize| count as f64 / length.as_secs_f64() / top_per_s;
        row("A flood: packets offered, as a multiple of that rate", &[share(sent)]);
        row("  packets acknowledged, as a multiple of that rate", &[share(answered)]);
        row("  memory after a third of the flood, MB", &[early_mb]);
        row("  memory at its end, MB", &[memory_mb(server.process())]);
    });
}

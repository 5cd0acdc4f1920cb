//! FreeRADIUS and `rks` in turn, on one PostgreSQL, with the same packets.

use std::collections::HashMap;
use std::time::Duration;

use em_codec::{EventMessage, EventType};
use simulator::load::{self, Outcome, Pace, Requests};

use crate::harness::{FreeRadius, Postgres, Rks, memory_mb, peak_memory_mb};
use crate::summary::{ROUNDS, median, percentile};
use crate::workload::{Workload, push, sample_rules, traffic};

/// Enough to keep either server busy, and well within what both can queue.
const WINDOW: usize = 512;

/// The packets for each measurement. In each pair, the first set is for FreeRADIUS: a prefix of the
/// second set that takes FreeRADIUS about 15 s.
struct Packets {
    lone: Requests,
    single: [Requests; 2],
    batched: [Requests; 2],
    sustained: Workload,
    opening: Requests,
}

type Figures = Vec<(&'static str, f64)>;

pub fn run(postgres: &Postgres, scale: f64) {
    let scaled = |count: f64| (count * scale) as usize;
    let first = |count: f64, batch| Requests::new(traffic(60_000, 0).take(scaled(count)), batch);
    let packets = Packets {
        lone: Requests::new(traffic(200, 1), 1),
        single: [first(80e3, 1), first(900e3, 1)],
        batched: [first(400e3, 16), first(900e3, 16)],
        sustained: Workload::new(scaled(520e3) as u64, 0),
        opening: Requests::new(opening(scaled(500e3) as u64), 16),
    };
    let round = |number| {
        let peer = measure_peer(postgres, &packets);
        let rks = measure_rks(postgres, &packets, peer[0].1);
        println!("Round {number}: {:.0?} and {:.0?}", values(&peer), values(&rks));
        [peer, rks]
    };
    let rounds: Vec<_> = (1..=ROUNDS).map(round).collect();

    println!("\n{:<58}{:>12}{:>12}{:>9}", "Medians", "FreeRADIUS", "rks", "ratio");
    for (index, (name, _)) in rounds[0][1].iter().enumerate() {
        let of = |side: usize| {
            rounds[0][side]
                .get(index)
                .map(|_| median(rounds.iter().map(|round| round[side][index].1)))
        };
        let (peer, rks) = (of(0), of(1).unwrap());
        let beside =
            |figure: Option<f64>| figure.map(|figure| format!("{figure:.2}")).unwrap_or_default();
        println!(
            "{name:<58}{:>12}{rks:>12.2}{:>9}",
            beside(peer),
            beside(peer.map(|peer| rks / peer))
        );
    }
}

fn values(figures: &Figures) -> Vec<f64> {
    figures.iter().map(|(_, figure)| *figure).collect()
}

/// The starts and answers of calls that never end, numbered without a gap.
fn opening(calls: u64) -> impl Iterator<Item = EventMessage> {
    let mut sequences = HashMap::new();
    let kinds = [EventType::SIGNALING_START, EventType::CALL_ANSWER];
    traffic(calls, 0).filter(move |event| kinds.contains(&event.header.event_type)).map(
        move |mut event| {
            let sequence: &mut u32 = sequences.entry(event.header.element_id).or_default();
            *sequence += 1;
            event.header.sequence = *sequence;
            event
        },
    )
}

fn measure_peer(postgres: &Postgres, packets: &Packets) -> Figures {
    postgres.sql("postgres", "CREATE DATABASE peer");
    postgres.sql("peer", "CREATE TABLE peer_events (id bigserial PRIMARY KEY, bcid text, attributes text); CREATE INDEX ON peer_events (bcid)");
    let database = format!("host=127.0.0.1 port={} dbname=peer user=rks", postgres.port);
    let peer = FreeRadius::start(include_str!("freeradius-peer.conf"), &database);
    let sets =
        [(&packets.lone, 1), (&packets.single[0], WINDOW), (&packets.batched[0], WINDOW / 4)];
    let [lone, single, batched] =
        sets.map(|(requests, window)| push(requests, peer.address, Pace::window(window)));
    let rows: usize = postgres.sql("peer", "SELECT count(*) FROM peer_events").parse().unwrap();
    assert!(
        rows >= sets.iter().map(|(requests, _)| requests.len()).sum(),
        "the peer stored only {rows} rows"
    );
    drop(peer);
    // Otherwise autovacuum would work on this database while `rks` is measured.
    postgres.sql("postgres", "DROP DATABASE peer WITH (FORCE)");
    let rate = events_per_s(&packets.single[0], &single);
    compared([rate, rate, events_per_s(&packets.batched[0], &batched), time_ms(&lone, 50)])
}

fn measure_rks(postgres: &Postgres, packets: &Packets, peer_per_s: f64) -> Figures {
    let top = |requests, window| {
        on_new_database(postgres, |rks| {
            events_per_s(requests, &push(requests, rks.radius, Pace::window(window)))
        })
    };
    let (single, batched) = (top(&packets.single[1], WINDOW), top(&packets.batched[1], WINDOW / 4));
    let lone = on_new_database(postgres, |rks| {
        time_ms(&push(&packets.lone, rks.radius, Pace::window(1)), 50)
    });
    let (sustained, bytes) = on_new_database(postgres, |rks| {
        let rate = packets.sustained.rate_into_cdrs(rks, postgres, "rks");
        let size = |parent: &str| {
            let sum = format!(
                "SELECT sum(pg_total_relation_size(relid)) FROM pg_partition_tree('{parent}')"
            );
            postgres.sql("rks", &sum).parse::<f64>().unwrap() / packets.sustained.calls as f64
        };
        (rate, [size("journal") + size("journal_blocks"), size("cdrs") + size("call_links")])
    });
    let mut pace = Pace::window(2048);
    pace.per_second = 5.0 * peer_per_s;
    let paced =
        on_new_database(postgres, |rks| time_ms(&push(&packets.single[1], rks.radius, pace), 99));
    let (open, memory) = on_new_database(postgres, |rks| {
        push(&packets.opening, rks.radius, Pace::window(WINDOW / 4));
        rks.catch_up(0);
        (
            rks.get("/v1/status")["open_calls"].as_f64().unwrap(),
            peak_memory_mb(rks.process.as_ref().unwrap()),
        )
    });
    let (flooded, memories) =
        on_new_database(postgres, |rks| flood(rks, &packets.sustained.requests, 2.0 * single));

    let mut figures = compared([single, sustained, batched, lone]);
    figures.extend([
        (
            "Seconds that the sustained run took",
            packets.sustained.requests.events() as f64 / sustained,
        ),
        ("p99 acknowledgement at 5 times the peer's rate, ms", paced),
        ("Calls open", open),
        ("Peak memory with those, MB", memory),
        ("Offered twice its top rate: share of that acknowledged", flooded / single),
        ("Memory after a third of that flood, MB", memories[0]),
        ("Memory at its end, MB", memories[1]),
        ("Journal bytes a call", bytes[0]),
        ("CDR bytes a call, with indexes", bytes[1]),
    ]);
    figures
}

fn compared(figures: [f64; 4]) -> Figures {
    let names = [
        "Packets acknowledged a second, one event each",
        "Events a second into rows, or into CDRs",
        "Events acknowledged a second, 16 to a packet",
        "Acknowledgement time, one in flight, p50, ms",
    ];
    names.into_iter().zip(figures).collect()
}

/// Runs a measurement on a new database, so that no earlier backlog slows it.
fn on_new_database<T>(postgres: &Postgres, measure: impl FnOnce(&Rks) -> T) -> T {
    postgres.sql("postgres", "CREATE DATABASE rks");
    let config = format!(
        "[database]\nurl = '{}'\n[correlation]\nsettle = '1s'\n{}",
        postgres.url("rks"),
        sample_rules()
    );
    let result = measure(&Rks::start(&config));
    postgres.sql("postgres", "DROP DATABASE rks WITH (FORCE)");
    result
}

/// Returns the responses per second, and the memory after a third of the flood and at its end.
fn flood(rks: &Rks, requests: &Requests, per_second: f64) -> (f64, [f64; 2]) {
    let length = Duration::from_secs_f64((requests.len() as f64 / per_second).min(18.0));
    let (process, server) = (rks.process.as_ref().unwrap(), rks.radius);
    std::thread::scope(|scope| {
        let flood = scope.spawn(move || load::flood(requests, server, per_second, length).unwrap());
        std::thread::sleep(length / 3);
        let early = memory_mb(process);
        let (sent, answered) = flood.join().unwrap();
        let share = sent as f64 / length.as_secs_f64() / per_second;
        if share < 0.95 {
            println!("(the generator reached only {share:.2} of the flood's rate)");
        }
        (answered as f64 / length.as_secs_f64(), [early, memory_mb(process)])
    })
}

fn events_per_s(requests: &Requests, outcome: &Outcome) -> f64 {
    requests.events() as f64 / outcome.elapsed.as_secs_f64()
}

fn time_ms(outcome: &Outcome, percent: usize) -> f64 {
    percentile(outcome.timings.iter().map(|(_, took)| *took), percent)
}

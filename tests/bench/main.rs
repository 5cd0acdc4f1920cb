//! The benchmark. `make bench` runs every part; `make bench ARGS=radius` runs one.
//! docs/reference/performance.md explains the method.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the benchmark")]

mod age;
mod backup;
mod cpu;
mod disk;
mod file;
mod filler;
#[path = "../harness/mod.rs"]
mod harness;
mod open;
mod packets;
mod pam_server;
mod peer;
mod radius;
mod readers;
mod runaway;
mod server;
mod summary;
mod trickle;
mod workload;

use std::time::Instant;

use harness::Postgres;

/// The embedded cluster's settings. `fsync` and `synchronous_commit` are on, as by default.
const TUNING: [&str; 6] = [
    "shared_buffers=512MB",
    "max_wal_size=4GB",
    "min_wal_size=2GB",
    "checkpoint_timeout=15min",
    "autovacuum_naptime=10s",
    "random_page_cost=1.1",
];

type Part = (&'static str, fn(&Postgres, f64));

const PARTS: &[Part] = &[
    ("radius", radius::run),
    ("packets", packets::run),
    ("open", open::run),
    ("trickle", trickle::run),
    ("readers", readers::run),
    ("age", age::run),
    ("backup", backup::run),
    ("file", file::run),
    ("runaway", runaway::run),
    ("pam", pam_server::run),
];

fn main() {
    let words: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let (scales, names): (Vec<_>, Vec<_>) =
        words.iter().partition(|word| word.starts_with("--scale="));
    let scale = scales
        .first()
        .map_or(1.0, |word| word["--scale=".len()..].parse().expect("--scale takes a number"));
    for name in &names {
        assert!(PARTS.iter().any(|(known, _)| known == name), "there is no part called {name}");
    }
    for (part, run) in
        PARTS.iter().filter(|(part, _)| names.is_empty() || names.iter().any(|name| name == part))
    {
        let postgres = Postgres::start(&TUNING);
        let durability = "SELECT format('PostgreSQL %s, fsync %s, synchronous_commit %s',
            split_part(current_setting('server_version'), ' ', 1), current_setting('fsync'),
            current_setting('synchronous_commit'))";
        println!(
            "\n== {part}: {}, {} cores\n",
            postgres.sql("postgres", durability),
            std::thread::available_parallelism().unwrap()
        );
        let (started, (all_before, stolen_before)) = (Instant::now(), cpu::machine_ticks());
        run(&postgres, scale);
        let (all, stolen) = cpu::machine_ticks();
        let share = 100.0 * (stolen - stolen_before) / (all - all_before);
        println!(
            "\nThis part took {:.0} s, and the hypervisor took {share:.0}% of the processors' time.",
            started.elapsed().as_secs_f64()
        );
    }
}

//! The benchmark. `make bench` runs every part; `make bench ARGS=radius` runs one.
//! docs/reference/performance.md explains the method.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the benchmark")]

mod file;
#[path = "../harness/mod.rs"]
mod harness;
mod pam_server;
mod radius;
mod readers;
mod runaway;
mod summary;
mod workload;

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
    ("file", file::run),
    ("readers", readers::run),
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
    for (_, run) in
        PARTS.iter().filter(|(part, _)| names.is_empty() || names.iter().any(|name| name == part))
    {
        let postgres = Postgres::start(&TUNING);
        let durability = "SELECT format('PostgreSQL %s, fsync %s, synchronous_commit %s',
            split_part(current_setting('server_version'), ' ', 1), current_setting('fsync'),
            current_setting('synchronous_commit'))";
        println!(
            "\n{}, {} cores",
            postgres.sql("postgres", durability),
            std::thread::available_parallelism().unwrap()
        );
        let (all_before, stolen_before) = processor_ticks();
        run(&postgres, scale);
        let (all, stolen) = processor_ticks();
        let share = 100.0 * (stolen - stolen_before) / (all - all_before);
        println!("\nThe hypervisor took {share:.0}% of the processors' time during this part.");
    }
}

/// Returns the total CPU ticks and the steal ticks. Steal time would distort the figures.
fn processor_ticks() -> (f64, f64) {
    let stat = std::fs::read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
    (ticks.iter().sum(), ticks[7])
}

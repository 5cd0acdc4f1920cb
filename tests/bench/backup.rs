//! Correlation while `pg_dump` holds a snapshot, which keeps VACUUM from removing dead rows.

use std::process::Stdio;

use simulator::load::Requests;

use crate::cpu::Rate;
use crate::harness::{Background, Postgres, wait_for};
use crate::server::Server;
use crate::summary::{ROUNDS, heading, row};
use crate::workload::{EVENTS_PER_CALL, Workload, events, paced, profile, push};

const HELD_S: f64 = 600.0;

/// Enough for a pass at every opportunity, with most of the processor time left free.
const EVENTS_PER_S: f64 = 3000.0;

/// The age in seconds of the snapshot of a `pg_dump` that is waiting for its output to be read.
const SNAPSHOT_AGE: &str = "
    SELECT extract(epoch FROM now() - xact_start) FROM pg_stat_activity
    WHERE application_name = 'pg_dump' AND backend_xmin IS NOT NULL AND wait_event_type = 'Client'";

pub fn run(postgres: &Postgres, scale: f64) {
    let server = Server::start(postgres, "postgres");
    let short_runs = |first_site: u8| {
        let one = |site| Workload::short(scale, site).correlate(&server).correlated;
        Rate::median(Vec::from_iter((first_site..first_site + ROUNDS).map(one)).into_iter())
    };
    let without = short_runs(0);

    // Nothing reads the pipe, so the dump stops in its first large table.
    let _dump = Background::start(postgres.dump_command("postgres").stdout(Stdio::piped()));
    wait_for("the dump's snapshot", || !server.sql(SNAPSHOT_AGE).is_empty());
    let calls_per_second = EVENTS_PER_S / EVENTS_PER_CALL;
    let mut profile = profile((calls_per_second * HELD_S * scale) as u64, ROUNDS);
    profile.calls_per_second = calls_per_second;
    let requests = Requests::new(events(profile), 1);
    let meter = server.meter();
    push(&requests, server.rks.radius, paced(EVENTS_PER_S));
    meter.rate(requests.events()).print("Events a second while the snapshot ages");
    server.rks.drain();

    let age_s = || server.sql(SNAPSHOT_AGE).parse().expect("the dump has lost its snapshot");
    let age_before_s = age_s();
    let with = short_runs(ROUNDS + 1);
    row("The snapshot's age before and after the last runs, s", &[age_before_s, age_s()]);
    heading("Medians", &["no dump", "dump", "ratio"]);
    with.compare("Events a second into CDRs", without);
}

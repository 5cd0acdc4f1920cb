//! The cost of a call in a database that holds two years of records, and in an empty database.

use crate::cpu::Rate;
use crate::filler::Filler;
use crate::harness::Postgres;
use crate::server::{Server, on_copy_of};
use crate::summary::{ROUNDS, compare, heading, latency};
use crate::workload::Workload;

const WEEKS: u64 = 104;
const RECORDS_PER_WEEK: f64 = 3000.0;

pub fn run(postgres: &Postgres, scale: f64) {
    let filler = Filler::new(postgres, WEEKS, (RECORDS_PER_WEEK * scale) as u64);
    postgres.sql("postgres", "CREATE DATABASE aged");
    filler.fill(postgres, "aged");

    // The warm-up creates the current partitions, and fills the connections' caches.
    let (warm_up, workload) = (Workload::new(200, 0), Workload::short(scale, 1));
    let measure = |server: &Server| {
        warm_up.correlate(server);
        workload.correlate(server).correlated
    };
    let round = |number| {
        let rates = ["template1", "aged"].map(|template| on_copy_of(postgres, template, measure));
        let [empty, aged] = rates.map(Rate::total_us);
        println!("Round {number}: {empty:.2} and {aged:.2} µs an event");
        rates
    };
    let rounds: Vec<_> = (1..=ROUNDS).map(round).collect();
    let [empty, aged] = [0, 1].map(|side| Rate::median(rounds.iter().map(|round| round[side])));

    heading("Medians", &["empty", "104 weeks", "ratio"]);
    let per_call =
        |rate: Rate| rate.total_us() * workload.requests.events() as f64 / workload.calls as f64;
    compare("µs of processor time a call: rks and PostgreSQL", per_call(empty), per_call(aged));
    aged.compare("Events a second into CDRs", empty);
    println!();
    let searches = filler.search_times(&Server::start(postgres, "aged").rks, 200);
    latency("Search by number over 104 weeks", &searches);
}

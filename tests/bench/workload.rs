//! Simulated calls, and the time that a server takes to turn them into CDRs.

use std::net::SocketAddr;
use std::time::Duration;

use em_codec::EventMessage;
use simulator::load::{self, Outcome, Pace, Requests};
use simulator::{Profile, Traffic};

use crate::harness::{Postgres, Rks};

/// At this rate a pass of the correlator covers under two seconds of the elements' time, so a
/// call's set-up, answer and tear-down fall in different passes.
const CALLS_PER_S: f64 = 1000.0;

/// `site` is the simulator's offset for Element_IDs. Calls of different sites share no element or
/// BCID.
fn profile(calls: u64, site: u8) -> Profile {
    let start = "2026-07-01T12:00:00Z".parse::<jiff::Timestamp>().unwrap()
        + Duration::from_hours(site.into());
    let mut profile = Profile::new(calls, start);
    (profile.calls_per_second, profile.site, profile.seed) =
        (CALLS_PER_S, site, 1 + u64::from(site));
    (profile.standard_numbers, profile.varied_elements) = (true, true);
    profile
}

pub fn traffic(calls: u64, site: u8) -> impl Iterator<Item = EventMessage> {
    Traffic::new(profile(calls, site)).map(|emission| emission.event)
}

/// The sample's fraud rules, and the numbering plan that they need.
pub fn sample_rules() -> String {
    let sample = include_str!("../../deploy/rks.toml");
    format!("[numbering]\ncountry = 'US'\n{}", &sample[sample.find("[[fraud.rule]]").unwrap()..])
}

pub struct Workload {
    pub calls: u64,
    pub requests: Requests,
    records: usize,
}

impl Workload {
    pub fn new(calls: u64, site: u8) -> Self {
        let records = Traffic::expected(&profile(calls, site)).count();
        Self { calls, requests: Requests::new(traffic(calls, site), 1), records }
    }

    /// Returns the throughput in events per second, from the first packet to the last CDR.
    pub fn rate_into_cdrs(&self, rks: &Rks, postgres: &Postgres, database: &str) -> f64 {
        let first = rks.get("/v1/status")["position"].as_u64().unwrap();
        let started = push(&self.requests, rks.radius, Pace::window(512)).started;
        let last = (first + self.records as u64) as f64;
        let mut reached = 0.0;
        while reached < last {
            let before = reached;
            crate::harness::wait_for("more CDRs", || {
                std::thread::sleep(Duration::from_millis(100));
                reached = rks.metric("rks_feed_position");
                reached > before
            });
        }
        let rate = self.requests.events() as f64 / started.elapsed().as_secs_f64();

        // The rate counts only if every record is complete.
        rks.drain();
        let whole = format!(
            "SELECT count(*), sum(substring(record::text FROM '\"event_count\":(\\d+)')::int) FROM cdrs
             WHERE position > {first} AND latest AND status = 'complete'"
        );
        assert_eq!(
            postgres.sql(database, &whole),
            format!("{}|{}", self.records, self.requests.events())
        );
        rate
    }
}

/// Sends requests at a pace, and reports any that needed a retry.
pub fn push(requests: &Requests, server: SocketAddr, pace: Pace) -> Outcome {
    let outcome = load::run(requests, server, pace).unwrap();
    if outcome.retries > 0 {
        println!("({} packets to {server} had to be sent again)", outcome.retries);
    }
    outcome
}

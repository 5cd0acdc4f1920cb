//! Simulated calls, and the time that a server takes to turn them into CDRs.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::sync::mpsc::sync_channel;
use std::time::Duration;

use em_codec::EventMessage;
use jiff::Timestamp;
use simulator::load::{self, Outcome, Pace, Requests};
use simulator::{Profile, Traffic};

use crate::cpu::Rate;
use crate::harness::{until, wait_for};
use crate::server::Server;
use crate::summary::percentile;

/// At this rate a pass of the correlator covers under two seconds of the elements' time, so a
/// call's set-up, answer and tear-down fall in different passes.
const CALLS_PER_S: f64 = 1000.0;

/// The average for a simulated call, which has two halves and therefore two records.
pub const EVENTS_PER_CALL: f64 = 15.4;

/// The most requests that the generator can have in flight. They fit in the socket's buffer.
pub const WINDOW: usize = 2048;

/// When the calls of site 0 begin. Every site's calls are recent, as live traffic is.
static START: LazyLock<Timestamp> = LazyLock::new(|| {
    Timestamp::from_second(Timestamp::now().as_second() / 3600 * 3600 - 24 * 3600).unwrap()
});

/// `site` is the simulator's offset for Element_IDs, below 24. Calls of different sites share no
/// element or BCID.
pub fn profile(calls: u64, site: u8) -> Profile {
    let mut profile = Profile::new(calls, *START + Duration::from_hours(site.into()));
    (profile.calls_per_second, profile.site, profile.seed) =
        (CALLS_PER_S, site, 1 + u64::from(site));
    (profile.standard_numbers, profile.varied_elements) = (true, true);
    profile
}

/// Generates the events on another thread, while the caller encodes and signs them.
pub fn events(profile: Profile) -> impl Iterator<Item = EventMessage> {
    let (sender, chunks) = sync_channel(8);
    std::thread::spawn(move || {
        let mut events = Traffic::new(profile).map(|emission| emission.event);
        loop {
            let chunk: Vec<_> = events.by_ref().take(1024).collect();
            if chunk.is_empty() || sender.send(chunk).is_err() {
                return;
            }
        }
    });
    chunks.into_iter().flatten()
}

pub fn traffic(calls: u64, site: u8) -> impl Iterator<Item = EventMessage> {
    events(profile(calls, site))
}

/// Numbers each element's events again, so that a selection of events has no sequence gap.
pub fn renumber(events: impl Iterator<Item = EventMessage>) -> impl Iterator<Item = EventMessage> {
    let mut sequences = HashMap::new();
    events.map(move |mut event| {
        let sequence: &mut u32 = sequences.entry(event.header.element_id).or_default();
        *sequence += 1;
        event.header.sequence = *sequence;
        event
    })
}

/// Whole calls, with one event in each request.
pub struct Workload {
    pub calls: u64,
    pub requests: Requests,
}

/// The rates of one run, both counted from the first packet.
#[derive(Clone, Copy)]
pub struct Run {
    /// Until the last acknowledgement.
    pub acknowledged: Rate,
    /// Until the last CDR.
    pub correlated: Rate,
}

impl Workload {
    pub fn new(calls: u64, site: u8) -> Self {
        Self { calls, requests: Requests::new(traffic(calls, site), 1) }
    }

    /// Calls that take several seconds to correlate.
    pub fn short(scale: f64, site: u8) -> Self {
        Self::new((30_000.0 * scale) as u64, site)
    }

    /// Sends the calls as fast as the server acknowledges them, and waits for their CDRs.
    pub fn correlate(&self, server: &Server) -> Run {
        let (first, counted) = (server.status("position"), events_in_cdrs(server));
        let (records, events) = (2 * self.calls, self.requests.events());
        let meter = server.meter();
        push(&self.requests, server.rks.radius, Pace::window(WINDOW));
        let acknowledged = meter.rate(events);
        server.wait_until("position", first + records);
        wait_for("the open calls to close", || server.status("open_calls") == 0);
        let correlated = meter.rate(events);

        // The rates count only if every event is in a complete record.
        let complete = format!(
            "SELECT count(*) FROM latest_cdrs WHERE position > {first} AND status = 'complete'"
        );
        assert_eq!(server.sql(&complete), records.to_string());
        assert_eq!(events_in_cdrs(server) - counted, events as u64);
        Run { acknowledged, correlated }
    }
}

fn events_in_cdrs(server: &Server) -> u64 {
    let days = until("the reconciliation", || {
        let reply = server.rks.try_get("/v1/reconciliation");
        (reply.status == 200).then(|| reply.json())
    });
    days["items"].as_array().unwrap().iter().map(|day| day["in_cdrs"].as_u64().unwrap()).sum()
}

pub fn paced(per_second: f64) -> Pace {
    let mut pace = Pace::window(WINDOW);
    pace.per_second = per_second;
    pace
}

/// Sends requests at a pace, and reports any that needed a retry.
pub fn push(requests: &Requests, server: SocketAddr, pace: Pace) -> Outcome {
    let outcome = load::run(requests, server, pace).unwrap();
    if outcome.retries > 0 {
        println!("({} packets to {server} had to be sent again)", outcome.retries);
    }
    outcome
}

/// Reports a paced run that did not keep its pace, since its latency would be understated.
pub fn report_shortfall(outcome: &Outcome, per_second: f64) {
    let reached = outcome.timings.len() as f64 / outcome.elapsed.as_secs_f64();
    if reached < 0.98 * per_second {
        println!("(only {reached:.0} of {per_second:.0} packets a second were sent)");
    }
}

/// A percentile of the times to acknowledgement, in milliseconds.
pub fn acknowledgement_ms(outcome: &Outcome, percent: usize) -> f64 {
    percentile(outcome.timings.iter().map(|(_, took)| *took), percent)
}

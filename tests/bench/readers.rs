//! Search, the feed, statistics and the stream, with millions of records stored.

use std::collections::HashMap;
use std::process::Command;
use std::time::{Duration, Instant};

use em_codec::EventType;
use simulator::load::{Pace, Requests};

use crate::filler::Filler;
use crate::harness::{Postgres, Rks, peak_memory_mb, run as run_program};
use crate::server::{self, Server};
use crate::summary::{latency, percentile, row, times};
use crate::workload::{Workload, events, paced, profile, push, report_shortfall};

const RECORDS_PER_WEEK: f64 = 1e6;
const WEEKS: u64 = 20;
const EVENTS_PER_S: f64 = 10_000.0;

pub fn run(postgres: &Postgres, scale: f64) {
    let per_week = (RECORDS_PER_WEEK * scale) as u64;
    let filler = Filler::new(postgres, WEEKS, per_week);
    filler.fill(postgres, "postgres");
    let server = Server::start(postgres, "postgres");
    let rks = &server.rks;
    add_month_of_calls(rks);

    latency("Search by number", &filler.search_times(rks, 2000));
    let stats =
        times(100, || assert!(rks.try_get("/v1/stats?by=element").body.contains("answer_ratio")));
    latency("Statistics by element and hour, 1,000 rows", &stats);
    for (format, after) in [("ndjson", per_week), ("csv", 3 * per_week)] {
        let rate = feed_rate(rks, format, after, per_week);
        row(&format!("The feed as {format}, CDRs a second"), &[rate]);
    }
    let delays = stream_delays(rks, (20_000.0 * scale) as u64);
    latency("Acknowledgement to stream at 10,000 events a second", &delays);
    for (page, time_ms) in console_times(rks) {
        row(&format!("Slowest of 10, ms: {page:.40}"), &[time_ms]);
    }
    row("Peak memory, MB", &[peak_memory_mb(server.process())]);
    let run = Workload::short(scale, 10).correlate(&server);
    run.correlated.print("Events a second into CDRs, in a short run");
}

/// The statistics skip the copied records, so these calls give the statistics and the console's
/// charts their rows.
fn add_month_of_calls(rks: &Rks) {
    const CALLS: u64 = 10_000;
    const MONTH: Duration = Duration::from_hours(30 * 24);
    let mut profile = profile(CALLS, 2);
    profile.start -= MONTH;
    profile.calls_per_second = CALLS as f64 / MONTH.as_secs_f64();
    push(&Requests::new(events(profile), 16), rks.radius, Pace::window(64));
    rks.drain();
    server::wait_for_statistics(rks);
}

/// Times each page of the console, after raising an alert for the pages to show.
fn console_times(rks: &Rks) -> Vec<(String, f64)> {
    run_program(&mut rks.command(&[
        "simulate",
        "--fraud",
        "revenue-share",
        "--calls",
        "20",
        "--site",
        "30",
    ]));
    rks.drain();
    let link = rks.send("POST", "/v1/console/links", serde_json::json!({}));
    let entered = rks.request("GET", link["path"].as_str().unwrap(), None, "");
    let cookie = entered.headers["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let alert = &rks.get("/v1/alerts")["items"][0];
    let own = [
        format!("/calls/{}", alert["bcids"][0].as_str().unwrap()),
        format!("/alerts/{}", alert["id"]),
    ];
    let pages = [
        "",
        "?range=month",
        "/calls",
        "/calls?q=200-001-2345",
        "/calls?q=2000012*",
        "/calls?status=incomplete",
        "/calls.csv?q=2000012345",
        "/live",
        "/alerts",
        "/network",
        "/network/rejects",
        "/network/files",
        "/network/pam",
        "/billing",
    ];
    let time = |page: &str| {
        let path = format!("/console{page}");
        let all = times(10, || {
            assert_eq!(
                rks.exchange(rks.builder("GET", &path, None).header("Cookie", cookie), "").status,
                200,
                "{path}"
            )
        });
        (path, percentile(all.into_iter(), 100))
    };
    pages.into_iter().chain(own.iter().map(String::as_str)).map(time).collect()
}

fn feed_rate(rks: &Rks, format: &str, after: u64, count: u64) -> f64 {
    let url = format!("{}/v1/feed?format={format}&after={after}&limit={count}", rks.url);
    let script = "curl -sSf --noproxy '*' --oauth2-bearer \"$0\" \"$1\" | wc -l";
    let started = Instant::now();
    let lines = run_program(Command::new("sh").args(["-c", script, &rks.token, &url]));
    assert_eq!(lines.trim().parse(), Ok(count + u64::from(format == "csv")));
    count as f64 / started.elapsed().as_secs_f64()
}

/// Measures the latency from the acknowledgement of each Signaling_Start until its call appears in
/// an unfiltered stream.
fn stream_delays(rks: &Rks, calls: u64) -> Vec<Duration> {
    let mut profile = profile(calls, 3);
    profile.calls_per_second = 100.0;
    let events: Vec<_> = events(profile).collect();
    let starts = events
        .iter()
        .enumerate()
        .filter(|(_, event)| event.header.event_type == EventType::SIGNALING_START);
    let starts: HashMap<_, _> =
        starts.map(|(index, event)| (event.header.bcid.to_string(), index)).collect();
    let (requests, stream, wanted) =
        (Requests::new(events.into_iter(), 1), rks.events("", &rks.token), starts.len());
    let reader = std::thread::spawn(move || {
        let mut seen = HashMap::new();
        for event in stream.filter(|event| event["event"] == "call") {
            seen.entry(event["data"]["bcid"].as_str().unwrap().to_owned())
                .or_insert_with(Instant::now);
            if seen.len() == wanted {
                break;
            }
        }
        seen
    });
    let outcome = push(&requests, rks.radius, paced(EVENTS_PER_S));
    report_shortfall(&outcome, EVENTS_PER_S);
    let seen = reader.join().unwrap();
    let delay = |(bcid, index): (&String, &usize)| {
        let (sent, took) = outcome.timings[*index];
        seen[bcid].saturating_duration_since(outcome.started + sent + took)
    };
    starts.iter().map(delay).collect()
}

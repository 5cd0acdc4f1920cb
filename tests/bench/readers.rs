//! Search, the feed, statistics and the stream, with millions of records stored.

use std::collections::HashMap;
use std::ops::Range;
use std::process::Command;
use std::time::{Duration, Instant};

use em_codec::EventType;
use nix::sys::signal::Signal;
use simulator::load::{self, Pace, Requests};
use simulator::{Profile, Traffic};

use crate::harness::{Postgres, Rks, peak_memory_mb, run as run_program};
use crate::summary::{ROUNDS, median, percentile};
use crate::workload::{Workload, sample_rules};

const RECORDS_PER_WEEK: f64 = 1e6;
/// The number of weeks stored when the readers are measured.
const WEEKS: u64 = 5;
/// Each telephone number has made this many calls.
const RECORDS_PER_NUMBER: u64 = 25;
const EVENTS_PER_S: f64 = 10_000.0;

pub fn run(postgres: &Postgres, scale: f64) {
    let mut rks = Rks::start(&format!(
        "{}[correlation]\nsettle = '1s'\n{}",
        postgres.config(),
        sample_rules()
    ));
    let patterns = Profile::new(500, "2026-06-01T12:00:00Z".parse().unwrap());
    let patterns = Requests::new(Traffic::new(patterns).map(|emission| emission.event), 8);
    load::run(&patterns, rks.radius, Pace::window(64)).unwrap();
    rks.drain();
    let per_week = (RECORDS_PER_WEEK * scale) as u64;
    let numbers = per_week * WEEKS / RECORDS_PER_NUMBER;
    let grow = |rks: &mut Rks, weeks| {
        rks.stop(Signal::SIGTERM);
        copy_records(postgres, weeks, per_week, numbers);
        rks.resume();
    };
    let rate = |rks: &Rks, first_site: u8| {
        while rks.try_get("/v1/stats").status != 200 {}
        let one = |site| {
            Workload::new((40_000.0 * scale) as u64, site).rate_into_cdrs(rks, postgres, "postgres")
        };
        median((first_site..first_site + ROUNDS).map(one))
    };
    grow(&mut rks, 0..1);
    let with_few = rate(&rks, 10);
    grow(&mut rks, 1..WEEKS);
    // Wait until the statistics include the copied records.
    while rks.try_get("/v1/stats").status != 200 {}
    let size = postgres.sql("postgres", "SELECT pg_size_pretty(pg_database_size('postgres'))");
    println!(
        "{} CDRs in {size}, with the sample's fraud rules\n",
        rks.get("/v1/status")["position"]
    );

    let row = |name: &str, figure: f64| println!("{name:<60}{figure:>12.1}");
    let mut rng = fastrand::Rng::with_seed(1);
    let searches = times(2000, || {
        let field = ["calling_number", "called_number", "number"][rng.usize(..3)];
        let reply =
            rks.try_get(&format!("/v1/cdrs?{field}={}", 2_000_000_000 + rng.u64(..numbers)));
        assert!(reply.body.matches("\"revision\"").count() >= RECORDS_PER_NUMBER as usize);
    });
    row("Search by number, p50, ms", percentile(searches.iter().copied(), 50));
    row("Search by number, p99, ms", percentile(searches.into_iter(), 99));
    let stats =
        times(100, || assert!(rks.try_get("/v1/stats?by=element").body.contains("answer_ratio")));
    row("Statistics by element and hour, 1,000 rows, p50, ms", percentile(stats.into_iter(), 50));
    for (format, after) in [("ndjson", per_week), ("csv", 3 * per_week)] {
        row(
            &format!("The feed as {format}, CDRs a second"),
            feed_rate(&rks, format, after, per_week),
        );
    }
    let delays = stream_delays(&rks, (20_000.0 * scale) as u64);
    row(
        "Acknowledgement to stream at 10,000 EMs a second, p50, ms",
        percentile(delays.iter().copied(), 50),
    );
    row(
        "Acknowledgement to stream at 10,000 EMs a second, p99, ms",
        percentile(delays.into_iter(), 99),
    );
    for (page, time_ms) in console_times(&rks) {
        row(&format!("Slowest of 10, ms: {page:.40}"), time_ms);
    }
    row("Peak memory, MB", peak_memory_mb(rks.process.as_ref().unwrap()));

    grow(&mut rks, WEEKS..2 * WEEKS);
    // No query reads these copies, so the statistics can skip them.
    postgres
        .sql("postgres", "UPDATE stats_cursor SET position = (SELECT position FROM correlator)");
    let with_many = rate(&rks, 20);
    row(&format!("Events a second into CDRs with {per_week} stored"), with_few);
    row("The same with ten times as many", with_many);
    row("The second as a percentage of the first", 100.0 * with_many / with_few);
}

/// Copies the real records, with new BCIDs, times and numbers, into weeks of their own.
fn copy_records(postgres: &Postgres, weeks: Range<u64>, per_week: u64, numbers: u64) {
    let last: u64 = postgres.sql("postgres", "SELECT position FROM correlator").parse().unwrap();
    let offset = last + 1 - weeks.start * per_week;
    let week = |index: u64| {
        let (first, name) =
            (format!("date '2026-04-06' + {}", index * 7), format!("copies_{index}"));
        let statement = format!(
            "SET maintenance_work_mem = '256MB'; SET work_mem = '64MB';
             CREATE TABLE {name} (LIKE cdrs INCLUDING STORAGE INCLUDING COMPRESSION) WITH (toast_tuple_target = 1024);
             WITH pattern AS MATERIALIZED (SELECT *, record::text || '' AS text FROM cdrs WHERE position <= 1000)
             INSERT INTO {name} (start_time, end_time, duration_ms, cause, priority, billable, answered, calling, called,
                 charge, kind, status, category, direction, trunk_group, elements, bcid, events, week, position, revision, latest, record,
                 calling_e164, called_e164, charge_e164, called_country, jurisdiction, carrier_code, bill_to, is_primary, call_id)
             SELECT at, at + (end_time - start_time), duration_ms, cause, priority, billable, answered, caller, callee,
                 CASE WHEN answered THEN caller END, kind, status, category, direction, trunk_group, elements,
                 overlay(bcid PLACING int8send(n) FROM 1), events, {first}, {offset} + n, 1, true,
                 replace(replace(text, calling, caller), called, callee)::json,
                 '+1' || caller, '+1' || callee, CASE WHEN answered THEN '+1' || caller END, 'US', jurisdiction, carrier_code, bill_to,
                 is_primary, overlay(bcid PLACING int8send(n) FROM 1)
             FROM (SELECT n, {first} + n % {per_week} * interval '7 days' / {per_week} AS at,
                          (2000000000 + n * 7919 % {numbers})::text AS caller, (2000000000 + n * 104729 % {numbers})::text AS callee
                   FROM generate_series({index}::bigint * {per_week}, ({index} + 1) * {per_week} - 1) AS n) AS copies
             JOIN pattern ON position = n % 1000 + 1"
        );
        postgres.sql("postgres", &statement);
    };
    std::thread::scope(|scope| {
        weeks.clone().for_each(|index| drop(scope.spawn(move || week(index))))
    });
    for index in weeks {
        let bounds =
            format!("FROM (date '2026-04-06' + {}) TO (date '2026-04-13' + {0})", index * 7);
        let attach =
            format!("ALTER TABLE cdrs ATTACH PARTITION copies_{index} FOR VALUES {bounds}");
        postgres.sql("postgres", &format!("SET maintenance_work_mem = '256MB'; {attach}"));
    }
    postgres.sql("postgres", "UPDATE correlator SET position = (SELECT max(position) FROM cdrs)");
    postgres.sql("postgres", "VACUUM ANALYZE");
    postgres.sql("postgres", "CHECKPOINT");
}

fn times(count: usize, mut ask: impl FnMut()) -> Vec<Duration> {
    let timed = |_| {
        let started = Instant::now();
        ask();
        started.elapsed()
    };
    (0..count).map(timed).collect()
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
    let mut profile = Profile::new(calls, "2026-07-01T12:00:00Z".parse().unwrap());
    (profile.seed, profile.calls_per_second, profile.first_sequence) = (2, 100.0, 1 << 30);
    let events: Vec<_> = Traffic::new(profile).map(|emission| emission.event).collect();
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
    let mut pace = Pace::window(512);
    pace.per_second = EVENTS_PER_S;
    let outcome = load::run(&requests, rks.radius, pace).unwrap();
    assert!(requests.len() as f64 / outcome.elapsed.as_secs_f64() > 0.98 * EVENTS_PER_S);
    let seen = reader.join().unwrap();
    let delay = |(bcid, index): (&String, &usize)| {
        let (sent, took) = outcome.timings[*index];
        seen[bcid].saturating_duration_since(outcome.started + sent + took)
    };
    starts.iter().map(delay).collect()
}

//! The first page: what needs attention, then how things are going.

use std::time::Duration;

use correlator::Time;
use maud::{Markup, html};
use serde::Deserialize;
use store::console::{Activity, HealthCounts};
use store::correlation::Progress;
use store::readers::{self, Kind};

use super::chart::Chart;
use super::form::Form;
use super::layout::{Section, View};
use super::reader::{Reader, Who};
use super::widgets::{Tone, count, counted, duration, link, tabs};
use super::{ADMIN, BILLING, EVERYONE, FRAUD};
use crate::{Api, Problem, Role, State};

const MINUTE_MS: i64 = 60_000;
const HOUR_MS: i64 = 60 * MINUTE_MS;

/// Each range's name, its label, its stretch, how many it has, and the statistics that it reads.
const RANGES: [(&str, &str, i64, i64, &str); 4] = [
    ("", "1 hour", MINUTE_MS, 60, "minute"),
    ("day", "24 hours", 30 * MINUTE_MS, 48, "minute"),
    ("week", "7 days", 3 * HOUR_MS, 56, "hour"),
    ("month", "30 days", 12 * HOUR_MS, 60, "hour"),
];

/// A correlator that is further behind than this is not just busy.
const LATE_MS: i64 = 30_000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Choice {
    range: String,
}

/// Something that someone should look at, who may, and where.
struct Concern(Tone, String, &'static [Role], &'static str);

pub(super) async fn page(
    api: State,
    reader: Who,
    Form(choice): Form<Choice>,
) -> Result<View, Problem> {
    let (.., stretch_ms, stretches, grain) =
        RANGES.into_iter().find(|range| range.0 == choice.range).unwrap_or(RANGES[0]);
    // On a quiet server this brings the sums up to the moment. A busy one is not waited for.
    let store = api.store.clone();
    let _ = tokio::time::timeout(
        Duration::from_millis(100),
        tokio::spawn(async move { store::stats::roll_up(&store).await }),
    )
    .await;
    let first =
        Time::from_unix_ms((config::now().unix_ms() / stretch_ms - stretches + 1) * stretch_ms);
    let (activity, progress, troubles, consumers) = tokio::try_join!(
        store::console::activity(&api.store, first, stretch_ms, stretches, grain),
        store::correlation::progress(&api.store),
        store::console::health_counts(&api.store),
        store::readers::list(&api.store, Kind::Consumer, None, 1000),
    )?;
    let mut concerns = concerns(&api, &progress, &troubles, &consumers);
    concerns.retain(|Concern(_, _, roles, _)| reader.may(roles));
    concerns.sort_by_key(|Concern(tone, ..)| *tone);
    let slowest = consumers.iter().min_by_key(|consumer| consumer.position);

    let body = html! {
        h1 { "Overview" }
        section aria-label="Needs attention" {
            @if concerns.is_empty() {
                p.notice.good { "Nothing needs attention." }
            } @else {
                ul.concerns.card.flush {
                    @for Concern(tone, text, _, path) in &concerns { li.(tone) { a href=(path) { (text) } } }
                }
            }
        }
        dl.tiles {
            (tile("Calls in progress", &count(progress.open_calls), "Each half of a call counts"))
            (tile("Records in the feed", &count(progress.position), "With their revisions"))
            (tile("Correlator lag", &duration(progress.lag_ms), &counted(progress.files_waiting, "file waits", "files wait")))
            @if reader.may(BILLING) {
                @match slowest {
                    Some(consumer) => (tile("Consumer lag", &count((progress.position - consumer.position).max(0)), &format!("Records, for {}", consumer.name))),
                    None => (tile("Consumer lag", "–", "No consumer is registered")),
                }
            }
        }
        .bar {
            h2 { "Traffic" }
            (tabs(&RANGES.map(|(name, label, length_ms, ..)| (label, link("/console", &[("range", name)]), length_ms == stretch_ms))))
        }
        (charts(&reader, &activity, first, stretch_ms))
    };
    Ok(View::new(Section::Overview, "Overview", body).refreshed(5))
}

fn tile(name: &str, value: &str, note: &str) -> Markup {
    html! { .card { dt { (name) } dd { strong { (value) } span.quiet { (note) } } } }
}

fn charts(reader: &Reader, activity: &[Activity], first: Time, stretch_ms: i64) -> Markup {
    let sum = |of: fn(&Activity) -> i64| activity.iter().map(of).sum::<i64>();
    let bars = |title, tone, of: fn(&Activity) -> i64| Chart {
        title,
        total: count(sum(of)),
        tone,
        first,
        stretch_ms,
        values: activity.iter().map(|stretch| Some(of(stretch))).collect(),
        is_percentage: false,
    };
    let percentage = |answered: i64, calls: i64| (200 * answered + calls).checked_div(2 * calls);
    let ratio = Chart {
        total: percentage(sum(|stretch| stretch.answered), sum(|stretch| stretch.calls))
            .map_or("–".to_owned(), |all| format!("{all}%")),
        values: activity
            .iter()
            .map(|stretch| percentage(stretch.answered, stretch.calls))
            .collect(),
        is_percentage: true,
        ..bars("Answer ratio", Tone::Good, |_| 0)
    };
    let all = [
        bars("Event messages", Tone::Live, |stretch| stretch.events),
        bars("Finished calls", Tone::Live, |stretch| stretch.calls),
        ratio,
        bars("Incomplete CDRs", Tone::Warn, |stretch| stretch.incomplete),
    ];
    html! {
        .charts { @for chart in &all { (chart.render(reader)) } }
        p.quiet { "Events stand at their own time, and calls at their start. A call is counted once it has ended, so the latest bars still grow." }
    }
}

fn concerns(
    api: &Api,
    progress: &Progress,
    troubles: &HealthCounts,
    consumers: &[readers::Reader],
) -> Vec<Concern> {
    use Tone::{Bad, Warn};

    let (neighbours, now) = (api.neighbours(), config::now());
    let lost_servers =
        neighbours.policy_servers.iter().filter(|server| !server.connected).count() as i64;
    let refused = api
        .listener
        .refusals
        .list()
        .iter()
        .filter(|sender| now.ms_since(sender.last_time) < HOUR_MS)
        .count() as i64;
    let is_stuck = |consumer: &&readers::Reader| {
        consumer.position < progress.position
            && now.ms_since(consumer.moved_at.unwrap_or(consumer.created_at)) > 24 * HOUR_MS
    };
    let stuck = consumers.iter().filter(is_stuck).count() as i64;
    #[rustfmt::skip]
    let counts = [
        (Bad, troubles.critical_alerts, "critical fraud alert waits", "critical fraud alerts wait", " to be acknowledged", FRAUD, "/console/alerts"),
        (Bad, troubles.unbalanced_days, "day does", "days do", " not reconcile", BILLING, "/console/billing"),
        (Bad, troubles.undelivered_batches, "batch file", "batch files", " could not be delivered", BILLING, "/console/billing"),
        (Bad, lost_servers, "policy server is", "policy servers are", " not connected, so calls get no gates", ADMIN, "/console/network/pam"),
        (Bad, troubles.lost_gaps, "run of missing events was", "runs of missing events were", " given up in the last day", ADMIN, "/console/network"),
        (Warn, troubles.other_alerts, "fraud warning waits", "fraud warnings wait", " to be acknowledged", FRAUD, "/console/alerts"),
        (Warn, troubles.open_gaps, "run of events is", "runs of events are", " missing from a sequence", ADMIN, "/console/network"),
        (Warn, troubles.rejects, "event is", "events are", " held back from billing", ADMIN, "/console/network/rejects"),
        (Warn, troubles.refused_files, "file was", "files were", " refused in the last day", ADMIN, "/console/network/files"),
        (Warn, refused, "sender was", "senders were", " refused in the last hour", ADMIN, "/console/network"),
        (Warn, stuck, "consumer has", "consumers have", " acknowledged nothing for a day", BILLING, "/console/billing"),
    ];
    let found = counts.into_iter().filter(|(_, number, ..)| *number > 0).map(
        |(tone, number, one, many, rest, roles, path)| {
            let at_least = if number == HealthCounts::MOST { "At least " } else { "" };
            Concern(tone, format!("{at_least}{}{rest}", counted(number, one, many)), roles, path)
        },
    );
    let late = format!(
        "Correlation is {} behind. Events are safe, and CDRs are late",
        duration(progress.lag_ms)
    );
    (progress.lag_ms > LATE_MS)
        .then_some(Concern(Bad, late, EVERYONE, "/console"))
        .into_iter()
        .chain(found)
        .collect()
}

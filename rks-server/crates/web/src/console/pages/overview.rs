//! The overview page: warnings, key figures and traffic charts.

use std::time::Duration;

use correlator::Time;
use maud::{Markup, html};
use serde::Deserialize;
use store::console::{Activity, HealthCounts};
use store::correlation::Progress;
use store::readers::{self, Kind};

use crate::auth::{ADMIN, BILLING, EVERYONE, FRAUD, Role};
use crate::console::chart::Chart;
use crate::console::form::Form;
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, User};
use crate::console::widgets::{Severity, count, duration, pluralized, tabs, url};
use crate::problem::Problem;
use crate::resources::pam::PamPeers;
use crate::state::{AppState, State};

const MINUTE_MS: i64 = 60_000;
const HOUR_MS: i64 = 60 * MINUTE_MS;

/// For each time range: its name in the URL, its label, the length and the number of its intervals,
/// and the resolution of the statistics to read.
const RANGES: [(&str, &str, i64, i64, &str); 4] = [
    ("", "1 hour", MINUTE_MS, 60, "minute"),
    ("day", "24 hours", 30 * MINUTE_MS, 48, "minute"),
    ("week", "7 days", 3 * HOUR_MS, 56, "hour"),
    ("month", "30 days", 12 * HOUR_MS, 60, "hour"),
];

/// Load alone does not explain a correlator lag above this.
const LAG_WARNING_MS: i64 = 30_000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct OverviewParams {
    range: String,
}

/// A condition that needs attention: its severity, its text, the roles that see it, and the page
/// that has the details.
struct Warning(Severity, String, &'static [Role], &'static str);

pub(crate) async fn page(
    app: State,
    user: SignedIn,
    Form(params): Form<OverviewParams>,
) -> Result<View, Problem> {
    let (.., interval_ms, intervals, resolution) =
        RANGES.into_iter().find(|range| range.0 == params.range).unwrap_or(RANGES[0]);
    // On a lightly loaded server this brings the statistics up to date. On a busy server the page
    // does not wait for the roll-up to finish.
    let store = app.store.clone();
    let _ = tokio::time::timeout(
        Duration::from_millis(100),
        tokio::spawn(async move { store::stats::roll_up(&store).await }),
    )
    .await;
    let first =
        Time::from_unix_ms((config::now().unix_ms() / interval_ms - intervals + 1) * interval_ms);
    let (activity, progress, health, consumers) = tokio::try_join!(
        store::console::activity(&app.store, first, interval_ms, intervals, resolution),
        store::correlation::progress(&app.store),
        store::console::health_counts(&app.store),
        store::readers::list(&app.store, Kind::Consumer, None, 1000),
    )?;
    let mut warnings = warnings(&app, &progress, &health, &consumers);
    warnings.retain(|Warning(_, _, roles, _)| user.has_any_role(roles));
    warnings.sort_by_key(|Warning(severity, ..)| *severity);
    let slowest = consumers.iter().min_by_key(|consumer| consumer.position);

    let body = html! {
        h1 { "Overview" }
        section aria-label="Needs attention" {
            @if warnings.is_empty() {
                p.notice.good { "Nothing needs attention." }
            } @else {
                ul.warnings.card.flush {
                    @for Warning(severity, text, _, path) in &warnings { li.(severity) { a href=(path) { (text) } } }
                }
            }
        }
        dl.tiles {
            (tile("Calls in progress", &count(progress.open_calls), "Each half of a call counts"))
            (tile("Records in the feed", &count(progress.position), "Including revisions"))
            (tile("Correlator lag", &duration(progress.lag_ms), &pluralized(progress.files_waiting, "file waiting", "files waiting")))
            @if user.has_any_role(BILLING) {
                @match slowest {
                    Some(consumer) => (tile("Consumer lag", &count((progress.position - consumer.position).max(0)), &format!("Records, for {}", consumer.name))),
                    None => (tile("Consumer lag", "–", "No consumer is registered")),
                }
            }
        }
        .bar {
            h2 { "Traffic" }
            (tabs(&RANGES.map(|(name, label, length_ms, ..)| (label, url("/console", &[("range", name)]), length_ms == interval_ms))))
        }
        (charts(&user, &activity, first, interval_ms))
    };
    Ok(View::new(Section::Overview, "Overview", body).refresh_every(5))
}

fn tile(name: &str, value: &str, note: &str) -> Markup {
    html! { .card { dt { (name) } dd { strong { (value) } span.muted { (note) } } } }
}

fn charts(user: &User, activity: &[Activity], first: Time, interval_ms: i64) -> Markup {
    let sum = |of: fn(&Activity) -> i64| activity.iter().map(of).sum::<i64>();
    let bars = |title, severity, of: fn(&Activity) -> i64| Chart {
        title,
        total: count(sum(of)),
        severity,
        first,
        interval_ms,
        values: activity.iter().map(|interval| Some(of(interval))).collect(),
        is_percentage: false,
    };
    let percentage = |answered: i64, calls: i64| (200 * answered + calls).checked_div(2 * calls);
    let ratio = Chart {
        total: percentage(sum(|interval| interval.answered), sum(|interval| interval.calls))
            .map_or("–".to_owned(), |all| format!("{all}%")),
        values: activity
            .iter()
            .map(|interval| percentage(interval.answered, interval.calls))
            .collect(),
        is_percentage: true,
        ..bars("Answer ratio", Severity::Good, |_| 0)
    };
    let all = [
        bars("Event messages", Severity::Live, |interval| interval.events),
        bars("Finished calls", Severity::Live, |interval| interval.calls),
        ratio,
        bars("Incomplete CDRs", Severity::Warn, |interval| interval.incomplete),
    ];
    html! {
        .charts { @for chart in &all { (chart.render(user)) } }
        p.muted { "Events are plotted by event time, and calls by start time. A call is counted only when it has ended, so the latest bars can still grow." }
    }
}

fn warnings(
    app: &AppState,
    progress: &Progress,
    health: &HealthCounts,
    consumers: &[readers::Reader],
) -> Vec<Warning> {
    use Severity::{Bad, Warn};

    let (peers, now) = (PamPeers::of(app), config::now());
    let disconnected_servers =
        peers.policy_servers.iter().filter(|server| !server.connected).count() as i64;
    let refused = app
        .radius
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
        (Bad, health.critical_alerts, "critical fraud alert is", "critical fraud alerts are", " not acknowledged", FRAUD, "/console/alerts"),
        (Bad, health.unbalanced_days, "day does", "days do", " not reconcile", BILLING, "/console/billing"),
        (Bad, health.undelivered_batches, "batch file", "batch files", " could not be delivered", BILLING, "/console/billing"),
        (Bad, disconnected_servers, "policy server is", "policy servers are", " not connected, so calls get no gates", ADMIN, "/console/network/pam"),
        (Bad, health.lost_gaps, "sequence gap was", "sequence gaps were", " marked as lost in the last day", ADMIN, "/console/network"),
        (Warn, health.other_alerts, "fraud warning is", "fraud warnings are", " not acknowledged", FRAUD, "/console/alerts"),
        (Warn, health.open_gaps, "sequence gap is", "sequence gaps are", " open, so events are missing", ADMIN, "/console/network"),
        (Warn, health.rejects, "event is", "events are", " held back from billing", ADMIN, "/console/network/rejects"),
        (Warn, health.refused_files, "file was", "files were", " refused in the last day", ADMIN, "/console/network/files"),
        (Warn, refused, "sender was", "senders were", " refused in the last hour", ADMIN, "/console/network"),
        (Warn, stuck, "consumer has", "consumers have", " acknowledged nothing for a day", BILLING, "/console/billing"),
    ];
    let found = counts.into_iter().filter(|(_, number, ..)| *number > 0).map(
        |(severity, number, one, many, rest, roles, path)| {
            let at_least = if number == HealthCounts::MAX { "At least " } else { "" };
            Warning(
                severity,
                format!("{at_least}{}{rest}", pluralized(number, one, many)),
                roles,
                path,
            )
        },
    );
    let late = format!(
        "Correlation is {} behind. Events are stored, but CDRs are delayed",
        duration(progress.lag_ms)
    );
    (progress.lag_ms > LAG_WARNING_MS)
        .then_some(Warning(Bad, late, EVERYONE, "/console"))
        .into_iter()
        .chain(found)
        .collect()
}

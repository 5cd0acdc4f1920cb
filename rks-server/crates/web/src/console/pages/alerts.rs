//! The list of fraud alerts, and the page of one alert with the calls that raised it.

use axum::response::Redirect;
use correlator::Time;
use maud::{Markup, html};
use serde::Deserialize;
use store::alerts::{Alert, AlertFilter};
use store::search::truncate_page;

use crate::console::cdr::call_table;
use crate::console::chart::Chart;
use crate::console::form::{Form, redirect_target};
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, User};
use crate::console::widgets::{
    PAGE_SIZE, Severity, badge, count, duration, next_page_link, pluralized, row, table, tabs, url,
};
use crate::extract::IdPath;
use crate::problem::Problem;
use crate::resources::calls;
use crate::state::State;

const PATH: &str = "/console/alerts";

/// The chart of a number's calls covers one day in intervals of 30 minutes.
const INTERVAL_MS: i64 = 30 * 60_000;
const INTERVALS: i64 = 48;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct ListParams {
    show: String,
    after: Option<i64>,
}

pub(crate) async fn list(
    app: State,
    user: SignedIn,
    Form(params): Form<ListParams>,
) -> Result<View, Problem> {
    let shows_all = params.show == "all";
    let filter =
        AlertFilter { acknowledged: (!shows_all).then_some(false), ..AlertFilter::default() };
    let mut alerts = store::alerts::list(
        &app.store,
        &filter,
        &app.settings().numbering,
        params.after,
        PAGE_SIZE + 1,
    )
    .await?;
    let next = truncate_page(&mut alerts, PAGE_SIZE)
        .map(|last| url(PATH, &[("show", &params.show), ("after", &last.id.to_string())]));
    let row = |alert: &Alert| {
        let button = html! { button aria-label={ "Acknowledge the alert on " (alert.number) } { "Acknowledge" } };
        let state = match &alert.acknowledged_by {
            Some(name) => html! { span.muted { "Acknowledged by " (name) } },
            None => acknowledgement_form(&user, alert, button),
        };
        let number = html! { a.open href={ (PATH) "/" (alert.id) } { bdi { (alert.number) } } };
        let raised = user.time(alert.raised_at);
        row![alert.id => number, level(alert), finding(alert), alert.rule, raised, state]
    };
    let empty = match app.settings().fraud.watch.rules().is_empty() {
        true => {
            "No fraud rule is configured, so nothing can raise an alert. Add a `[[fraud.rule]]`, and reload the server."
        }
        false => "There is no alert to show. New alerts appear here automatically.",
    };
    let body = html! {
        .bar {
            h1 { "Alerts" }
            (tabs(&[("Unacknowledged", PATH.to_owned(), !shows_all), ("All", url(PATH, &[("show", "all")]), shows_all)]))
        }
        (table(&["Number", "Level", "Finding", "Rule", "Raised", "Action>"], alerts.iter().map(row).collect(), empty))
        (next_page_link(next))
    };
    let title = if shows_all || alerts.is_empty() {
        "Alerts".to_owned()
    } else {
        format!("({}) Alerts", alerts.len())
    };
    Ok(View::new(Section::Alerts, title, body).refresh_every(1))
}

pub(crate) async fn detail(
    app: State,
    user: SignedIn,
    IdPath(id): IdPath,
) -> Result<View, Problem> {
    let alert = store::alerts::get(&app.store, id).await?.ok_or_else(|| not_found(id))?;
    let bcids: Vec<_> = alert.bcids.iter().filter_map(|bcid| bcid.parse().ok()).collect();
    let mut calls = calls::records(&app, store::search::by_bcid(&app.store, &bcids).await?).await?;
    calls.sort_by_key(|call| std::cmp::Reverse(call.start_time));

    // The chart extends past the alert, to show whether the calls have stopped.
    let last = config::now()
        .min(alert.call_time.plus_ms(INTERVAL_MS * INTERVALS / 4))
        .max(alert.call_time);
    let first =
        Time::from_unix_ms((last.unix_ms().div_euclid(INTERVAL_MS) - INTERVALS + 1) * INTERVAL_MS);
    let counts = store::console::calls_by_interval(
        &app.store,
        &alert.number,
        &app.settings().numbering,
        first,
        INTERVAL_MS,
        INTERVALS,
    )
    .await?;
    let history = Chart {
        title: "This number's calls over 24 hours, by the half hour",
        total: count(counts.iter().map(|(_, calls)| calls).sum()),
        severity: Severity::Live,
        first,
        interval_ms: INTERVAL_MS,
        values: (0..INTERVALS)
            .map(|index| {
                Some(counts.iter().find(|(at, _)| *at == index).map_or(0, |(_, calls)| *calls))
            })
            .collect(),
        is_percentage: false,
    };
    let fields = html! {
        label { "Findings or action taken" input name="note" maxlength="2000" value=[&alert.note]; }
        button.primary { @if alert.acknowledged_by.is_some() { "Save the note" } @else { "Acknowledge" } }
    };
    let body = html! {
        .bar { h1 { "Alert on " bdi { (alert.number) } } (level(&alert)) }
        .charts {
            .card.stack {
                p.lead {
                    a href=(url("/console/calls", &[("q", &alert.number)])) { bdi { (alert.number) } }
                    " reached " strong { (finding(&alert)) } ". The rule " (alert.rule) " raised this alert at " (user.time(alert.raised_at))
                    ", since its threshold is " (amount(&alert, alert.threshold)) "."
                }
                @if let Some(name) = &alert.acknowledged_by { p.notice.good { "Acknowledged by " (name) " at " (user.time(alert.acknowledged_at)) "." } }
                (acknowledgement_form(&user, &alert, fields))
            }
            (history.render(&user))
        }
        h2 { "Calls that raised the alert" }
        (call_table(&user, &calls, "The calls have been purged."))
    };
    Ok(View::new(Section::Alerts, format!("Alert on {}", alert.number), body).refresh_every(5))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Acknowledgement {
    note: Option<String>,
    #[serde(default)]
    next: String,
}

pub(crate) async fn acknowledge(
    app: State,
    user: SignedIn,
    IdPath(id): IdPath,
    Form(fields): Form<Acknowledgement>,
) -> Result<Redirect, Problem> {
    store::alerts::acknowledge(&app.store, id, &user.caller.name, fields.note.as_deref())
        .await?
        .ok_or_else(|| not_found(id))?;
    Ok(Redirect::to(redirect_target(&fields.next)))
}

fn acknowledgement_form(user: &User, alert: &Alert, fields: Markup) -> Markup {
    html! {
        form.inline method="post" action={ (PATH) "/" (alert.id) } {
            (user.csrf_field())
            input type="hidden" name="next" value=(user.uri);
            (fields)
        }
    }
}

fn level(alert: &Alert) -> Markup {
    if alert.level == "critical" {
        badge(Severity::Bad, "Critical")
    } else {
        badge(Severity::Warn, "Warning")
    }
}

fn finding(alert: &Alert) -> String {
    let calls = pluralized(alert.value, "call", "calls");
    match alert.metric.as_str() {
        "calls_per_minute" => format!("{calls} in a minute"),
        "concurrent_calls" => format!("{calls} at once"),
        "sequential_calls" => format!("{calls} in a row to one number"),
        "call_duration" => format!("{} in one call", amount(alert, alert.value)),
        "total_duration" => format!("{} of calls", amount(alert, alert.value)),
        "distinct_destinations" => pluralized(alert.value, "destination", "different destinations"),
        "short_calls" => pluralized(alert.value, "short call", "short calls"),
        _ => calls,
    }
}

fn amount(alert: &Alert, value: i64) -> String {
    if alert.metric.ends_with("duration") {
        duration(value.saturating_mul(1000))
    } else {
        count(value)
    }
}

fn not_found(id: i64) -> Problem {
    Problem::not_found(format!("there is no alert {id}"))
}

//! Fraud alerts: as they come, and each with the calls behind it.

use axum::response::Redirect;
use correlator::Time;
use maud::{Markup, html};
use serde::Deserialize;
use store::alerts::{Alert, AlertFilter};
use store::search::cut;

use super::calls::call_table;
use super::chart::Chart;
use super::form::{Form, own_page};
use super::layout::{Section, View};
use super::reader::{Reader, Who};
use super::widgets::{ROWS, Tone, badge, count, counted, duration, link, more, row, table, tabs};
use crate::params::IdPath;
use crate::{Problem, State};

const PATH: &str = "/console/alerts";

/// A number's history is shown for a day, by the half hour.
const STRETCH_MS: i64 = 30 * 60_000;
const STRETCHES: i64 = 48;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Choice {
    show: String,
    after: Option<i64>,
}

pub(super) async fn list(
    api: State,
    reader: Who,
    Form(choice): Form<Choice>,
) -> Result<View, Problem> {
    let shows_all = choice.show == "all";
    let filter =
        AlertFilter { acknowledged: (!shows_all).then_some(false), ..AlertFilter::default() };
    let mut alerts =
        store::alerts::list(&api.store, &filter, &api.settings().numbering, choice.after, ROWS + 1)
            .await?;
    let next = cut(&mut alerts, ROWS)
        .map(|last| link(PATH, &[("show", &choice.show), ("after", &last.id.to_string())]));
    let row = |alert: &Alert| {
        let button = html! { button aria-label={ "Acknowledge the alert on " (alert.number) } { "Acknowledge" } };
        let state = match &alert.acknowledged_by {
            Some(name) => html! { span.quiet { "Acknowledged by " (name) } },
            None => acknowledgement(&reader, alert, button),
        };
        let number = html! { a.open href={ (PATH) "/" (alert.id) } { bdi { (alert.number) } } };
        let raised = reader.time(alert.raised_at);
        row![alert.id => number, level(alert), finding(alert), alert.rule, raised, state]
    };
    let empty = match api.settings().fraud.watch.rules().is_empty() {
        true => {
            "No fraud rule is configured, so nothing can raise an alert. Add a `[[fraud.rule]]`, and reload the server."
        }
        false => "There is no alert to look at. A new one will appear here by itself.",
    };
    let body = html! {
        .bar {
            h1 { "Alerts" }
            (tabs(&[("Waiting", PATH.to_owned(), !shows_all), ("All", link(PATH, &[("show", "all")]), shows_all)]))
        }
        (table(&["Number", "Level", "Finding", "Rule", "Raised", "Action>"], alerts.iter().map(row).collect(), empty))
        (more(next))
    };
    let title = if shows_all || alerts.is_empty() {
        "Alerts".to_owned()
    } else {
        format!("({}) Alerts", alerts.len())
    };
    Ok(View::new(Section::Alerts, title, body).refreshed(1))
}

pub(super) async fn one(api: State, reader: Who, IdPath(id): IdPath) -> Result<View, Problem> {
    let alert = store::alerts::get(&api.store, id).await?.ok_or_else(|| unknown(id))?;
    let bcids: Vec<_> = alert.bcids.iter().filter_map(|bcid| bcid.parse().ok()).collect();
    let mut calls = api.cdrs(store::search::by_bcid(&api.store, &bcids).await?).await?;
    calls.sort_by_key(|call| std::cmp::Reverse(call.start_time));

    // It goes on for a while after the alert, to show whether the calls have stopped.
    let last =
        config::now().min(alert.call_time.plus_ms(STRETCH_MS * STRETCHES / 4)).max(alert.call_time);
    let first =
        Time::from_unix_ms((last.unix_ms().div_euclid(STRETCH_MS) - STRETCHES + 1) * STRETCH_MS);
    let counts = store::console::calls_by_interval(
        &api.store,
        &alert.number,
        &api.settings().numbering,
        first,
        STRETCH_MS,
        STRETCHES,
    )
    .await?;
    let history = Chart {
        title: "Its calls in 24 hours, by the half hour",
        total: count(counts.iter().map(|(_, calls)| calls).sum()),
        tone: Tone::Live,
        first,
        stretch_ms: STRETCH_MS,
        values: (0..STRETCHES)
            .map(|index| {
                Some(counts.iter().find(|(at, _)| *at == index).map_or(0, |(_, calls)| *calls))
            })
            .collect(),
        is_percentage: false,
    };
    let fields = html! {
        label { "What you found, or did" input name="note" maxlength="2000" value=[&alert.note]; }
        button.primary { @if alert.acknowledged_by.is_some() { "Save the note" } @else { "Acknowledge" } }
    };
    let body = html! {
        .bar { h1 { "Alert on " bdi { (alert.number) } } (level(&alert)) }
        .charts {
            .card.stack {
                p.story {
                    a href=(link("/console/calls", &[("q", &alert.number)])) { bdi { (alert.number) } }
                    " reached " strong { (finding(&alert)) } ". The rule " (alert.rule) " raised this at " (reader.time(alert.raised_at))
                    ", since its threshold is " (amount(&alert, alert.threshold)) "."
                }
                @if let Some(name) = &alert.acknowledged_by { p.notice.good { "Acknowledged by " (name) " at " (reader.time(alert.acknowledged_at)) "." } }
                (acknowledgement(&reader, &alert, fields))
            }
            (history.render(&reader))
        }
        h2 { "The calls behind it" }
        (call_table(&reader, &calls, "They have been purged."))
    };
    Ok(View::new(Section::Alerts, format!("Alert on {}", alert.number), body).refreshed(5))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Acknowledgement {
    note: Option<String>,
    #[serde(default)]
    next: String,
}

pub(super) async fn acknowledge(
    api: State,
    reader: Who,
    IdPath(id): IdPath,
    Form(fields): Form<Acknowledgement>,
) -> Result<Redirect, Problem> {
    store::alerts::acknowledge(&api.store, id, &reader.caller.name, fields.note.as_deref())
        .await?
        .ok_or_else(|| unknown(id))?;
    Ok(Redirect::to(own_page(&fields.next)))
}

fn acknowledgement(reader: &Reader, alert: &Alert, fields: Markup) -> Markup {
    html! {
        form.inline method="post" action={ (PATH) "/" (alert.id) } {
            (reader.key_field())
            input type="hidden" name="next" value=(reader.here);
            (fields)
        }
    }
}

fn level(alert: &Alert) -> Markup {
    if alert.level == "critical" {
        badge(Tone::Bad, "Critical")
    } else {
        badge(Tone::Warn, "Warning")
    }
}

fn finding(alert: &Alert) -> String {
    let calls = counted(alert.value, "call", "calls");
    match alert.metric.as_str() {
        "calls_per_minute" => format!("{calls} in a minute"),
        "concurrent_calls" => format!("{calls} at once"),
        "sequential_calls" => format!("{calls} in a row to one number"),
        "call_duration" => format!("{} in one call", amount(alert, alert.value)),
        "total_duration" => format!("{} of calls", amount(alert, alert.value)),
        "distinct_destinations" => counted(alert.value, "destination", "different destinations"),
        "short_calls" => counted(alert.value, "short call", "short calls"),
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

fn unknown(id: i64) -> Problem {
    Problem::not_found(format!("there is no alert {id}"))
}

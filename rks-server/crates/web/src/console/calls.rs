//! Lists of calls.

use axum::response::{IntoResponse, Redirect, Response};
use correlator::Cdr;
use correlator::cdr::{Configuration, Direction};
use maud::{Markup, html};
use store::search::Cursor;

use super::FRAUD;
use super::form::Form;
use super::layout::{Section, View};
use super::reader::{Reader, Who};
use super::record::{called, doubt, state, talk_ms};
use super::search::Search;
use super::widgets::{ROWS, duration, maybe, more, row, table, tabs, words};
use crate::{Problem, State};

const FINISHED: &str = "/console/calls";
const LIVE: &str = "/console/live";

pub(super) async fn finished(
    api: State,
    reader: Who,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    // An ICID can look like a BCID, so it is only one if there is such a call.
    if let Some(bcid) = search.bcid()
        && !store::search::by_bcid(&api.store, &[bcid]).await?.is_empty()
    {
        return Ok(Redirect::to(&format!("{FINISHED}/{bcid}")).into_response());
    }
    let (filters, settings) = (search.filters(&reader)?, api.settings());
    let found =
        store::search::cdrs(&api.store, &filters, &settings.numbering, search.place()?, ROWS)
            .await?;
    let records = found.items.parse()?;
    let empty = match search.is_empty() {
        true => "No call has finished yet. Point an element at this server, or try `rks simulate`.",
        false => {
            "No finished call matches. It may still be in progress. A number that ends in `*` finds all that start so."
        }
    };
    Ok(list(&reader, &search, FINISHED, &records, found.next, empty).into_response())
}

pub(super) async fn live(
    api: State,
    reader: Who,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    if search.bcid().is_some() {
        return Ok(Redirect::to(&search.link(FINISHED, None)).into_response());
    }
    let (filters, settings) = (search.filters(&reader)?, api.settings());
    let found =
        store::search::open_calls(&api.store, &filters, &settings.numbering, search.place()?, ROWS)
            .await?;
    let records = api.so_far(&found.items).await?;
    let empty = "No such call is in progress. One that starts will appear here by itself.";
    Ok(list(&reader, &search, LIVE, &records, found.next, empty).refreshed(2).into_response())
}

fn list(
    reader: &Reader,
    search: &Search,
    path: &str,
    records: &[Cdr],
    next: Option<Cursor>,
    empty: &str,
) -> View {
    let body = html! {
        .bar {
            h1 { "Calls" }
            @if reader.may(FRAUD) {
                (tabs(&[("Finished", FINISHED), ("In progress", LIVE)].map(|(name, own)| (name, search.link(own, None), own == path))))
            }
            @if path == FINISHED && !records.is_empty() {
                .actions {
                    a.button href=(search.link("/console/calls.csv", None)) { "Download CSV" }
                    a.button href=(search.link("/console/calls.xlsx", None)) { "xlsx" }
                }
            }
        }
        (search.form(reader, path))
        (call_table(reader, records, empty))
        (more(next.map(|next| search.link(path, Some(next)))))
    };
    View::new(Section::Calls, "Calls", body)
}

pub(super) fn call_table(reader: &Reader, records: &[Cdr], empty: &str) -> Markup {
    let row = |record: &Cdr| {
        let from = record.calling_number.as_ref().or(record.subscriber.as_ref());
        let notes = [record.category.as_deref(), way(record), Some(&*record.kind)];
        let notes: Vec<_> =
            notes.into_iter().flatten().filter(|note| *note != "call").map(words).collect();
        row![record.bcid =>
            html! { a.open href={ "/console/calls/" (record.bcid) } { (reader.time(record.start_time)) } },
            html! { bdi { (maybe(from)) } },
            html! { bdi { (maybe(called(record))) } },
            maybe(talk_ms(record).map(duration)),
            html! { (state(record)) @if let Some(doubt) = doubt(record) { " " (doubt) } },
            html! { span.quiet { (notes.join(", ")) } },
        ]
    };
    table(
        &["Started", "From", "To", "Duration>", "State", "Kind"],
        records.iter().map(row).collect(),
        empty,
    )
}

fn way(record: &Cdr) -> Option<&'static str> {
    match (record.direction, record.configuration) {
        (Some(Direction::Terminating), _) if record.primary != Some(true) => {
            Some("terminating half")
        }
        (_, Some(Configuration::OnNetToOnNet)) => Some("on-net"),
        (_, Some(Configuration::OnNetToOffNet)) => Some("outgoing"),
        (_, Some(Configuration::OffNetToOnNet)) => Some("incoming"),
        (direction, _) => direction.map(Direction::as_str),
    }
}

//! Lists of calls.

use axum::response::{IntoResponse, Redirect, Response};
use maud::{Markup, html};
use serde_json::{Value, json};

use super::FRAUD;
use super::form::Form;
use super::layout::{Section, View};
use super::reader::{Reader, Who};
use super::record::{state, talk_ms, text_of, time_of};
use super::search::Search;
use super::widgets::{ROWS, duration, maybe, more, row, shown, table, tabs, words};
use crate::http::{Problem, State};
use crate::store::search::Place;

const FINISHED: &str = "/console/calls";
const LIVE: &str = "/console/live";

pub(super) async fn finished(
    api: State,
    reader: Who,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    // An ICID can look like a BCID, so it is only one if there is such a call.
    if let Some(bcid) = search.bcid()
        && !api.store.known(&[bcid]).await?.is_empty()
    {
        return Ok(Redirect::to(&format!("{FINISHED}/{bcid}")).into_response());
    }
    let found = api.store.search_cdrs(&search.filters(&reader)?, search.place()?, ROWS).await?;
    let records: Result<Vec<Value>, _> = found.items.iter().map(serde_json::from_str).collect();
    let records = records.map_err(anyhow::Error::from)?;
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
    let found = api.store.search_open(&search.filters(&reader)?, search.place()?, ROWS).await?;
    let records: Vec<_> = api.so_far(&found.items).await?.iter().map(|call| json!(call)).collect();
    let empty = "No such call is in progress. One that starts will appear here by itself.";
    Ok(list(&reader, &search, LIVE, &records, found.next, empty).refreshed(2).into_response())
}

fn list(
    reader: &Reader,
    search: &Search,
    path: &str,
    records: &[Value],
    next: Option<Place>,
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

pub(super) fn call_table(reader: &Reader, records: &[Value], empty: &str) -> Markup {
    let row = |record: &Value| {
        let bcid = text_of(&record["bcid"]);
        let from = if record["calling_number"].is_null() {
            &record["subscriber"]
        } else {
            &record["calling_number"]
        };
        let notes = [&record["category"], &record["direction"], &record["kind"]]
            .into_iter()
            .filter_map(Value::as_str);
        let notes: Vec<_> = notes.filter(|note| *note != "call").map(words).collect();
        row![bcid =>
            html! { a.open href={ "/console/calls/" (bcid) } { (reader.time(time_of(&record["start_time"]))) } },
            html! { bdi { (shown(from)) } },
            html! { bdi { (shown(&record["called_number"])) } },
            maybe(talk_ms(record).map(duration)),
            state(record),
            html! { span.quiet { (notes.join(", ")) } },
        ]
    };
    table(
        &["Started", "From", "To", "Duration>", "State", "Kind"],
        records.iter().map(row).collect(),
        empty,
    )
}

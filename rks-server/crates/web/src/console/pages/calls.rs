//! The lists of finished calls and of calls in progress.

use axum::response::{IntoResponse, Redirect, Response};
use correlator::Cdr;
use maud::html;
use store::search::Cursor;

use super::search::Search;
use crate::auth::FRAUD;
use crate::console::cdr::call_table;
use crate::console::form::Form;
use crate::console::layout::{Section, View};
use crate::console::user::{SignedIn, User};
use crate::console::widgets::{PAGE_SIZE, next_page_link, tabs};
use crate::problem::Problem;
use crate::resources::calls;
use crate::state::State;

const FINISHED: &str = "/console/calls";
const LIVE: &str = "/console/live";

pub(crate) async fn finished(
    app: State,
    user: SignedIn,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    // An ICID can look like a BCID, so the text is treated as a BCID only if that call exists.
    if let Some(bcid) = search.bcid()
        && !store::search::by_bcid(&app.store, &[bcid]).await?.is_empty()
    {
        return Ok(Redirect::to(&format!("{FINISHED}/{bcid}")).into_response());
    }
    let (filters, settings) = (search.filters(&user)?, app.settings());
    let found =
        store::search::cdrs(&app.store, &filters, &settings.numbering, search.cursor()?, PAGE_SIZE)
            .await?;
    let records = found.items.parse()?;
    let empty = match search.is_empty() {
        true => "No call has finished yet. Point an element at this server, or try `rks simulate`.",
        false => {
            "No finished call matches. The call may still be in progress. To search by prefix, end the number with `*`."
        }
    };
    Ok(list(&user, &search, FINISHED, &records, found.next, empty).into_response())
}

pub(crate) async fn live(
    app: State,
    user: SignedIn,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    if search.bcid().is_some() {
        return Ok(Redirect::to(&search.url(FINISHED, None)).into_response());
    }
    let (filters, settings) = (search.filters(&user)?, app.settings());
    let found = store::search::open_calls(
        &app.store,
        &filters,
        &settings.numbering,
        search.cursor()?,
        PAGE_SIZE,
    )
    .await?;
    let records = calls::open_records(&app, &found.items).await?;
    let empty = "No matching call is in progress. New calls appear here automatically.";
    Ok(list(&user, &search, LIVE, &records, found.next, empty).refresh_every(2).into_response())
}

fn list(
    user: &User,
    search: &Search,
    path: &str,
    records: &[Cdr],
    next: Option<Cursor>,
    empty: &str,
) -> View {
    let body = html! {
        .bar {
            h1 { "Calls" }
            @if user.has_any_role(FRAUD) {
                (tabs(&[("Finished", FINISHED), ("In progress", LIVE)].map(|(name, own)| (name, search.url(own, None), own == path))))
            }
            @if path == FINISHED && !records.is_empty() {
                .actions {
                    a.button href=(search.url("/console/calls.csv", None)) { "Download CSV" }
                    a.button href=(search.url("/console/calls.xlsx", None)) { "xlsx" }
                }
            }
        }
        (search.form(user, path))
        (call_table(user, records, empty))
        (next_page_link(next.map(|next| search.url(path, Some(next)))))
    };
    View::new(Section::Calls, "Calls", body)
}

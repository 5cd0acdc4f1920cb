//! Calls, finished and in progress.

use anyhow::Result;
use axum::Json;
use axum::response::Response;
use config::filter::Filter;
use correlator::cdr::{Related, Status};
use correlator::{Cdr, EventSet};
use em_codec::Bcid;
use serde::Deserialize;
use store::search::{Cursor, StoredCall};
use utoipa::IntoParams;

use super::page::{self, Page};
use super::params::{self, BcidPath, Both, Nothing, Params};
use super::{Api, Problem, State};
use crate::event_view::EventView;

/// A chain of forwarded and joined calls is far shorter than this.
const MAX_LEGS: usize = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Paging {
    /// The `next` of the page before.
    #[param(value_type = Option<String>)]
    after: Option<Cursor>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Latest revisions, newest first
#[utoipa::path(get, path = "/v1/cdrs", tag = "calls", params(Filter, Paging),
    responses((status = 200, description = "A page of records", body = Page<Cdr>)))]
pub(super) async fn cdrs(
    api: State,
    Both(filter, paging): Both<Filter, Paging>,
) -> Result<Response, Problem> {
    let limit = checked_limit(&filter, &paging)?;
    let found =
        store::search::cdrs(&api.store, &[filter], &api.settings().numbering, paging.after, limit)
            .await?;
    Ok(page::of_json(found.items.iter(), found.next))
}

/// Calls that await their record, newest first
#[utoipa::path(get, path = "/v1/calls", tag = "fraud", params(Filter, Paging),
    responses((status = 200, description = "A page of calls, each with status `open`", body = Page<Cdr>)))]
pub(super) async fn calls(
    api: State,
    Both(filter, paging): Both<Filter, Paging>,
) -> Result<Json<Page<Cdr>>, Problem> {
    let limit = checked_limit(&filter, &paging)?;
    let found = store::search::open_calls(
        &api.store,
        &[filter],
        &api.settings().numbering,
        paging.after,
        limit,
    )
    .await?;
    Ok(Json(Page {
        items: api.so_far(&found.items).await?,
        next: found.next.map(|next| next.to_string()),
    }))
}

/// A call's latest revision, or the call so far
#[utoipa::path(get, path = "/v1/cdrs/{bcid}", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "The record", body = Cdr),
    (status = 404, description = "No such call"),
))]
pub(super) async fn cdr(
    api: State,
    BcidPath(bcid): BcidPath,
    _: Params<Nothing>,
) -> Result<Response, Problem> {
    let record = api.records(vec![api.known(bcid).await?]).await?.pop();
    let no_record =
        || Problem::not_found("the rules make no record of this BCID's events; see its /events");
    record.map(page::json).ok_or_else(no_record)
}

/// A call's distinct event messages, decoded, in order of time
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/events", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "All of them", body = Page<EventView>),
    (status = 404, description = "No such call"),
))]
pub(super) async fn events(
    api: State,
    BcidPath(bcid): BcidPath,
    _: Params<Nothing>,
) -> Result<Json<Page<EventView>>, Problem> {
    Ok(Json(Page { items: api.event_views(&api.known(bcid).await?.events), next: None }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct RevisionParams {
    /// The `next` of the page before.
    after: Option<i32>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// A call's revisions, oldest first
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/revisions", tag = "calls", params(("bcid" = String, Path), RevisionParams),
    responses(
        (status = 200, description = "A page of revisions; none while the call is open", body = Page<Cdr>),
        (status = 404, description = "No such call"),
))]
pub(super) async fn revisions(
    api: State,
    BcidPath(bcid): BcidPath,
    Params(asked): Params<RevisionParams>,
) -> Result<Response, Problem> {
    let limit = params::page_size(asked.limit)?;
    api.known(bcid).await?;
    let (records, next) =
        store::search::revisions(&api.store, bcid, asked.after.unwrap_or(0), limit).await?;
    Ok(page::of_json(records.iter(), next))
}

/// A call and every leg that is linked to it
///
/// Follows links in both directions and from leg to leg. The call itself comes first.
#[utoipa::path(get, path = "/v1/cdrs/{bcid}/related", tag = "calls", params(("bcid" = String, Path)), responses(
    (status = 200, description = "Each leg's latest revision, or the leg so far", body = Page<Cdr>),
    (status = 404, description = "No such call, and none that names it"),
    (status = 409, description = "More than 1,000 legs are linked"),
))]
pub(super) async fn related(
    api: State,
    BcidPath(bcid): BcidPath,
    _: Params<Nothing>,
) -> Result<Response, Problem> {
    let (legs, is_whole) = api.legs(bcid, MAX_LEGS).await?;
    if !is_whole {
        return Err(Problem::conflict(
            "more than 1,000 legs are linked, so an element is naming a wrong BCID",
        ));
    }
    if legs.is_empty() {
        return Err(unknown(bcid));
    }
    Ok(page::of_json(api.records(legs).await?.iter().map(String::as_str), None::<String>))
}

impl Api {
    pub(super) async fn known(&self, bcid: Bcid) -> Result<StoredCall, Problem> {
        store::search::by_bcid(&self.store, &[bcid]).await?.pop().ok_or_else(|| unknown(bcid))
    }

    /// In order of time.
    pub(super) fn event_views(&self, set: &EventSet) -> Vec<EventView> {
        let (mut events, settings): (Vec<_>, _) = (set.events().collect(), self.settings());
        events.sort_by_cached_key(|received| correlator::utc_time(received, &settings.elements));
        let view = |received| {
            EventView::received(received, settings.rules.dictionary(), &settings.elements)
        };
        events.into_iter().map(view).collect()
    }

    /// A call and the legs that are linked to it. Says false if it gave up at more than `most`.
    pub(super) async fn legs(&self, bcid: Bcid, most: usize) -> Result<(Vec<StoredCall>, bool)> {
        let (mut seen, mut frontier, mut legs) = (vec![bcid], vec![bcid], Vec::new());
        while !frontier.is_empty() && seen.len() <= most {
            let known = store::search::by_bcid(&self.store, &frontier).await?;
            let mut linked = store::search::calls_naming(&self.store, &frontier, most + 1).await?;
            let events = known.iter().flat_map(|leg| leg.events.iter());
            linked.extend(events.filter_map(|received| Related::named_by(&received.event)));
            linked.sort();
            linked.dedup();
            linked.retain(|bcid| !seen.contains(bcid));
            seen.extend_from_slice(&linked);
            frontier = linked;
            legs.extend(known);
        }
        Ok((legs, seen.len() <= most))
    }

    /// Each call's latest revision, or else the call so far.
    pub(super) async fn records(&self, calls: Vec<StoredCall>) -> Result<Vec<String>> {
        let mut records = Vec::new();
        for StoredCall { events, record } in calls {
            match record {
                Some(record) => records.push(record),
                None => {
                    let so_far = self.so_far(&[events]).await?.pop();
                    records.extend(so_far.as_ref().map(serde_json::to_string).transpose()?);
                }
            }
        }
        Ok(records)
    }

    /// The same, read back.
    pub(super) async fn cdrs(&self, calls: Vec<StoredCall>) -> Result<Vec<Cdr>> {
        self.records(calls).await?.iter().map(|record| Ok(Cdr::parse(record)?)).collect()
    }

    pub(super) async fn so_far(&self, sets: &[EventSet]) -> Result<Vec<Cdr>> {
        let (surroundings, settings) =
            (store::links::related_data(&self.store, sets).await?, self.settings());
        let calls = sets.iter().filter_map(|set| surroundings.read(set, &settings));
        Ok(calls.map(|call| call.into_cdr(Status::Open)).collect())
    }
}

fn checked_limit(filter: &Filter, paging: &Paging) -> Result<usize, Problem> {
    filter.check().map_err(Problem::bad_request)?;
    params::page_size(paging.limit)
}

fn unknown(bcid: Bcid) -> Problem {
    Problem::not_found(format!("no event with the BCID {bcid} has been counted"))
}

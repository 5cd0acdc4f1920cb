//! Looks up calls, whether they have a stored CDR or are still open.

use anyhow::Result;
use correlator::cdr::{Related, Status};
use correlator::{Cdr, EventSet};
use em_codec::Bcid;
use store::related::RelatedData;
use store::search::StoredCall;

use super::event::EventView;
use crate::problem::Problem;
use crate::state::AppState;

/// Finds a call, or fails with status 404.
pub(crate) async fn find(app: &AppState, bcid: Bcid) -> Result<StoredCall, Problem> {
    store::search::by_bcid(&app.store, &[bcid]).await?.pop().ok_or_else(|| not_found(bcid))
}

/// Decodes a call's events, and sorts them by time.
pub(crate) fn event_views(app: &AppState, set: &EventSet) -> Vec<EventView> {
    let (mut events, settings): (Vec<_>, _) = (set.events().collect(), app.settings());
    events.sort_by_cached_key(|received| correlator::utc_time(received, &settings.elements));
    let view =
        |received| EventView::received(received, settings.rules.dictionary(), &settings.elements);
    events.into_iter().map(view).collect()
}

/// Finds a call and the legs that are linked to it, directly or through other legs. The flag is
/// false if the search stopped early because there are more than `max_legs`.
pub(crate) async fn linked_legs(
    app: &AppState,
    bcid: Bcid,
    max_legs: usize,
) -> Result<(Vec<StoredCall>, bool)> {
    let (mut seen, mut frontier, mut legs) = (vec![bcid], vec![bcid], Vec::new());
    while !frontier.is_empty() && seen.len() <= max_legs {
        let found = store::search::by_bcid(&app.store, &frontier).await?;
        let mut linked = store::search::calls_naming(&app.store, &frontier, max_legs + 1).await?;
        let events = found.iter().flat_map(|leg| leg.events.iter());
        linked.extend(events.filter_map(|received| Related::named_by(&received.event)));
        linked.sort();
        linked.dedup();
        linked.retain(|bcid| !seen.contains(bcid));
        seen.extend_from_slice(&linked);
        frontier = linked;
        legs.extend(found);
    }
    Ok((legs, seen.len() <= max_legs))
}

/// The JSON of each call's latest revision. A call without a revision gets an open record.
pub(crate) async fn records_json(app: &AppState, calls: Vec<StoredCall>) -> Result<Vec<String>> {
    let mut records = Vec::new();
    for StoredCall { events, record } in calls {
        match record {
            Some(record) => records.push(record),
            None => {
                let open = open_records(app, &[events]).await?.pop();
                records.extend(open.as_ref().map(serde_json::to_string).transpose()?);
            }
        }
    }
    Ok(records)
}

/// The same as [`records_json`], but parsed.
pub(crate) async fn records(app: &AppState, calls: Vec<StoredCall>) -> Result<Vec<Cdr>> {
    records_json(app, calls).await?.iter().map(|record| Ok(Cdr::parse(record)?)).collect()
}

/// Builds a record with the status `open` from the events that each call has so far.
pub(crate) async fn open_records(app: &AppState, sets: &[EventSet]) -> Result<Vec<Cdr>> {
    let (related, settings) = (RelatedData::load(&app.store, sets).await?, app.settings());
    let calls = sets.iter().filter_map(|set| related.read(set, &settings));
    Ok(calls.map(|call| call.into_cdr(Status::Open)).collect())
}

pub(crate) fn not_found(bcid: Bcid) -> Problem {
    Problem::not_found(format!("no event with the BCID {bcid} has been correlated"))
}

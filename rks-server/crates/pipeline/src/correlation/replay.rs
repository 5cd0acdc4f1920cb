//! Correlates stored calls again under the current settings. Each page of calls is a transaction,
//! so that live passes can run in between.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use config::Settings;
use correlator::pass::Purpose;
use correlator::{Change, Time};
use em_codec::Bcid;
use serde::{Deserialize, Serialize};
use store::correlation::CorrelatorTransaction;
use store::replay::{Cursor, next_calls};
use store::{Store, journal_counts, rejects};
use utoipa::ToSchema;

use super::call_batch::CallBatch;
use super::element_stats;
use crate::validator::Validator;

/// A page is small because PostgreSQL ends a correlator transaction that is idle for 4 s, and
/// comparing records is slow on a busy host.
const CALLS_PER_PAGE: usize = 250;

/// The longest wait for another count of the journal to end, and the longest time spent counting.
const COUNT_TIME: Duration = Duration::from_secs(15);

/// The time range and the options of a replay.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = ReplayRequest)]
pub struct Request {
    /// The start of the range. Every call that was in progress at any moment between `from` and
    /// `to` is correlated again.
    pub from: Time,
    /// The end of the range.
    pub to: Time,
    /// If true, the differences are reported and nothing is changed.
    #[serde(default)]
    pub dry_run: bool,
    /// If true, `too_old` rejects are released too. A call that was billed and purged is then
    /// billed again.
    #[serde(default)]
    pub too_old: bool,
    /// The `next` value of the previous page.
    #[schema(value_type = Option<String>)]
    pub after: Option<Cursor>,
}

/// One page of a replay. Continue until `next` is null, even if a page has no items.
#[derive(Serialize, ToSchema)]
#[schema(as = ReplayPage)]
pub struct Page {
    items: Vec<Difference>,
    next: Option<String>,
    /// How many calls this page examined.
    examined: usize,
    /// On the first page, the number of events that arrived on the range's days and were never read
    /// from the journal. They are now being correlated, at a lower priority than live traffic.
    recovered: i64,
}

/// The effect of a replay on one call.
#[derive(Default, Serialize, ToSchema)]
pub struct Difference {
    bcid: String,
    /// The new revision. Null if the call gained events and now waits for its timer.
    revision: Option<i32>,
    /// The fields that differ from the previous revision. Empty for a first revision.
    changes: Vec<Change>,
    /// How many of the call's rejects were released.
    released: usize,
    /// False if the revision is not sent to billing, because it changes only details or fills in
    /// fields that an earlier release left out.
    billing_changed: Option<bool>,
}

pub async fn page(store: &Store, settings: &Settings, request: &Request) -> Result<Page> {
    let recovered = if request.after.is_none() { recover(store, request).await? } else { 0 };
    let cursor = request.after.unwrap_or(Cursor::Rejects(None));
    let (bcids, next) =
        next_calls(store, (request.from, request.to), cursor, CALLS_PER_PAGE).await?;
    let mut differences: BTreeMap<Bcid, Difference> = BTreeMap::new();
    let mut connection = store.connect().await?;
    let mut transaction = CorrelatorTransaction::lock_beside_leader(store, &mut connection).await?;

    let held = rejects::held_for(&mut transaction, &bcids).await?;
    let sources = held.iter().map(|(_, received)| received.source).collect();
    let validator = Validator::load(transaction.connection(), settings, sources).await?;
    let purpose = Purpose::Replay { accepts_too_old: request.too_old };
    let mut batch = CallBatch::new(&transaction, settings, purpose);
    batch.add_calls(&bcids);
    for (id, received) in held {
        if let Ok(valid) = validator.check(received) {
            batch.add_from_reject(id, valid);
        }
    }
    let output = batch.run(&mut transaction).await?;
    element_stats::update(&mut transaction, &output.observed, settings).await?;

    for revision in output.replayed {
        let difference = differences.entry(revision.cdr.bcid).or_default();
        difference.billing_changed = revision.cdr.billing_changed;
        (difference.revision, difference.changes) = (revision.cdr.revision, revision.changes);
    }
    let (released, calls): (Vec<_>, Vec<_>) = output.released.into_iter().unzip();
    calls.into_iter().for_each(|bcid| differences.entry(bcid).or_default().released += 1);
    rejects::release(&mut transaction, &released).await?;
    // A dry run does all the work and then rolls back, so it shows exactly what a real replay would
    // do.
    if request.dry_run {
        transaction.roll_back().await?
    } else {
        transaction.commit().await?
    }

    let named = |(bcid, difference): (Bcid, Difference)| Difference {
        bcid: bcid.to_string(),
        ..difference
    };
    Ok(Page {
        items: differences.into_iter().map(named).collect(),
        next: next.map(|cursor| cursor.to_string()),
        examined: bcids.len(),
        recovered,
    })
}

/// Makes the correlator read the journal rows that it skipped, and returns their number of events.
async fn recover(store: &Store, request: &Request) -> Result<i64> {
    let counter = journal_counts::lock(store, COUNT_TIME).await?;
    let mut counter = counter.context("the journal is being counted; try again")?;
    counter.count(COUNT_TIME).await?;
    let unread = counter.unread(request.from..=request.to).await?;
    if unread > 0 && !request.dry_run {
        counter.reopen(request.from..=request.to).await?;
    }
    Ok(unread)
}

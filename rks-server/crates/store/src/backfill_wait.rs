//! Keeps a query from missing the records whose search keys the backfill has not yet filled in.

use std::time::Duration;

use config::Numbering;
use config::filter::Filter;
use correlator::Time;
use sqlx::QueryBuilder;
use tokio::time::{Instant, sleep};

use crate::conditions::{self, is_backfilled};
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::records::{Week, read_consistently};
use crate::types::At;

/// A query waits this long for a backfill that has at most `NEARLY_DONE` positions left.
const WAIT: Duration = Duration::from_secs(5);
const NEARLY_DONE: i64 = 20_000;

/// Which records a query reads.
#[derive(Clone, Copy)]
pub(crate) enum Scope {
    StartedSince(Option<Time>),
    AfterPosition(i64),
}

/// Fails with [`Error::Backfilling`] rather than let a filter skip records that lack their keys.
pub(crate) async fn require_keys(
    store: &Store,
    filter: &Filter,
    scope: Scope,
    numbering: &Numbering,
) -> Result<()> {
    let (mut uses_keys, mut needs_keys) = (false, false);
    for (parameter, operand) in filter.conditions() {
        let number = conditions::number_query(parameter, operand, numbering);
        let is_new = parameter.field.is_some_and(is_backfilled);
        uses_keys |= is_new || number.as_ref().is_some_and(|number| number.e164.is_some());
        // These two filters also work on records without the keys, and so does a search for a whole
        // number in a usual form.
        needs_keys |= (is_new && !["primary", "trunk_group"].contains(&parameter.name))
            || number.is_some_and(|number| number.is_prefix && number.digits.is_empty());
    }
    if uses_keys { await_backfill(store, scope, needs_keys, numbering).await } else { Ok(()) }
}

/// Waits for a backfill that is nearly done. If records in `scope` still lack their keys afterwards
/// and `is_needed` is set, fails with [`Error::Backfilling`].
pub(crate) async fn await_backfill(
    store: &Store,
    scope: Scope,
    is_needed: bool,
    numbering: &Numbering,
) -> Result<()> {
    let (since, after) = match scope {
        Scope::StartedSince(time) => (time, 0),
        Scope::AfterPosition(position) => (None, position),
    };
    let started = Instant::now();
    loop {
        let query = sqlx::query_as(
            "SELECT backfill.position, backfill.position - greatest(purged_to, $1), numbering
             FROM backfill, correlator",
        );
        let (position, left, in_use): (i64, i64, Option<String>) =
            query.bind(after).fetch_one(&store.pool).await?;
        // After a reload, the correlator restarts the backfill in its next pass. The wait for that
        // is limited, because the leader may be another instance that still has the old plans.
        let is_starting = in_use != Some(numbering.summary()) && started.elapsed() < WAIT / 5;
        let is_pending = left > 0 && has_started_since(store, since, position).await?;
        if !is_starting && (!is_pending || left > NEARLY_DONE || started.elapsed() > WAIT) {
            if is_pending && is_needed {
                return Err(Error::Backfilling(position));
            }
            return Ok(());
        }
        sleep(Duration::from_millis(50)).await;
    }
}

async fn has_started_since(store: &Store, since: Option<Time>, last_position: i64) -> Result<bool> {
    let Some(since) = since else { return Ok(true) };
    read_consistently!(store, |connection, layout| async {
        let is_wanted = |week: &Week| {
            week.first_position <= last_position && week.has_starts(Some(since), None)
        };
        for source in layout.of_weeks(is_wanted) {
            let mut query = QueryBuilder::new("SELECT EXISTS (SELECT FROM (SELECT position FROM ");
            query.push(source.keys()).push(" AND start_time >= ").push_bind(At(since));
            query.push(" ORDER BY start_time OFFSET 0) AS since WHERE position <= ");
            let query = query.push_bind(last_position).push(")").build_query_scalar();
            if query.persistent(false).fetch_one(&mut *connection).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
    .await)
}

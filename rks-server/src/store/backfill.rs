//! Fills in the search keys of records that an earlier release wrote, or that were written before a
//! numbering plan was set. The records themselves never change.
//!
//! It goes back from the end of the feed, since billing needs the newest records first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Result, ensure};
use correlator::cdr::{FIELDS, Key, Search};
use correlator::{Cdr, Time};
use serde_json::{Value, json};
use sqlx::Row;
use tokio::time::{Instant, sleep};

use super::conditions::{self, is_backfilled};
use super::index_keys::Aliases;
use super::ledger::Ledger;
use super::links::{self, Surroundings};
use super::types::{self, At, Day};
use super::{Connection, Store, stats};
use crate::config::{Numbering, Settings};
use crate::filter::Filter;

/// Positions to a transaction, which the correlator may have to wait for.
const STEP: i64 = 500;

/// A query waits this long for a backfill that has at most `NEARLY_DONE` positions left.
const WAIT: Duration = Duration::from_secs(5);
const NEARLY_DONE: i64 = 20_000;

#[derive(Debug, thiserror::Error)]
#[error(
    "the search keys of the records up to position {0} are still being filled in, after an upgrade \
     or a change to [numbering]; try again later, or ask for newer calls"
)]
pub struct Backfilling(i64);

/// Which records a query reads.
#[derive(Clone, Copy)]
pub(super) enum Scope {
    StartedSince(Option<Time>),
    AfterPosition(i64),
}

static UPDATE: LazyLock<String> = LazyLock::new(|| {
    let list = |table: &str| {
        Vec::from_iter(searches().map(|search| format!("{table}{}", search.column))).join(", ")
    };
    let (columns, old, new) = (list(""), list("cdrs."), list("filled."));
    format!(
        "UPDATE cdrs SET ({columns}) = ({new}) FROM jsonb_populate_recordset(NULL::cdrs, $1) AS filled
         WHERE cdrs.position = filled.position AND cdrs.position BETWEEN $2 AND $3
             AND ({old}) IS DISTINCT FROM ({new})"
    )
});

fn searches() -> impl Iterator<Item = &'static Search> {
    FIELDS.iter().filter(|field| is_backfilled(field)).filter_map(|field| field.search.as_ref())
}

impl Ledger<'_> {
    /// Notes the plans that records are made with from now on. If they are new, the older records
    /// and the open calls get their keys afresh.
    pub async fn use_numbering(&mut self, numbering: &Numbering) -> Result<()> {
        let summary = numbering.summary();
        if self.numbering.as_ref() == Some(&summary) {
            return Ok(());
        }
        let query = sqlx::query(
            "WITH woken AS (UPDATE open_calls SET wake_ms = $3 WHERE listed)
             UPDATE backfill SET numbering = $1, position = CASE WHEN $1 = '' THEN position ELSE $2 END",
        );
        let query = query.bind(summary).bind(self.head.position).bind(self.clock.elapsed_ms());
        query.execute(self.connection()).await?;
        Ok(())
    }
}

impl Store {
    /// Takes one step. Gives how many positions are left, or `None` if there was nothing to do.
    pub async fn backfill(&self, settings: &Settings) -> Result<Option<i64>> {
        super::within(super::pool::QUERY_DEADLINE, self.step_backfill(settings)).await
    }

    async fn step_backfill(&self, settings: &Settings) -> Result<Option<i64>> {
        // The short time-out makes this transaction give way if it meets the correlator's.
        let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                     SET LOCAL lock_timeout = '500ms'; SET LOCAL enable_seqscan = off";
        let pending = "SELECT backfill.position, purged_to FROM backfill, correlator
                       WHERE numbering = $1 AND backfill.position > purged_to
                       FOR UPDATE OF backfill SKIP LOCKED";
        let mut transaction = self.pool.0.begin_with(begin).await?;
        let pending = sqlx::query_as(pending).bind(settings.numbering.summary());
        let Some((last, purged_to)): Option<(i64, i64)> =
            pending.fetch_optional(&mut *transaction).await?
        else {
            return Ok(None);
        };
        let after = purged_to.max(last - STEP);
        fill_in(&mut transaction, settings, after + 1, last).await?;
        let done = sqlx::query("UPDATE backfill SET position = $1").bind(after);
        done.execute(&mut *transaction).await?;
        transaction.commit().await?;
        Ok(Some(after - purged_to))
    }

    /// Fails with [`Backfilling`] rather than let a filter skip records that lack their keys.
    pub(super) async fn require_keys(
        &self,
        filter: &Filter,
        scope: Scope,
        numbering: &Numbering,
    ) -> Result<()> {
        let (mut uses_keys, mut needs_keys) = (false, false);
        for (parameter, operand) in filter.conditions() {
            let number = conditions::number_query(parameter, operand, numbering);
            let is_new = parameter.field.is_some_and(is_backfilled);
            uses_keys |= is_new || number.as_ref().is_some_and(|number| number.e164.is_some());
            // These two worked before the keys did, and so do whole numbers in their usual forms.
            needs_keys |= (is_new && !["primary", "trunk_group"].contains(&parameter.name))
                || number.is_some_and(|number| number.is_prefix && number.digits.is_empty());
        }
        if uses_keys { self.await_backfill(scope, needs_keys, numbering).await } else { Ok(()) }
    }

    /// Waits for a backfill that is nearly done. After that it is an error, if `is_needed`.
    pub(super) async fn await_backfill(
        &self,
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
                query.bind(after).fetch_one(&self.pool).await?;
            // The correlator takes up new plans at its next pass, unless its instance lacks them.
            let is_starting = in_use != Some(numbering.summary()) && started.elapsed() < WAIT / 5;
            let is_pending = left > 0 && self.has_started_since(since, position).await?;
            if !is_starting && (!is_pending || left > NEARLY_DONE || started.elapsed() > WAIT) {
                ensure!(!(is_pending && is_needed), Backfilling(position));
                return Ok(());
            }
            sleep(Duration::from_millis(50)).await;
        }
    }

    async fn has_started_since(&self, since: Option<Time>, last_position: i64) -> Result<bool> {
        let Some(since) = since else { return Ok(true) };
        let query = sqlx::query_scalar(
            "SELECT EXISTS (SELECT FROM (SELECT position FROM cdrs WHERE start_time >= $1 ORDER BY start_time OFFSET 0) AS since
                            WHERE position <= $2)",
        );
        Ok(query
            .bind(At(since))
            .bind(last_position)
            .persistent(false)
            .fetch_one(&self.pool)
            .await?)
    }
}

async fn fill_in(
    connection: &mut Connection,
    settings: &Settings,
    first: i64,
    last: i64,
) -> Result<()> {
    let query = sqlx::query(
        "SELECT week, events, record FROM cdrs WHERE position BETWEEN $1 AND $2
         AND (call_id IS NULL OR jurisdiction IS NULL OR calling_e164 IS NULL)",
    );
    let rows = query.bind(first).bind(last).fetch_all(&mut *connection).await?;
    let sets = rows.iter().map(|row| types::event_set(row.try_get("events")?));
    let sets = sets.collect::<Result<Vec<_>>>()?;
    let surroundings = Surroundings::of(connection, &sets).await?;

    let (mut filled, mut aliases) = (Vec::new(), Aliases::default());
    let mut new_links = BTreeMap::<Day, BTreeSet<_>>::new();
    for (row, set) in rows.iter().zip(&sets) {
        let (mut cdr, week) = (Cdr::parse(types::json_text(row, "record")?)?, row.try_get("week")?);
        let Some(call) = surroundings.read(set, settings) else { continue };
        call.fill_in(&mut cdr);
        aliases.add(&cdr, week);
        new_links.entry(week).or_default().extend(links::to_call_id(&cdr));
        let keys = searches().map(|search| (search.column, as_json(search.key(&cdr))));
        filled.push(Value::from_iter(keys.chain([("position", json!(cdr.position))])));
    }
    if filled.is_empty() {
        return Ok(());
    }
    // The statistics are summed by these keys.
    stats::add_counted(connection, -1, first, last).await?;
    let update = sqlx::query(UPDATE.as_str()).bind(Value::from(filled)).bind(first).bind(last);
    update.persistent(false).execute(&mut *connection).await?;
    stats::add_counted(connection, 1, first, last).await?;
    for (week, pairs) in &new_links {
        links::write(connection, *week, pairs).await?;
    }
    aliases.write(connection).await
}

/// As PostgreSQL reads a column from JSON.
fn as_json(key: Key<'_>) -> Value {
    match key {
        Key::Null => Value::Null,
        Key::Text(text) => json!(text),
        Key::Texts(texts) => json!(texts),
        Key::Bytes(bytes) => json!(format!("\\x{}", hex::encode(bytes))),
        Key::Boolean(yes) => json!(yes),
        Key::SmallInteger(number) => json!(number),
        Key::Integer(number) => json!(number),
        Key::Time(time) => json!(time),
    }
}

//! Fills in the search keys of records that an earlier release wrote, or that were written before a
//! numbering plan was set. The records themselves never change.
//!
//! The backfill works backwards from the end of the feed, since billing needs the newest records
//! first. It updates a narrow row in place, and hands a wide row to the `conversion`.

use config::{Numbering, Settings};
use correlator::cdr::{FIELDS, Key, Search};
use correlator::pass::link_to_call_id;
use correlator::{Cdr, EventSet};
use serde_json::{Value, json};
use sqlx::QueryBuilder;

use crate::aliases::Aliases;
use crate::conditions::is_backfilled;
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::locks::lock_key;
use crate::records::read::{self, Parts, Stored};
use crate::records::write::stored_key;
use crate::records::{Layout, Source, block, weeks};
use crate::related::RelatedData;
use crate::types::{self, Connection, Day};
use crate::{calls, conversion, links, stats};

/// Feed positions for each transaction. The number is small because the correlator may have to wait
/// for the transaction.
const STEP_POSITIONS: i64 = 4 * block::POSITIONS;

/// What is left after a step.
pub struct Left {
    /// Positions whose keys may be missing.
    pub positions: i64,
    /// Whether the step converted wide rows.
    pub is_converting: bool,
}

/// One step's positions, which are in one week, and are all wide or all narrow.
struct Step<'a> {
    store: &'a Store,
    settings: &'a Settings,
    layout: Layout,
    week: Day,
    first: i64,
    last: i64,
}

/// Records which numbering plans the correlator uses. If the plans have changed, this restarts the
/// backfill and makes the open calls due, so that both get new search keys.
pub async fn restart_if_numbering_changed(
    transaction: &mut CorrelatorTransaction<'_>,
    numbering: &Numbering,
) -> Result<()> {
    let summary = numbering.summary();
    if transaction.numbering.as_ref() == Some(&summary) {
        return Ok(());
    }
    let query = sqlx::query(
        "WITH woken AS (UPDATE open_calls SET wake_ms = $3 WHERE listed)
         UPDATE backfill SET numbering = $1, position = CASE WHEN $1 = '' THEN position ELSE $2 END",
    );
    let query = query
        .bind(summary)
        .bind(transaction.head.position)
        .bind(transaction.service_clock.elapsed_ms());
    query.execute(transaction.connection()).await?;
    calls::wake_in_memory(transaction, |call| call.waiting.is_listed)
}

/// Fills in one range of positions. Returns `None` if there was nothing to do.
pub async fn step(store: &Store, settings: &Settings) -> Result<Option<Left>> {
    loop {
        match with_deadline(QUERY_DEADLINE, step_in_transaction(store, settings)).await? {
            Outcome::Idle => return Ok(None),
            Outcome::Done(left) => return Ok(Some(left)),
            Outcome::NeedsSums => _ = stats::roll_up(store).await?,
        }
    }
}

enum Outcome {
    Idle,
    Done(Left),
    /// The statistics must reach the step's records before their keys change.
    NeedsSums,
}

async fn step_in_transaction(store: &Store, settings: &Settings) -> Result<Outcome> {
    // With the short lock timeout, this transaction fails instead of delaying the correlator's. The
    // correlator can also wait for this transaction, so it is ended in the same ways if it freezes.
    let begin = concat!(
        "BEGIN ISOLATION LEVEL READ COMMITTED;
         SET LOCAL lock_timeout = '500ms'; SET LOCAL enable_seqscan = off;
         SET LOCAL idle_in_transaction_session_timeout = '4s';
         SELECT pg_advisory_xact_lock_shared(",
        lock_key!(correlator_transaction),
        ")"
    );
    let pending = "SELECT backfill.position FROM backfill, correlator
                   WHERE numbering = $1 AND backfill.position > purged_to
                   FOR UPDATE OF backfill SKIP LOCKED";
    let mut transaction = store.pool.0.begin_with(begin).await?;
    let pending = sqlx::query_scalar(pending).bind(settings.numbering.summary());
    let Some(last): Option<i64> = pending.fetch_optional(&mut *transaction).await? else {
        return Ok(Outcome::Idle);
    };
    let layout = Layout::load(&mut transaction).await?;
    let Some(week) = layout.week_of(last) else { return Ok(Outcome::Idle) };
    let first_narrow = layout.wide_to.filter(|wide_to| *wide_to < last).unwrap_or(0) + 1;
    let first = (last - (last - 1) % STEP_POSITIONS).max(week.first_position).max(first_narrow);
    let left =
        Left { positions: first - 1 - layout.purged_to, is_converting: layout.is_wide(last) };

    let step = Step { store, settings, week: week.week, layout, first, last };
    let at_positions = |error: Error| error.context(format!("at positions {first} to {last}"));
    if !step.run(&mut transaction).await.map_err(at_positions)? {
        return Ok(Outcome::NeedsSums);
    }
    let done = "UPDATE backfill SET position = $1, wide_to = CASE WHEN wide_to > $1 THEN $1 ELSE wide_to END";
    sqlx::query(done).bind(first - 1).execute(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(Outcome::Done(left))
}

impl Step<'_> {
    /// Returns false, having changed nothing, if the statistics have not reached these positions.
    async fn run(&self, connection: &mut Connection) -> Result<bool> {
        let Self { ref layout, week, first, last, .. } = *self;
        let (is_wide, narrow) = (layout.is_wide(last), Source::whole_week(false, week));
        let source = Source::whole_week(is_wide, week);
        let mut query = QueryBuilder::new(format!(
            "SELECT position, events FROM {} AND position BETWEEN {first} AND {last}
             AND ({is_wide} OR is_primary IS NULL OR jurisdiction IS NULL OR calling_e164 IS NULL) ORDER BY position",
            source.keys()
        ));
        let rows: Vec<(i64, Option<Vec<u8>>)> =
            query.build_query_as().persistent(false).fetch_all(&mut *connection).await?;
        let (positions, amended): (Vec<_>, Vec<_>) = rows.into_iter().unzip();
        if is_wide && !positions.iter().copied().eq(first..=last) {
            return Err(Error::Unreadable(format!(
                "a record between positions {first} and {last} is missing"
            )));
        }
        if positions.is_empty() {
            return Ok(true);
        }
        let stored = read::at(connection, layout, &positions, Parts::Both).await?;
        let cdrs = self.fill_in(connection, &stored, &amended).await?;

        // The statistics are grouped by these keys, so the records are subtracted under their old keys
        // and added under the new keys.
        let Some(counted) = stats::lock_counted(connection, &source, (first, last)).await? else {
            return Ok(false);
        };
        stats::add_positions(connection, &source, -1, &counted).await?;
        if is_wide {
            weeks::add_partitions(connection, week).await?;
            conversion::copy(connection, layout, week, &positions, (&cdrs, &stored)).await?;
        } else {
            self.update(connection, &cdrs).await?;
        }
        stats::add_positions(connection, &narrow, 1, &counted).await?;
        let new_links = cdrs.iter().filter(|_| is_wide).filter_map(link_to_call_id);
        links::write(connection, week, &Vec::from_iter(new_links)).await?;
        Ok(true)
    }

    /// Returns the records with the fields that they lack.
    async fn fill_in(
        &self,
        connection: &mut Connection,
        stored: &[Stored],
        amended: &[Option<Vec<u8>>],
    ) -> Result<Vec<Cdr>> {
        let events = stored
            .iter()
            .zip(amended)
            .map(|(own, amended)| amended.as_ref().unwrap_or(&own.events));
        let sets: Vec<EventSet> =
            events.map(|bytes| types::event_set(bytes)).collect::<Result<_>>()?;
        let related = RelatedData::of(self.store, connection, &self.layout, &sets).await?;
        let fill = |(stored, set): (&Stored, &EventSet)| {
            let mut cdr = Cdr::parse(&stored.record)?;
            related.read(set, self.settings).inspect(|call| call.fill_in(&mut cdr));
            Ok(cdr)
        };
        stored.iter().zip(&sets).map(fill).collect()
    }

    async fn update(&self, connection: &mut Connection, cdrs: &[Cdr]) -> Result<()> {
        let Self { week, first, last, .. } = *self;
        let (mut filled, mut aliases) = (Vec::new(), Aliases::default());
        for cdr in cdrs {
            let keys = searches().map(|search| (search.column, as_json(stored_key(search, cdr))));
            filled.push(Value::from_iter(keys.chain([("position", json!(cdr.position))])));
            aliases.add(cdr);
        }
        let list = |table: &str| {
            Vec::from_iter(searches().map(|search| format!("{table}{}", search.column))).join(", ")
        };
        let (columns, old, new) = (list(""), list("old."), list("filled."));
        let mut query = QueryBuilder::new(format!(
            "UPDATE cdr_rows AS old SET ({columns}) = ({new}) FROM jsonb_populate_recordset(NULL::cdr_rows, "
        ));
        query.push_bind(Value::from(filled)).push(format!(
            ") AS filled WHERE old.week = '{week}' AND old.position = filled.position
             AND old.position BETWEEN {first} AND {last} AND ({old}) IS DISTINCT FROM ({new})"
        ));
        query.build().persistent(false).execute(&mut *connection).await?;
        aliases.write(connection, week).await
    }
}

fn searches() -> impl Iterator<Item = &'static Search> {
    FIELDS.iter().filter(|field| is_backfilled(field)).filter_map(|field| field.search.as_ref())
}

/// Converts a key to the JSON that `jsonb_populate_recordset` expects for its column.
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

//! Fills in the search keys of records that an earlier release wrote, or that were written before a
//! numbering plan was set. The records themselves never change.
//!
//! The backfill works backwards from the end of the feed, since billing needs the newest records
//! first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use config::{Numbering, Settings};
use correlator::Cdr;
use correlator::cdr::{FIELDS, Key, Search};
use correlator::pass::link_to_call_id;
use serde_json::{Value, json};
use sqlx::Row;

use crate::conditions::is_backfilled;
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::index_keys::Aliases;
use crate::links::{self, RelatedData};
use crate::stats;
use crate::types::{self, Connection, Day};

/// Feed positions for each transaction. The number is small because the correlator may have to wait
/// for the transaction.
const STEP_POSITIONS: i64 = 500;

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
    Ok(())
}

/// Fills in one range of positions. Returns how many positions are left, or `None` if there was
/// nothing to do.
pub async fn step(store: &Store, settings: &Settings) -> Result<Option<i64>> {
    with_deadline(QUERY_DEADLINE, step_in_transaction(store, settings)).await
}

async fn step_in_transaction(store: &Store, settings: &Settings) -> Result<Option<i64>> {
    // With the short lock timeout, this transaction fails instead of delaying the correlator's.
    let begin = "BEGIN ISOLATION LEVEL READ COMMITTED;
                 SET LOCAL lock_timeout = '500ms'; SET LOCAL enable_seqscan = off";
    let pending = "SELECT backfill.position, purged_to FROM backfill, correlator
                   WHERE numbering = $1 AND backfill.position > purged_to
                   FOR UPDATE OF backfill SKIP LOCKED";
    let mut transaction = store.pool.0.begin_with(begin).await?;
    let pending = sqlx::query_as(pending).bind(settings.numbering.summary());
    let Some((last, purged_to)): Option<(i64, i64)> =
        pending.fetch_optional(&mut *transaction).await?
    else {
        return Ok(None);
    };
    let after = purged_to.max(last - STEP_POSITIONS);
    fill_in(&mut transaction, settings, after + 1, last).await?;
    let done = sqlx::query("UPDATE backfill SET position = $1").bind(after);
    done.execute(&mut *transaction).await?;
    transaction.commit().await?;
    Ok(Some(after - purged_to))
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
    let related = RelatedData::of(connection, &sets).await?;

    let (mut filled, mut aliases) = (Vec::new(), Aliases::default());
    let mut new_links = BTreeMap::<Day, BTreeSet<_>>::new();
    for (row, set) in rows.iter().zip(&sets) {
        let (mut cdr, week) = (Cdr::parse(types::json_text(row, "record")?)?, row.try_get("week")?);
        let Some(call) = related.read(set, settings) else { continue };
        call.fill_in(&mut cdr);
        aliases.add(&cdr, week);
        new_links.entry(week).or_default().extend(link_to_call_id(&cdr));
        let keys = searches().map(|search| (search.column, as_json(search.key(&cdr))));
        filled.push(Value::from_iter(keys.chain([("position", json!(cdr.position))])));
    }
    if filled.is_empty() {
        return Ok(());
    }
    // The statistics are grouped by these keys, so the records are subtracted under their old keys
    // and added under the new keys.
    stats::add_counted(connection, -1, first, last).await?;
    let update = sqlx::query(UPDATE.as_str()).bind(Value::from(filled)).bind(first).bind(last);
    update.persistent(false).execute(&mut *connection).await?;
    stats::add_counted(connection, 1, first, last).await?;
    for (week, pairs) in &new_links {
        links::write(connection, *week, pairs).await?;
    }
    aliases.write(connection).await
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

//! Converts the wide rows of earlier releases to blocks and narrow rows, and drops their table.
//!
//! The `backfill` copies the rows, newest first, and lowers `backfill.wide_to` in the same
//! transaction, so a crash loses only the step in progress. A wide partition is dropped once all its
//! rows have a verified copy.

use std::time::Duration;

use correlator::{Cdr, Digest};
use sha2::{Digest as _, Sha256};
use sqlx::{AssertSqlSafe, QueryBuilder};
use tracing::{info, warn};

use crate::connection::deadline::{BACKGROUND_DEADLINE, with_deadline, with_timeout};
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::records::read::{self, Parts, Stored};
use crate::records::write::NewRevisions;
use crate::records::{Layout, Week, directory};
use crate::types::{Connection, Day};

/// Listing a week's links reads them all.
const LINKS_DEADLINE: Duration = Duration::from_secs(3600);

/// Copies consecutive wide rows of one week, and verifies the copy. `cdrs` has their search keys.
pub(crate) async fn copy(
    connection: &mut Connection,
    layout: &Layout,
    week: Day,
    positions: &[i64],
    (cdrs, originals): (&[Cdr], &[Stored]),
) -> Result<()> {
    let mut query = QueryBuilder::new(format!(
        "SELECT CASE WHEN NOT latest THEN coalesce(replaced_by, 0) END FROM cdrs WHERE week = '{week}' AND position = ANY("
    ));
    let query = query.push_bind(positions).push(") ORDER BY position").build_query_scalar();
    let successors: Vec<Option<i64>> = query.persistent(false).fetch_all(&mut *connection).await?;
    let mut revisions = NewRevisions::new(week);
    for ((cdr, original), replaced_by) in cdrs.iter().zip(originals).zip(successors) {
        revisions.add(cdr, &original.record, &original.events, replaced_by);
    }
    revisions.write(connection).await?;

    let copies = read::from_blocks(connection, layout, positions, Parts::Both).await?;
    if !copies.iter().eq(positions.iter().zip(originals)) {
        return Err(Error::unreadable("a converted record differs from its original"));
    }
    let Some(first) = positions.first() else { return Ok(()) };
    let mut previous = read::digest_at(connection, layout, first - 1).await?;
    let mut first_damaged = None;
    for ((position, copy), cdr) in copies.iter().zip(cdrs) {
        let is_intact = previous.zip(cdr.digest).is_some_and(|pair| is_chained(&copy.record, pair));
        first_damaged = first_damaged.or((!is_intact).then_some(position));
        previous = cdr.digest;
    }
    if let Some(position) = first_damaged {
        warn!(
            "the record at position {position} does not match its digest; it is converted as it is, \
             and the old table of its week is kept"
        );
        let query = sqlx::query("UPDATE cdr_weeks SET is_damaged = true WHERE week = $1");
        query.bind(week).execute(connection).await?;
    }
    Ok(())
}

/// Drops one wide partition whose rows have all been copied, or the table itself if none is left.
/// Returns whether the table is gone.
pub async fn drop_converted(store: &Store) -> Result<bool> {
    let layout =
        with_timeout(async { Layout::load(&mut *store.pool.0.acquire().await?).await }).await?;
    let Some(wide_to) = layout.wide_to else { return Ok(true) };
    let is_converted = |week: &&Week| week.has_wide_rows && week.first_position > wide_to;
    let week = layout.weeks.iter().rfind(is_converted);
    if week.is_none() && wide_to > layout.purged_to {
        return Ok(false);
    }
    let mut connection = store.connect().await?;
    if let Some(week) = week.filter(|week| !week.links_listed) {
        with_deadline(LINKS_DEADLINE, directory::add_old_links(&mut connection, week.week)).await?;
    }
    let drop = drop_table(store, &mut connection, week.map(|week| week.week));
    with_deadline(BACKGROUND_DEADLINE, drop).await.map(|()| week.is_none())
}

async fn drop_table(store: &Store, connection: &mut Connection, week: Option<Day>) -> Result<()> {
    let mut transaction = CorrelatorTransaction::lock_to_drop(store, connection).await?;
    let connection = transaction.connection();
    // Another instance may have done the same work meanwhile, so each statement checks again.
    let Some(week) = week else {
        let finish = "SELECT finish_conversion() FROM backfill WHERE wide_to IS NOT NULL";
        sqlx::query(finish).execute(connection).await?;
        transaction.commit().await?;
        info!("every record has been converted to the current format");
        return Ok(());
    };
    let query = sqlx::query_scalar(
        "UPDATE cdr_weeks SET has_wide_rows = false WHERE week = $1 AND has_wide_rows RETURNING is_damaged",
    );
    let table = format!("cdrs_{}", week.to_string().replace('-', ""));
    let statement = match query.bind(week).fetch_optional(&mut *connection).await? {
        Some(true) => format!("ALTER TABLE cdrs DETACH PARTITION {table}"),
        Some(false) => format!("DROP TABLE {table}"),
        None => return transaction.roll_back().await,
    };
    sqlx::raw_sql(AssertSqlSafe(statement)).execute(connection).await?;
    transaction.commit().await
}

/// Whether a record's digest is the hash of the previous digest and of the record, with its own
/// digest set to zeros.
fn is_chained(record: &str, (previous, own): (Digest, Digest)) -> bool {
    let unsigned = record.replacen(&own.to_string(), &Digest::default().to_string(), 1);
    Sha256::new().chain_update(previous.0).chain_update(unsigned).finalize()[..] == own.0
}

//! The statements for archiving and purging: listing partitions, checking whether they are still
//! needed, and dropping them.

use correlator::Time;
use sqlx::{Connection as _, QueryBuilder};

use crate::connection::deadline::with_timeout;
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::locks::lock_key;
use crate::records::{Layout, Week, read};
use crate::types::{At, Connection, Day, keys};
use crate::{calls, journal_reader};

/// A connection that holds the lock for archiving and purging until it is closed.
pub struct RetentionLock {
    pub connection: Connection,
    /// The database's ID, which distinguishes its archives from those of other databases.
    pub identity: String,
    store: Store,
}

/// Returns `None` if another instance, or `rks archive`, holds the lock.
pub async fn lock(store: &Store) -> Result<Option<RetentionLock>> {
    let mut connection = store.connect().await?;
    let lock = async {
        // A frozen instance must lose the lock in the end. The idle timeout is long because the
        // session is idle while a day's archive is verified.
        let settings = "SET idle_session_timeout = '6h'; SET lock_timeout = '2s'";
        sqlx::raw_sql(settings).execute(&mut connection).await?;
        let query = concat!(
            "SELECT identity FROM correlator WHERE pg_try_advisory_lock(",
            lock_key!(retention),
            ")"
        );
        Ok(sqlx::query_scalar(query).fetch_optional(&mut connection).await?)
    };
    let identity = with_timeout(lock).await?;
    Ok(identity.map(|identity| RetentionLock { connection, identity, store: store.clone() }))
}

impl RetentionLock {
    /// Releases the lock before it returns. Dropping the connection would release the lock only
    /// later.
    pub async fn release(mut self) -> Result<()> {
        sqlx::raw_sql("SELECT pg_advisory_unlock_all()").execute(&mut self.connection).await?;
        Ok(self.connection.close().await?)
    }

    /// The days of the journal, oldest first.
    pub async fn days(&mut self) -> Result<Vec<Day>> {
        journal_reader::days(&mut self.connection).await
    }

    /// The Monday of each week of the feed, oldest first. After a clock has been wrong, a Monday can
    /// repeat.
    pub async fn weeks(&mut self) -> Result<Vec<Day>> {
        let layout = Layout::load(&mut self.connection).await?;
        Ok(layout.weeks.iter().map(|week| week.written).collect())
    }

    /// Returns the reason why a day of the journal cannot be dropped yet, if there is one.
    pub async fn reason_to_keep_day(&mut self, day: Day) -> Result<Option<String>> {
        let query = "
            SELECT 'they are not all correlated' WHERE EXISTS (SELECT FROM journal_streams WHERE day = $1)
            UNION ALL
            SELECT 'some were never read, and `rks replay` recovers those' FROM journal_counts AS stream, journal_days
            WHERE stream.day = $1 AND unread > 0 AND journal_days.day BETWEEN first_day AND last_day";
        Ok(sqlx::query_scalar(query).bind(day).fetch_optional(&mut self.connection).await?)
    }

    /// Drops a day of the journal. Fails if the day's rows are no longer `extent`, which the caller
    /// has checked.
    pub async fn drop_day(&mut self, day: Day, extent: &journal_reader::Extent) -> Result<()> {
        let mut transaction =
            CorrelatorTransaction::lock_to_drop(&self.store, &mut self.connection).await?;
        // This waits for the packer and for other readers without blocking the writers.
        sqlx::raw_sql("LOCK ONLY journal_blocks").execute(transaction.connection()).await?;
        let is_unchanged = journal_reader::extent(transaction.connection(), day).await? == *extent;
        if !is_unchanged {
            return Err(Error::StillNeeded(
                "more events were stored for that day during the purge".to_owned(),
            ));
        }
        let query = sqlx::query("DELETE FROM journal_counts WHERE day = $1");
        query.bind(day).execute(transaction.connection()).await?;
        let query = sqlx::query(
            "SELECT drop_partition('journal_blocks', $1), drop_partition('journal', $1)",
        );
        query.bind(day).execute(transaction.connection()).await?;
        transaction.commit().await
    }

    /// Drops the oldest week of records, which was written in the week of `monday`, and records the
    /// position and time up to which the feed is purged. Fails with [`Error::StillNeeded`] if the
    /// week cannot be dropped yet. `exports` are the scheduled profiles.
    pub async fn drop_week(&mut self, monday: Day, exports: &[&str]) -> Result<()> {
        let mut transaction =
            CorrelatorTransaction::lock_to_drop(&self.store, &mut self.connection).await?;
        let Some(week) =
            transaction.layout.weeks.first().filter(|week| week.written == monday).cloned()
        else {
            return Err(Error::StillNeeded("a clock has been corrected meanwhile".to_owned()));
        };
        if let Some(reason) = reason_to_keep_week(&mut transaction, &week, exports).await? {
            return Err(Error::StillNeeded(reason));
        }
        let CorrelatorTransaction { sql, layout, .. } = &mut transaction;
        if week.first_position <= week.last_position {
            let digest = read::digest_at(sql, layout, week.last_position).await?;
            // The events of the week's records had all arrived by the week's end. The extra day allows
            // for an element's clock that ran ahead, and for a duplicate that is read in another time
            // zone.
            let newest = At(Day(monday.0 + 8).start());
            let query = sqlx::query(
                "UPDATE correlator SET purged_to = $1, purged_before = greatest(purged_before, $2), purged_digest = $3",
            );
            let query =
                query.bind(week.last_position).bind(newest).bind(digest.map(|digest| digest.0));
            query.execute(&mut **sql).await?;
        }
        // Earlier partitions that are not listed were made ahead of a week that was never used.
        let statements = [
            "DELETE FROM cdr_weeks WHERE week = $1",
            "DELETE FROM bcid_weeks WHERE week = $1",
            "SELECT drop_partition(parent, first) FROM unnest('{cdr_blocks, cdr_rows, call_links}'::text[]) AS parent,
             partitions(parent::regclass) WHERE first <= $1 AND first NOT IN (SELECT week FROM cdr_weeks)",
            "SELECT drop_partition('cdrs', $1)",
        ];
        for statement in statements {
            sqlx::query(statement).bind(week.week).execute(&mut **sql).await?;
        }
        transaction.commit().await?;
        self.delete_related_rows(Day(monday.0 + 7).start()).await
    }

    /// Deletes the rows of the unpartitioned tables that belong to the purged period.
    async fn delete_related_rows(&mut self, before: Time) -> Result<()> {
        let statements = [
            "DELETE FROM rejects WHERE received_at < $1",
            "DELETE FROM number_aliases WHERE week < ($1 AT TIME ZONE 'UTC')::date",
            "DELETE FROM audit WHERE time < $1",
            "DELETE FROM alerts WHERE raised_at < $1 AND id < (SELECT max(id) FROM alerts)",
            "DELETE FROM stats WHERE start < $1 AND grain <> 'day'",
            "DELETE FROM activity WHERE minute < $1",
            "DELETE FROM batches WHERE delivered_at < $1
                 AND number < (SELECT max(number) FROM batches AS others WHERE profile = batches.profile)",
            "DELETE FROM files WHERE started_at < $1 AND NOT EXISTS (SELECT FROM journal_streams WHERE file = files.id)
                 AND NOT EXISTS (SELECT FROM rejects WHERE source = 'file ' || files.id)",
            "DELETE FROM open_calls WHERE wake_ms IS NULL AND end_time < least($1, (SELECT purged_before FROM correlator))
                 AND (SELECT purged_before FROM correlator) IS NOT NULL",
            "DELETE FROM clock_steps WHERE latest < least($1, (SELECT min(first_start) FROM cdr_weeks)) - interval '7 days'",
        ];
        for statement in statements {
            sqlx::query(statement).bind(At(before)).execute(&mut self.connection).await?;
        }
        Ok(())
    }
}

/// An export profile that has never run counts as being at position 0.
async fn reason_to_keep_week(
    transaction: &mut CorrelatorTransaction<'_>,
    week: &Week,
    exports: &[&str],
) -> Result<Option<String>> {
    if week.week == transaction.week {
        return Ok(Some("new records still go there".to_owned()));
    }
    let open = calls::open_and_published(transaction).await?;
    for source in transaction.layout.of_weeks(|other| other.week == week.week) {
        let mut query = QueryBuilder::new("SELECT EXISTS (SELECT FROM ");
        query.push(source.keys()).push(" AND latest AND bcid = ANY(").push_bind(keys(&open));
        let query = query.push("))").build_query_scalar().persistent(false);
        if query.fetch_one(transaction.connection()).await? {
            return Ok(Some("a call that is still open has its last revision there".to_owned()));
        }
    }
    let query = "
        SELECT format('the %s %s has not read them all', kind, name) FROM (
            SELECT kind, name, position FROM readers WHERE kind = 'consumer'
            UNION ALL
            SELECT 'export', profile, coalesce((SELECT position FROM readers WHERE kind = 'export' AND name = profile), 0)
            FROM unnest($3) AS profile) AS waiting
        WHERE $1 <= $2 AND position < $2";
    let query = sqlx::query_scalar(query).bind(week.first_position).bind(week.last_position);
    Ok(query.bind(exports).fetch_optional(transaction.connection()).await?)
}

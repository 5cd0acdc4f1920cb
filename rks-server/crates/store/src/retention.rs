//! The statements for archiving and purging: listing partitions, checking whether they are still
//! needed, and dropping them.

use correlator::Time;
use sqlx::Connection as _;

use crate::connection::deadline::with_timeout;
use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::journal_reader;
use crate::locks::lock_key;
use crate::types::{At, Connection, Day};

/// A connection that holds the lock for archiving and purging until it is closed.
pub struct RetentionLock {
    pub connection: Connection,
    /// The database's ID, which distinguishes its archives from those of other databases.
    pub identity: String,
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
    Ok(identity.map(|identity| RetentionLock { connection, identity }))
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

    /// The weeks of the feed, oldest first.
    pub async fn weeks(&mut self) -> Result<Vec<Day>> {
        Ok(sqlx::query_scalar("SELECT first FROM partitions('cdrs') ORDER BY 1")
            .fetch_all(&mut self.connection)
            .await?)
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
        let mut transaction = begin_drop(&mut self.connection).await?;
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

    /// Returns the reason why a week of records cannot be dropped yet, if there is one.
    pub async fn reason_to_keep_week(
        &mut self,
        week: Day,
        exports: &[&str],
    ) -> Result<Option<String>> {
        reason_to_keep_week(&mut self.connection, week, exports).await
    }

    /// Drops the oldest week of records, and records the position and time up to which the feed is
    /// purged.
    pub async fn drop_week(&mut self, week: Day, exports: &[&str]) -> Result<()> {
        let query = sqlx::query_scalar("SELECT max(position) FROM cdrs WHERE week = $1");
        let last: Option<i64> = query.bind(week).fetch_one(&mut self.connection).await?;
        // The events of the week's records had all arrived by the week's end. The extra day allows
        // for an element's clock that ran ahead, and for a duplicate that is read in another time
        // zone.
        let newest = At(Day(week.0 + 8).start());

        let mut transaction = begin_drop(&mut self.connection).await?;
        // A reader may have been added or moved back since the caller checked.
        if let Some(reason) = reason_to_keep_week(transaction.connection(), week, exports).await? {
            return Err(Error::StillNeeded(reason));
        }
        if let Some(position) = last {
            let record_purge = "
                UPDATE correlator SET purged_to = $1, purged_before = greatest(purged_before, $2),
                    purged_digest = (SELECT decode(record ->> 'digest', 'hex') FROM cdrs WHERE position = $1)";
            sqlx::query(record_purge)
                .bind(position)
                .bind(newest)
                .execute(transaction.connection())
                .await?;
        }
        let query =
            sqlx::query("SELECT drop_partition('cdrs', $1), drop_partition('call_links', $1)");
        query.bind(week).execute(transaction.connection()).await?;
        transaction.commit().await?;
        self.delete_related_rows(Day(week.0 + 7).start()).await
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
            "DELETE FROM clock_steps WHERE latest < least($1, (SELECT min(start_time) FROM cdrs)) - interval '7 days'",
        ];
        for statement in statements {
            sqlx::query(statement).bind(At(before)).execute(&mut self.connection).await?;
        }
        Ok(())
    }
}

/// `exports` are the scheduled profiles. A profile that has never run counts as being at position
/// 0.
async fn reason_to_keep_week(
    connection: &mut Connection,
    week: Day,
    exports: &[&str],
) -> Result<Option<String>> {
    let query = "
        SELECT 'new records still go there' FROM correlator WHERE week <= $1
        UNION ALL
        SELECT 'a call that is still open has its last revision there' WHERE EXISTS (
            SELECT FROM open_calls JOIN cdrs USING (bcid) WHERE published AND week = $1 AND latest AND wake_ms IS NOT NULL)
        UNION ALL
        SELECT format('the %s %s has not read them all', kind, name) FROM (
            SELECT kind, name, position FROM readers WHERE kind = 'consumer'
            UNION ALL
            SELECT 'export', profile, coalesce((SELECT position FROM readers WHERE kind = 'export' AND name = profile), 0)
            FROM unnest($2) AS profile) AS waiting
        WHERE position < (SELECT max(position) FROM cdrs WHERE week = $1)";
    Ok(sqlx::query_scalar(query).bind(week).bind(exports).fetch_optional(connection).await?)
}

/// Begins a transaction in which to drop a partition. A drop blocks the table's writers while it
/// waits for readers. This transaction excludes the correlator, so the only readers are queries,
/// and the short lock timeout limits the wait for them.
async fn begin_drop(connection: &mut Connection) -> Result<CorrelatorTransaction<'_>> {
    let mut transaction = CorrelatorTransaction::lock(connection).await?;
    sqlx::raw_sql("SET LOCAL lock_timeout = '300ms'").execute(transaction.connection()).await?;
    Ok(transaction)
}

//! What archiving and purging need: the partitions, what is in them, and their removal.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use correlator::Time;

use super::ledger::Ledger;
use super::types::At;
pub use super::types::Day;
use super::{Connection, Store};

/// A connection with the sole right to archive and purge, for as long as it lasts.
pub struct Keeper {
    pub connection: Connection,
    /// Tells this database's archives from another's.
    pub identity: String,
}

/// The last row of each stream of one day.
pub type Extent = BTreeMap<i64, i64>;

impl Store {
    /// Gives `None` if another instance, or `rks archive`, is at work.
    pub async fn keeper(&self) -> Result<Option<Keeper>> {
        let mut connection = self.connect().await?;
        let query = sqlx::query_scalar(
            "SELECT identity FROM correlator WHERE pg_try_advisory_lock(4491, 3)",
        );
        let identity =
            super::in_time(async { Ok(query.fetch_optional(&mut connection).await?) }).await?;
        Ok(identity.map(|identity| Keeper { connection, identity }))
    }
}

impl Keeper {
    /// The days of the journal, oldest first.
    pub async fn days(&mut self) -> Result<Vec<Day>> {
        Ok(sqlx::query_scalar("SELECT first FROM partitions('journal') ORDER BY 1")
            .fetch_all(&mut self.connection)
            .await?)
    }

    /// The weeks of the feed, oldest first.
    pub async fn weeks(&mut self) -> Result<Vec<Day>> {
        Ok(sqlx::query_scalar("SELECT first FROM partitions('cdrs') ORDER BY 1")
            .fetch_all(&mut self.connection)
            .await?)
    }

    /// Hops from each stream's last row to the next stream's, and so reads none of the rest.
    pub async fn extent(&mut self, day: Day) -> Result<Extent> {
        let query = "
            WITH RECURSIVE last AS (
                (SELECT stream, number FROM journal WHERE day = $1 ORDER BY stream DESC, number DESC LIMIT 1)
                UNION ALL
                SELECT earlier.* FROM last, LATERAL (
                    SELECT stream, number FROM journal WHERE day = $1 AND stream < last.stream
                    ORDER BY stream DESC, number DESC LIMIT 1) AS earlier)
            SELECT * FROM last";
        Ok(sqlx::query_as(query)
            .bind(day)
            .fetch_all(&mut self.connection)
            .await?
            .into_iter()
            .collect())
    }

    /// Whether nothing more can be written to a day, and the correlator has read it all.
    pub async fn is_finished(&mut self, day: Day) -> Result<bool> {
        let query =
            sqlx::query_scalar("SELECT NOT EXISTS (SELECT FROM journal_streams WHERE day = $1)");
        Ok(query.bind(day).fetch_one(&mut self.connection).await?)
    }

    pub async fn drop_day(&mut self, day: Day) -> Result<()> {
        let mut ledger = lock_briefly(&mut self.connection).await?;
        sqlx::query("SELECT drop_partition('journal', $1)")
            .bind(day)
            .execute(ledger.connection())
            .await?;
        ledger.commit().await
    }

    /// Why a week of records must stay for now, if it must.
    pub async fn reason_to_keep(&mut self, week: Day, exports: &[&str]) -> Result<Option<String>> {
        reason_to_keep(&mut self.connection, week, exports).await
    }

    /// Drops the oldest week of records, and moves the marks that say what is gone.
    pub async fn drop_week(&mut self, week: Day, exports: &[&str]) -> Result<()> {
        let query = sqlx::query_scalar("SELECT max(position) FROM cdrs WHERE week = $1");
        let last: Option<i64> = query.bind(week).fetch_one(&mut self.connection).await?;
        // All their events had arrived by the week's end. The extra day allows for a clock that
        // ran ahead, and for a copy that is read in another zone.
        let newest = At(Day(week.0 + 8).start());

        let mut ledger = lock_briefly(&mut self.connection).await?;
        // A reader may have come, or gone back, since the caller asked.
        if let Some(reason) = reason_to_keep(ledger.connection(), week, exports).await? {
            bail!("{reason}");
        }
        if let Some(position) = last {
            let mark = "
                UPDATE correlator SET purged_to = $1, purged_before = greatest(purged_before, $2),
                    purged_digest = (SELECT decode(record ->> 'digest', 'hex') FROM cdrs WHERE position = $1)";
            sqlx::query(mark).bind(position).bind(newest).execute(ledger.connection()).await?;
        }
        let query =
            sqlx::query("SELECT drop_partition('cdrs', $1), drop_partition('call_links', $1)");
        query.bind(week).execute(ledger.connection()).await?;
        ledger.commit().await?;
        self.delete_side_rows(Day(week.0 + 7).start()).await
    }

    /// The small tables go the way of the records that they belong to.
    async fn delete_side_rows(&mut self, before: Time) -> Result<()> {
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

/// `exports` are the scheduled profiles. One that has never run has read nothing.
async fn reason_to_keep(
    connection: &mut Connection,
    week: Day,
    exports: &[&str],
) -> Result<Option<String>> {
    let query = "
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

/// Dropping a partition stops its table's writers while it waits for readers. With the correlator
/// held off, the only ones left are queries, and it gives up on those quickly.
async fn lock_briefly(connection: &mut Connection) -> Result<Ledger<'_>> {
    let mut ledger = Ledger::lock(connection).await?;
    sqlx::raw_sql("SET LOCAL lock_timeout = '300ms'").execute(ledger.connection()).await?;
    Ok(ledger)
}

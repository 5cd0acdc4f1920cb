//! Leader election, and the transaction on the `correlator` row, which records the progress of
//! correlation.
//!
//! In that row, `clock_ms` is the service clock, and `reached` is the wall-clock time up to which
//! the journal has been correlated. `books_since` is the time at which the reconciliation began.

use std::sync::Arc;

use correlator::pass::Checkpoint;
use correlator::{Digest, FeedHead, ServiceClock, Time};
use em_codec::Bcid;
use sqlx::{Connection as _, Postgres, Transaction};

use crate::clocks::{Clocks, ConfirmedTime};
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::locks::lock_key;
use crate::records::{Layout, weeks};
use crate::state::{Edit, Replica};
use crate::types::{At, Connection, Day};

/// Tries to become the leader, which is the one instance that correlates. The lock is held until
/// this connection closes.
///
/// PostgreSQL ends the session if it is idle for 3 s. A leader that was frozen therefore resumes
/// without its connection, and can write nothing.
pub async fn try_lead(connection: &mut Connection) -> Result<bool> {
    sqlx::raw_sql("SET idle_session_timeout = '3s'; SET lock_timeout = '10s'")
        .execute(&mut *connection)
        .await?;
    Ok(sqlx::query_scalar(concat!("SELECT pg_try_advisory_lock(", lock_key!(leader), ")"))
        .fetch_one(connection)
        .await?)
}

/// Terminates the session of the leader or of a replay if the session has waited 4 s for its client
/// in the middle of a statement, where none of PostgreSQL's timeouts applies. Returns whether it
/// terminated a session.
pub async fn fence_unresponsive(connection: &mut Connection) -> Result<bool> {
    #[rustfmt::skip]
    let query = concat!("
        SELECT pg_terminate_backend(pid) FROM pg_locks JOIN pg_stat_activity USING (pid)
        WHERE locktype = 'advisory' AND objsubid = 2 AND granted
            AND (classid, objid) IN ((", lock_key!(leader), "), (", lock_key!(correlator_transaction), "))
            AND datname = current_database() AND wait_event_type = 'Client'
            AND state_change < clock_timestamp() - interval '4s'");
    Ok(sqlx::query_scalar(query).fetch_optional(connection).await? == Some(true))
}

/// A transaction with exclusive write access to the calls and the feed.
pub struct CorrelatorTransaction<'c> {
    pub(crate) sql: Transaction<'c, Postgres>,
    pub(crate) layout: Layout,
    /// The open calls that are in memory.
    pub(crate) calls: Edit<Bcid>,
    /// The fraud histories that are in memory. They are loaded only when they are needed.
    histories: (Replica<Arc<str>>, Option<Edit<Arc<str>>>),
    /// The database's clock, which all instances share.
    pub now: Time,
    /// The wall clocks, which select partitions.
    pub clocks: Clocks,
    /// The clock on which the calls' timers run.
    pub service_clock: ServiceClock,
    /// The service clock and the confirmed time when the transaction began.
    stored_clocks: (ServiceClock, ConfirmedTime),
    /// The end of the feed.
    pub head: FeedHead,
    purged_before: Option<Time>,
    reconciled_since: Option<Time>,
    /// The key of the partitions to which new revisions go.
    pub week: Day,
    /// The number of open calls that the API lists.
    pub(crate) open_calls: i64,
    /// The summary of the numbering plans that the last pass used.
    pub(crate) numbering: Option<String>,
}

#[derive(sqlx::FromRow)]
struct Row {
    now: At,
    reached: At,
    clock_ms: i64,
    confirmed_time: Option<At>,
    clock_jumped_ms: i64,
    position: i64,
    digest: [u8; 32],
    open_calls: i64,
    purged_before: Option<At>,
    books_since: Option<At>,
    numbering: Option<String>,
}

impl<'c> CorrelatorTransaction<'c> {
    /// Begins the transaction. It waits for any other correlator transaction, such as a replay's.
    pub async fn lock(store: &Store, connection: &'c mut Connection) -> Result<Self> {
        // These tables change between empty and huge faster than the planner's statistics follow,
        // so sequential scans are disabled. Every statement here has an index that suits any size.
        let mut transaction = connection
            .begin_with(concat!(
                "BEGIN ISOLATION LEVEL READ COMMITTED;
                 SET LOCAL enable_seqscan = off;
                 SET LOCAL plan_cache_mode = force_generic_plan;
                 SET LOCAL idle_in_transaction_session_timeout = '4s';
                 SELECT pg_advisory_xact_lock_shared(",
                lock_key!(correlator_transaction),
                ")"
            ))
            .await?;
        let row: Row = sqlx::query_as(
            "SELECT clock_timestamp() AS now, reached, clock_ms, confirmed_time, clock_jumped_ms, position, digest,
                    open_calls, purged_before, books_since, (SELECT numbering FROM backfill)
             FROM correlator FOR UPDATE",
        )
        .fetch_one(&mut *transaction)
        .await?;
        let clocks = Clocks::read(row.now.0, row.confirmed_time.map(Time::from));
        // If no confirmed time is stored yet, the confirmed time starts from the current clocks.
        let reached = if row.confirmed_time.is_some() { row.reached.0 } else { clocks.confirmed };
        let counted_from = ServiceClock::new(reached, row.clock_ms);
        let jumped_ms = row.confirmed_time.map_or(row.clock_ms, |_| row.clock_jumped_ms);

        let mut layout = Layout::load(&mut transaction).await?;
        let week = weeks::in_use(&mut transaction, &mut layout, clocks).await?;
        Ok(Self {
            calls: Edit::begin(&store.replicas.calls, &mut transaction).await?,
            histories: (store.replicas.histories.clone(), None),
            sql: transaction,
            layout,
            now: row.now.0,
            clocks,
            service_clock: ServiceClock::new(row.reached.0, row.clock_ms),
            stored_clocks: (counted_from, ConfirmedTime { time: clocks.confirmed, jumped_ms }),
            head: FeedHead { position: row.position, digest: Digest(row.digest) },
            purged_before: row.purged_before.map(Time::from),
            reconciled_since: row.books_since.map(Time::from),
            week,
            open_calls: row.open_calls,
            numbering: row.numbering,
        })
    }

    /// Like [`Self::lock`], for a caller that may not be the leader. It loads the open calls first, so
    /// that the leader does not wait for that.
    pub async fn lock_beside_leader(store: &Store, connection: &'c mut Connection) -> Result<Self> {
        drop(store.replicas.calls.read(connection).await?);
        Self::lock(store, connection).await
    }

    /// Begins a transaction in which to drop a partition. A drop blocks the table's writers while it
    /// waits for readers. This transaction excludes the correlator, so the only readers are queries,
    /// and the short lock timeout limits the wait for them.
    pub(crate) async fn lock_to_drop(
        store: &Store,
        connection: &'c mut Connection,
    ) -> Result<Self> {
        let mut transaction = Self::lock_beside_leader(store, connection).await?;
        sqlx::raw_sql("SET LOCAL lock_timeout = '300ms'").execute(transaction.connection()).await?;
        Ok(transaction)
    }

    /// The state from which a pass starts.
    pub fn checkpoint(&self) -> Checkpoint {
        let Self { head, purged_before, reconciled_since, .. } = *self;
        Checkpoint {
            now_ms: self.service_clock.elapsed_ms(),
            head,
            purged_before,
            reconciled_since,
        }
    }

    /// The service clock when the transaction began.
    pub(crate) fn began_ms(&self) -> i64 {
        self.stored_clocks.0.elapsed_ms()
    }

    pub fn connection(&mut self) -> &mut Connection {
        &mut self.sql
    }

    pub(crate) async fn histories(&mut self) -> Result<&mut Edit<Arc<str>>> {
        let (replica, edit) = &mut self.histories;
        let begun = match edit.take() {
            Some(begun) => begun,
            None => Edit::begin(replica, &mut self.sql).await?,
        };
        Ok(edit.insert(begun))
    }

    pub async fn commit(mut self) -> Result<()> {
        let calls = self.calls.write(&mut self.sql).await?;
        let histories = match self.histories.1 {
            Some(edit) => Some(edit.write(&mut self.sql).await?),
            None => None,
        };
        let (before, mut confirmed) = self.stored_clocks;
        confirmed.follow(before, self.service_clock);
        sqlx::query(
            "UPDATE correlator
             SET reached = $1, clock_ms = $2, week = $3, position = $4, digest = $5, open_calls = $6,
                 confirmed_time = $7, clock_jumped_ms = $8",
        )
        .bind(At(self.service_clock.reached()))
        .bind(self.service_clock.elapsed_ms())
        .bind(self.week)
        .bind(self.head.position)
        .bind(self.head.digest.0)
        .bind(self.open_calls)
        .bind(At(confirmed.time))
        .bind(confirmed.jumped_ms)
        .execute(&mut *self.sql)
        .await?;
        self.sql.commit().await.map_err(|error| Error::from(error).context("cannot commit"))?;
        calls.apply().await;
        if let Some(histories) = histories {
            histories.apply().await;
        }
        Ok(())
    }

    pub async fn roll_back(self) -> Result<()> {
        Ok(self.sql.rollback().await?)
    }
}

/// The progress of correlation.
#[derive(sqlx::FromRow)]
pub struct Progress {
    pub position: i64,
    /// The last position that retention has removed.
    pub purged_to: i64,
    /// Files that are not yet correlated in full.
    pub files_waiting: i64,
    pub open_calls: i64,
    pub lag_ms: i64,
    /// Records that are still in the format of an earlier release.
    pub records_to_convert: i64,
}

pub async fn progress(store: &Store) -> Result<Progress> {
    let query = "
        SELECT position, purged_to, open_calls,
               (SELECT greatest(0, wide_to - purged_to) FROM backfill) AS records_to_convert,
               (SELECT count(file) + count(reopened_at) FROM journal_streams) AS files_waiting,
               greatest(0, extract(epoch FROM clock_timestamp() - reached) * 1000)::bigint AS lag_ms
        FROM correlator";
    Ok(sqlx::query_as(query).fetch_one(&store.pool).await?)
}

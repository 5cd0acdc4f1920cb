//! Counts the journal's events independently of the correlator, so that the reconciliation shows
//! any rows that the correlator skipped. A replay can then have those rows read again.
//!
//! The table `books` holds the reconciliation's counts, and `books_since` is when they began.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;
use std::time::Duration;

use correlator::Time;
use sqlx::Connection as _;
use tokio::time::Instant;

use crate::connection::deadline::with_deadline;
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::journal_entry::Entry;
use crate::journal_packing::MAX_BLOCK_BYTES;
use crate::journal_reader;
use crate::journal_row::JournalRow;
use crate::locks::lock_key;
use crate::types::{At, Connection, Day};

/// Journal bytes for each statement. A whole block fits, so that each block is decoded once.
const STEP_BYTES: i64 = MAX_BLOCK_BYTES;

/// The time allowed for a count's other statements, in addition to its budget for reading rows.
const DEADLINE: Duration = Duration::from_secs(60);

/// A connection that holds the lock for counting until it is closed.
pub struct JournalCounter(Connection);

/// What the correlator had read at one moment.
struct Snapshot {
    /// The rows of each stream that are still to be counted.
    uncounted: Vec<(Day, i64, RangeInclusive<i64>)>,
    received: Vec<(Day, i64)>,
    /// The reconciliation leaves out what arrived earlier.
    since: Option<Time>,
}

/// Returns `None` if another count holds the lock for longer than `wait`.
pub async fn lock(store: &Store, wait: Duration) -> Result<Option<JournalCounter>> {
    let mut connection = store.connect().await?;
    let lock = sqlx::query(
        concat!("SELECT set_config('lock_timeout', $1, false), set_config('idle_session_timeout', '1min', false),
                pg_advisory_lock(", lock_key!(journal_count), ")"),
    );
    let lock = lock.bind(wait.as_millis().max(1).to_string());
    let is_locked = with_deadline(wait + DEADLINE, async {
        match lock.execute(&mut connection).await.map_err(Error::from) {
            Err(error) if error.is_lock_timeout() => Ok(false),
            other => other.map(|_| true),
        }
    });
    Ok(is_locked.await?.then_some(JournalCounter(connection)))
}

impl JournalCounter {
    /// Counts for about `budget`. Returns whether the count has caught up with the correlator, in
    /// which case each day's number of unread events is up to date.
    pub async fn count(&mut self, budget: Duration) -> Result<bool> {
        with_deadline(budget + DEADLINE, async {
            let snapshot = self.snapshot().await?;
            let deadline = Instant::now() + budget;
            for (day, stream, rows) in snapshot.uncounted {
                let (mut counted_to, last) = (rows.start() - 1, *rows.end());
                while counted_to < last {
                    if Instant::now() > deadline {
                        return Ok(false);
                    }
                    let rows = counted_to + 1..=last;
                    counted_to = self.count_rows(day, stream, rows, snapshot.since).await?;
                }
            }
            // A day that was partly purged before counting began has fewer events counted than
            // received, so the difference is clamped at 0.
            let query = sqlx::query(
                "UPDATE journal_days SET unread = present.unread
                 FROM (SELECT day, greatest(0, counted - coalesce(received, 0)) AS unread
                       FROM journal_days LEFT JOIN unnest($1::date[], $2::bigint[]) AS books (day, received) USING (day)) AS present
                 WHERE journal_days.day = present.day AND journal_days.unread <> present.unread",
            );
            let (days, received): (Vec<_>, Vec<_>) = snapshot.received.into_iter().unzip();
            query.bind(days).bind(received).execute(&mut self.0).await?;
            Ok(true)
        })
        .await
    }

    /// How many events that arrived between two times were never read, as of the last count.
    pub async fn unread(&mut self, times: RangeInclusive<Time>) -> Result<i64> {
        let query = sqlx::query_scalar(
            "SELECT coalesce(sum(unread), 0)::bigint FROM journal_days WHERE day BETWEEN $1 AND $2",
        );
        let query = query.bind(Day::of(*times.start())).bind(Day::of(*times.end()));
        with_deadline(DEADLINE, async { Ok(query.fetch_one(&mut self.0).await?) }).await
    }

    /// Makes the correlator read again each closed stream that may hold unread events from these
    /// times.
    ///
    /// There is no record of which rows were read, so the whole stream is read, and the events that
    /// were read before become duplicates. The journal's count and the correlator's count both gain
    /// the whole stream, so their old difference is subtracted from the journal's count.
    pub async fn reopen(&mut self, times: RangeInclusive<Time>) -> Result<()> {
        let query = sqlx::query(
            "WITH days AS (
                 UPDATE journal_days SET counted = counted - unread, unread = 0
                 WHERE unread > 0 AND day BETWEEN $1 AND $2 RETURNING day
             ), reopened AS (
                 INSERT INTO journal_streams (id, day, reopened_at) OVERRIDING SYSTEM VALUE
                 SELECT stream, day, now() FROM journal_counts
                 WHERE EXISTS (SELECT FROM days WHERE days.day BETWEEN first_day AND last_day)
                     AND stream NOT IN (SELECT id FROM journal_streams)
                 RETURNING id)
             UPDATE journal_counts SET counted_to = 0 FROM reopened WHERE stream = id",
        );
        let query = query.bind(Day::of(*times.start())).bind(Day::of(*times.end()));
        with_deadline(DEADLINE, async { Ok(query.execute(&mut self.0).await.map(drop)?) }).await
    }

    async fn snapshot(&mut self) -> Result<Snapshot> {
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ; SET LOCAL lock_timeout = '5s'";
        let mut transaction = self.0.begin_with(begin).await?;
        let mut pairs = async |query| -> Result<HashMap<i64, i64>> {
            Ok(sqlx::query_as(query).fetch_all(&mut *transaction).await?.into_iter().collect())
        };
        let read_to = pairs("SELECT id, read_to FROM journal_streams").await?;
        let counted_to = pairs("SELECT stream, counted_to FROM journal_counts").await?;
        let mut uncounted = Vec::new();
        for day in journal_reader::days(&mut transaction).await? {
            for (stream, last) in journal_reader::extent(&mut transaction, day).await? {
                // A stream's cursor is deleted once the stream has been read to its end.
                let last = read_to.get(&stream).map_or(last, |read_to| last.min(*read_to));
                let rows = counted_to.get(&stream).unwrap_or(&0) + 1..=last;
                uncounted.extend((!rows.is_empty()).then_some((day, stream, rows)));
            }
        }
        let received = sqlx::query_as("SELECT day, received FROM books");
        let received = received.fetch_all(&mut *transaction).await?;
        let since = sqlx::query_scalar::<_, Option<At>>("SELECT books_since FROM correlator");
        let since = since.fetch_one(&mut *transaction).await?.map(Time::from);
        transaction.commit().await?;
        Ok(Snapshot { uncounted, received, since })
    }

    /// Counts about `STEP_BYTES` from the start of `rows`, and returns the last row that it
    /// counted.
    async fn count_rows(
        &mut self,
        day: Day,
        stream: i64,
        numbers: RangeInclusive<i64>,
        since: Option<Time>,
    ) -> Result<i64> {
        let (mut rows, _) =
            journal_reader::read(&mut self.0, day, stream, numbers.start() - 1, STEP_BYTES).await?;
        rows.retain(|row| numbers.contains(&row.number()));
        let last =
            rows.last().ok_or_else(|| Error::unreadable("the journal has lost rows"))?.number();
        // The caller's thread may serve requests.
        let counting = tokio::task::spawn_blocking(move || events_by_day(&rows, since));
        let counts = counting.await.map_err(std::io::Error::other)??;
        let query = sqlx::query(
            "WITH days AS (
                 INSERT INTO journal_days SELECT * FROM unnest($4::date[], $5::bigint[])
                 ON CONFLICT (day) DO UPDATE SET counted = journal_days.counted + excluded.counted)
             INSERT INTO journal_counts AS known VALUES ($1, $2, $3, $4[1], $4[cardinality($4)])
             ON CONFLICT (stream) DO UPDATE SET counted_to = $3,
                 first_day = least(known.first_day, excluded.first_day), last_day = greatest(known.last_day, excluded.last_day)",
        );
        let (days, counts): (Vec<_>, Vec<_>) = counts.into_iter().unzip();
        query
            .bind(stream)
            .bind(day)
            .bind(last)
            .bind(days)
            .bind(counts)
            .execute(&mut self.0)
            .await?;
        Ok(last)
    }
}

fn events_by_day(rows: &[JournalRow], since: Option<Time>) -> Result<BTreeMap<Day, i64>> {
    let mut counts = BTreeMap::<Day, i64>::new();
    for row in rows {
        for entry in Entry::read_all(row.body())?.iter().filter(|e| Some(e.at) >= since) {
            *counts.entry(Day::of(entry.at)).or_default() += entry.event_count();
        }
    }
    Ok(counts)
}

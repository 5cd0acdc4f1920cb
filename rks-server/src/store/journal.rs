//! The journal: written a batch to a commit, and read in the order of commit.

use anyhow::Result;
use correlator::Time;
use sqlx::Row;
use sqlx::postgres::PgRow;

use super::types::{At, Day};
use super::{Connection, Store};

/// Appends to a stream of its own. After an error it must be dropped: the failed row may yet
/// commit, and a later one must not overtake it.
pub struct Writer {
    connection: Connection,
    day: Day,
    stream: i64,
    written: i64,
}

impl Writer {
    pub async fn open(store: &Store, now: Time) -> Result<Self> {
        let mut connection = store.connect().await?;
        let day = Day::of(now);
        sqlx::query("SELECT add_partition('journal', $1, 1)")
            .bind(day)
            .execute(&mut connection)
            .await?;
        // The lock lasts as long as the connection, and tells the reader that more may come.
        let stream = sqlx::query_scalar(
            "INSERT INTO journal_streams (day) VALUES ($1) RETURNING id, pg_advisory_lock(-id)",
        )
        .bind(day)
        .fetch_one(&mut connection)
        .await?;
        Ok(Self { connection, day, stream, written: 0 })
    }

    /// A stream belongs to one day, and so to one partition.
    pub fn is_current(&self, now: Time) -> bool {
        self.day == Day::of(now)
    }

    /// Commits one row. An empty body stores nothing, and still fails if a row could not be stored.
    pub async fn append(&mut self, body: &[u8]) -> Result<()> {
        let stored = sqlx::query(
            "INSERT INTO journal (day, stream, number, size, body)
             SELECT $1, $2, $3, length($4), $4 WHERE length($4) > 0",
        )
        .bind(self.day)
        .bind(self.stream)
        .bind(self.written + 1)
        .bind(body)
        .execute(&mut self.connection)
        .await?;
        self.written += stored.rows_affected() as i64;
        Ok(())
    }
}

/// Rows that the correlator has not seen, oldest first.
pub struct Unread {
    rows: Vec<(Time, PgRow)>,
    /// Everything that was stored before this time is in these rows or has been read.
    pub horizon: Time,
    /// Whether more is waiting.
    pub is_cut: bool,
}

impl Unread {
    pub fn rows(&self) -> impl Iterator<Item = (Time, &[u8])> {
        self.rows.iter().map(|(stored_at, row)| (*stored_at, row.get("body")))
    }
}

/// Reads up to about `budget` bytes from each stream, and moves the cursors past them.
pub async fn take_unread(connection: &mut Connection, now: Time, budget: i64) -> Result<Unread> {
    const MAX_ROWS: i64 = 4096;

    // If its lock is free the writer has gone, and a later statement sees all that it wrote.
    let streams: Vec<(i64, Day, i64, bool)> = sqlx::query_as(
        "SELECT id, day, read_to, pg_try_advisory_xact_lock(-id) FROM journal_streams",
    )
    .fetch_all(&mut *connection)
    .await?;
    let mut unread = Unread { rows: Vec::new(), horizon: now, is_cut: false };
    let mut batches = Vec::new();
    for (stream, day, read_to, is_closed) in streams {
        let rows = sqlx::query(
            "SELECT number, stored_at, total, body FROM (
                 SELECT *, sum(size) OVER (ORDER BY number) AS total FROM journal
                 WHERE day = $1 AND stream = $2 AND number > $3 ORDER BY number LIMIT $4
             ) AS next WHERE total - size < $5 ORDER BY number",
        )
        .bind(day)
        .bind(stream)
        .bind(read_to)
        .bind(MAX_ROWS)
        .bind(budget)
        .fetch_all(&mut *connection)
        .await?;
        let rows: Vec<_> =
            rows.into_iter().map(|row| (row.get::<At, _>("stored_at").0, row)).collect();
        let is_cut = rows.len() as i64 == MAX_ROWS
            || rows.last().is_some_and(|(_, last)| last.get::<i64, _>("total") >= budget);
        if let Some(newest) = rows.iter().map(|(stored_at, _)| *stored_at).max().filter(|_| is_cut)
        {
            unread.horizon = if unread.is_cut { unread.horizon.min(newest) } else { newest };
            unread.is_cut = true;
        }
        batches.push((stream, is_closed && !is_cut, rows));
    }

    for (stream, is_finished, mut rows) in batches {
        // Reading one stream far ahead of another would start its calls' timers too early.
        let wanted = rows
            .iter()
            .take_while(|(stored_at, _)| !unread.is_cut || *stored_at <= unread.horizon)
            .count();
        let is_finished = is_finished && wanted == rows.len();
        rows.truncate(wanted);
        if is_finished {
            sqlx::query("DELETE FROM journal_streams WHERE id = $1")
                .bind(stream)
                .execute(&mut *connection)
                .await?;
        } else if let Some((_, last)) = rows.last() {
            sqlx::query("UPDATE journal_streams SET read_to = $2 WHERE id = $1")
                .bind(stream)
                .bind(last.get::<i64, _>("number"))
                .execute(&mut *connection)
                .await?;
        }
        unread.rows.append(&mut rows);
    }
    unread.rows.sort_by_key(|(stored_at, _)| *stored_at);
    Ok(unread)
}

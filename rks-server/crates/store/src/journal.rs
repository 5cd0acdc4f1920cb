//! The journal, which holds every event as it was received. A writer commits one batch of requests
//! as one row, whose body is encoded by `journal_entry`.
//!
//! Each writer appends to a *stream* of its own, and numbers the rows of that stream from 1. The
//! correlator keeps a cursor for each stream in the column `read_to`. One cursor for the whole
//! table could skip a row, because different connections do not commit in the order of a shared
//! serial number.
//!
//! *Live* traffic is what arrives over RADIUS or from the application manager, as opposed to files.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use config::Size;
use correlator::Time;
use sha2::{Digest, Sha256};
use sqlx::postgres::PgRow;
use sqlx::{Connection as _, FromRow, Row};

use crate::clocks::Clocks;
use crate::connection::commit::checked_commit;
use crate::connection::primary::Store;
use crate::error::Result;
use crate::files::{self, File, NewFile, TransferResult};
use crate::partitions;
use crate::types::{At, Connection, Day};

/// Appends to a stream of its own. After an error the writer must be dropped, because the failed
/// row may still commit and a later row must not commit before it.
pub struct Writer {
    pub(crate) connection: Connection,
    pub(crate) day: Day,
    pub(crate) stream: i64,
    /// The number of the last row that was committed.
    pub(crate) written: i64,
    /// The day by this host's clock, which may differ from `day`.
    opened_on: Day,
    day_ends_at: Instant,
}

/// Stores `$4` as row `$3` of stream `$2`. If the correlator has closed the stream, the subquery
/// returns null and the insert fails.
const APPEND: &str = "
    INSERT INTO journal (day, stream, number, size, body)
    VALUES ($1, (SELECT stream FROM journal_writers WHERE stream = $2 FOR KEY SHARE), $3, length($4), $4)";

impl Writer {
    /// Opens a stream for live traffic.
    pub async fn open(store: &Store) -> Result<Self> {
        let mut writer = Self::connect(store).await?;
        writer.stream = add_stream(&mut writer.connection, writer.day, None).await?;
        Ok(writer)
    }

    /// Opens a stream for one file. Also returns the file's ID in the transfer log.
    pub async fn open_for_file(store: &Store, transfer: NewFile<'_>) -> Result<(Self, i64)> {
        let mut writer = Self::connect(store).await?;
        let mut transaction = writer.connection.begin().await?;
        let file = files::begin(&mut transaction, transfer).await?;
        writer.stream = add_stream(&mut transaction, writer.day, Some(file)).await?;
        transaction.commit().await?;
        Ok((writer, file))
    }

    async fn connect(store: &Store) -> Result<Self> {
        let mut connection = store.connect().await?;
        // The backend must time out before its caller does, or each retry would leave a backend
        // waiting.
        sqlx::raw_sql("SET lock_timeout = '3s'").execute(&mut connection).await?;
        let clocks = partitions::clocks(&mut connection).await?;
        let (now, opened_on) = (clocks.for_new_data(), Day::of(clocks.host));
        let day = Day::of(now);
        let left = Duration::from_millis(Day(day.0 + 1).start().ms_since(now).unsigned_abs());
        partitions::add_day(&mut connection, day).await?;
        let day_ends_at = Instant::now() + left;
        Ok(Self { connection, day, stream: 0, written: 0, opened_on, day_ends_at })
    }

    /// Whether the stream's day is still the current day. A stream belongs to one daily partition,
    /// so the caller must open a new stream when the day ends.
    pub fn is_current(&self) -> bool {
        self.opened_on == Day::of(config::now()) && Instant::now() < self.day_ends_at
    }

    /// Commits one row. An empty body stores nothing, but tests that the database can commit.
    pub async fn append(&mut self, body: &[u8]) -> Result<()> {
        let query = match body {
            // A commit waits for the disk and the standby only if it has written to the WAL.
            [] => sqlx::query("SELECT pg_logical_emit_message(true, 'rks', '')"),
            _ => sqlx::query(APPEND)
                .bind(self.day)
                .bind(self.stream)
                .bind(self.written + 1)
                .bind(body),
        };
        checked_commit(async { Ok(query.execute(&mut self.connection).await?) }).await?;
        self.written += i64::from(!body.is_empty());
        Ok(())
    }

    /// Writes a row and rolls it back, to learn whether there is room for it.
    pub async fn try_append(&mut self, body: &[u8]) -> Result<()> {
        let query = sqlx::query(APPEND).bind(self.day).bind(self.stream).bind(self.written + 1);
        let mut transaction = self.connection.begin().await?;
        query.bind(body).execute(&mut *transaction).await?;
        Ok(transaction.rollback().await?)
    }

    /// Records the result of a file's transfer, and closes its stream.
    pub async fn finish_file(
        mut self,
        file: i64,
        result: &TransferResult,
        quota: Size,
    ) -> Result<File> {
        let file = checked_commit(files::finish(&mut self.connection, file, result, quota)).await?;
        self.connection.close().await?;
        Ok(file)
    }
}

async fn add_stream(connection: &mut Connection, day: Day, file: Option<i64>) -> Result<i64> {
    // The advisory lock lasts as long as the connection, and tells the correlator that the stream
    // may still get more rows.
    let query = "
        WITH stream AS (INSERT INTO journal_streams (day, file) VALUES ($1, $2) RETURNING id)
        INSERT INTO journal_writers SELECT id FROM stream RETURNING stream, pg_advisory_lock(-stream)";
    Ok(sqlx::query_scalar(query).bind(day).bind(file).fetch_one(connection).await?)
}

/// The days that have a partition, oldest first.
pub async fn days(connection: &mut Connection) -> Result<Vec<Day>> {
    let query = sqlx::query_scalar("SELECT first FROM partitions('journal') ORDER BY 1");
    Ok(query.fetch_all(connection).await?)
}

/// The number of the last row of each stream of one day.
pub type Extent = BTreeMap<i64, i64>;

/// Uses a skip scan, which reads only the last row of each stream.
pub async fn extent(connection: &mut Connection, day: Day) -> Result<Extent> {
    let query = "
        WITH RECURSIVE last AS (
            (SELECT stream, number FROM journal WHERE day = $1 ORDER BY stream DESC, number DESC LIMIT 1)
            UNION ALL
            SELECT earlier.* FROM last, LATERAL (
                SELECT stream, number FROM journal WHERE day = $1 AND stream < last.stream
                ORDER BY stream DESC, number DESC LIMIT 1) AS earlier)
        SELECT * FROM last";
    Ok(sqlx::query_as(query).bind(day).fetch_all(connection).await?.into_iter().collect())
}

/// One row, if it exists.
pub async fn row(
    connection: &mut Connection,
    day: Day,
    stream: i64,
    number: i64,
) -> Result<Option<JournalRow>> {
    let query = sqlx::query(
        "SELECT number, stored_at, body FROM journal WHERE (day, stream, number) = ($1, $2, $3)",
    );
    Ok(query.bind(day).bind(stream).bind(number).fetch_optional(connection).await?.map(JournalRow))
}

/// One row of the journal.
pub struct JournalRow(PgRow);

impl JournalRow {
    pub fn number(&self) -> i64 {
        self.0.get("number")
    }

    pub fn stored_at(&self) -> Time {
        self.0.get::<At, _>("stored_at").0
    }

    pub fn body(&self) -> &[u8] {
        self.0.get("body")
    }

    /// A hash that distinguishes this row from a row that got the same stream and number after a
    /// restore.
    pub fn sha256(&self) -> String {
        let stored_at = self.stored_at().unix_ms().to_be_bytes();
        hex::encode(Sha256::new().chain_update(stored_at).chain_update(self.body()).finalize())
    }
}

/// Journal rows that the correlator has not read before.
pub struct Unread {
    /// Live traffic, oldest first.
    pub live: Vec<JournalRow>,
    /// Rows of files, in order of priority, and rows of streams that are being read again.
    pub from_files: Vec<JournalRow>,
    /// The time up to which live traffic has been read: every live row that was stored earlier is
    /// in `live`, or was read by an earlier pass.
    pub horizon: Time,
    /// Whether more rows are waiting to be read.
    pub has_more: bool,
    /// When the oldest file that is not yet correlated in full began to arrive.
    pub backlog_since: Option<Time>,
}

#[derive(FromRow)]
struct Stream {
    id: i64,
    day: Day,
    read_to: i64,
    /// Whether the stream accepts no more rows, so that any later statement sees all its rows.
    is_closed: bool,
}

/// Reads about `budget` bytes of each live stream, then reads files if no live traffic is left
/// waiting, and advances the streams' cursors.
pub async fn take_unread(
    connection: &mut Connection,
    clocks: Clocks,
    budget: i64,
) -> Result<Unread> {
    const LIVE: &str = "
        SELECT id, day, read_to, NOT EXISTS (SELECT FROM journal_writers WHERE stream = id) AS is_closed
        FROM journal_streams WHERE file IS NULL AND reopened_at IS NULL";
    const FROM_FILES: &str = "
        SELECT *, NOT EXISTS (SELECT FROM journal_writers WHERE stream = id) AS is_closed FROM (
            SELECT stream.id, day, read_to FROM journal_streams AS stream LEFT JOIN files ON files.id = file
            WHERE file IS NOT NULL OR reopened_at IS NOT NULL
            ORDER BY priority DESC NULLS LAST, stream.id LIMIT 256) AS first";

    close_streams(connection, clocks).await?;
    let mut fetched = Vec::new();
    for stream in sqlx::query_as::<_, Stream>(LIVE).fetch_all(&mut *connection).await? {
        fetched
            .push((read(connection, stream.day, stream.id, stream.read_to, budget).await?, stream));
    }
    let unfinished = fetched.iter().filter(|((_, has_more), _)| *has_more);
    let horizon =
        unfinished.filter_map(|((rows, _), _)| rows.iter().map(JournalRow::stored_at).max()).min();
    let mut unread = Unread {
        live: Vec::new(),
        from_files: Vec::new(),
        horizon: horizon.unwrap_or(clocks.database),
        has_more: horizon.is_some(),
        backlog_since: None,
    };
    for ((mut rows, has_more), stream) in fetched {
        // Reading one stream far ahead of another would start its calls' timers too early.
        let wanted = rows
            .iter()
            .take_while(|row| horizon.is_none_or(|time| row.stored_at() <= time))
            .count();
        let is_drained = !has_more && wanted == rows.len();
        rows.truncate(wanted);
        stream.advance(connection, &rows, is_drained).await?;
        unread.live.append(&mut rows);
    }
    unread.live.sort_by_key(JournalRow::stored_at);

    // Files get a smaller budget while there is live traffic, which keeps the passes short.
    let mut left = if unread.live.is_empty() { budget } else { (budget / 4).max(1) };
    let streams = sqlx::query_as::<_, Stream>(FROM_FILES).fetch_all(&mut *connection).await?;
    for stream in &streams {
        if unread.has_more {
            break;
        }
        let (mut rows, has_more) =
            read(connection, stream.day, stream.id, stream.read_to, left).await?;
        stream.advance(connection, &rows, !has_more).await?;
        left -= rows.iter().map(|row| row.body().len() as i64).sum::<i64>();
        unread.has_more = has_more;
        unread.from_files.append(&mut rows);
    }
    if !streams.is_empty() {
        let oldest = "SELECT min(coalesce(started_at, reopened_at)) FROM journal_streams LEFT JOIN files ON files.id = file";
        unread.backlog_since = sqlx::query_scalar::<_, Option<At>>(oldest)
            .fetch_one(connection)
            .await?
            .map(Time::from);
    }
    Ok(unread)
}

/// Closes the streams whose writers have disconnected, and those that an idle or frozen writer has
/// kept open long past their day. A stream with an append in progress is left for the next pass.
async fn close_streams(connection: &mut Connection, clocks: Clocks) -> Result<()> {
    let query = sqlx::query(
        "DELETE FROM journal_writers WHERE stream = ANY(ARRAY(
             SELECT stream FROM journal_writers
             WHERE (SELECT day FROM journal_streams WHERE id = stream) < $1 OR pg_try_advisory_xact_lock(-stream)
             FOR UPDATE SKIP LOCKED))",
    );
    let oldest_kept = Day(Day::of(clocks.earliest()).0 - 2);
    Ok(query.bind(oldest_kept).execute(connection).await.map(drop)?)
}

/// Reads about `budget` bytes of a stream after the row `after`. Also returns whether there may be
/// more rows.
pub async fn read(
    connection: &mut Connection,
    day: Day,
    stream: i64,
    after: i64,
    budget: i64,
) -> Result<(Vec<JournalRow>, bool)> {
    const MAX_ROWS: i64 = 4096;
    let query = sqlx::query(
        "SELECT number, stored_at, total, body FROM (
             SELECT *, sum(size) OVER (ORDER BY number) AS total FROM journal
             WHERE day = $1 AND stream = $2 AND number > $3 ORDER BY number LIMIT $4
         ) AS next WHERE total - size < $5 ORDER BY number",
    );
    let rows = query
        .bind(day)
        .bind(stream)
        .bind(after)
        .bind(MAX_ROWS)
        .bind(budget)
        .fetch_all(connection)
        .await?;
    let has_more = rows.len() as i64 == MAX_ROWS
        || rows.last().is_some_and(|last| last.get::<i64, _>("total") >= budget);
    Ok((rows.into_iter().map(JournalRow).collect(), has_more))
}

impl Stream {
    async fn advance(
        &self,
        connection: &mut Connection,
        taken: &[JournalRow],
        is_drained: bool,
    ) -> Result<()> {
        const DELETE_STREAM: &str = "
            WITH retired AS (DELETE FROM journal_streams WHERE id = $1 RETURNING file)
            UPDATE files SET outcome = 'interrupted', detail = 'the server or its database stopped during the transfer'
            FROM retired WHERE id = file AND outcome = 'receiving'";
        let query = match taken.last() {
            _ if self.is_closed && is_drained => sqlx::query(DELETE_STREAM).bind(self.id),
            Some(last) => sqlx::query("UPDATE journal_streams SET read_to = $2 WHERE id = $1")
                .bind(self.id)
                .bind(last.number()),
            None => return Ok(()),
        };
        query.execute(connection).await?;
        Ok(())
    }
}

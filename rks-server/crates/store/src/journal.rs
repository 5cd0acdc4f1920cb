//! The journal, which holds every event as it was received. A writer commits one batch of requests
//! as one row, whose body is encoded by `journal_entry`. `journal_packing` later moves the rows into
//! compressed blocks, and `journal_reader` reads them from either place.
//!
//! Each writer appends to a *stream* of its own, and numbers the rows of that stream from 1. The
//! correlator keeps a cursor for each stream in the column `read_to`. One cursor for the whole
//! table could skip a row, because different connections do not commit in the order of a shared
//! serial number.
//!
//! *Live* traffic is what arrives over RADIUS or from the application manager, as opposed to files.

use std::time::{Duration, Instant};

use config::Size;
use correlator::Time;
use sqlx::{Connection as _, FromRow};

use crate::clocks::Clocks;
use crate::connection::commit::checked_commit;
use crate::connection::primary::Store;
use crate::error::Result;
use crate::files::{self, File, NewFile, TransferResult};
use crate::journal_reader::{read, read_unpacked};
use crate::journal_row::JournalRow;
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
        WITH stream AS (INSERT INTO journal_streams (day, file) VALUES ($1, $2) RETURNING id),
            queued AS (INSERT INTO journal_unpacked SELECT $1, id FROM stream)
        INSERT INTO journal_writers SELECT id FROM stream RETURNING stream, pg_advisory_lock(-stream)";
    Ok(sqlx::query_scalar(query).bind(day).bind(file).fetch_one(connection).await?)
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
        // Only the rows up to the cursor are packed, and this cursor has never moved back.
        let rows = read_unpacked(connection, stream.day, stream.id, stream.read_to, budget).await?;
        fetched.push((rows, stream));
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

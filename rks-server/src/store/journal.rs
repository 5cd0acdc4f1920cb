//! The journal: written a batch to a commit, and read in the order of commit.

use anyhow::Result;
use correlator::Time;
use sqlx::postgres::PgRow;
use sqlx::{Connection as _, FromRow, Row};

use super::files::{self, Ending, File};
use super::types::{At, Day};
use super::{Connection, Store};
use crate::config::Size;
use crate::files::Transfer;

/// Appends to a stream of its own. After an error it must be dropped: the failed row may yet
/// commit, and a later one must not overtake it.
pub struct Writer {
    pub(super) connection: Connection,
    pub(super) day: Day,
    pub(super) stream: i64,
    pub(super) written: i64,
}

impl Writer {
    /// A stream of live traffic.
    pub async fn open(store: &Store, now: Time) -> Result<Self> {
        let (mut connection, day) = (store.connect().await?, Day::of(now));
        let stream = add_stream(&mut connection, day, None).await?;
        Ok(Self { connection, day, stream, written: 0 })
    }

    /// A stream for one file, and the file's number in the transfer log.
    pub async fn open_for_file(
        store: &Store,
        transfer: &Transfer,
        now: Time,
    ) -> Result<(Self, i64)> {
        let (mut connection, day) = (store.connect().await?, Day::of(now));
        let mut transaction = connection.begin().await?;
        let file = files::begin(&mut transaction, transfer).await?;
        let stream = add_stream(&mut transaction, day, Some(file)).await?;
        transaction.commit().await?;
        Ok((Self { connection, day, stream, written: 0 }, file))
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
        if body.is_empty() {
            // Only a commit that has logged something waits for the disk, and for the standby.
            let mark = sqlx::query("SELECT pg_logical_emit_message(true, 'rks', '')");
            mark.execute(&mut self.connection).await?;
        }
        self.written += stored.rows_affected() as i64;
        Ok(())
    }

    /// Enters how a file ended, and closes its stream.
    pub async fn finish_file(mut self, file: i64, ending: &Ending, quota: Size) -> Result<File> {
        let file = files::finish(&mut self.connection, file, ending, quota).await?;
        self.connection.close().await?;
        Ok(file)
    }
}

async fn add_stream(connection: &mut Connection, day: Day, file: Option<i64>) -> Result<i64> {
    sqlx::query("SELECT add_partition('journal', $1, 1)")
        .bind(day)
        .execute(&mut *connection)
        .await?;
    // The lock lasts as long as the connection, and tells the reader that more may come.
    let query = "INSERT INTO journal_streams (day, file) VALUES ($1, $2) RETURNING id, pg_advisory_lock(-id)";
    Ok(sqlx::query_scalar(query).bind(day).bind(file).fetch_one(connection).await?)
}

/// One row of the journal.
pub struct Batch(PgRow);

impl Batch {
    pub fn number(&self) -> i64 {
        self.0.get("number")
    }

    pub fn stored_at(&self) -> Time {
        self.0.get::<At, _>("stored_at").0
    }

    pub fn body(&self) -> &[u8] {
        self.0.get("body")
    }
}

/// What the correlator has not seen.
pub struct Unread {
    /// Live traffic, oldest first.
    pub live: Vec<Batch>,
    /// Parts of files, the most urgent first.
    pub filed: Vec<Batch>,
    /// All live traffic that was stored before this time is here or has been read.
    pub horizon: Time,
    /// Whether more is waiting.
    pub is_cut: bool,
    /// When the oldest file that is not yet correlated in full began to arrive.
    pub backlog_since: Option<Time>,
}

#[derive(FromRow)]
struct Stream {
    id: i64,
    day: Day,
    read_to: i64,
    /// Its writer has gone, and a later statement sees all that it wrote.
    is_closed: bool,
}

/// Reads about `budget` bytes of each live stream, then files if the live traffic leaves room,
/// and moves the cursors.
pub async fn take_unread(connection: &mut Connection, now: Time, budget: i64) -> Result<Unread> {
    const LIVE: &str = "
        SELECT id, day, read_to, pg_try_advisory_xact_lock(-id) AS is_closed FROM journal_streams WHERE file IS NULL";
    const FILED: &str = "
        SELECT *, pg_try_advisory_xact_lock(-id) AS is_closed FROM (
            SELECT stream.id, day, read_to FROM journal_streams AS stream JOIN files ON files.id = file
            ORDER BY priority DESC, stream.id LIMIT 256) AS first";

    let mut fetched = Vec::new();
    for stream in sqlx::query_as::<_, Stream>(LIVE).fetch_all(&mut *connection).await? {
        fetched
            .push((read(connection, stream.day, stream.id, stream.read_to, budget).await?, stream));
    }
    let cut = fetched.iter().filter(|((_, is_cut), _)| *is_cut);
    let horizon =
        cut.filter_map(|((batches, _), _)| batches.iter().map(Batch::stored_at).max()).min();
    let mut unread = Unread {
        live: Vec::new(),
        filed: Vec::new(),
        horizon: horizon.unwrap_or(now),
        is_cut: horizon.is_some(),
        backlog_since: None,
    };
    for ((mut batches, is_cut), stream) in fetched {
        // Reading one stream far ahead of another would start its calls' timers too early.
        let wanted = batches
            .iter()
            .take_while(|batch| horizon.is_none_or(|time| batch.stored_at() <= time))
            .count();
        let is_drained = !is_cut && wanted == batches.len();
        batches.truncate(wanted);
        stream.advance(connection, &batches, is_drained).await?;
        unread.live.append(&mut batches);
    }
    unread.live.sort_by_key(Batch::stored_at);

    // A smaller share keeps the passes short while live calls are waiting for them.
    let mut left = if unread.live.is_empty() { budget } else { (budget / 4).max(1) };
    let streams = sqlx::query_as::<_, Stream>(FILED).fetch_all(&mut *connection).await?;
    for stream in &streams {
        if unread.is_cut {
            break;
        }
        let (mut batches, is_cut) =
            read(connection, stream.day, stream.id, stream.read_to, left).await?;
        stream.advance(connection, &batches, !is_cut).await?;
        left -= batches.iter().map(|batch| batch.body().len() as i64).sum::<i64>();
        unread.is_cut = is_cut;
        unread.filed.append(&mut batches);
    }
    if !streams.is_empty() {
        let oldest = "SELECT min(started_at) FROM journal_streams JOIN files ON files.id = file";
        unread.backlog_since = sqlx::query_scalar::<_, Option<At>>(oldest)
            .fetch_one(connection)
            .await?
            .map(Time::from);
    }
    Ok(unread)
}

/// About `budget` bytes of a stream from after a row, and whether there may be more.
pub async fn read(
    connection: &mut Connection,
    day: Day,
    stream: i64,
    after: i64,
    budget: i64,
) -> Result<(Vec<Batch>, bool)> {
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
    let is_cut = rows.len() as i64 == MAX_ROWS
        || rows.last().is_some_and(|last| last.get::<i64, _>("total") >= budget);
    Ok((rows.into_iter().map(Batch).collect(), is_cut))
}

impl Stream {
    async fn advance(
        &self,
        connection: &mut Connection,
        taken: &[Batch],
        is_drained: bool,
    ) -> Result<()> {
        const RETIRE: &str = "
            WITH retired AS (DELETE FROM journal_streams WHERE id = $1 RETURNING file)
            UPDATE files SET outcome = 'interrupted', detail = 'the server or its database stopped during the transfer'
            FROM retired WHERE id = file AND outcome = 'receiving'";
        let query = match taken.last() {
            _ if self.is_closed && is_drained => sqlx::query(RETIRE).bind(self.id),
            Some(last) => sqlx::query("UPDATE journal_streams SET read_to = $2 WHERE id = $1")
                .bind(self.id)
                .bind(last.number()),
            None => return Ok(()),
        };
        query.execute(connection).await?;
        Ok(())
    }
}

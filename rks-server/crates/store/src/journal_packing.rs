//! Moves the rows that the correlator has read from `journal` to `journal_blocks`, and gives the
//! space of the emptied partitions back to the file system.
//!
//! Each stream is packed in order, so its last block says where its rows in `journal` begin. No
//! statement looks at earlier rows, which vacuum cannot remove while a backup holds a snapshot.
//!
//! Whatever uses both tables locks `journal_blocks` first. A purge therefore waits for the packer
//! before it takes the lock on `journal` that blocks the writers.

use std::time::{Duration, Instant};

use sqlx::{AssertSqlSafe, Connection as _, FromRow};

use crate::connection::deadline::{BACKGROUND_DEADLINE, with_deadline, with_timeout};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::journal_row::JournalRow;
use crate::locks::lock_key;
use crate::types::{Connection, Day};
use crate::{journal_block, journal_reader};

/// An open stream is packed once this many bytes have gathered, which takes half a minute at ten
/// calls a second. Blocks of a quarter of this size need a quarter more space for each call.
const MIN_BLOCK_BYTES: i64 = 1 << 20;

/// A block ends with the row that reaches this size.
pub(crate) const MAX_BLOCK_BYTES: i64 = 4 << 20;

/// The time allowed for one block, or for listing the streams.
const DEADLINE: Duration = Duration::from_secs(60);

/// A connection for packing. After an error it must be dropped.
pub struct Packer {
    connection: Connection,
    has_lock: bool,
}

#[derive(FromRow)]
struct Stream {
    day: Day,
    stream: i64,
    /// `None` if the stream is finished: it is closed, and the correlator has read all of it.
    read_to: Option<i64>,
}

impl Packer {
    pub async fn connect(store: &Store) -> Result<Self> {
        Ok(Self { connection: connect(store).await?, has_lock: false })
    }

    /// Packs all that is due in the open streams, and then packs finished streams, newest first,
    /// for about `budget`. Does nothing while another instance is the packer.
    pub async fn pack(&mut self, budget: Duration) -> Result<()> {
        let streams = with_deadline(DEADLINE, self.streams()).await?;
        let (open, finished): (Vec<_>, Vec<_>) =
            streams.into_iter().partition(|stream| stream.read_to.is_some());
        for stream in &open {
            while with_deadline(DEADLINE, self.pack_block(stream)).await? {}
        }
        let started = Instant::now();
        for stream in &finished {
            while started.elapsed() < budget
                && with_deadline(DEADLINE, self.pack_block(stream)).await?
            {}
        }
        Ok(())
    }

    async fn streams(&mut self) -> Result<Vec<Stream>> {
        if !self.has_lock {
            let lock = concat!("SELECT pg_try_advisory_lock(", lock_key!(journal_packing), ")");
            self.has_lock = sqlx::query_scalar(lock).fetch_one(&mut self.connection).await?;
        }
        if !self.has_lock {
            return Ok(Vec::new());
        }
        let query = "
            SELECT day, id AS stream, read_to FROM journal_streams WHERE read_to > 0
            UNION ALL
            (SELECT day, stream, NULL FROM journal_unpacked
             WHERE NOT EXISTS (SELECT FROM journal_streams WHERE id = stream)
             ORDER BY day DESC, stream DESC LIMIT 1024)";
        Ok(sqlx::query_as(query).fetch_all(&mut self.connection).await?)
    }

    /// Packs the stream's next block, if one is due. Returns whether it did.
    async fn pack_block(&mut self, stream: &Stream) -> Result<bool> {
        let query = sqlx::query_scalar(
            "SELECT coalesce(max(last_number), 0) FROM journal_blocks WHERE day = $1 AND stream = $2",
        );
        let query = query.bind(stream.day).bind(stream.stream);
        let packed_to = query.fetch_one(&mut self.connection).await?;
        if !self.is_due(stream, packed_to).await? {
            return Ok(false);
        }
        let rows = self.next_rows(stream, packed_to).await?;
        let (Some(first), Some(last)) = (rows.first(), rows.last()) else {
            if stream.read_to.is_none() {
                let query =
                    sqlx::query("DELETE FROM journal_unpacked WHERE day = $1 AND stream = $2");
                query.bind(stream.day).bind(stream.stream).execute(&mut self.connection).await?;
            }
            return Ok(false);
        };
        let (first, last) = (first.number(), last.number());
        let encoding = tokio::task::spawn_blocking(move || journal_block::encode(&rows));
        let block = encoding.await.map_err(std::io::Error::other)??;
        self.replace_rows(stream, first, last, &block).await
    }

    async fn is_due(&mut self, stream: &Stream, packed_to: i64) -> Result<bool> {
        const ENOUGH_ROWS: i64 = 8192;
        let Some(read_to) = stream.read_to else { return Ok(true) };
        if read_to - packed_to >= ENOUGH_ROWS {
            return Ok(true);
        }
        let query = sqlx::query_scalar(
            "SELECT coalesce(sum(size), 0) FROM journal
             WHERE day = $1 AND stream = $2 AND number > $3 AND number <= $4",
        );
        let query = query.bind(stream.day).bind(stream.stream).bind(packed_to).bind(read_to);
        let bytes: i64 = query.fetch_one(&mut self.connection).await?;
        Ok(bytes >= MIN_BLOCK_BYTES)
    }

    /// The consecutive rows after `packed_to` that fit one block.
    async fn next_rows(&mut self, stream: &Stream, packed_to: i64) -> Result<Vec<JournalRow>> {
        let Stream { day, stream, read_to } = *stream;
        let (mut rows, mut left) = (Vec::<JournalRow>::new(), MAX_BLOCK_BYTES);
        loop {
            let after = rows.last().map_or(packed_to, JournalRow::number);
            let (more, has_more) =
                journal_reader::read_unpacked(&mut self.connection, day, stream, after, left)
                    .await?;
            for row in more {
                let is_next = rows.last().is_none_or(|last| last.number() + 1 == row.number());
                let is_read = read_to.is_none_or(|read_to| row.number() <= read_to);
                if !is_next || !is_read || rows.len() == journal_block::MAX_ROWS {
                    return Ok(rows);
                }
                left -= row.body().len() as i64;
                rows.push(row);
            }
            if !has_more || left <= 0 {
                return Ok(rows);
            }
        }
    }

    /// Returns false, and changes nothing, if a purge has removed the rows since they were read.
    async fn replace_rows(
        &mut self,
        stream: &Stream,
        first: i64,
        last: i64,
        block: &[u8],
    ) -> Result<bool> {
        let mut transaction = self.connection.begin().await?;
        sqlx::raw_sql("LOCK ONLY journal_blocks IN ROW EXCLUSIVE MODE")
            .execute(&mut *transaction)
            .await?;
        let query = sqlx::query("SELECT add_journal_blocks_partition($1)");
        query.bind(stream.day).execute(&mut *transaction).await?;
        let bound =
            |sql| sqlx::query(sql).bind(stream.day).bind(stream.stream).bind(first).bind(last);
        let insert = bound("INSERT INTO journal_blocks VALUES ($1, $2, $3, $4, $5)").bind(block);
        insert.execute(&mut *transaction).await?;
        let delete = bound(
            "DELETE FROM journal WHERE day = $1 AND stream = $2 AND number BETWEEN $3 AND $4",
        );
        let deleted = delete.execute(&mut *transaction).await?.rows_affected();
        if deleted != last.abs_diff(first) + 1 {
            transaction.rollback().await?;
            return Ok(false);
        }
        transaction.commit().await?;
        Ok(true)
    }
}

/// Queues the streams that an earlier release wrote, and shrinks the partitions of `journal` for
/// the past days that are packed in full.
pub async fn sweep(store: &Store) -> Result<()> {
    let mut connection = connect(store).await?;
    // An empty partition takes one page for each index, and one for the index of its TOAST table.
    let query = sqlx::query_as(
        "SELECT name, first, first < current_date AND NOT EXISTS (SELECT FROM journal_streams WHERE day = first)
         FROM partitions('journal')
         WHERE pg_total_relation_size(to_regclass(name))
             > current_setting('block_size')::int * (SELECT count(*) + 1 FROM pg_index WHERE indrelid = to_regclass(name))
         ORDER BY first DESC",
    );
    let days: Vec<(String, Day, bool)> =
        with_deadline(DEADLINE, async { Ok(query.fetch_all(&mut connection).await?) }).await?;
    let mut emptied = Vec::new();
    for (partition, day, is_past) in days {
        let has_rows = with_deadline(DEADLINE, queue_streams(&mut connection, day)).await?;
        emptied.extend((is_past && !has_rows).then_some(partition));
    }
    for partition in emptied {
        with_deadline(BACKGROUND_DEADLINE, shrink(&mut connection, &partition)).await?;
    }
    with_timeout(async { Ok(connection.close().await?) }).await
}

/// Queues the day's streams that have rows in `journal`, and returns whether there are any.
async fn queue_streams(connection: &mut Connection, day: Day) -> Result<bool> {
    let ends = journal_reader::stream_ends(connection, day).await?;
    let unpacked = ends.iter().filter(|end| end.last > end.packed_to);
    let streams: Vec<_> = unpacked.map(|end| end.stream).collect();
    let query = sqlx::query(
        "INSERT INTO journal_unpacked SELECT $1, unnest($2::bigint[]) ON CONFLICT DO NOTHING",
    );
    query.bind(day).bind(&streams).execute(connection).await?;
    Ok(!streams.is_empty())
}

/// Only VACUUM FULL shrinks the indexes. It blocks readers, so it runs only after a plain vacuum
/// has left it nothing to read. Unlike TRUNCATE, it keeps any row that a snapshot still needs.
async fn shrink(connection: &mut Connection, partition: &str) -> Result<()> {
    let name = partition.replace('"', "\"\"");
    let vacuum = |option| AssertSqlSafe(format!("VACUUM ({option}, SKIP_LOCKED) \"{name}\""));
    let size = async |connection: &mut Connection| -> Result<Option<i64>> {
        let query = sqlx::query_scalar("SELECT pg_relation_size(to_regclass($1))");
        Ok(query.bind(partition).fetch_one(connection).await?)
    };
    // A partition that has been purged has no size.
    if size(connection).await? > Some(0) {
        sqlx::raw_sql(vacuum("TRUNCATE")).execute(&mut *connection).await?;
    }
    if size(connection).await? == Some(0) {
        sqlx::raw_sql(vacuum("FULL")).execute(connection).await?;
    }
    Ok(())
}

async fn connect(store: &Store) -> Result<Connection> {
    let mut connection = store.connect().await?;
    // A commit that is lost leaves the rows in `journal`, so it need not wait for the disk. The
    // table's size changes faster than its statistics, so the planner must keep to the index. The
    // idle timeout takes the lock from an instance that has frozen. A vacuum that is skipped warns,
    // but the next sweep repeats it.
    let settings = "
        SET synchronous_commit = off; SET enable_seqscan = off; SET enable_bitmapscan = off;
        SET plan_cache_mode = force_custom_plan; SET lock_timeout = '2s'; SET idle_session_timeout = '1min';
        SET client_min_messages = error";
    with_timeout(async { Ok(sqlx::raw_sql(settings).execute(&mut connection).await?) }).await?;
    Ok(connection)
}

//! Reads the journal's rows, wherever they are stored.
//!
//! A stream's first rows are in `journal_blocks`, and the rest are in `journal`. Each function
//! here reads both tables in one statement, so it cannot miss a row that is being moved.

use std::collections::BTreeMap;

use sqlx::postgres::PgRow;
use sqlx::{FromRow, Row};

use crate::error::{Error, Result};
use crate::journal_block;
use crate::journal_row::JournalRow;
use crate::types::{At, Connection, Day};

/// The most rows that one statement reads from `journal`.
const MAX_ROWS: i64 = 4096;

/// The days that have a partition, oldest first.
pub async fn days(connection: &mut Connection) -> Result<Vec<Day>> {
    let query = sqlx::query_scalar(
        "SELECT first FROM partitions('journal') UNION SELECT first FROM partitions('journal_blocks') ORDER BY 1",
    );
    Ok(query.fetch_all(connection).await?)
}

/// The number of the last row of each stream of one day.
pub type Extent = BTreeMap<i64, i64>;

pub async fn extent(connection: &mut Connection, day: Day) -> Result<Extent> {
    Ok(stream_ends(connection, day).await?.iter().map(|end| (end.stream, end.last)).collect())
}

#[derive(FromRow)]
pub(crate) struct StreamEnd {
    pub stream: i64,
    /// The last row that is in a block, or 0.
    pub packed_to: i64,
    pub last: i64,
}

/// Uses skip scans, which read only the last block and the last row of each stream. The streams
/// without a block are looked for between the others, so that no scan passes over deleted rows.
pub(crate) async fn stream_ends(connection: &mut Connection, day: Day) -> Result<Vec<StreamEnd>> {
    let query = "
        WITH RECURSIVE packed AS (
            (SELECT stream, last_number FROM journal_blocks WHERE day = $1
             ORDER BY stream DESC, last_number DESC LIMIT 1)
            UNION ALL
            SELECT earlier.* FROM packed, LATERAL (
                SELECT stream, last_number FROM journal_blocks WHERE day = $1 AND stream < packed.stream
                ORDER BY stream DESC, last_number DESC LIMIT 1) AS earlier
        ), unpacked (above, stream, number) AS (
            SELECT stream, lead(stream, 1, 9223372036854775807) OVER (ORDER BY stream), NULL::bigint
            FROM (SELECT stream FROM packed UNION ALL SELECT 0) AS bounds
            UNION ALL
            SELECT above, earlier.* FROM unpacked, LATERAL (
                SELECT stream, number FROM journal WHERE day = $1 AND stream > above AND stream < unpacked.stream
                ORDER BY stream DESC, number DESC LIMIT 1) AS earlier
        ), ends AS (
            SELECT stream, last_number AS packed_to, coalesce((
                SELECT number FROM journal WHERE day = $1 AND stream = packed.stream AND number > last_number
                ORDER BY number DESC LIMIT 1), last_number) AS last
            FROM packed)
        SELECT * FROM ends UNION ALL SELECT stream, 0, number FROM unpacked WHERE number IS NOT NULL";
    Ok(sqlx::query_as(query).bind(day).fetch_all(connection).await?)
}

/// One row, if it exists.
pub async fn row(
    connection: &mut Connection,
    day: Day,
    stream: i64,
    number: i64,
) -> Result<Option<JournalRow>> {
    let (rows, _) = read(connection, day, stream, number.saturating_sub(1), 1).await?;
    Ok(rows.into_iter().find(|row| row.number() == number))
}

/// The next rows of stream `$2` after row `$3`: at most `$4` rows, and about `$5` bytes.
macro_rules! next_rows {
    () => {
        "SELECT number, stored_at, body FROM (
             SELECT *, sum(size) OVER (ORDER BY number ROWS UNBOUNDED PRECEDING) AS total FROM journal
             WHERE day = $1 AND stream = $2 AND number > $3 ORDER BY number LIMIT $4
         ) AS next WHERE total - size < $5"
    };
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
    let query = sqlx::query(concat!(
        "(SELECT first_number AS number, NULL::timestamptz AS stored_at, body, last_number FROM journal_blocks
          WHERE day = $1 AND stream = $2 AND last_number > $3 ORDER BY last_number LIMIT 1)
         UNION ALL
         SELECT *, NULL FROM (",
        next_rows!(),
        ") AS unpacked
         WHERE NOT EXISTS (SELECT FROM journal_blocks WHERE day = $1 AND stream = $2 AND last_number > $3)
         ORDER BY number"
    ));
    let query = query.bind(day).bind(stream).bind(after).bind(MAX_ROWS).bind(budget);
    let found = query.fetch_all(connection).await?;
    let Some(block) = found.first() else { return Ok((Vec::new(), false)) };
    let Some(last) = block.try_get("last_number")? else { return from_journal(&found, budget) };
    let first = block.try_get("number")?;
    let mut rows = unpack(block.try_get("body")?, first, last).await.map_err(|error| {
        error.context(format!("cannot read rows {first} to {last} of stream {stream} of {day}"))
    })?;
    let mut total = 0;
    rows.retain(|row| {
        let is_wanted = row.number() > after && total < budget;
        total += if is_wanted { row.body().len() as i64 } else { 0 };
        is_wanted
    });
    Ok((rows, true))
}

/// Like [`read`], for a caller that knows that no row after `after` is in a block.
pub(crate) async fn read_unpacked(
    connection: &mut Connection,
    day: Day,
    stream: i64,
    after: i64,
    budget: i64,
) -> Result<(Vec<JournalRow>, bool)> {
    let query = sqlx::query(concat!(next_rows!(), " ORDER BY number"));
    let query = query.bind(day).bind(stream).bind(after).bind(MAX_ROWS).bind(budget);
    from_journal(&query.fetch_all(connection).await?, budget)
}

fn from_journal(found: &[PgRow], budget: i64) -> Result<(Vec<JournalRow>, bool)> {
    let convert = |row: &PgRow| {
        Ok(JournalRow::new(row.try_get(0)?, row.try_get::<At, _>(1)?.0, row.try_get(2)?))
    };
    let rows: Vec<_> = found.iter().map(convert).collect::<Result<_>>()?;
    let total: i64 = rows.iter().map(|row| row.body().len() as i64).sum();
    let has_more = rows.len() as i64 == MAX_ROWS || (!rows.is_empty() && total >= budget);
    Ok((rows, has_more))
}

/// Decodes on another thread, because the caller's thread may serve requests.
async fn unpack(block: Vec<u8>, first: i64, last: i64) -> Result<Vec<JournalRow>> {
    let decoding = tokio::task::spawn_blocking(move || journal_block::decode(&block));
    let rows = decoding.await.map_err(std::io::Error::other)??;
    if !rows.iter().map(JournalRow::number).eq(first..=last) {
        return Err(Error::unreadable("a block of the journal holds other rows"));
    }
    Ok(rows)
}

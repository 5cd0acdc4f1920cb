//! Writes new revisions as blocks and narrow rows, and marks the revisions that they replace.

use std::sync::LazyLock;

use correlator::cdr::{Key, Search};
use correlator::{Cdr, Time};
use em_codec::Bcid;
use rayon::prelude::*;
use sqlx::{QueryBuilder, Row};

use super::block::{self, Items};
use super::directory::{self, Weeks};
use super::layout::Layout;
use crate::aliases::Aliases;
use crate::copy::Rows;
use crate::error::Result;
use crate::search_keys::{self, SEARCHES};
use crate::types::{At, Connection, Day};

/// A piece of a block ends early at this size, which only calls with thousands of events reach.
const MAX_PIECE_BYTES: usize = 8 << 20;

/// The pieces of a block are merged only if they are this small together, once compressed.
const MAX_MERGED_BYTES: i64 = 512 << 10;

const OWN_COLUMNS: [&str; 8] = [
    "bcid",
    "week",
    "position",
    "revision",
    "replaces",
    "replaced_by",
    "billing_changed",
    "answer_time",
];

static COPY_ROWS: LazyLock<String> = LazyLock::new(|| {
    let (keys, own) = (&*search_keys::COLUMNS, OWN_COLUMNS.join(", "));
    format!("COPY cdr_rows ({keys}, {own}) FROM STDIN (FORMAT binary)")
});

/// Revisions with consecutive positions, all for one week.
pub(crate) struct NewRevisions {
    week: Day,
    pieces: Vec<Piece>,
    rows: Rows,
    bcids: Vec<Bcid>,
    /// The earliest and the latest start time.
    starts: Option<(Time, Time)>,
    aliases: Aliases,
}

/// Consecutive revisions within one block.
#[derive(Default)]
struct Piece {
    first: i64,
    records: Items,
    events: Items,
}

impl NewRevisions {
    pub fn new(week: Day) -> Self {
        let (rows, aliases) = Default::default();
        Self { week, pieces: Vec::new(), rows, bcids: Vec::new(), starts: None, aliases }
    }

    /// `cdr` gives the position and the search keys.
    pub fn add(&mut self, cdr: &Cdr, json: &str, events: &[u8], replaced_by: Option<i64>) {
        add_to_pieces(&mut self.pieces, cdr.position.unwrap_or(0), json.as_bytes(), events);
        let row = self.rows.row((SEARCHES.len() + OWN_COLUMNS.len()) as i16);
        for search in SEARCHES.iter() {
            row.key(&stored_key(search, cdr));
        }
        (row.bytes(Some(cdr.bcid.as_bytes())).day(self.week).bigint(cdr.position))
            .integer(cdr.revision)
            .bigint(cdr.replaces)
            .bigint(replaced_by)
            .boolean(cdr.billing_changed)
            .time(cdr.answer_time);
        self.bcids.push(cdr.bcid);
        let (first, last) = self.starts.unwrap_or((cdr.start_time, cdr.start_time));
        self.starts = Some((first.min(cdr.start_time), last.max(cdr.start_time)));
        self.aliases.add(cdr);
    }

    pub async fn write(self, connection: &mut Connection) -> Result<()> {
        let Self { week, mut pieces, rows, bcids, starts, aliases } = self;
        let Some(starts) = starts else { return Ok(()) };
        merge_first_block(connection, week, &mut pieces).await?;
        // The blocks are compressed while PostgreSQL loads the rows.
        let blocks = tokio::task::spawn_blocking(move || block_rows(week, &pieces));
        rows.send(connection, &COPY_ROWS).await?;
        let blocks = blocks.await.map_err(std::io::Error::other)??;
        blocks.send(connection, "COPY cdr_blocks FROM STDIN (FORMAT binary)").await?;
        directory::add(connection, week, &bcids).await?;
        widen_starts(connection, week, starts).await?;
        aliases.write(connection, week).await
    }
}

/// A key as `cdr_rows` stores it. The view `cdr_keys` turns it back.
pub(crate) fn stored_key<'a>(search: &Search, cdr: &'a Cdr) -> Key<'a> {
    match search.key(cdr) {
        Key::Bytes(call_id) if call_id == cdr.bcid.as_bytes() => Key::Null,
        // An ID is escaped, so it has no tab.
        Key::Texts(elements) => Key::Text(elements.join("\t").into()),
        key => key,
    }
}

/// Marks the latest revisions of some calls as replaced by the given positions, and gives the latest
/// revisions of other calls a new set of events. The caller must hold the correlator's lock.
pub(crate) async fn update_latest(
    connection: &mut Connection,
    layout: &mut Layout,
    replaced: &[(Bcid, i64)],
    amended: &[(Bcid, Vec<u8>)],
) -> Result<()> {
    let bcids = replaced.iter().map(|(bcid, _)| *bcid).chain(amended.iter().map(|(bcid, _)| *bcid));
    let bcids = Vec::from_iter(bcids);
    if bcids.is_empty() {
        return Ok(());
    }
    if layout.wide_to.is_some() {
        // The lock keeps the conversion from copying a wide row while the row changes.
        let query = sqlx::query_scalar("SELECT wide_to FROM backfill FOR UPDATE");
        layout.wide_to = query.fetch_one(&mut *connection).await?;
    }
    for source in Weeks::of(connection, &bcids).await?.records(layout) {
        let (table, flag, is_latest) = match source.is_wide {
            true => ("cdrs", "latest = false, ", "latest"),
            false => ("cdr_rows", "", "replaced_by IS NULL"),
        };
        if !replaced.is_empty() {
            let (calls, positions): (Vec<_>, Vec<_>) =
                replaced.iter().map(|(bcid, position)| (bcid.as_bytes(), *position)).unzip();
            let mut query = QueryBuilder::new(format!(
                "UPDATE {table} SET {flag}replaced_by = successor FROM unnest("
            ));
            query.push_bind(&calls).push(", ").push_bind(positions);
            query.push(source.within(") AS new (call, successor)"));
            query
                .push(format!(" AND {is_latest} AND bcid = call AND bcid = ANY("))
                .push_bind(&calls);
            query.push(")").build().persistent(false).execute(&mut *connection).await?;
        }
        for (bcid, events) in amended {
            let mut query = QueryBuilder::new(format!("UPDATE {table} SET events = "));
            query.push_bind(events).push(source.within(""));
            query.push(format!(" AND {is_latest} AND bcid = ")).push_bind(bcid.as_bytes());
            query.build().persistent(false).execute(&mut *connection).await?;
        }
    }
    Ok(())
}

impl Piece {
    fn last(&self) -> i64 {
        self.first + self.records.iter().len() as i64 - 1
    }
}

fn add_to_pieces(pieces: &mut Vec<Piece>, position: i64, record: &[u8], events: &[u8]) {
    let has_room = |last: &Piece| {
        block::number_of(last.first) == block::number_of(position)
            && last.records.bytes() + last.events.bytes() < MAX_PIECE_BYTES
    };
    if !pieces.last().is_some_and(has_room) {
        pieces.push(Piece { first: position, ..Piece::default() });
    }
    if let Some(piece) = pieces.last_mut() {
        piece.records.push(record);
        piece.events.push(events);
    }
}

/// If the first of `pieces` completes a block, this puts the block's stored pieces before it and
/// deletes their rows. Under light traffic each piece has only a record or two, and hardly compresses.
async fn merge_first_block(
    connection: &mut Connection,
    week: Day,
    pieces: &mut Vec<Piece>,
) -> Result<()> {
    let is_end_of_block = |piece: &&Piece| {
        piece.last() % block::POSITIONS == 0 && piece.first % block::POSITIONS != 1
    };
    let Some(last) = pieces.first().filter(is_end_of_block) else { return Ok(()) };
    let rows =
        format!("cdr_blocks WHERE week = '{week}' AND block = {}", block::number_of(last.first));
    let mut query = QueryBuilder::new(format!(
        "SELECT first_position, last_position, records, events FROM {rows}
         AND (SELECT sum(length(records) + length(events)) FROM {rows}) < {MAX_MERGED_BYTES}
         ORDER BY first_position"
    ));
    let stored = query.build().persistent(false).fetch_all(&mut *connection).await?;
    let mut earlier = Vec::new();
    for row in &stored {
        let (first, last): (i64, i64) = (row.try_get(0)?, row.try_get(1)?);
        let column = |index| Items::decode(row.try_get(index)?, (last - first + 1) as usize);
        // A damaged piece stays as it is for its readers to report, and must not stop correlation.
        let (Ok(records), Ok(events)) = (column(2), column(3)) else { return Ok(()) };
        earlier.push(Piece { first, records, events });
    }
    let all = Vec::from_iter(earlier.iter().chain([last]));
    if earlier.is_empty() || all.windows(2).any(|pair| pair[0].last() + 1 != pair[1].first) {
        return Ok(());
    }
    let mut merged = Vec::new();
    for piece in &all {
        for (position, (record, events)) in
            (piece.first..).zip(piece.records.iter().zip(piece.events.iter()))
        {
            add_to_pieces(&mut merged, position, record, events);
        }
    }
    let mut query = QueryBuilder::new(format!("DELETE FROM {rows} AND first_position >= "));
    query.push_bind(all[0].first).build().persistent(false).execute(connection).await?;
    pieces.splice(..1, merged);
    Ok(())
}

fn block_rows(week: Day, pieces: &[Piece]) -> Result<Rows> {
    let encode = |piece: &Piece| Ok((piece.records.encode()?, piece.events.encode()?));
    let encoded = pieces.par_iter().map(encode).collect::<Result<Vec<_>>>()?;
    let mut rows = Rows::default();
    for (piece, (records, events)) in pieces.iter().zip(encoded) {
        (rows.row(6).bigint(Some(block::number_of(piece.first))).bigint(Some(piece.first)))
            .bigint(Some(piece.last()))
            .day(week)
            .bytes(Some(records))
            .bytes(Some(events));
    }
    Ok(rows)
}

/// The bounds are whole hours, so that the row seldom changes.
async fn widen_starts(connection: &mut Connection, week: Day, starts: (Time, Time)) -> Result<()> {
    const HOUR_MS: i64 = 3_600_000;
    let hour_of = |time: Time| time.plus_ms(-time.unix_ms().rem_euclid(HOUR_MS));
    let query = sqlx::query(
        "UPDATE cdr_weeks SET first_start = least(first_start, $2), last_start = greatest(last_start, $3)
         WHERE week = $1 AND (first_start IS NULL OR first_start > $2 OR last_start < $3)",
    );
    let query = query.bind(week).bind(At(hour_of(starts.0)));
    Ok(query.bind(At(hour_of(starts.1).plus_ms(HOUR_MS))).execute(connection).await.map(drop)?)
}

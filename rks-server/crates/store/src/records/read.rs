//! Reads revisions by position and by BCID.

use std::collections::{BTreeMap, BTreeSet};

use correlator::{Cdr, Digest};
use em_codec::Bcid;
use sqlx::postgres::PgRow;
use sqlx::{QueryBuilder, Row};

use super::block::{self, Items};
use super::directory::Weeks;
use super::layout::{Layout, week_lists};
use crate::compression::damaged;
use crate::error::{Error, Result};
use crate::types::{self, Connection, keys};

/// Bounds the memory that a read of scattered positions takes.
const BLOCKS_PER_STATEMENT: usize = 64;

/// One revision.
#[derive(Clone, PartialEq)]
pub(crate) struct Stored {
    /// The exact JSON. Empty unless it was asked for.
    pub record: String,
    /// The encoded set of events. Empty unless it was asked for.
    pub events: Vec<u8>,
}

/// Which parts of a revision to read. Each is compressed on its own.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Parts {
    Record,
    Events,
    Both,
}

impl Parts {
    /// The SQL for the two columns, with null for a column that is not wanted.
    fn columns(self, record: &str) -> String {
        match self {
            Self::Record => format!("{record}, NULL::bytea"),
            Self::Events => "NULL::bytea, events".to_owned(),
            Self::Both => format!("{record}, events"),
        }
    }
}

/// Returns the revisions in the order of `positions`, which must not repeat. Fails if one is missing,
/// so a reader never steps over a position.
pub(crate) async fn at(
    connection: &mut Connection,
    layout: &Layout,
    positions: &[i64],
    parts: Parts,
) -> Result<Vec<Stored>> {
    let (wide, narrow): (Vec<_>, Vec<_>) = positions.iter().partition(|at| layout.is_wide(**at));
    let mut found = from_blocks(connection, layout, &narrow, parts).await?;
    for source in layout.of_positions(wide.iter().copied()).iter().filter(|source| source.is_wide) {
        let (columns, rows) = (parts.columns("record"), source.within("cdrs"));
        let mut query = QueryBuilder::new(format!("SELECT {columns}, position FROM {rows}"));
        query.push(" AND position = ANY(").push_bind(&wide).push(")");
        for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
            let record: Option<String> = row.try_get_unchecked(0)?;
            let events: Option<Vec<u8>> = row.try_get(1)?;
            let stored =
                Stored { record: record.unwrap_or_default(), events: events.unwrap_or_default() };
            found.insert(row.try_get(2)?, stored);
        }
    }
    let missing = |position: &i64| match *position <= layout.purged_to {
        true => Error::Purged(layout.purged_to),
        false => Error::Unreadable(format!("the record at position {position} is missing")),
    };
    positions.iter().map(|at| found.remove(at).ok_or_else(|| missing(at))).collect()
}

/// The digest of a stored record, or of the last record that was purged.
pub(crate) async fn digest_at(
    connection: &mut Connection,
    layout: &Layout,
    position: i64,
) -> Result<Option<Digest>> {
    if position <= layout.purged_to || position > layout.head {
        let query = sqlx::query_scalar("SELECT purged_digest FROM correlator WHERE purged_to = $1");
        return Ok(query.bind(position).fetch_optional(connection).await?.map(Digest));
    }
    let found = at(connection, layout, &[position], Parts::Record).await?;
    Ok(found
        .first()
        .map(|stored| Cdr::parse(&stored.record))
        .transpose()?
        .and_then(|cdr| cdr.digest))
}

/// Returns the latest revision of each of these calls that has one. `weeks` must cover `bcids`.
pub(crate) async fn latest(
    connection: &mut Connection,
    layout: &Layout,
    weeks: &Weeks,
    bcids: &[Bcid],
    parts: Parts,
) -> Result<BTreeMap<Bcid, Stored>> {
    let mut rows = BTreeMap::<Bcid, (i64, Option<Vec<u8>>)>::new();
    for source in weeks.records(layout).iter().filter(|_| !bcids.is_empty()) {
        let mut query = QueryBuilder::new("SELECT bcid, position, events FROM ");
        // A newer revision may be in a week that was listed only after `weeks` was read.
        query.push(source.keys()).push(format!(" AND (latest OR replaced_by > {})", layout.head));
        query.push(" AND bcid = ANY(").push_bind(keys(bcids));
        for row in query.push(")").build().persistent(false).fetch_all(&mut *connection).await? {
            let (known, new) = (rows.entry(types::bcid(row.get(0))?).or_default(), row.get(1));
            if new > known.0 {
                *known = (new, row.try_get(2)?);
            }
        }
    }
    let positions = Vec::from_iter(rows.values().map(|(position, _)| *position));
    let found = at(connection, layout, &positions, parts).await?;
    let amend = |((bcid, (_, amended)), stored): ((Bcid, (i64, Option<_>)), Stored)| {
        (bcid, Stored { events: amended.unwrap_or(stored.events), ..stored })
    };
    Ok(rows.into_iter().zip(found).map(amend).collect())
}

/// Returns the number and the position of each stored revision of a call, oldest first.
pub(crate) async fn revisions(
    connection: &mut Connection,
    layout: &Layout,
    bcid: Bcid,
) -> Result<Vec<(i32, i64)>> {
    let mut all = Vec::new();
    for source in Weeks::of(connection, &[bcid]).await?.records(layout) {
        let mut query = QueryBuilder::new("SELECT revision, position FROM ");
        query.push(source.keys()).push(" AND bcid = ").push_bind(bcid.as_bytes());
        all.extend(
            query
                .build_query_as::<(i32, i64)>()
                .persistent(false)
                .fetch_all(&mut *connection)
                .await?,
        );
    }
    all.retain(|(_, position)| *position <= layout.head);
    all.sort_unstable();
    Ok(all)
}

/// Reads whichever of `positions` are in blocks.
pub(crate) async fn from_blocks(
    connection: &mut Connection,
    layout: &Layout,
    positions: &[i64],
    parts: Parts,
) -> Result<BTreeMap<i64, Stored>> {
    let wanted = BTreeSet::from_iter(positions.iter().copied());
    let mut blocks = Vec::from_iter(wanted.iter().copied().map(block::number_of));
    blocks.dedup();

    let mut found = BTreeMap::new();
    for blocks in blocks.chunks(BLOCKS_PER_STATEMENT) {
        let (first, last) =
            (blocks[0] * block::POSITIONS + 1, (blocks[blocks.len() - 1] + 1) * block::POSITIONS);
        let weeks = wanted.range(first..=last).filter_map(|at| Some(layout.week_of(*at)?.week));
        for weeks in Vec::from_iter(week_lists(&Vec::from_iter(BTreeSet::from_iter(weeks)))) {
            let columns = parts.columns("records");
            let mut query = QueryBuilder::new(format!(
                "SELECT {columns}, first_position, last_position FROM cdr_blocks WHERE {weeks}"
            ));
            query.push(" AND block = ANY(").push_bind(blocks).push(")");
            query.push(" AND last_position + 0 >= ").push_bind(wanted.first());
            query.push(" AND first_position + 0 <= ").push_bind(wanted.last());
            for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
                unpack(&row, &wanted, &mut found)?;
            }
        }
    }
    Ok(found)
}

fn unpack(row: &PgRow, wanted: &BTreeSet<i64>, found: &mut BTreeMap<i64, Stored>) -> Result<()> {
    let (first, last): (i64, i64) = (row.try_get(2)?, row.try_get(3)?);
    let count = last.saturating_sub(first).saturating_add(1);
    if count < 1 || wanted.range(first..=last).next().is_none() {
        return Ok(());
    }
    let in_block = |error: Error| error.context(format!("cannot read positions {first} to {last}"));
    let column = |index| match row.try_get(index)? {
        Some(stored) => Items::decode(stored, count as usize).map_err(in_block),
        None => Ok(Items::default()),
    };
    let (records, events) = (column(0)?, column(1)?);
    for position in wanted.range(first..=last) {
        let item = |items: &Items| items.get((position - first) as usize).unwrap_or(&[]).to_vec();
        let record =
            String::from_utf8(item(&records)).map_err(|_| in_block(damaged("a record")))?;
        found.insert(*position, Stored { record, events: item(&events) });
    }
    Ok(())
}

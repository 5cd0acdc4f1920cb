//! The table `bcid_weeks`, which says in which weeks a BCID may have a record or a link.
//!
//! A BCID starts with the time of its creation and ends with a counter. Without the low bytes of
//! those two, the BCIDs that an element makes within about 18 hours have the same *prefix*. The
//! table lists each prefix with the weeks that have it, so a new call is looked up in one week
//! however many are stored.
//!
//! The prefix is never read as a time. A wrong clock or a BCID in another format makes a look-up
//! read more weeks, or the table longer, but cannot hide a record.

use std::collections::BTreeSet;

use em_codec::Bcid;

use super::layout::{Layout, Source, week_lists};
use crate::error::Result;
use crate::types::{Connection, Day};

/// The same as [`prefixes`], in SQL.
const PREFIX_OF_LINK: &str = "substr(related, 1, 2) || substr(related, 5, length(related) - 6)";

/// The weeks in which to look for some BCIDs.
pub(crate) struct Weeks(Vec<Day>);

impl Weeks {
    pub async fn of(connection: &mut Connection, bcids: &[Bcid]) -> Result<Self> {
        if bcids.is_empty() {
            return Ok(Self(Vec::new()));
        }
        let query = sqlx::query_scalar(
            "SELECT DISTINCT week FROM unnest($1::bytea[]) AS wanted,
             LATERAL (SELECT week FROM bcid_weeks WHERE prefix = wanted OFFSET 0) AS listed ORDER BY week",
        );
        Ok(Self(query.bind(prefixes(bcids)).fetch_all(connection).await?))
    }

    /// The wide rows are not listed, so all their weeks are included.
    pub fn records(&self, layout: &Layout) -> Vec<Source> {
        let wide = layout.weeks.iter().filter(|week| layout.is_wide(week.first_position));
        let mut sources = layout.wide_sources(&Vec::from_iter(wide.map(|week| week.week)));
        sources.extend(layout.narrow_sources(&self.0));
        sources
    }

    /// Conditions on the partitions of `call_links`.
    pub fn links(&self, layout: &Layout) -> Vec<String> {
        let unlisted = layout.weeks.iter().filter(|week| !week.links_listed).map(|week| week.week);
        let weeks = BTreeSet::from_iter(unlisted.chain(self.0.iter().copied()));
        week_lists(&Vec::from_iter(weeks)).collect()
    }
}

/// Records that `week` has a record of, or a link to, each of these BCIDs.
pub(crate) async fn add(connection: &mut Connection, week: Day, bcids: &[Bcid]) -> Result<()> {
    if !bcids.is_empty() {
        let query = "INSERT INTO bcid_weeks SELECT unnest($1::bytea[]), $2 ON CONFLICT DO NOTHING";
        sqlx::query(query).bind(prefixes(bcids)).bind(week).execute(connection).await?;
    }
    Ok(())
}

/// Lists the links that an earlier release wrote. The insert is a separate, short statement, because
/// the correlator may have to wait for it.
pub(crate) async fn add_old_links(connection: &mut Connection, week: Day) -> Result<()> {
    let find = format!("SELECT DISTINCT {PREFIX_OF_LINK} FROM call_links WHERE week = '{week}'");
    let found: Vec<Vec<u8>> =
        sqlx::query_scalar(sqlx::AssertSqlSafe(find)).fetch_all(&mut *connection).await?;
    for prefixes in found.chunks(1000) {
        let query = "INSERT INTO bcid_weeks SELECT unnest($1::bytea[]), $2 ON CONFLICT DO NOTHING";
        sqlx::query(query).bind(prefixes).bind(week).execute(&mut *connection).await?;
    }
    let query = sqlx::query("UPDATE cdr_weeks SET links_listed = true WHERE week = $1");
    Ok(query.bind(week).execute(connection).await.map(drop)?)
}

fn prefixes(bcids: &[Bcid]) -> Vec<Vec<u8>> {
    let parts = bcids.iter().map(Bcid::as_bytes).map(|all| (&all[..2], &all[4..all.len() - 2]));
    let distinct = BTreeSet::from_iter(foldhash::HashSet::from_iter(parts));
    distinct.into_iter().map(|(time, rest)| [time, rest].concat()).collect()
}

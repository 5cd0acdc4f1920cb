//! Reads the feed by position, and selects the revisions that a reader is sent.

use config::Numbering;
use config::filter::Filter;
use correlator::{Cdr, Digest};
use em_codec::Bcid;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use sqlx::{Postgres, QueryBuilder, Row};

use crate::backfill_wait::{Scope, require_keys};
use crate::conditions::{self, Table};
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::records::directory::Weeks;
use crate::records::read::{self, Parts, Stored};
use crate::records::{Layout, read_consistently};
use crate::types::{self, Connection, keys};

/// How many positions to read at a time, which bounds memory use.
pub const CHUNK: i64 = 1000;

/// Some records, as the exact JSON text that was published.
pub struct Records {
    positions: Vec<i64>,
    stored: Vec<Stored>,
}

impl Records {
    pub(crate) async fn at(
        connection: &mut Connection,
        layout: &Layout,
        positions: Vec<i64>,
    ) -> Result<Self> {
        Ok(Self {
            stored: read::at(connection, layout, &positions, Parts::Record).await?,
            positions,
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.stored.iter().map(|stored| stored.record.as_str())
    }

    pub fn parse(&self) -> Result<Vec<Cdr>> {
        Ok(self.iter().map(Cdr::parse).collect::<Result<_, _>>()?)
    }

    /// The records with their positions.
    pub fn positioned(&self) -> impl Iterator<Item = (i64, &str)> {
        self.positions.iter().copied().zip(self.iter())
    }
}

/// Which revisions a reader wants.
#[derive(Clone, Default)]
pub struct Selection {
    pub filters: Filters,
    /// Whether to include the revisions that change nothing billable.
    pub all_revisions: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Filters {
    pub current: Filter,
    /// Every position after this one has been or will be read under the current filter.
    pub since: i64,
    /// The earlier filters, each with the end of the feed when it was replaced. The reader may hold
    /// calls that such a filter selected up to that position, and needs their corrections.
    pub former: Vec<(Filter, i64)>,
}

impl Filters {
    /// More former filters than this are replaced by a single filter that selects every call.
    const MAX_FORMER: usize = 16;

    pub fn new(current: Filter) -> Self {
        Self { current, ..Self::default() }
    }

    /// Replaces the current filter. The records between the reader's position and `end`, the end of
    /// the feed, may be read under either filter.
    pub fn replace(&mut self, filter: Filter, end: i64) {
        let old = std::mem::replace(&mut self.current, filter);
        self.former.retain(|(former, _)| *former != old);
        self.former.push((old, end));
        if self.former.len() > Self::MAX_FORMER {
            self.former = vec![(Filter::default(), end)];
        }
        self.since = end;
    }
}

impl Selection {
    /// Selects every revision of the calls that match the filter.
    pub fn all_of(filter: Filter) -> Self {
        Self { filters: Filters::new(filter), all_revisions: true }
    }

    /// Returns the selected positions after `after`, up to and including `through`. A revision is
    /// selected in either of two cases:
    ///
    /// - It matches the filter, and the reader may not have its call yet.
    /// - The reader may already have its call, and the revision changes billing or the reader wants
    ///   all revisions.
    ///
    /// If a call's first revision has been purged, the reader is assumed to have the call, because
    /// a needless correction does less harm than a missing correction.
    async fn positions(
        &self,
        connection: &mut Connection,
        layout: &Layout,
        (after, through): (i64, i64),
        numbering: &Numbering,
    ) -> Result<Vec<i64>> {
        if after < through.min(layout.purged_to) {
            return Err(Error::Purged(layout.purged_to));
        }
        if self.all_revisions && self.filters.current == Filter::default() {
            return Ok((after + 1..=through).collect());
        }
        let mut revisions = Vec::new();
        for source in layout.of_range(after + 1..=through) {
            let mut query = QueryBuilder::new(
                "SELECT position, CASE WHEN revision > 1 THEN bcid END, revision > 1 AND billing_changed, ",
            );
            push_matches(&mut query, &self.filters.current, numbering);
            query.push(" FROM ").push(source.keys());
            query
                .push(" AND position > ")
                .push_bind(after)
                .push(" AND position <= ")
                .push_bind(through);
            for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
                revisions.push(Candidate {
                    position: row.try_get(0)?,
                    revises: row.try_get::<Option<_>, _>(1)?.map(types::bcid).transpose()?,
                    changes_billing: row.try_get::<Option<_>, _>(2)? == Some(true),
                    matches: row.try_get(3)?,
                });
            }
        }
        revisions.sort_unstable_by_key(|revision| revision.position);
        if !revisions.iter().map(|revision| revision.position).eq(after + 1..=through) {
            let first = after + 1;
            return Err(Error::Unreadable(format!(
                "a record between positions {first} and {through} is missing"
            )));
        }
        let revised = Vec::from_iter(revisions.iter().filter_map(|revision| revision.revises));
        let histories = self.histories(connection, layout, &revised, numbering).await?;
        revisions.retain(|Candidate { position, revises, changes_billing, matches }| {
            let Some(call) = revises.and_then(|bcid| histories.get(&bcid)) else { return *matches };
            let may_have_call = call.first_revision > 1 || call.first_selected < *position;
            *matches && call.first_under_current >= *position
                || may_have_call && (self.all_revisions || *changes_billing)
        });
        Ok(revisions.iter().map(|revision| revision.position).collect())
    }

    async fn histories(
        &self,
        connection: &mut Connection,
        layout: &Layout,
        bcids: &[Bcid],
        numbering: &Numbering,
    ) -> Result<HashMap<Bcid, CallHistory>> {
        let Filters { current, since, former } = &self.filters;
        let mut all = HashMap::<Bcid, CallHistory>::default();
        for source in
            Weeks::of(connection, bcids).await?.records(layout).iter().filter(|_| !bcids.is_empty())
        {
            let mut query = QueryBuilder::new(
                "SELECT bcid, min(revision), min(position) FILTER (WHERE position > ",
            );
            push_matches(query.push_bind(*since).push(" AND "), current, numbering);
            push_matches(query.push("), min(position) FILTER (WHERE "), current, numbering);
            for (filter, until) in former {
                push_matches(
                    query.push(" OR position <= ").push_bind(*until).push(" AND "),
                    filter,
                    numbering,
                );
            }
            query.push(") FROM ").push(source.keys());
            query.push(" AND bcid = ANY(").push_bind(keys(bcids)).push(") GROUP BY bcid");
            for row in query.build().persistent(false).fetch_all(&mut *connection).await? {
                let position =
                    |index| row.try_get(index).map(|at: Option<i64>| at.unwrap_or(i64::MAX));
                let (first_revision, first_under_current, first_selected) =
                    (row.try_get(1)?, position(2)?, position(3)?);
                let found = CallHistory { first_revision, first_under_current, first_selected };
                let call = all.entry(types::bcid(row.try_get(0)?)?).or_insert(found);
                call.first_revision = call.first_revision.min(first_revision);
                call.first_under_current = call.first_under_current.min(first_under_current);
                call.first_selected = call.first_selected.min(first_selected);
            }
        }
        Ok(all)
    }
}

/// A revision in the range that is being read.
struct Candidate {
    position: i64,
    /// Its call, unless it is a first revision.
    revises: Option<Bcid>,
    changes_billing: bool,
    /// Whether it matches the current filter.
    matches: bool,
}

/// What a reader's filters have selected of one call. A position is `i64::MAX` if there is none.
#[derive(Clone, Copy)]
struct CallHistory {
    /// The first revision that is still stored.
    first_revision: i32,
    /// The first position that matches the current filter, since that filter was set.
    first_under_current: i64,
    /// The first position that the current filter or a former filter may have selected.
    first_selected: i64,
}

/// Returns the selected revisions after the position `after`, up to and including `through`.
pub async fn read(
    store: &Store,
    after: i64,
    through: i64,
    selection: &Selection,
    numbering: &Numbering,
) -> Result<Records> {
    require_keys(store, &selection.filters.current, Scope::AfterPosition(after), numbering).await?;
    read_consistently!(store, |connection, layout| async {
        let positions =
            selection.positions(connection, layout, (after, through), numbering).await?;
        Records::at(connection, layout, positions).await
    }
    .await)
}

/// Returns the first position that [`read`] would return for the same range.
pub async fn first_position(
    store: &Store,
    after: i64,
    through: i64,
    selection: &Selection,
    numbering: &Numbering,
) -> Result<Option<i64>> {
    require_keys(store, &selection.filters.current, Scope::AfterPosition(after), numbering).await?;
    // The first position is usually near the start, so the range is read in growing steps.
    let (mut from, mut step) = (after, CHUNK);
    while from < through {
        let range = (from, through.min(from + step));
        let positions = read_consistently!(store, |connection, layout| {
            selection.positions(connection, layout, range, numbering).await
        })?;
        if let Some(first) = positions.first() {
            return Ok(Some(*first));
        }
        (from, step) = (range.1, (2 * step).min(16 * CHUNK));
    }
    Ok(None)
}

pub async fn digest_at(store: &Store, position: i64) -> Result<Option<Digest>> {
    read_consistently!(store, |connection, layout| read::digest_at(connection, layout, position)
        .await)
}

/// Adds an expression that is true if a revision matches the filter, and otherwise false.
fn push_matches(query: &mut QueryBuilder<Postgres>, filter: &Filter, numbering: &Numbering) {
    conditions::push(query.push("(true"), filter, Table::Cdrs, numbering);
    query.push(") IS TRUE");
}

//! Reads the feed by position, and selects the revisions that a reader is sent.

use config::Numbering;
use config::filter::Filter;
use correlator::{Cdr, Digest};
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::{Postgres, QueryBuilder, Row};

use crate::backfill_wait::{Scope, require_keys};
use crate::conditions::{self, Table};
use crate::connection::primary::Store;
use crate::correlation::progress;
use crate::error::{Error, Result};
use crate::types;

/// How many positions to read at a time, which bounds memory use.
pub const CHUNK: i64 = 1000;

/// Some records, as the exact JSON text that was published.
pub struct Records(pub(crate) Vec<PgRow>);

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        // The column is never null, and PostgreSQL has checked its text.
        self.0.iter().filter_map(|row| types::json_text(row, "record").ok())
    }

    pub fn parse(&self) -> Result<Vec<Cdr>> {
        Ok(self.iter().map(Cdr::parse).collect::<Result<_, _>>()?)
    }

    /// The records with their positions. Only records from [`read`] have positions.
    pub fn positioned(&self) -> impl Iterator<Item = (i64, &str)> {
        self.0.iter().filter_map(|row| row.try_get("position").ok()).zip(self.iter())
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

    /// Adds the SQL condition that selects a revision. A revision is sent in either of two cases:
    ///
    /// - It matches the filter, and the reader may not have its call yet.
    /// - The reader may already have its call, and the revision changes billing or the reader wants
    ///   all revisions.
    ///
    /// If a call's first revision has been purged, the reader is assumed to have the call, because
    /// a needless correction does less harm than a missing correction.
    fn push(&self, query: &mut QueryBuilder<Postgres>, numbering: &Numbering) {
        let Filters { current, since, former } = &self.filters;
        if self.all_revisions && *current == Filter::default() {
            return;
        }
        const EARLIER: &str =
            "FROM cdrs AS earlier WHERE bcid = cdrs.bcid AND revision < cdrs.revision";
        let push_filter = |query: &mut QueryBuilder<Postgres>, filter| {
            conditions::push(query, filter, Table::Cdrs, numbering);
            query.push(")");
        };
        push_filter(query.push(" AND ((true"), current);
        query.push(" AND (revision = 1 OR (SELECT count(*) = 0 ").push(EARLIER);
        push_filter(query.push(" AND position > ").push_bind(*since), current);

        query.push(") OR revision > 1 AND (").push_bind(self.all_revisions);
        query.push(" OR (record ->> 'billing_changed')::boolean)");
        push_filter(
            query.push(" AND (SELECT coalesce(min(revision), 0) <> 1 OR bool_or((true"),
            current,
        );
        for (filter, until) in former {
            push_filter(query.push(" OR (position <= ").push_bind(*until), filter);
        }
        query.push(") ").push(EARLIER).push("))");
    }
}

/// Returns the selected revisions after the position `after`, up to and including `through`.
pub async fn read(
    store: &Store,
    after: i64,
    through: i64,
    selection: &Selection,
    numbering: &Numbering,
) -> Result<Records> {
    let mut query =
        positions(store, "position, record", after, through, selection, numbering).await?;
    let records = Records(query.build().persistent(false).fetch_all(&store.pool).await?);
    // This check follows the read, so that a concurrent purge cannot be mistaken for a range with
    // no matching records.
    if (records.0.len() as i64) < through - after {
        let purged_to = progress(store).await?.purged_to;
        if purged_to > after {
            return Err(Error::Purged(purged_to));
        }
    }
    Ok(records)
}

/// Returns the first position that [`read`] would return for the same range.
pub async fn first_position(
    store: &Store,
    after: i64,
    through: i64,
    selection: &Selection,
    numbering: &Numbering,
) -> Result<Option<i64>> {
    let mut query = positions(store, "position", after, through, selection, numbering).await?;
    let query = query.push(" LIMIT 1").build_query_scalar().persistent(false);
    Ok(query.fetch_optional(&store.pool).await?)
}

pub async fn digest_at(store: &Store, position: i64) -> Result<Option<Digest>> {
    let query = sqlx::query_scalar(
        "SELECT record ->> 'digest' FROM cdrs WHERE position = $1
         UNION ALL SELECT encode(purged_digest, 'hex') FROM correlator WHERE purged_to = $1",
    );
    let digest: Option<String> = query.bind(position).fetch_optional(&store.pool).await?;
    Ok(digest.and_then(|digest| digest.parse().ok()))
}

async fn positions(
    store: &Store,
    columns: &str,
    after: i64,
    through: i64,
    selection: &Selection,
    numbering: &Numbering,
) -> Result<QueryBuilder<Postgres>> {
    require_keys(store, &selection.filters.current, Scope::AfterPosition(after), numbering).await?;
    let mut query = QueryBuilder::new(format!("SELECT {columns} FROM cdrs WHERE position > "));
    query.push_bind(after).push(" AND position <= ").push_bind(through);
    selection.push(&mut query, numbering);
    query.push(" ORDER BY position");
    Ok(query)
}

//! Revisions by their position, and the part of them that a reader is sent.

use anyhow::{Result, ensure};
use correlator::Digest;
use serde::{Deserialize, Serialize};
use sqlx::postgres::PgRow;
use sqlx::{Postgres, QueryBuilder, Row};

use super::conditions::{self, Table};
use super::{Store, types};
use crate::filter::Filter;

/// How many positions to ask for at a time, which bounds what is in memory.
pub const CHUNK: i64 = 1000;

/// Some records, as the exact JSON text that was published.
pub struct Records(pub(super) Vec<PgRow>);

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        // The column is never null, and PostgreSQL has checked its text.
        self.0.iter().filter_map(|row| types::json_text(row, "record").ok())
    }

    /// With their positions, for those that came from [`Store::feed`].
    pub fn positioned(&self) -> impl Iterator<Item = (i64, &str)> {
        self.0.iter().filter_map(|row| row.try_get("position").ok()).zip(self.iter())
    }
}

/// Which revisions a reader wants.
#[derive(Clone, Default)]
pub struct Selection {
    pub filters: Filters,
    /// Even those that change nothing billable.
    pub all_revisions: bool,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Filters {
    pub current: Filter,
    /// The reader may hold calls that these once chose, and needs their corrections.
    pub former: Vec<Filter>,
}

impl Selection {
    /// Every revision of the calls that the filter chooses.
    pub fn all_of(filter: Filter) -> Self {
        Self { filters: Filters { current: filter, former: Vec::new() }, all_revisions: true }
    }

    /// A call is followed from its first revision that passes a filter. If its first revision has
    /// been purged there is no telling, and a needless correction does less harm than a missing one.
    fn push(&self, query: &mut QueryBuilder<Postgres>) {
        let Filters { current, former } = &self.filters;
        if self.all_revisions && *current == Filter::default() {
            return;
        }
        query.push(
            " AND CASE WHEN revision > 1 AND (
                SELECT coalesce(min(revision), 0) <> 1 OR bool_or(false",
        );
        for filter in former.iter().chain([current]) {
            conditions::push(query.push(" OR (true"), filter, Table::Cdrs);
            query.push(")");
        }
        query.push(
            ") FROM cdrs AS earlier WHERE bcid = cdrs.bcid AND revision < cdrs.revision) THEN ",
        );
        query.push_bind(self.all_revisions).push(" OR (record ->> 'billing_changed')::boolean");
        conditions::push(query.push(" ELSE true"), current, Table::Cdrs);
        query.push(" END");
    }
}

impl Store {
    /// The chosen revisions after one position, up to and including another.
    pub async fn feed(&self, after: i64, through: i64, chosen: &Selection) -> Result<Records> {
        let mut query = positions("position, record", after, through, chosen);
        let records = Records(query.build().persistent(false).fetch_all(&self.pool).await?);
        // Asked afterwards, so that a purge in the meantime cannot pass for an empty stretch.
        if (records.0.len() as i64) < through - after {
            let purged_to = self.progress().await?.purged_to;
            ensure!(purged_to <= after, "the records up to position {purged_to} have been purged");
        }
        Ok(records)
    }

    /// The first position in the same range that [`Self::feed`] would give.
    pub async fn first_of(
        &self,
        after: i64,
        through: i64,
        chosen: &Selection,
    ) -> Result<Option<i64>> {
        let mut query = positions("position", after, through, chosen);
        let query = query.push(" LIMIT 1").build_query_scalar().persistent(false);
        Ok(query.fetch_optional(&self.pool).await?)
    }

    pub async fn digest_at(&self, position: i64) -> Result<Option<Digest>> {
        let query = sqlx::query_scalar(
            "SELECT record ->> 'digest' FROM cdrs WHERE position = $1
             UNION ALL SELECT encode(purged_digest, 'hex') FROM correlator WHERE purged_to = $1",
        );
        let digest: Option<String> = query.bind(position).fetch_optional(&self.pool).await?;
        Ok(digest.and_then(|digest| digest.parse().ok()))
    }
}

fn positions(
    columns: &str,
    after: i64,
    through: i64,
    chosen: &Selection,
) -> QueryBuilder<Postgres> {
    let mut query = QueryBuilder::new(format!("SELECT {columns} FROM cdrs WHERE position > "));
    query.push_bind(after).push(" AND position <= ").push_bind(through);
    chosen.push(&mut query);
    query.push(" ORDER BY position");
    query
}

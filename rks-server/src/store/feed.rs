//! Revisions by their position.

use anyhow::Result;
use correlator::Digest;
use sqlx::postgres::PgRow;

use super::{Store, types};

/// Some records, as the exact JSON text that was published.
pub struct Records(pub(super) Vec<PgRow>);

impl Records {
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        // The column is never null, and PostgreSQL has checked its text.
        self.0.iter().filter_map(|row| types::json_text(row, "record").ok())
    }
}

impl Store {
    /// The revisions after one position, up to and including another.
    pub async fn feed(&self, after: i64, through: i64) -> Result<Records> {
        let query = sqlx::query(
            "SELECT record FROM cdrs WHERE position > $1 AND position <= $2 ORDER BY position",
        );
        Ok(Records(query.bind(after).bind(through).fetch_all(&self.pool).await?))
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

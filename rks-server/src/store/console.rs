//! The console's sign-ins, and what only it asks.

use anyhow::Result;
use correlator::{Period, Time};
use em_codec::Bcid;

use super::Store;
use super::types::At;

/// The two kinds of secret that stand for a token.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyKind {
    Cookie,
    /// It can be used once.
    Link,
}

/// What may need someone's attention. Each count stops at [`Troubles::MOST`].
#[derive(sqlx::FromRow)]
pub struct Troubles {
    pub critical_alerts: i64,
    pub other_alerts: i64,
    pub rejects: i64,
    pub open_gaps: i64,
    /// Within the last day, as are the files.
    pub lost_gaps: i64,
    pub refused_files: i64,
    pub undelivered_batches: i64,
    pub unbalanced_days: i64,
}

impl Troubles {
    pub const MOST: i64 = 1000;
}

impl Store {
    pub async fn add_console_key(
        &self,
        kind: KeyKind,
        hash: &[u8],
        token_hash: &[u8],
        life: Period,
    ) -> Result<()> {
        let query = sqlx::query(
            "WITH swept AS (DELETE FROM console_keys WHERE expires_at < now())
             INSERT INTO console_keys VALUES ($1, $2, $3, now() + $4 * interval '1 ms')",
        );
        query
            .bind(hash)
            .bind(kind == KeyKind::Link)
            .bind(token_hash)
            .bind(life.ms())
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    /// The hash of the token that a cookie stands for.
    pub async fn console_key(&self, hash: &[u8]) -> Result<Option<[u8; 32]>> {
        let query = "SELECT token_hash FROM console_keys WHERE hash = $1 AND NOT is_link AND expires_at > now()";
        Ok(sqlx::query_scalar(query).bind(hash).fetch_optional(&self.pool).await?)
    }

    /// The same, and the key is gone afterwards.
    pub async fn take_console_key(&self, kind: KeyKind, hash: &[u8]) -> Result<Option<[u8; 32]>> {
        let query = "DELETE FROM console_keys WHERE hash = $1 AND is_link = $2 AND expires_at > now() RETURNING token_hash";
        Ok(sqlx::query_scalar(query)
            .bind(hash)
            .bind(kind == KeyKind::Link)
            .fetch_optional(&self.pool)
            .await?)
    }

    pub async fn troubles(&self) -> Result<Troubles> {
        let query = sqlx::query_as(
            "SELECT (SELECT count(*) FROM (SELECT FROM alerts WHERE acknowledged_at IS NULL AND level = 'critical' LIMIT $1) AS t) AS critical_alerts,
                    (SELECT count(*) FROM (SELECT FROM alerts WHERE acknowledged_at IS NULL AND level <> 'critical' LIMIT $1) AS t) AS other_alerts,
                    (SELECT count(*) FROM (SELECT FROM rejects WHERE released_at IS NULL LIMIT $1) AS t) AS rejects,
                    (SELECT count(*) FROM (SELECT FROM gaps WHERE status = 'open' LIMIT $1) AS t) AS open_gaps,
                    (SELECT count(*) FROM (SELECT * FROM gaps ORDER BY id DESC LIMIT $1) AS t
                     WHERE status = 'lost' AND closed_at > now() - interval '1 day') AS lost_gaps,
                    (SELECT count(*) FROM (SELECT outcome, started_at FROM files ORDER BY id DESC LIMIT $1) AS t
                     WHERE outcome NOT IN ('stored', 'receiving') AND started_at > now() - interval '1 day') AS refused_files,
                    (SELECT count(*) FROM batches WHERE delivered_at IS NULL AND last_error IS NOT NULL) AS undelivered_batches,
                    (SELECT count(*) FROM books WHERE received <> in_cdrs + in_open_calls + duplicates + rejects + no_cdr) AS unbalanced_days",
        );
        Ok(query.bind(Troubles::MOST).fetch_one(&self.pool).await?)
    }

    /// How many calls that a number made or pays for started in each stretch that has any.
    pub async fn calls_by_stretch(
        &self,
        number: &str,
        first: Time,
        length_ms: i64,
        count: i64,
    ) -> Result<Vec<(i64, i64)>> {
        let query = sqlx::query_as(
            "SELECT floor(extract(epoch FROM start_time - $2) * 1000 / $3)::bigint, count(DISTINCT bcid) FROM (
                 SELECT bcid, start_time, calling, charge, direction FROM cdrs WHERE latest
                 UNION ALL SELECT bcid, start_time, calling, charge, direction FROM open_calls WHERE listed) AS calls
             WHERE (calling = $1 OR charge = $1) AND start_time >= $2 AND start_time < $2 + $3 * $4 * interval '1 ms'
                 AND (direction IS DISTINCT FROM 'terminating' OR length(bcid) = 16)
             GROUP BY 1",
        );
        let query = query.bind(number).bind(At(first)).bind(length_ms).bind(count);
        Ok(query.persistent(false).fetch_all(&self.pool).await?)
    }

    /// A call's latest revisions, newest first.
    pub async fn latest_revisions(&self, bcid: Bcid, limit: usize) -> Result<Vec<String>> {
        let query = sqlx::query_scalar(
            "SELECT record::text FROM cdrs WHERE bcid = $1 ORDER BY revision DESC LIMIT $2",
        );
        Ok(query.bind(bcid.as_bytes()).bind(limit as i64).fetch_all(&self.pool).await?)
    }
}

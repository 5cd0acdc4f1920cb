//! Batch files. A file's totals are kept after delivery, and its contents only until delivery.

use std::io::Read;

use config::Name;
use correlator::Time;
use serde::Serialize;
use sqlx::Connection as _;
use utoipa::ToSchema;

use crate::connection::deadline::with_timeout;
use crate::connection::primary::Store;
use crate::error::Result;
use crate::locks::lock_key;
use crate::types::{At, Connection, MaybeAt};

const CHUNK_BYTES: u64 = 1 << 20;

/// The contents of a batch's control file.
#[derive(Clone, Default, Serialize, ToSchema, sqlx::FromRow)]
#[schema(as = ControlTotals)]
pub struct Totals {
    pub profile: String,
    /// Each profile's batches are numbered 1, 2, 3 and so on, and no number is skipped.
    pub number: i64,
    pub file: String,
    pub records: i64,
    /// The sum of the records' `duration_ms`.
    pub total_duration_ms: i64,
    pub first_position: i64,
    pub last_position: i64,
    pub bytes: i64,
    /// The file's SHA-256 hash, in hexadecimal.
    pub sha256: String,
}

impl Totals {
    pub fn count(&mut self, position: i64, duration_ms: i64) {
        if self.records == 0 {
            self.first_position = position;
        }
        self.last_position = position;
        self.records += 1;
        self.total_duration_ms = self.total_duration_ms.saturating_add(duration_ms);
    }
}

/// A batch file and the status of its delivery.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Batch {
    pub id: i64,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub totals: Totals,
    #[sqlx(try_from = "At")]
    pub created_at: Time,
    pub attempts: i32,
    pub last_error: Option<String>,
    #[sqlx(try_from = "MaybeAt")]
    pub delivered_at: Option<Time>,
    /// The file's path or URL.
    pub delivered_to: Option<String>,
}

/// A connection that holds the export lock of one profile until it is closed.
pub struct Exporter {
    connection: Connection,
    profile: Name,
}

/// Returns `None` if the profile is already being exported.
pub async fn lock_profile(store: &Store, profile: &Name) -> Result<Option<Exporter>> {
    let mut connection = store.connect().await?;
    let lock = sqlx::query_scalar(concat!(
        "SELECT pg_try_advisory_lock(",
        lock_key!(export_profiles),
        ", hashtext($1))"
    ));
    let lock = lock.bind(profile.as_str()).fetch_one(&mut connection);
    let is_locked: bool = with_timeout(async { Ok(lock.await?) }).await?;
    Ok(is_locked.then(|| Exporter { connection, profile: profile.clone() }))
}

/// Newest first.
pub async fn list(
    store: &Store,
    profile: Option<&Name>,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<Batch>> {
    let query = sqlx::query_as(
        "SELECT * FROM batches WHERE ($1::text IS NULL OR profile = $1) AND id < $2
         ORDER BY id DESC LIMIT $3",
    );
    let query = query.bind(profile.map(Name::as_str)).bind(before.unwrap_or(i64::MAX));
    Ok(query.bind(limit as i64).fetch_all(&store.pool).await?)
}

/// Returns each profile that has an undelivered batch, and whether a delivery attempt is due. A
/// retry time more than an hour ahead was set by a wrong clock, and counts as due.
pub async fn undelivered(store: &Store) -> Result<Vec<(String, bool)>> {
    let query = "
        SELECT profile, bool_and(coalesce(retry_at NOT BETWEEN now() AND now() + interval '1 hour', true)) FROM batches
        WHERE delivered_at IS NULL GROUP BY profile";
    Ok(sqlx::query_as(query).fetch_all(&store.pool).await?)
}

impl Exporter {
    pub async fn next_number(&mut self) -> Result<i64> {
        let query = sqlx::query_scalar(
            "SELECT coalesce(max(number), 0) + 1 FROM batches WHERE profile = $1",
        );
        Ok(query.bind(self.profile.as_str()).fetch_one(&mut self.connection).await?)
    }

    /// Stores a batch and advances its profile to the position `through`, in one transaction.
    pub async fn add(
        &mut self,
        totals: &Totals,
        mut content: impl Read,
        through: i64,
    ) -> Result<()> {
        let mut transaction = self.connection.begin().await?;
        let insert = sqlx::query_scalar(
            "WITH moved AS (UPDATE readers SET position = $10 WHERE kind = 'export' AND name = $1)
             INSERT INTO batches (profile, number, file, records, total_duration_ms, first_position,
                                  last_position, bytes, sha256)
             VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9) RETURNING id",
        );
        let insert = insert.bind(&totals.profile).bind(totals.number).bind(&totals.file);
        let insert = insert.bind(totals.records).bind(totals.total_duration_ms);
        let insert = insert.bind(totals.first_position).bind(totals.last_position);
        let insert = insert.bind(totals.bytes).bind(&totals.sha256).bind(through);
        let id: i64 = insert.fetch_one(&mut *transaction).await?;
        for index in 0i32.. {
            let mut bytes = Vec::new();
            if content.by_ref().take(CHUNK_BYTES).read_to_end(&mut bytes)? == 0 {
                break;
            }
            let insert = sqlx::query("INSERT INTO batch_chunks VALUES ($1, $2, $3)");
            insert.bind(id).bind(index).bind(bytes).execute(&mut *transaction).await?;
        }
        Ok(transaction.commit().await?)
    }

    /// The oldest batch that has not been delivered.
    pub async fn oldest_undelivered(&mut self) -> Result<Option<Batch>> {
        let query = sqlx::query_as(
            "SELECT * FROM batches WHERE profile = $1 AND delivered_at IS NULL ORDER BY number LIMIT 1",
        );
        Ok(query.bind(self.profile.as_str()).fetch_optional(&mut self.connection).await?)
    }

    pub async fn chunk(&mut self, batch: i64, index: i32) -> Result<Option<Vec<u8>>> {
        let query =
            sqlx::query_scalar("SELECT bytes FROM batch_chunks WHERE batch = $1 AND index = $2");
        Ok(query.bind(batch).bind(index).fetch_optional(&mut self.connection).await?)
    }

    pub async fn delivered(&mut self, batch: i64, destination: &str) -> Result<Batch> {
        let query = sqlx::query_as(
            "WITH gone AS (DELETE FROM batch_chunks WHERE batch = $1)
             UPDATE batches SET attempts = attempts + 1, retry_at = NULL, last_error = NULL,
                                delivered_at = now(), delivered_to = $2
             WHERE id = $1 RETURNING *",
        );
        Ok(query.bind(batch).bind(destination).fetch_one(&mut self.connection).await?)
    }

    /// Records a failed delivery. The retry delay doubles from a second up to five minutes.
    pub async fn failed(&mut self, batch: i64, error: &str) -> Result<Batch> {
        let query = sqlx::query_as(
            "UPDATE batches SET attempts = attempts + 1, last_error = $2,
                 retry_at = now() + least(2 ^ least(attempts, 9), 300) * interval '1 second'
             WHERE id = $1 RETURNING *",
        );
        Ok(query.bind(batch).bind(error).fetch_one(&mut self.connection).await?)
    }

    /// Releases the lock before it returns. Dropping the connection would release the lock only
    /// later.
    pub async fn release(mut self) -> Result<()> {
        sqlx::raw_sql("SELECT pg_advisory_unlock_all()").execute(&mut self.connection).await?;
        Ok(self.connection.close().await?)
    }
}

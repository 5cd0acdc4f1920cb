//! The log of uploaded and imported files. An FTP user's directory listing is also built from it.
//!
//! The column `listed` says whether that listing shows a file. `kept` holds the first bytes of a
//! refused file.

use std::collections::HashMap;
use std::net::IpAddr;

use config::Size;
use correlator::Time;
use em_codec::file::{FileHeader, FileName};
use serde::{Deserialize, Serialize};
use sqlx::{Connection as _, FromRow};
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::error::Result;
use crate::types::{At, Connection, MaybeAt};

/// Every column except the file's kept contents, which can be large.
macro_rules! file_columns {
    () => {
        "id, ftp_user, address, name, started_at, finished_at, outcome, detail, size, sha256, format,
         element_id, sequence, priority, resent, events, damaged, skipped, length(kept) AS kept_bytes,
         CASE WHEN ftp_user IS NULL THEN 'import' ELSE 'ftp' END AS route"
    };
}

/// The outcome of a transfer. The complete events that arrived are stored whatever the outcome.
///
/// - `receiving`: the transfer is in progress.
/// - `stored`: the file arrived in full.
/// - `truncated`: the file is incomplete.
/// - `oversized`: the file exceeds the size limit.
/// - `foreign`: the file is not in a supported format.
/// - `line_ends`: the client converted the line endings, as FTP's ASCII mode does.
/// - `interrupted`: the server or its database stopped during the transfer.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize, ToSchema, sqlx::Type)]
#[serde(rename_all = "snake_case")]
#[sqlx(type_name = "text", rename_all = "snake_case")]
pub enum Outcome {
    #[default]
    Receiving,
    /// The file arrived in full, and need not be sent again.
    Stored,
    Truncated,
    Oversized,
    Foreign,
    /// The file was sent in ASCII mode, which alters line endings.
    LineEnds,
    /// The server or its database stopped.
    Interrupted,
}

impl Outcome {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Receiving => "receiving",
            Self::Stored => "stored",
            Self::Truncated => "truncated",
            Self::Oversized => "oversized",
            Self::Foreign => "foreign",
            Self::LineEnds => "line_ends",
            Self::Interrupted => "interrupted",
        }
    }
}

/// One upload or import.
#[derive(Serialize, FromRow, ToSchema)]
pub struct File {
    pub id: i64,
    /// How the file arrived: `ftp` or `import`.
    pub route: String,
    #[sqlx(rename = "ftp_user")]
    pub user: Option<String>,
    pub address: Option<String>,
    pub name: String,
    #[sqlx(try_from = "At")]
    pub started_at: Time,
    #[sqlx(try_from = "MaybeAt")]
    pub finished_at: Option<Time>,
    pub outcome: Outcome,
    /// Why the file was refused, or a warning about it.
    pub detail: Option<String>,
    /// The size in bytes as the file arrived, before any decompression.
    pub size: Option<i64>,
    pub sha256: Option<String>,
    /// `2001` or `1.5` for an event-message file, `pcap` for a capture, or `detail` for a
    /// FreeRADIUS detail file.
    pub format: Option<String>,
    /// The Element_ID in the file's header.
    pub element_id: Option<String>,
    /// The file sequence number in the file's header.
    pub sequence: Option<i64>,
    /// The priority in the file's name, from 1 to 4. The default is 3.
    pub priority: i16,
    /// Whether the file's name marks the file as sent before.
    pub resent: bool,
    /// The number of events that were stored in the journal, including duplicates.
    pub events: i64,
    /// The number of damaged byte ranges, each of which is held as a reject.
    pub damaged: i64,
    /// The number of packets or lines of an import that could not be used.
    pub skipped: i64,
    /// How many bytes of a refused file can be downloaded from `/v1/files/{id}/content`.
    pub kept_bytes: Option<i32>,
}

/// What is known of a file before it is read.
#[derive(Clone, Copy)]
pub struct NewFile<'a> {
    pub name: &'a str,
    /// `None` for an import.
    pub ftp_user: Option<&'a str>,
    pub address: Option<IpAddr>,
}

/// The result of a transfer, which is recorded once the file has been read.
#[derive(Default)]
pub struct TransferResult {
    pub outcome: Outcome,
    pub detail: Option<String>,
    pub size: i64,
    pub sha256: String,
    pub format: Option<&'static str>,
    pub element_id: Option<String>,
    pub header: Option<FileHeader>,
    pub events: i64,
    pub damaged: i64,
    pub skipped: i64,
    pub kept: Option<Vec<u8>>,
}

/// A range of file sequence numbers that an element has skipped.
#[derive(Serialize, FromRow, ToSchema)]
pub struct FileGap {
    /// The ID of the file that arrived after the gap.
    pub file_id: i64,
    pub element_id: String,
    /// The first missing file sequence number.
    pub first: i64,
    /// The last missing file sequence number.
    pub last: i64,
}

/// An entry in an FTP user's directory listing.
#[derive(FromRow)]
pub struct DirectoryEntry {
    pub name: String,
    pub size: i64,
    #[sqlx(try_from = "At")]
    pub finished_at: Time,
}

pub(crate) async fn begin(connection: &mut Connection, transfer: NewFile<'_>) -> Result<i64> {
    let parsed = FileName::parse(transfer.name).unwrap_or_default();
    let query = "INSERT INTO files (ftp_user, address, name, priority, resent) VALUES ($1, $2, $3, $4, $5) RETURNING id";
    let address = transfer.address.map(|ip| ip.to_string());
    let query = sqlx::query_scalar(query).bind(transfer.ftp_user).bind(address);
    let query = query.bind(transfer.name).bind(i16::from(parsed.priority)).bind(parsed.is_resent);
    Ok(query.fetch_one(connection).await?)
}

/// Records the result of a transfer. The contents of refused files are kept up to `quota` in total,
/// and the oldest are deleted first.
pub(crate) async fn finish(
    connection: &mut Connection,
    id: i64,
    result: &TransferResult,
    quota: Size,
) -> Result<File> {
    let mut transaction = connection.begin().await?;
    let is_stored = result.outcome == Outcome::Stored;
    let kept = result.kept.as_ref().map(|kept| &kept[..kept.len().min(quota.0 as usize)]);
    let file = sqlx::query_as(concat!(
        "UPDATE files SET finished_at = now(), outcome = $2, detail = $3, size = $4, sha256 = $5, format = $6,
             element_id = $7, sequence = $8, created = $9, events = $10, damaged = $11, skipped = $12,
             kept = nullif($13, ''::bytea), listed = $14 AND ftp_user IS NOT NULL
         WHERE id = $1 RETURNING ", file_columns!()
    ))
    .bind(id)
    .bind(result.outcome)
    .bind(&result.detail)
    .bind(result.size)
    .bind(&result.sha256)
    .bind(result.format)
    .bind(&result.element_id)
    .bind(result.header.and_then(|header| i64::try_from(header.sequence).ok()))
    .bind(result.header.map(|header| header.created.to_string()))
    .bind(result.events)
    .bind(result.damaged)
    .bind(result.skipped)
    .bind(kept)
    .bind(is_stored)
    .fetch_one(&mut *transaction)
    .await?;
    transaction.commit().await?;
    if kept.is_some() {
        let over_quota = "
            UPDATE files SET kept = NULL WHERE id IN (
                SELECT id FROM (SELECT id, sum(length(kept)) OVER (ORDER BY id DESC) AS total
                                FROM files WHERE kept IS NOT NULL) AS running
                WHERE total > $1)";
        sqlx::query(over_quota).bind(quota.0.cast_signed()).execute(connection).await?;
    }
    Ok(file)
}

/// Returns the FTP user who uploaded each of these files. Imported files are left out.
pub async fn users(connection: &mut Connection, ids: &[i64]) -> Result<HashMap<i64, String>> {
    if ids.is_empty() {
        return Ok(HashMap::new());
    }
    let query = sqlx::query_as(
        "SELECT id, ftp_user FROM files WHERE id = ANY($1) AND ftp_user IS NOT NULL",
    );
    Ok(query.bind(ids).fetch_all(connection).await?.into_iter().collect())
}

/// Which transfers to list.
#[derive(Default)]
pub struct Filter {
    pub user: Option<String>,
    pub outcome: Option<Outcome>,
    pub element_id: Option<String>,
}

/// Lists the transfers whose IDs are below `before`, newest first.
pub async fn list(
    store: &Store,
    filter: &Filter,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<File>> {
    let query = sqlx::query_as(concat!(
        "SELECT ",
        file_columns!(),
        " FROM files
         WHERE ($1::text IS NULL OR ftp_user = $1) AND ($2::text IS NULL OR outcome = $2)
           AND ($3::text IS NULL OR element_id = $3) AND ($4::bigint IS NULL OR id < $4)
         ORDER BY id DESC LIMIT $5"
    ));
    let query = query.bind(&filter.user).bind(filter.outcome).bind(&filter.element_id).bind(before);
    Ok(query.bind(limit as i64).persistent(false).fetch_all(&store.pool).await?)
}

pub async fn kept_bytes(store: &Store, id: i64) -> Result<Option<Vec<u8>>> {
    let query = sqlx::query_scalar("SELECT kept FROM files WHERE id = $1 AND kept IS NOT NULL");
    Ok(query.bind(id).fetch_optional(&store.pool).await?)
}

/// Lists the gaps before the files whose IDs are below `before`, newest first. An imported file can
/// fill a gap, but a gap before an imported file is not reported.
pub async fn gaps(store: &Store, before: Option<i64>, limit: usize) -> Result<Vec<FileGap>> {
    // A number that is lower than the previous number is a restart, not a gap.
    let query = sqlx::query_as(
        "SELECT id AS file_id, element_id, previous + 1 AS first, sequence - 1 AS last FROM (
             SELECT id, ftp_user, element_id, sequence,
                    lag(sequence) OVER (PARTITION BY element_id ORDER BY created, sequence) AS previous
             FROM files WHERE outcome = 'stored' AND sequence IS NOT NULL) AS file
         WHERE sequence - 1 > previous AND ftp_user IS NOT NULL AND ($1::bigint IS NULL OR id < $1)
         ORDER BY id DESC LIMIT $2",
    );
    Ok(query.bind(before).bind(limit as i64).fetch_all(&store.pool).await?)
}

/// Returns the first and last sequence number that are missing just before an uploaded file, if
/// any.
pub async fn missing_before(store: &Store, id: i64) -> Result<Option<(i64, i64)>> {
    let query = "
        SELECT previous + 1, this.sequence - 1 FROM files AS this, LATERAL (
            SELECT sequence AS previous FROM files
            WHERE outcome = 'stored' AND sequence IS NOT NULL AND element_id = this.element_id AND id <> this.id
              AND (created, sequence) <= (this.created, this.sequence)
            ORDER BY created DESC, sequence DESC LIMIT 1) AS before
        WHERE id = $1 AND listed AND this.sequence - 1 > previous";
    Ok(sqlx::query_as(query).bind(id).fetch_optional(&store.pool).await?)
}

/// Returns a user's latest files, or only the file called `name`.
pub async fn visible_to(
    store: &Store,
    user: &str,
    name: Option<&str>,
    limit: usize,
) -> Result<Vec<DirectoryEntry>> {
    let query = "
        SELECT * FROM (
            SELECT DISTINCT ON (name) name, size, finished_at FROM files
            WHERE listed AND ftp_user = $1 AND ($2::text IS NULL OR name = $2) ORDER BY name, id DESC) AS file
        ORDER BY finished_at DESC LIMIT $3";
    let query = sqlx::query_as(query).bind(user).bind(name).bind(limit as i64);
    Ok(query.persistent(false).fetch_all(&store.pool).await?)
}

/// Renames a user's file, and returns whether the file existed. The priority is read again from the
/// new name, because the first name may have been a temporary name without a priority.
pub async fn rename(store: &Store, user: &str, from: &str, to: &str) -> Result<bool> {
    let parsed = FileName::parse(to);
    let query = sqlx::query(
        "UPDATE files SET name = $3, priority = coalesce($4, priority), resent = coalesce($5, resent)
         WHERE listed AND ftp_user = $1 AND name = $2",
    );
    let query = query.bind(user).bind(from).bind(to);
    let query = query.bind(parsed.map(|parsed| i16::from(parsed.priority)));
    let query = query.bind(parsed.map(|parsed| parsed.is_resent));
    Ok(query.execute(&store.pool).await?.rows_affected() > 0)
}

/// Hides a file from its user. The file's events and its entry in the transfer log remain.
pub async fn hide(store: &Store, user: &str, name: &str) -> Result<bool> {
    let query =
        sqlx::query("UPDATE files SET listed = false WHERE listed AND ftp_user = $1 AND name = $2");
    Ok(query.bind(user).bind(name).execute(&store.pool).await?.rows_affected() > 0)
}

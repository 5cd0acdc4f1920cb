//! Rejects: events that are held back from billing, each with its reason.
//!
//! The column `held` is the decoded event, which a replay may release. It is null for damaged
//! bytes.

use std::collections::HashSet;

use correlator::{Received, Source, Time};
use em_codec::{Bcid, Header};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use sqlx::Row;
use sqlx::postgres::PgRow;

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::{self, At, keys};

/// Why an event was rejected.
///
/// - `damaged`: the bytes cannot be decoded as an event message.
/// - `bad_time`: the Event_Time is not a valid date and time.
/// - `element_id`: the sender may not use the Element_ID.
/// - `too_many_events`: the call has reached the limit on the number or size of its events.
/// - `too_old`: the call may already have been billed and purged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, utoipa::ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    /// The event's bytes cannot be read as an event message.
    Damaged,
    /// The event's Event_Time is not a valid date and time.
    BadTime,
    /// The sender may not use the event's Element_ID.
    ElementId,
    /// The event's call has reached the limit on the number or size of events.
    TooManyEvents,
    /// The event's call may have been billed and purged.
    TooOld,
}

impl Reason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::BadTime => "bad_time",
            Self::ElementId => "element_id",
            Self::TooManyEvents => "too_many_events",
            Self::TooOld => "too_old",
        }
    }
}

/// A reject to be stored.
pub struct Reject {
    pub reason: Reason,
    pub detail: String,
    pub source: Source,
    pub received_at: Time,
    pub header: Option<Header>,
    /// Whether the event takes its place in its element's sequence, so that its number is not a
    /// gap.
    pub is_in_sequence: bool,
    pub event_time: Option<Time>,
    pub bytes: Vec<u8>,
    /// The event, if it could be read. A replay may release it.
    pub held: Option<Received>,
}

/// A reject as it is listed.
pub struct StoredReject {
    pub id: i64,
    pub received_at: Time,
    pub source: String,
    pub reason: String,
    pub detail: String,
    pub element_id: Option<String>,
    pub bcid: Option<Bcid>,
    pub bytes: Vec<u8>,
    pub held: Option<Received>,
    pub released_at: Option<Time>,
}

/// Stores rejects, and returns for each whether it is new.
pub async fn insert(
    transaction: &mut CorrelatorTransaction<'_>,
    rejects: &[Reject],
) -> Result<Vec<bool>> {
    if rejects.is_empty() {
        return Ok(Vec::new());
    }
    fn column<'a, T>(rejects: &'a [Reject], value: impl Fn(&'a Reject) -> T) -> Vec<T> {
        rejects.iter().map(value).collect()
    }
    let fingerprints: Vec<[u8; 32]> =
        column(rejects, |reject| Sha256::digest(&reject.bytes).into());
    let stored: Vec<[u8; 32]> = sqlx::query_scalar(
        "INSERT INTO rejects
             (fingerprint, received_at, source, reason, detail, element_id, bcid, event_time, bytes, held)
         SELECT * FROM unnest($1::bytea[], $2::timestamptz[], $3::text[], $4::text[], $5::text[],
                              $6::text[], $7::bytea[], $8::timestamptz[], $9::bytea[], $10::bytea[])
         ON CONFLICT (fingerprint) DO NOTHING RETURNING fingerprint",
    )
    .bind(&fingerprints)
    .bind(column(rejects, |reject| At(reject.received_at)))
    .bind(column(rejects, |reject| reject.source.to_string()))
    .bind(column(rejects, |reject| reject.reason.as_str()))
    .bind(column(rejects, |reject| reject.detail.as_str()))
    .bind(column(rejects, |reject| reject.header.map(|header| header.element_id.to_string())))
    .bind(column(rejects, |reject| reject.header.as_ref().map(|header| header.bcid.as_bytes())))
    .bind(column(rejects, |reject| reject.event_time.map(At)))
    .bind(column(rejects, |reject| reject.bytes.as_slice()))
    .bind(column(rejects, |reject| reject.held.as_ref().map(types::encode_one)))
    .fetch_all(transaction.connection())
    .await?;
    let mut stored: HashSet<_> = stored.into_iter().collect();
    Ok(fingerprints.iter().map(|fingerprint| stored.remove(fingerprint)).collect())
}

/// The readable rejects of these calls that are still held, oldest first.
pub async fn held_for(
    transaction: &mut CorrelatorTransaction<'_>,
    bcids: &[Bcid],
) -> Result<Vec<(i64, Received)>> {
    let rows: Vec<(i64, Vec<u8>)> = sqlx::query_as(
        "SELECT id, held FROM rejects
         WHERE bcid = ANY($1) AND released_at IS NULL AND held IS NOT NULL AND reason <> 'too_many_events'",
    )
    .bind(keys(bcids))
    .fetch_all(transaction.connection())
    .await?;
    let mut held = rows
        .iter()
        .map(|(id, held)| Ok((*id, types::decode_one(held)?)))
        .collect::<Result<Vec<_>>>()?;
    held.sort_by_key(|(id, _)| *id);
    Ok(held)
}

pub async fn release(transaction: &mut CorrelatorTransaction<'_>, ids: &[i64]) -> Result<()> {
    let query = sqlx::query("UPDATE rejects SET released_at = now() WHERE id = ANY($1)");
    query.bind(ids).execute(transaction.connection()).await?;
    Ok(())
}

/// Which rejects to list.
#[derive(Default)]
pub struct Filter {
    pub reason: Option<Reason>,
    pub element_id: Option<String>,
    pub bcid: Option<Bcid>,
    pub released: bool,
}

/// Lists the rejects whose IDs are below `before`, newest first.
pub async fn list(
    store: &Store,
    filter: &Filter,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<StoredReject>> {
    let rows = sqlx::query(
        "SELECT * FROM rejects
         WHERE ($1::bigint IS NULL OR id < $1) AND ($2::text IS NULL OR reason = $2)
           AND ($3::text IS NULL OR element_id = $3) AND ($4::bytea IS NULL OR bcid = $4)
           AND (released_at IS NOT NULL) = $5
         ORDER BY id DESC LIMIT $6",
    )
    .bind(before)
    .bind(filter.reason.map(Reason::as_str))
    .bind(&filter.element_id)
    .bind(filter.bcid.as_ref().map(Bcid::as_bytes))
    .bind(filter.released)
    .bind(limit as i64)
    .persistent(false)
    .fetch_all(&store.pool)
    .await?;
    rows.iter().map(read).collect()
}

pub async fn count(store: &Store) -> Result<i64> {
    Ok(sqlx::query_scalar("SELECT count(*) FROM rejects WHERE released_at IS NULL")
        .fetch_one(&store.pool)
        .await?)
}

fn read(row: &PgRow) -> Result<StoredReject> {
    Ok(StoredReject {
        id: row.try_get("id")?,
        received_at: row.try_get::<At, _>("received_at")?.0,
        source: row.try_get("source")?,
        reason: row.try_get("reason")?,
        detail: row.try_get("detail")?,
        element_id: row.try_get("element_id")?,
        bcid: row.try_get::<Option<&[u8]>, _>("bcid")?.map(types::bcid).transpose()?,
        bytes: row.try_get("bytes")?,
        held: row.try_get::<Option<&[u8]>, _>("held")?.map(types::decode_one).transpose()?,
        released_at: row.try_get::<Option<At>, _>("released_at")?.map(Time::from),
    })
}

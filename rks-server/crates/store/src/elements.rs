//! The statistics and sequence-number state of each network element.
//!
//! The columns `first_heard` and `last_heard` are the times of arrival of an element's first and
//! last events. `review_ms` is when its missing sequence numbers next become a gap, on the service
//! clock.

use correlator::Time;
use correlator::sequence::Sequences;
use serde::Serialize;
use sqlx::{FromRow, Row};
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::{Error, Result};
use crate::types::At;

/// The first byte of the stored sequence state. JSON follows.
const VERSION: u8 = 1;

/// A network element from which events have been received.
#[derive(Clone, Default, Serialize, FromRow, ToSchema)]
#[schema(as = NetworkElement)]
pub struct Element {
    /// The element's Element_ID.
    #[sqlx(rename = "id")]
    pub element_id: String,
    /// The element's name in the configuration.
    #[sqlx(skip)]
    pub name: Option<String>,
    /// The types under which the element has sent events. A combined CMS and MGC has two types.
    #[sqlx(rename = "types")]
    pub element_types: Vec<String>,
    /// The edition of the standard that the element's last event used: `2001`, `1.0`, `1.5` or
    /// `multimedia`.
    pub edition: String,
    /// The source address of the element's last RADIUS request.
    pub address: Option<String>,
    /// When the element's first event arrived.
    #[sqlx(try_from = "At")]
    pub first_heard: Time,
    /// When the element's last event arrived.
    #[sqlx(try_from = "At")]
    pub last_heard: Time,
    /// The number of distinct events that were accepted.
    pub events: i64,
    pub duplicates: i64,
    pub rejects: i64,
    /// How many times the element's sequence numbers have restarted.
    pub reboots: i64,
    pub last_sequence: Option<i64>,
    /// The timestamp of the element's latest event minus the event's time of arrival. Batching and
    /// retries make the element's clock appear slow.
    pub clock_skew_ms: Option<i64>,
    #[sqlx(default)]
    pub open_gaps: i64,
    #[sqlx(default)]
    pub lost_gaps: i64,
}

/// An element with the state of its sequence numbers.
pub struct ElementState {
    pub element: Element,
    pub sequences: Sequences,
    pub review_ms: Option<i64>,
    /// The version and the physical location of its stored row, which the next row replaces.
    stored: Option<(i64, String)>,
}

impl ElementState {
    pub fn new(element: Element) -> Self {
        Self { element, sequences: Sequences::default(), review_ms: None, stored: None }
    }
}

/// Loads the known elements among `ids`, and every element whose missing sequence numbers have been
/// missing long enough to become a gap.
pub async fn load(
    transaction: &mut CorrelatorTransaction<'_>,
    ids: &[String],
) -> Result<Vec<ElementState>> {
    // Neither part of the query reads the old versions of the rows. Every review that was due when
    // the transaction began has been done.
    let query = sqlx::query(
        "SELECT element.* FROM (
             SELECT unnest($1::text[]) COLLATE \"C\" UNION SELECT id FROM elements WHERE review_ms BETWEEN $2 AND $3
         ) AS wanted (key),
         LATERAL (SELECT ctid::text AS location, * FROM elements WHERE id = key ORDER BY version DESC LIMIT 1) AS element",
    );
    let query =
        query.bind(ids).bind(transaction.began_ms()).bind(transaction.service_clock.elapsed_ms());
    let rows = query.fetch_all(transaction.connection()).await?;
    let read = |row: &sqlx::postgres::PgRow| {
        let [VERSION, json @ ..] = Row::try_get::<&[u8], _>(row, "sequences")? else {
            return Err(Error::unreadable(
                "an element's sequences were stored by a later release of rks",
            ));
        };
        Ok(ElementState {
            element: Element::from_row(row)?,
            sequences: serde_json::from_slice(json)?,
            review_ms: None,
            stored: Some((row.try_get("version")?, row.try_get("location")?)),
        })
    };
    rows.iter().map(read).collect()
}

pub async fn save(transaction: &mut CorrelatorTransaction<'_>, all: &[ElementState]) -> Result<()> {
    if all.is_empty() {
        return Ok(());
    }
    let mut sequences = Vec::new();
    for state in all {
        let mut bytes = vec![VERSION];
        serde_json::to_writer(&mut bytes, &state.sequences)?;
        sequences.push(bytes);
    }
    let stored = || all.iter().map(|state| state.stored.as_ref());
    let elements: Vec<_> = all.iter().map(|state| &state.element).collect();
    sqlx::query(
        "WITH replaced AS (DELETE FROM elements WHERE ctid = ANY($5::text[]::tid[]))
         INSERT INTO elements SELECT * FROM ROWS FROM (
             jsonb_to_recordset($1) AS (
                 element_id text, element_types text[], edition text, address text, first_heard timestamptz,
                 last_heard timestamptz, events bigint, duplicates bigint, rejects bigint, reboots bigint,
                 last_sequence bigint, clock_skew_ms bigint),
             unnest($2::bytea[]), unnest($3::bigint[]), unnest($4::bigint[]))",
    )
    .bind(sqlx::types::Json(elements))
    .bind(sequences)
    .bind(all.iter().map(|state| state.review_ms).collect::<Vec<_>>())
    .bind(Vec::from_iter(stored().map(|stored| stored.map_or(0, |(version, _)| version + 1))))
    .bind(Vec::from_iter(stored().flatten().map(|(_, location)| location.as_str())))
    .execute(transaction.connection())
    .await?;
    Ok(())
}

/// Totals over all elements.
#[derive(Serialize, FromRow, ToSchema)]
pub struct Totals {
    /// The number of elements from which events have been received.
    pub elements: i64,
    /// The number of distinct events that were accepted.
    pub events: i64,
    pub duplicates: i64,
}

/// Lists the elements whose IDs sort after `after`, in order of ID.
pub async fn list(store: &Store, after: Option<&str>, limit: usize) -> Result<Vec<Element>> {
    let query = "
        SELECT id, types, edition, address, first_heard, last_heard, events, duplicates, rejects, reboots,
               last_sequence, clock_skew_ms, open_gaps, lost_gaps
        FROM elements, LATERAL (
            SELECT count(*) FILTER (WHERE status = 'open') AS open_gaps,
                   count(*) FILTER (WHERE status = 'lost') AS lost_gaps
            FROM gaps WHERE element_id = elements.id) AS counts
        WHERE $1::text IS NULL OR id > $1 ORDER BY id LIMIT $2";
    Ok(sqlx::query_as(query).bind(after).bind(limit as i64).fetch_all(&store.pool).await?)
}

pub async fn totals(store: &Store) -> Result<Totals> {
    let query = "
        SELECT count(*) AS elements, coalesce(sum(events), 0)::bigint AS events,
               coalesce(sum(duplicates), 0)::bigint AS duplicates
        FROM elements";
    Ok(sqlx::query_as(query).fetch_one(&store.pool).await?)
}

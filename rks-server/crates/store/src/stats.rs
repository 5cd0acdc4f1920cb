//! Call statistics. They are sums that are updated from the feed, so a query never reads the
//! records themselves.
//!
//! The column `grain` is the length of an interval. `timed` counts the answered calls whose
//! duration is known.

use std::collections::BTreeMap;

use config::Numbering;
use correlator::Time;
use correlator::cdr::Key;
use serde::{Deserialize, Serialize};
use sqlx::types::Json;
use sqlx::{Connection as _, Postgres, QueryBuilder};
use utoipa::ToSchema;

use crate::backfill_wait::{Scope, await_backfill};
use crate::conditions::is_primary;
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::records::{Layout, Source};
use crate::types::{At, Connection};

/// Feed positions for each transaction.
const STEP_POSITIONS: i64 = 20_000;

/// The columns from which the sums are computed.
const SUMMED: &str = "
    bcid, kind, direction, is_primary, start_time, called, called_e164, called_country, intl_code,
    trunk_group, elements, cause, answered, billable, duration_ms";

/// The end of a statement that adds the rows of `change`, each multiplied by its `sign`, to the sums.
///
/// A duration of over a week that is not billable comes from a wrong clock, and is left out because
/// it would swamp the other durations. In SQL_ASCII, `left` counts bytes, so for that encoding a
/// regular expression counts the UTF-8 characters.
#[rustfmt::skip]
const ADD_TO_SUMS: &str = concat!("by_minute AS (
        SELECT dimension, key, date_bin('1 minute', start_time, 'epoch') AS minute, coalesce(cause, -1) AS cause,
               sum(sign) AS calls, sum(sign * answered::int) AS answered,
               sum(sign * (answered AND true_ms IS NOT NULL)::int) AS timed,
               coalesce(sum(sign * true_ms), 0) AS duration_ms
        FROM change, LATERAL (
            SELECT CASE WHEN billable OR is_primary IS NULL OR duration_ms <= 604800000 THEN duration_ms END) AS t (true_ms),
        LATERAL (
            SELECT CASE WHEN called LIKE '011%' THEN 6 WHEN called LIKE '00%' THEN 5
                        WHEN called LIKE '1%' OR called LIKE '0%' THEN 4 ELSE 3 END) AS p (digits),
        LATERAL (
            VALUES ('all', ''), ('trunk_group', trunk_group), ('called_country', called_country),
                   ('destination', CASE WHEN digits < 5 AND ltrim(intl_code, '0') <> '' AND called_e164 IS NOT NULL THEN left(called_e164, 4)
                                        WHEN (SELECT getdatabaseencoding() <> 'SQL_ASCII') THEN left(called, digits)
                                        ELSE substring(called FROM '^(?:[^\\x80-\\xBF][\\x80-\\xBF]*){0,' || digits || '}') END)
            UNION ALL SELECT DISTINCT 'element', unnest(elements) COLLATE \"C\") AS keys (dimension, key)
        WHERE kind = 'call' AND key IS NOT NULL AND ", is_primary!(), "
        GROUP BY 1, 2, 3, 4
    )
    INSERT INTO stats
    SELECT dimension, grain, date_bin(length, minute, 'epoch'), key, cause,
           sum(calls), sum(answered), sum(timed), sum(duration_ms)
    FROM by_minute, (VALUES ('minute', interval '1 minute'), ('hour', '1 hour'), ('day', '24 hours')) AS grains (grain, length)
    WHERE grain <> 'minute' OR dimension = 'all'
    GROUP BY 1, 2, 3, 4, 5
    ON CONFLICT (dimension, grain, start, key, cause) DO UPDATE SET
        calls = stats.calls + excluded.calls, answered = stats.answered + excluded.answered,
        timed = stats.timed + excluded.timed, duration_ms = stats.duration_ms + excluded.duration_ms");

/// Locks the sums until the transaction ends. Returns the positions in a range whose revisions the
/// sums include, or `None` if the sums have not reached the end of the range.
pub(crate) async fn lock_counted(
    connection: &mut Connection,
    source: &Source,
    (first, last): (i64, i64),
) -> Result<Option<Vec<i64>>> {
    let summed_to = lock_sums(connection).await?;
    if summed_to < last {
        return Ok(None);
    }
    let mut query = QueryBuilder::new(format!(
        "SELECT position FROM {} AND position BETWEEN {first} AND {last} AND (latest OR replaced_by > {summed_to})",
        source.keys()
    ));
    Ok(Some(query.build_query_scalar().persistent(false).fetch_all(connection).await?))
}

/// Adds the revisions at some positions to the sums or, with a `sign` of -1, subtracts them.
pub(crate) async fn add_positions(
    connection: &mut Connection,
    source: &Source,
    sign: i32,
    positions: &[i64],
) -> Result<()> {
    let mut query = start_change(source, sign);
    query.push(" AND position = ANY(").push_bind(positions).push(")");
    finish_change(connection, query).await
}

fn start_change(source: &Source, sign: i32) -> QueryBuilder<Postgres> {
    QueryBuilder::new(format!(
        "WITH change AS (SELECT {sign} AS sign, {SUMMED} FROM {}",
        source.keys()
    ))
}

async fn finish_change(
    connection: &mut Connection,
    mut query: QueryBuilder<Postgres>,
) -> Result<()> {
    query.push("), ").push(ADD_TO_SUMS).build().persistent(false).execute(connection).await?;
    Ok(())
}

/// In SQL_ASCII, earlier releases could truncate a destination in the middle of a character, and
/// PostgreSQL refuses to send such text. This moves the sums of such a key to the key without the
/// partial character.
pub(crate) async fn repair_truncated_keys(connection: &mut Connection) -> Result<()> {
    const PARTIAL_CHARACTER: &str =
        r"([\xC0-\xFF]|[\xE0-\xFF][\x80-\xBF]|[\xF0-\xFF][\x80-\xBF]{2})$";
    const REPAIR: &str = "
        WITH cut AS (DELETE FROM stats WHERE dimension = 'destination' AND key ~ $1 RETURNING *)
        INSERT INTO stats
        SELECT dimension, grain, start, regexp_replace(key, $1, ''), cause,
               sum(calls), sum(answered), sum(timed), sum(duration_ms)
        FROM cut GROUP BY 1, 2, 3, 4, 5
        ON CONFLICT (dimension, grain, start, key, cause) DO UPDATE SET
            calls = stats.calls + excluded.calls, answered = stats.answered + excluded.answered,
            timed = stats.timed + excluded.timed, duration_ms = stats.duration_ms + excluded.duration_ms";
    let is_needed = sqlx::query_scalar(
        "SELECT getdatabaseencoding() = 'SQL_ASCII'
            AND EXISTS (SELECT FROM stats WHERE dimension = 'destination' AND key ~ $1)",
    );
    if is_needed.bind(PARTIAL_CHARACTER).fetch_one(&mut *connection).await? {
        let mut transaction = connection.begin().await?;
        lock_sums(&mut transaction).await?;
        sqlx::query(REPAIR).bind(PARTIAL_CHARACTER).execute(&mut *transaction).await?;
        transaction.commit().await?;
    }
    Ok(())
}

/// Locks the sums, and returns the feed position up to which they are computed.
async fn lock_sums(connection: &mut Connection) -> Result<i64> {
    Ok(sqlx::query_scalar("SELECT position FROM stats_cursor FOR UPDATE")
        .fetch_one(connection)
        .await?)
}

/// The property by which calls are grouped. `destination` is the first digits of the called number.
#[derive(Clone, Copy, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Dimension {
    Element,
    TrunkGroup,
    Destination,
    CalledCountry,
}

/// The period that each row covers.
#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Interval {
    Minute,
    Hour,
    Day,
}

/// The calls that started in one interval.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Statistic {
    /// The start of the interval.
    #[sqlx(try_from = "At")]
    pub start: Time,
    /// The element, trunk group, destination or country that the row covers. Null if the request
    /// has no `by`.
    pub key: Option<String>,
    pub calls: i64,
    pub answered: i64,
    /// `answered` divided by `calls`.
    pub answer_ratio: f64,
    pub total_duration_ms: i64,
    /// The average duration of the answered calls whose duration is known.
    pub average_duration_ms: Option<i64>,
    /// The number of calls for each termination cause code. Calls without a cause are counted under
    /// `unknown`.
    #[schema(value_type = BTreeMap<String, i64>)]
    pub causes: Json<BTreeMap<String, i64>>,
}

pub struct StatsQuery<'a> {
    pub by: Option<Dimension>,
    pub interval: Interval,
    pub key: Option<&'a str>,
    pub from: Option<Time>,
    pub to: Option<Time>,
    /// The start and key of the last row of the previous page.
    pub after: Option<(Time, &'a str)>,
}

/// Adds the next range of positions to the sums, and returns whether they have reached the end of
/// the feed.
pub async fn roll_up(store: &Store) -> Result<bool> {
    with_deadline(2 * QUERY_DEADLINE, roll_up_step(store)).await
}

async fn roll_up_step(store: &Store) -> Result<bool> {
    let mut transaction = store.pool.0.begin().await?;
    let from: i64 = lock_sums(&mut transaction).await?;
    // The conversion of wide rows takes the same lock, so the layout stays valid.
    let layout = Layout::load(&mut transaction).await?;
    let end = layout.head;
    let to = end.min(from + STEP_POSITIONS);
    if to > from {
        sqlx::raw_sql("SET LOCAL enable_seqscan = off; SET LOCAL work_mem = '32MB'")
            .execute(&mut *transaction)
            .await?;
        add_range(&mut transaction, &layout, from, to).await?;
        sqlx::query("UPDATE stats_cursor SET position = $1")
            .bind(to)
            .execute(&mut *transaction)
            .await?;
    }
    transaction.commit().await?;
    Ok(to >= end)
}

/// Adds each revision after `from` and up to `to`, and subtracts the revision that it replaces.
async fn add_range(connection: &mut Connection, layout: &Layout, from: i64, to: i64) -> Result<()> {
    let (range, mut replaced) =
        (format!(" AND position > {from} AND position <= {to}"), Vec::new());
    for source in layout.of_range(from + 1..=to) {
        let mut query = start_change(&source, 1);
        query.push(&range);
        finish_change(connection, query).await?;
        let mut query = QueryBuilder::new("SELECT replaces FROM ");
        let query = query
            .push(source.keys())
            .push(&range)
            .push(" AND revision > 1")
            .build_query_scalar::<i64>();
        replaced.extend(query.persistent(false).fetch_all(&mut *connection).await?);
    }
    for source in layout.of_positions(replaced.iter().copied()) {
        add_positions(connection, &source, -1, &replaced).await?;
    }
    Ok(())
}

/// Newest first.
pub async fn query(
    store: &Store,
    request: &StatsQuery<'_>,
    numbering: &Numbering,
    limit: usize,
) -> Result<Vec<Statistic>> {
    let is_by_country = matches!(request.by, Some(Dimension::CalledCountry));
    await_backfill(store, Scope::StartedSince(request.from), is_by_country, numbering).await?;
    let country = request.key.map(str::to_ascii_uppercase);
    let query = sqlx::query_as(
        "SELECT start, CASE WHEN $1 <> 'all' THEN key END AS key, sum(calls)::bigint AS calls,
                sum(answered)::bigint AS answered,
                round(sum(answered) / sum(calls), 4)::float8 AS answer_ratio,
                sum(duration_ms)::bigint AS total_duration_ms,
                (sum(duration_ms) / nullif(sum(timed), 0))::bigint AS average_duration_ms,
                jsonb_object_agg(coalesce(nullif(cause, -1)::text, 'unknown'), calls) AS causes
         FROM stats
         WHERE dimension = $1 AND grain = $2 AND calls > 0 AND ($3::text IS NULL OR key = $3)
             AND start >= coalesce(date_trunc($2, $4, 'UTC'), '-infinity') AND start < coalesce($5, 'infinity')
             AND ($6::timestamptz IS NULL OR (start, key) < ($6, $7))
         GROUP BY start, stats.key ORDER BY start DESC, stats.key DESC LIMIT $8",
    );
    let (dimension, key) = match request.by {
        None => ("all", None),
        Some(Dimension::Element) => ("element", request.key),
        Some(Dimension::TrunkGroup) => ("trunk_group", request.key.map(Key::of_trunk_group)),
        Some(Dimension::Destination) => ("destination", request.key),
        Some(Dimension::CalledCountry) => ("called_country", country.as_deref()),
    };
    let grain = match request.interval {
        Interval::Minute => "minute",
        Interval::Hour => "hour",
        Interval::Day => "day",
    };
    let (after_start, after_key) = request.after.unzip();
    let query = query.bind(dimension).bind(grain).bind(key);
    let query = query.bind(request.from.map(At)).bind(request.to.map(At));
    let query = query.bind(after_start.map(At)).bind(after_key).bind(limit as i64);
    Ok(query.persistent(false).fetch_all(&store.pool).await?)
}

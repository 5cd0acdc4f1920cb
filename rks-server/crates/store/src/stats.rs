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
use sqlx::Connection as _;
use sqlx::types::Json;
use utoipa::ToSchema;

use crate::backfill_wait::{Scope, await_backfill};
use crate::conditions::is_primary;
use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::Store;
use crate::error::Result;
use crate::types::{At, Connection};

/// Feed positions for each transaction.
const STEP_POSITIONS: i64 = 20_000;

/// The columns from which the sums are computed.
macro_rules! summed {
    () => {
        "bcid, kind, direction, is_primary, start_time, called, called_e164, called_country, intl_code,
         trunk_group, elements, cause, answered, billable, duration_ms"
    };
}

/// A statement that adds the rows of a query, each multiplied by its `sign`, to the sums.
///
/// A duration of over a week that is not billable comes from a wrong clock, and is left out because
/// it would swamp the other durations. In SQL_ASCII, `left` counts bytes, so for that encoding a
/// regular expression counts the UTF-8 characters.
macro_rules! add_to_sums {
    ($($change:tt)*) => {
        concat!("WITH change AS (", $($change)*, "), by_minute AS (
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
            timed = stats.timed + excluded.timed, duration_ms = stats.duration_ms + excluded.duration_ms")
    };
}

/// Adds each revision to the sums, and subtracts the revision that it replaces.
#[rustfmt::skip]
const ROLL_UP: &str = add_to_sums!(
    "SELECT 1 AS sign, ", summed!(), " FROM cdrs WHERE position > $1 AND position <= $2
     UNION ALL
     SELECT -1, old.* FROM cdrs AS new, LATERAL (
         SELECT ", summed!(), " FROM cdrs WHERE bcid = new.bcid AND revision = new.revision - 1 OFFSET 0) AS old
     WHERE position > $1 AND position <= $2 AND revision > 1"
);

/// Finds the revisions in a range of positions that the sums currently include, and adds them or,
/// with a `sign` of -1, subtracts them. The sums stay locked until the transaction ends.
pub(crate) async fn add_counted(
    connection: &mut Connection,
    sign: i32,
    first: i64,
    last: i64,
) -> Result<()> {
    #[rustfmt::skip]
    const COUNTED: &str = add_to_sums!(
        "SELECT $1 AS sign, ", summed!(), " FROM cdrs AS own WHERE position BETWEEN $2 AND least($3, $4)
         AND (latest OR NOT EXISTS (
             SELECT FROM cdrs WHERE bcid = own.bcid AND revision = own.revision + 1 AND position <= $4 OFFSET 0))"
    );
    let summed_to = lock_sums(connection).await?;
    let query = sqlx::query(COUNTED).bind(sign).bind(first).bind(last).bind(summed_to);
    query.persistent(false).execute(connection).await?;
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
    let end: i64 =
        sqlx::query_scalar("SELECT position FROM correlator").fetch_one(&mut *transaction).await?;
    let to = end.min(from + STEP_POSITIONS);
    if to > from {
        sqlx::raw_sql("SET LOCAL enable_seqscan = off; SET LOCAL work_mem = '32MB'")
            .execute(&mut *transaction)
            .await?;
        sqlx::query(ROLL_UP)
            .bind(from)
            .bind(to)
            .persistent(false)
            .execute(&mut *transaction)
            .await?;
        sqlx::query("UPDATE stats_cursor SET position = $1")
            .bind(to)
            .execute(&mut *transaction)
            .await?;
    }
    transaction.commit().await?;
    Ok(to >= end)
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

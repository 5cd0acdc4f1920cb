//! Fraud alerts, with their acknowledgements and their delivery to the webhook.

use config::Numbering;
use correlator::Time;
use correlator::fraud::{Finding, Level};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::{IntoParams, ToSchema};

use crate::connection::primary::Store;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::number_query::NumberQuery;
use crate::types::{At, MaybeAt};

/// A notice that a number has reached a threshold of a fraud rule.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Alert {
    pub id: i64,
    /// The name of the fraud rule.
    pub rule: String,
    /// `warning` or `critical`.
    #[schema(value_type = Level)]
    pub level: String,
    /// The charge number, or the calling number if there is none. With `[numbering]`, a number that
    /// has an E.164 form is in that form. Any other number is given without punctuation.
    pub number: String,
    /// The metric that the rule measures, such as `concurrent_calls`.
    pub metric: String,
    /// The metric's value: seconds for a duration, and otherwise a count.
    pub value: i64,
    /// The threshold that was reached, in the same unit as `value`.
    pub threshold: i64,
    /// The BCIDs of the calls that count towards `value`. Only the last 100 are listed.
    pub bcids: Vec<String>,
    /// When the last call in `bcids` started, by its element's clock.
    #[sqlx(try_from = "At")]
    pub call_time: Time,
    #[sqlx(try_from = "At")]
    pub raised_at: Time,
    #[sqlx(try_from = "MaybeAt")]
    pub acknowledged_at: Option<Time>,
    /// The name of the token that acknowledged the alert.
    pub acknowledged_by: Option<String>,
    pub note: Option<String>,
    /// When the webhook accepted the alert.
    #[sqlx(try_from = "MaybeAt")]
    pub delivered_at: Option<Time>,
}

#[derive(Default, Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct AlertFilter {
    pub rule: Option<String>,
    pub level: Option<Level>,
    pub number: Option<String>,
    pub acknowledged: Option<bool>,
    /// Only alerts that were raised at or after this time.
    pub from: Option<Time>,
    /// Only alerts that were raised before this time.
    pub to: Option<Time>,
}

pub async fn insert(
    transaction: &mut CorrelatorTransaction<'_>,
    found: &[(String, Finding)],
    has_webhook: bool,
) -> Result<()> {
    if found.is_empty() {
        return Ok(());
    }
    let row = |(number, finding): &(String, Finding)| {
        let Finding { rule, level, metric, value, threshold, bcids, call_time, .. } = finding;
        json!({"rule": rule, "level": level, "number": number, "metric": metric, "value": value,
               "threshold": threshold, "bcids": bcids, "call_time": call_time})
    };
    let query = sqlx::query(
        "INSERT INTO alerts (rule, level, number, metric, value, threshold, bcids, call_time, deliver_at)
         SELECT rule, level, number, metric, value, threshold, bcids, call_time, CASE WHEN $2 THEN now() END
         FROM jsonb_populate_recordset(NULL::alerts, $1)",
    );
    let rows: serde_json::Value = found.iter().map(row).collect();
    query.bind(rows).bind(has_webhook).execute(transaction.connection()).await?;
    Ok(())
}

/// Newest first.
pub async fn list(
    store: &Store,
    filter: &AlertFilter,
    numbering: &Numbering,
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<Alert>> {
    let query = sqlx::query_as(
        "SELECT * FROM alerts
         WHERE ($1::text IS NULL OR rule = $1) AND ($2::text IS NULL OR level = $2)
             AND ($3::text[] IS NULL OR number = ANY($3))
             AND ($4::boolean IS NULL OR (acknowledged_at IS NOT NULL) = $4)
             AND raised_at >= coalesce($5, '-infinity') AND raised_at < coalesce($6, 'infinity')
             AND id < $7
         ORDER BY id DESC LIMIT $8",
    );
    let query = query.bind(&filter.rule).bind(filter.level.map(Level::as_str));
    let forms = filter.number.as_deref().map(|typed| {
        let NumberQuery { digits, e164, fallback, .. } =
            NumberQuery::exact(typed, false, numbering);
        [digits, Vec::from_iter(e164), fallback].concat()
    });
    let query = query.bind(forms).bind(filter.acknowledged);
    let query = query.bind(filter.from.map(At)).bind(filter.to.map(At));
    let query = query.bind(before.unwrap_or(i64::MAX)).bind(limit as i64);
    Ok(query.persistent(false).fetch_all(&store.pool).await?)
}

pub async fn get(store: &Store, id: i64) -> Result<Option<Alert>> {
    let query = sqlx::query_as("SELECT * FROM alerts WHERE id = $1");
    Ok(query.bind(id).fetch_optional(&store.pool).await?)
}

/// Returns the alerts that were raised after the alert `id`, oldest first.
pub async fn after(store: &Store, id: i64, limit: usize) -> Result<Vec<Alert>> {
    let query = sqlx::query_as("SELECT * FROM alerts WHERE id > $1 ORDER BY id LIMIT $2");
    Ok(query.bind(id).bind(limit as i64).fetch_all(&store.pool).await?)
}

/// Acknowledges an alert. A repeated acknowledgement can replace the note, but keeps the first
/// acknowledgement's time and token.
pub async fn acknowledge(
    store: &Store,
    id: i64,
    by: &str,
    note: Option<&str>,
) -> Result<Option<Alert>> {
    let query = sqlx::query_as(
        "UPDATE alerts SET acknowledged_at = coalesce(acknowledged_at, now()),
             acknowledged_by = coalesce(acknowledged_by, $2), note = coalesce($3, note)
         WHERE id = $1 RETURNING *",
    );
    Ok(query.bind(id).bind(by).bind(note).fetch_optional(&store.pool).await?)
}

/// Claims the next alert that is due for the webhook. If the instance dies before it records the
/// delivery, the alert is due again in 30 s. A due time more than an hour ahead was set by a wrong
/// clock, so such an alert counts as due.
pub async fn claim_for_webhook(store: &Store) -> Result<Option<Alert>> {
    let query = sqlx::query_as(
        "UPDATE alerts SET deliver_at = now() + interval '30 seconds' WHERE id = (
             SELECT id FROM alerts WHERE deliver_at <= now() OR deliver_at > now() + interval '1 hour'
             ORDER BY deliver_at, id LIMIT 1 FOR UPDATE SKIP LOCKED)
         RETURNING *",
    );
    Ok(query.fetch_optional(&store.pool).await?)
}

/// Records an attempt at delivery. After each failure the retry delay doubles, from a second up to
/// five minutes. Retries end three days after the alert was raised.
pub async fn record_delivery(store: &Store, id: i64, is_delivered: bool) -> Result<()> {
    let query = sqlx::query(
        "UPDATE alerts SET attempts = attempts + 1, delivered_at = CASE WHEN $2 THEN now() END,
             deliver_at = CASE WHEN NOT $2 AND raised_at > now() - interval '3 days'
                 THEN now() + least(2 ^ least(attempts, 9), 300) * interval '1 second' END
         WHERE id = $1",
    );
    query.bind(id).bind(is_delivered).execute(&store.pool).await?;
    Ok(())
}

//! Elements' clock steps, and the closed calls that must be evaluated again when a step is reported
//! late.

use std::collections::HashMap;
use std::sync::LazyLock;

use correlator::{ClockStep, ClockSteps, EventSet, Received, Time};
use em_codec::ElementId;
use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::calls::SHARED_COLUMNS;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::types::{self, At, Connection};

/// Reopens closed calls. A call's duration can come from its terminating half, so the originating
/// half is reopened too.
static REVISIT: LazyLock<String> = LazyLock::new(|| {
    let columns = &*SHARED_COLUMNS;
    format!(
        "INSERT INTO open_calls ({columns}, wake_ms, published, listed)
         SELECT {columns}, $6, true, false FROM cdrs WHERE latest AND bcid = ANY(ARRAY(
             SELECT unnest(ARRAY[bcid, call_id]) FROM cdrs
             WHERE start_time BETWEEN $1 AND $2 AND end_time BETWEEN $3 AND $4
               AND latest AND $5 = ANY(elements)))
         ON CONFLICT (bcid) DO NOTHING"
    )
});

pub async fn insert(
    transaction: &mut CorrelatorTransaction<'_>,
    step: &ClockStep,
    report: &Received,
) -> Result<()> {
    let (earliest, latest) = step.local_span();
    sqlx::query(
        "INSERT INTO clock_steps (element_id, earliest, latest, event) VALUES ($1, $2, $3, $4)",
    )
    .bind(step.element_id.to_bytes())
    .bind(At(earliest))
    .bind(At(latest))
    .bind(types::encode_one(report))
    .execute(transaction.connection())
    .await?;
    Ok(())
}

/// Makes the next pass evaluate the element's published calls that were in progress at the step.
pub async fn revisit_calls_at(
    transaction: &mut CorrelatorTransaction<'_>,
    step: &ClockStep,
    at: Time,
) -> Result<()> {
    // Such a call began on the old clock and ended on the new, each within a month of the step.
    // `at` may be on the old clock, and may be the earlier reading of a repeated hour.
    const MONTH_MS: i64 = 31 * 86_400_000;
    let old = at.plus_ms(-step.adjustment_ms);
    // The element's other steps at about that time can have shifted the call's timestamps too.
    let query = sqlx::query_scalar(
        "SELECT least(coalesce(sum(extract(epoch FROM latest - earliest)), 0) * 500, $4)::bigint
         FROM clock_steps WHERE element_id = $1 AND latest >= $2 AND earliest <= $3",
    );
    let [from, to] = [-1, 1].map(|sign| At(step.local.plus_ms(sign * ClockStep::REACH_MS)));
    let query = query.bind(step.element_id.to_bytes()).bind(from).bind(to);
    let stepped_ms: i64 =
        query.bind(ClockStep::REACH_MS).fetch_one(transaction.connection()).await?;
    let margin_ms = stepped_ms + 5000;
    let element = step.element_id.as_typed().to_string();
    let now_ms = transaction.service_clock.elapsed_ms();
    sqlx::query(REVISIT.as_str())
        .bind(At(old.plus_ms(-MONTH_MS)))
        .bind(At(old.plus_ms(margin_ms + 3_600_000)))
        .bind(At(at.plus_ms(-margin_ms)))
        .bind(At(at.plus_ms(MONTH_MS)))
        .bind(&element)
        .bind(now_ms)
        .execute(transaction.connection())
        .await?;
    // An interim record has no end, and its call is still open.
    sqlx::query(
        "UPDATE open_calls SET wake_ms = $2 WHERE published AND listed AND $1 = ANY(elements)",
    )
    .bind(&element)
    .bind(now_ms)
    .execute(transaction.connection())
    .await?;
    Ok(())
}

/// The earliest and latest event time of each element in a group of calls.
pub struct Spans(HashMap<ElementId, (DateTime, DateTime)>);

impl Spans {
    pub fn of<'a>(sets: impl IntoIterator<Item = &'a EventSet>) -> Self {
        let mut spans = HashMap::new();
        for header in
            sets.into_iter().flat_map(EventSet::iter).map(|received| &received.event.header)
        {
            let Ok(time) = header.time.civil() else { continue };
            let (first, last) = spans.entry(header.element_id).or_insert((time, time));
            (*first, *last) = (time.min(*first), time.max(*last));
        }
        Self(spans)
    }
}

/// Returns the clock steps that may affect events within `spans`.
pub async fn around(connection: &mut Connection, spans: &Spans) -> Result<ClockSteps> {
    let mut steps = ClockSteps::default();
    if spans.0.is_empty() {
        return Ok(steps);
    }
    let local =
        |time: &DateTime, margin_ms| At(Time::from_local(*time, Offset::UTC).plus_ms(margin_ms));
    let (mut elements, mut from, mut to) = (Vec::new(), Vec::new(), Vec::new());
    for (element, (first, last)) in &spans.0 {
        elements.push(element.normalized().to_bytes());
        from.push(local(first, -ClockStep::REACH_MS));
        to.push(local(last, ClockStep::REACH_MS));
    }
    let reports: Vec<Vec<u8>> = sqlx::query_scalar(
        "SELECT event FROM unnest($1::bytea[], $2::timestamptz[], $3::timestamptz[]) AS span (id, first, last)
         JOIN clock_steps ON element_id = id AND latest >= first AND earliest <= last",
    )
    .bind(elements)
    .bind(from)
    .bind(to)
    .fetch_all(connection)
    .await?;
    for report in &reports {
        steps.extend(ClockStep::of(&types::decode_one(report)?.event));
    }
    Ok(steps)
}

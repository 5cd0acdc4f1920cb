//! Elements' clock steps, and the closed calls that must be evaluated again when a step is reported
//! late.

use correlator::cdr::Key;
use correlator::{ClockStep, ClockSteps, EventSet, Received, Time};
use em_codec::ElementId;
use foldhash::HashMap;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use sqlx::QueryBuilder;

use crate::calls;
use crate::correlation::CorrelatorTransaction;
use crate::error::Result;
use crate::records::Layout;
use crate::records::directory::Weeks;
use crate::search_keys::KeyId;
use crate::types::{self, At, Connection, keys};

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
    let starts = (old.plus_ms(-MONTH_MS), old.plus_ms(margin_ms + 3_600_000));
    reopen(transaction, &element, starts, (at.plus_ms(-margin_ms), at.plus_ms(MONTH_MS))).await?;
    // An interim record has no end, and its call is still open.
    sqlx::query(
        "UPDATE open_calls SET wake_ms = $2 WHERE published AND listed AND $1 = ANY(elements)",
    )
    .bind(&element)
    .bind(now_ms)
    .execute(transaction.connection())
    .await?;
    let elements = KeyId::of("elements");
    calls::wake_in_memory(transaction, |call| {
        call.waiting.is_published
            && call.waiting.is_listed
            && matches!(call.keys.get(elements), Key::Texts(all) if all.contains(&element))
    })
}

/// Reopens the element's closed calls that started and ended within these bounds. A call's duration
/// can come from its terminating half, so the originating half is reopened too.
async fn reopen(
    transaction: &mut CorrelatorTransaction<'_>,
    element: &str,
    starts: (Time, Time),
    ends: (Time, Time),
) -> Result<()> {
    let CorrelatorTransaction { sql, calls, service_clock, .. } = transaction;
    // This transaction's own revisions may have widened the week's bounds.
    let layout = Layout::load(sql).await?;
    let mut bcids = Vec::new();
    for source in layout.of_starts(Some(starts.0), Some(starts.1)) {
        let mut query =
            QueryBuilder::new("SELECT unnest(ARRAY[bcid, coalesce(call_id, bcid)]) FROM ");
        query
            .push(source.keys())
            .push(" AND latest AND ")
            .push_bind(element)
            .push(" = ANY(elements)");
        for (column, (from, to)) in [("start_time", starts), ("end_time", ends)] {
            query.push(format!(" AND {column} BETWEEN ")).push_bind(At(from));
            query.push(" AND ").push_bind(At(to));
        }
        let found: Vec<Vec<u8>> =
            query.build_query_scalar().persistent(false).fetch_all(&mut **sql).await?;
        bcids.extend(found.iter().filter_map(|bytes| em_codec::Bcid::from_bytes(bytes)));
    }
    bcids.retain(|bcid| calls.get(bcid).is_none());
    for source in
        Weeks::of(sql, &bcids).await?.records(&layout).iter().filter(|_| !bcids.is_empty())
    {
        let mut query = QueryBuilder::new(
            "INSERT INTO open_calls (bcid, events, start_time, end_time, published, listed, wake_ms)
             SELECT bcid, '', start_time, end_time, true, false, ",
        );
        query.push_bind(service_clock.elapsed_ms()).push(" FROM ").push(source.keys());
        query.push(" AND latest AND bcid = ANY(").push_bind(keys(&bcids));
        let query = query.push(") ON CONFLICT (bcid) DO NOTHING").build();
        query.persistent(false).execute(&mut **sql).await?;
    }
    Ok(())
}

/// The earliest and latest event time of each element in a group of calls.
#[derive(Default)]
pub struct Spans(HashMap<ElementId, (DateTime, DateTime)>);

impl Spans {
    pub fn of<'a>(sets: impl IntoIterator<Item = &'a EventSet>) -> Self {
        let mut spans = Self::default();
        for header in
            sets.into_iter().flat_map(EventSet::iter).map(|received| &received.event.header)
        {
            if let Ok(time) = header.time.civil() {
                spans.add(header.element_id, (time, time));
            }
        }
        spans
    }

    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        other.0.into_iter().for_each(|(element, span)| self.add(element, span));
        self
    }

    fn add(&mut self, element: ElementId, span: (DateTime, DateTime)) {
        let (first, last) = self.0.entry(element).or_insert(span);
        (*first, *last) = (span.0.min(*first), span.1.max(*last));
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

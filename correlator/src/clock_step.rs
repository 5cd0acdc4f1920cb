//! Corrects a call's duration for the steps that Time_Change events report.

use std::collections::HashMap;

use em_codec::{AttributeId, ElementId, ElementType, EventMessage, EventType, Value};
use jiff::tz::Offset;

use crate::Time;
use crate::timeline::{Timed, offset_ms, precedes};

/// One step of an element's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ClockStep {
    /// The element, without regard to padding.
    pub element_id: ElementId,
    /// The role in which it reported the step.
    pub element_type: ElementType,
    /// The Time_Change's sequence number, which says which events came before the step.
    pub sequence: u32,
    /// The element's clock just after the step, read as if it were UTC.
    pub local: Time,
    /// Negative for a step back.
    pub adjustment_ms: i64,
}

impl ClockStep {
    /// No clock is wrong by more than two centuries.
    const MAX_MS: i64 = 200 * 366 * 86_400_000;

    /// The step that an event reports, if it is a Time_Change that moved the clock.
    pub fn of(event: &EventMessage) -> Option<Self> {
        let header =
            Some(&event.header).filter(|header| header.event_type == EventType::TIME_CHANGE)?;
        let Value::Signed(adjustment_ms) = event.get(AttributeId::TIME_ADJUSTMENT)? else {
            return None;
        };
        let step = Self {
            element_id: header.element_id.normalized(),
            element_type: header.element_type,
            sequence: header.sequence,
            local: Time::from_local(header.time.civil().ok()?, Offset::UTC),
            adjustment_ms,
        };
        (1..Self::MAX_MS.cast_unsigned()).contains(&adjustment_ms.unsigned_abs()).then_some(step)
    }

    /// The earliest and the latest that the clock may have shown at the step. The 2001 text does
    /// not say whether a Time_Change is stamped on the old clock or the new.
    pub fn local_span(&self) -> (Time, Time) {
        let size_ms = self.adjustment_ms.abs();
        (self.local.plus_ms(-size_ms), self.local.plus_ms(size_ms))
    }

    fn before(&self) -> Time {
        self.local.plus_ms(-self.adjustment_ms)
    }
}

/// The clock steps that may bear on some calls.
#[derive(Clone, Debug, Default)]
pub struct ClockSteps(HashMap<ElementId, Vec<ClockStep>>);

impl Extend<ClockStep> for ClockSteps {
    fn extend<I: IntoIterator<Item = ClockStep>>(&mut self, steps: I) {
        for step in steps {
            let known = self.0.entry(step.element_id).or_default();
            if let Err(index) = known.binary_search(&step) {
                known.insert(index, step);
            }
        }
    }
}

/// How far a Time_Change's stamp may lie from the moment of the step.
const SLACK_MS: i64 = 2000;

const CLOSING: [EventType; 3] =
    [EventType::CALL_DISCONNECT, EventType::INTERCONNECT_STOP, EventType::SIGNALING_STOP];

impl ClockSteps {
    /// By how much the clock that stamped `from` was stepped before `to`, less any change of
    /// offset, which the conversion to UTC has already taken into account.
    pub(crate) fn stepped_ms(&self, from: &Timed<'_>, to: &Timed<'_>, call: &[Timed<'_>]) -> i64 {
        let Some(known) = self.0.get(&from.element_id()) else { return 0 };
        // The element's change of offset over the whole call, since it may number a Time_Change
        // just after an event that it has already stamped on the new clock.
        let offsets = || {
            call.iter()
                .filter(|event| event.element_id() == from.element_id())
                .map(|event| offset_ms(event.offset))
        };
        let shift_ms =
            offsets().next_back().zip(offsets().next()).map_or(0, |(last, first)| last - first);

        // If another sender reports the end, this one's own last word shows which steps came before.
        let closes = |event: &&Timed<'_>| {
            from.is_numbered_before(event) && CLOSING.contains(&event.header.event_type)
        };
        let bound =
            Some(to).filter(|to| from.is_numbered_before(to)).or_else(|| call.iter().rfind(closes));
        let mut steps =
            bound.map_or(Vec::new(), |bound| between_by_number(known, from, bound, shift_ms.abs()));
        // A combined CMS and MGC has one clock, and may report its step in the other role alone.
        let is_numbered = |step: &ClockStep| {
            let in_own_role = |own: &&ClockStep| own.element_type == from.header.element_type;
            bound.is_some() && known.iter().filter(in_own_role).any(|own| is_same(own, step))
        };
        steps.extend(between_by_time(known, from, to).filter(|step| !is_numbered(step)));
        steps.sort_by_key(|step| (step.adjustment_ms, step.local));
        steps.dedup_by(|a, b| is_same(a, b));

        let total_ms: i64 = steps.iter().map(|step| step.adjustment_ms).sum();
        let is_the_shift =
            |step: &ClockStep| (step.adjustment_ms - shift_ms).abs() <= step.adjustment_ms.abs();
        total_ms - if steps.iter().any(is_the_shift) { shift_ms } else { 0 }
    }

    /// The sender's report of the step back by `shift_ms` that repeats this event's local time.
    pub(crate) fn daylight_shift_near(
        &self,
        event: &Timed<'_>,
        shift_ms: i64,
    ) -> Option<&ClockStep> {
        self.0.get(&event.element_id())?.iter().find(|step| {
            step.element_type == event.header.element_type
                && (step.adjustment_ms + shift_ms).abs() <= SLACK_MS
                && step.local.ms_since(event.local()).abs() <= shift_ms + SLACK_MS
        })
    }
}

/// Sequence numbers give the order. The times then weed out steps from another boot of the
/// element, in which the same numbers were used.
fn between_by_number(
    known: &[ClockStep],
    from: &Timed<'_>,
    to: &Timed<'_>,
    shift_ms: i64,
) -> Vec<ClockStep> {
    let (first, last) = (from.header.sequence, to.header.sequence);
    let is_own = |step: &&ClockStep| step.element_type == from.header.element_type;
    let is_between =
        |step: &&ClockStep| precedes(first, step.sequence) && precedes(step.sequence, last);
    let mut steps: Vec<_> = known.iter().filter(is_own).filter(is_between).copied().collect();
    steps.sort_by_key(|step| step.sequence.wrapping_sub(first));

    let slack_ms = SLACK_MS + shift_ms;
    let mut ceiling = to.local();
    steps.reverse();
    steps.retain(|step| {
        let earliest = step.local.min(step.local.plus_ms(step.adjustment_ms));
        let fits = earliest.ms_since(ceiling) <= slack_ms;
        ceiling = if fits { step.before().max(ceiling) } else { ceiling };
        fits
    });
    let mut floor = from.local();
    steps.reverse();
    steps.retain(|step| {
        let fits = floor.ms_since(step.local.max(step.before())) <= slack_ms;
        floor = if fits { step.local.min(floor) } else { floor };
        fits
    });
    steps
}

/// Where sequence numbers cannot bound the span. A step back makes the clock pass the same times
/// again, so it counts only if the call was still up on the old clock too, or seems to end before
/// it began.
fn between_by_time(
    known: &[ClockStep],
    from: &Timed<'_>,
    to: &Timed<'_>,
) -> impl Iterator<Item = ClockStep> {
    let start = from.local();
    let end = if from.element_id() == to.element_id() {
        to.local()
    } else {
        to.at.plus_ms(offset_ms(from.offset))
    };
    let is_between = move |step: &ClockStep| {
        step.before() >= start && step.local <= end && (step.before() <= end || end < start)
    };
    known.iter().copied().filter(is_between)
}

/// An element reports one step to each of its servers, and in each of its roles.
fn is_same(a: &ClockStep, b: &ClockStep) -> bool {
    a.adjustment_ms == b.adjustment_ms && a.local.ms_since(b.local).abs() <= 100
}

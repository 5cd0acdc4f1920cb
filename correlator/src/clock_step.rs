//! Clock steps: the adjustments of an element's clock that Time_Change events report.

use std::collections::HashMap;

use em_codec::{AttributeId, ElementId, ElementType, EventMessage, EventType, Value};
use jiff::tz::Offset;

use crate::time::Time;

/// One step of an element's clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct ClockStep {
    /// The element, without regard to padding.
    pub element_id: ElementId,
    /// The role in which the element reported the step.
    pub element_type: ElementType,
    /// The Time_Change's sequence number, which shows which events came before the step.
    pub sequence: u32,
    /// The element's clock just after the step, read as if it were UTC.
    pub local: Time,
    /// The size of the step. Negative for a step back.
    pub adjustment_ms: i64,
    /// The daylight-saving flag of the event's header, if the header has a zone.
    pub(crate) is_daylight_saving: Option<bool>,
}

impl ClockStep {
    /// No clock is wrong by more than two centuries.
    const MAX_MS: i64 = 200 * 366 * 86_400_000;

    /// A step can affect a call only if its [`local_span`](Self::local_span) comes this close to
    /// the sender's timestamps. Several steps in one call can move the clock far from those
    /// timestamps.
    pub const REACH_MS: i64 = 86_400_000;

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
            is_daylight_saving: header.zone.map(|zone| zone.is_daylight_saving()),
        };
        (1..Self::MAX_MS.cast_unsigned()).contains(&adjustment_ms.unsigned_abs()).then_some(step)
    }

    /// The earliest and the latest time that the clock may have shown at the step. The 2001 edition
    /// does not say whether a Time_Change is stamped before or after the adjustment.
    pub fn local_span(&self) -> (Time, Time) {
        let size_ms = self.adjustment_ms.abs();
        (self.local.plus_ms(-size_ms), self.local.plus_ms(size_ms))
    }

    /// The clock just before the step.
    pub(crate) fn before(&self) -> Time {
        self.local.plus_ms(-self.adjustment_ms)
    }

    /// Whether two reports describe the same step. An element reports a step to each of its
    /// servers, and in each of its roles.
    pub(crate) fn is_same(&self, other: &Self) -> bool {
        self.adjustment_ms == other.adjustment_ms && self.local.ms_since(other.local).abs() <= 100
    }
}

/// The clock steps that may affect a group of calls, by element.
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

impl ClockSteps {
    pub(crate) fn of(&self, element: ElementId) -> &[ClockStep] {
        self.0.get(&element).map_or(&[], Vec::as_slice)
    }
}

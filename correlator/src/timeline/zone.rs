//! Finds the UTC offset of an event's timestamp.

use jiff::civil::{DateTime, date};
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::clock_step::ClockStep;
use crate::event_set::Received;
use crate::time::Time;

/// Looks up the time zones that the operator has configured for elements.
pub trait Zones {
    /// The zone of this event's sender, if one is configured.
    fn zone(&self, received: &Received) -> Option<&TimeZone>;
}

/// One zone, or none, for every element.
impl Zones for Option<TimeZone> {
    fn zone(&self, _: &Received) -> Option<&TimeZone> {
        self.as_ref()
    }
}

/// How a local time relates to UTC.
pub(super) struct Offsets {
    /// In a repeated hour, the offset of the earlier time.
    pub offset: Offset,
    /// In a repeated hour, the offset of the later time.
    pub alternative: Option<Offset>,
    /// Whether the start of summer time skips the local time, so that a correct clock never shows
    /// it.
    pub is_skipped: bool,
}

impl From<Offset> for Offsets {
    fn from(offset: Offset) -> Self {
        Self { offset, alternative: None, is_skipped: false }
    }
}

/// The offset from the header's zone, or else from the configured zone, or else UTC.
pub(super) fn offsets(received: &Received, local: DateTime, zones: &dyn Zones) -> Offsets {
    let header = received.event.header.zone;
    match header.and_then(|zone| Some((zone.standard_offset()?, zone.is_daylight_saving()))) {
        Some((standard, true)) => daylight_offset(standard, local, zones.zone(received)).into(),
        Some((standard, false)) => standard.into(),
        None => zones.zone(received).map_or(Offset::UTC.into(), |zone| look_up(zone, local)),
    }
}

/// The configured zone, unless the event's header has a valid zone of its own.
pub(super) fn configured<'z>(received: &Received, zones: &'z dyn Zones) -> Option<&'z TimeZone> {
    let has_own = received.event.header.zone.is_some_and(|zone| zone.standard_offset().is_some());
    zones.zone(received).filter(|_| !has_own)
}

/// Whether a step is a change of offset, perhaps made together with a smaller correction.
pub(super) fn is_shift(step: &ClockStep, before: Offset, after: Offset) -> bool {
    let shift_ms = offset_ms(after) - offset_ms(before);
    shift_ms != 0 && (step.adjustment_ms - shift_ms).abs() <= shift_ms.abs() / 2
}

/// The offsets before and after a change to or from summer time, if the step reports such a change.
/// An operator may make the change by hand, so it can be up to a day early or late.
pub(super) fn reported_shift(step: &ClockStep, zone: &TimeZone) -> Option<(Offset, Offset)> {
    const DAY_MS: i64 = 86_400_000;
    let [before, after] =
        [-2 * DAY_MS, 2 * DAY_MS].map(|ms| zone.to_offset(step.local.plus_ms(ms).timestamp()));
    is_shift(step, before, after).then_some((before, after))
}

/// Whether the zone's offset changes so near to `at` that an error of `error_ms` could hide it.
pub(super) fn changes_near(zone: &TimeZone, at: Time, error_ms: i64) -> bool {
    let margin_ms = error_ms.saturating_add(3_600_000);
    let [before, after] =
        [-margin_ms, margin_ms].map(|ms| zone.to_offset(at.plus_ms(ms).timestamp()));
    before != after
}

fn look_up(zone: &TimeZone, local: DateTime) -> Offsets {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => offset.into(),
        AmbiguousOffset::Gap { before, .. } => Offsets { is_skipped: true, ..before.into() },
        AmbiguousOffset::Fold { before, after } => {
            Offsets { alternative: Some(after), ..before.into() }
        }
    }
}

/// The offset during summer time. The header does not give the size of the shift, so it is taken
/// from the configured zone if that zone matches the header. Otherwise the shift is one hour.
fn daylight_offset(standard: Offset, local: DateTime, zone: Option<&TimeZone>) -> Offset {
    let of_zone = zone.and_then(|zone| {
        let [january, july] =
            [1, 7].map(|month| look_up(zone, date(local.year(), month, 15).at(12, 0, 0, 0)).offset);
        (january.min(july) == standard && january != july).then(|| january.max(july))
    });
    of_zone.unwrap_or_else(|| Offset::from_seconds(standard.seconds() + 3600).unwrap_or(standard))
}

pub(super) fn offset_ms(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * 1000
}

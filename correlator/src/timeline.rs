//! Places a call's events, each stamped on its sender's local clock, on one line of UTC.

use std::ops::Deref;

use em_codec::{ElementId, ElementType, EventMessage, EventType};
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};

use crate::{ClockSteps, EventSet, Received, Time};

/// Knows the zones that the operator has given to elements.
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

/// When an event happened, judged by itself. In a repeated hour this is the earlier reading.
pub fn utc_time(received: &Received, zones: &dyn Zones) -> Option<Time> {
    Timed::new(received, zones).map(|timed| timed.at)
}

/// An event and its place in time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timed<'a> {
    pub event: &'a EventMessage,
    pub at: Time,
    pub offset: Offset,
    /// The other possible offset, for a local time that a change of clocks repeats.
    pub alternative: Option<Offset>,
}

impl Deref for Timed<'_> {
    type Target = EventMessage;

    fn deref(&self) -> &EventMessage {
        self.event
    }
}

impl<'a> Timed<'a> {
    fn new(received: &'a Received, zones: &dyn Zones) -> Option<Self> {
        let event = &received.event;
        let local = event.header.time.civil().ok()?;
        let own = event.header.zone.and_then(|zone| Some((zone.standard_offset()?, zone)));
        let (offset, alternative) = match own {
            Some((standard, zone)) if zone.is_daylight_saving() => {
                (daylight_offset(standard, local, zones.zone(received)), None)
            }
            Some((standard, _)) => (standard, None),
            None => zones.zone(received).map_or((Offset::UTC, None), |zone| offsets(zone, local)),
        };
        Some(Self { event, at: Time::from_local(local, offset), offset, alternative })
    }

    pub fn is(&self, event_type: EventType) -> bool {
        self.header.event_type == event_type
    }

    pub fn element_id(&self) -> ElementId {
        self.header.element_id.normalized()
    }

    /// A combined CMS and MGC is two senders under one ID.
    pub fn sender(&self) -> (ElementId, ElementType) {
        (self.element_id(), self.header.element_type)
    }

    /// The sender's own clock, read as if it were UTC.
    pub fn local(&self) -> Time {
        self.at.plus_ms(offset_ms(self.offset))
    }

    /// Whether one sender numbered this before `other`.
    pub fn is_numbered_before(&self, other: &Self) -> bool {
        self.sender() == other.sender() && precedes(self.header.sequence, other.header.sequence)
    }

    /// Whether this came first by every sign. A clock step upsets the times and a reboot upsets
    /// the numbers, so neither is enough alone.
    pub fn is_surely_before(&self, other: &Self) -> bool {
        self.at <= other.at && (self.sender() != other.sender() || self.is_numbered_before(other))
    }
}

/// Whether sequence number `a` comes before `b`, allowing for the wrap at 2^32.
pub(crate) fn precedes(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() > 0
}

pub(crate) fn offset_ms(offset: Offset) -> i64 {
    i64::from(offset.seconds()) * 1000
}

/// The set's events in order of time.
pub(crate) fn timeline<'a>(
    set: &'a EventSet,
    zones: &dyn Zones,
    steps: &ClockSteps,
) -> Vec<Timed<'a>> {
    let mut events = Vec::with_capacity(set.len());
    events.extend(set.events().filter_map(|received| Timed::new(received, zones)));
    if events.iter().any(|event| event.alternative.is_some()) {
        settle_repeated_hour(&mut events, steps);
    }
    // A stable sort, so that ties keep the set's own order.
    events.sort_by_key(|event| event.at);
    events
}

fn offsets(zone: &TimeZone, local: DateTime) -> (Offset, Option<Offset>) {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } => (offset, None),
        AmbiguousOffset::Gap { before, .. } => (before, None),
        AmbiguousOffset::Fold { before, after } => (before, Some(after)),
    }
}

/// The header does not say how large the shift is. The configured zone knows; else it is an hour.
fn daylight_offset(standard: Offset, local: DateTime, zone: Option<&TimeZone>) -> Offset {
    let shifted = zone.map(|zone| offsets(zone, local).0);
    let plausible = |offset: &Offset| (1..=7200).contains(&(offset.seconds() - standard.seconds()));
    let an_hour_ahead = || Offset::from_seconds(standard.seconds() + 3600).unwrap_or(standard);
    shifted.filter(plausible).unwrap_or_else(an_hour_ahead)
}

/// Elements stamp some events a little before they send them, and their clocks differ a little.
const JITTER_MS: i64 = 5000;

/// Chooses a reading for each time in the hour that the end of summer time repeats. The sender's
/// Time_Change decides. Without one, the earlier reading holds unless it would put an event
/// before its cause.
fn settle_repeated_hour(events: &mut [Timed<'_>], steps: &ClockSteps) {
    // The work is cubic, and no real call has so many events.
    if events.len() > 100 {
        return;
    }
    let mut unsettled: Vec<_> = (0..events.len()).collect();
    // Moving one event can move those that it caused, so go round until none moves.
    while let Some(moved) = unsettled.iter().position(|index| is_second_time(events, *index, steps))
    {
        let event = &mut events[unsettled.swap_remove(moved)];
        let second = event.alternative.replace(event.offset).unwrap_or(event.offset);
        event.at = event.local().plus_ms(-offset_ms(second));
        event.offset = second;
    }
}

fn is_second_time(events: &[Timed<'_>], index: usize, steps: &ClockSteps) -> bool {
    let event = &events[index];
    let Some(second) = event.alternative else { return false };
    let shift_ms = offset_ms(event.offset) - offset_ms(second);
    if let Some(step) = steps.daylight_shift_near(event, shift_ms) {
        return precedes(step.sequence, event.header.sequence);
    }
    let made_at = event.header.bcid.made_at(event.at.timestamp()).map(Time::from);
    let is_bcid_of_second_time =
        made_at.is_some_and(|made| made.ms_since(event.at.plus_ms(shift_ms)).abs() < 60_000);
    let follows = |cause: &&Timed<'_>| match (stage(cause), stage(event)) {
        (Some(earlier), Some(later)) => earlier < later,
        (Some(0), None) => true,
        _ => cause.is_numbered_before(event),
    };
    is_bcid_of_second_time
        || events.iter().filter(follows).any(|cause| cause.at.ms_since(event.at) > JITTER_MS)
}

/// The order in which a call's main events must happen.
fn stage(event: &Timed<'_>) -> Option<u8> {
    match event.header.event_type {
        EventType::SIGNALING_START => Some(0),
        EventType::CALL_ANSWER => Some(1),
        EventType::CALL_DISCONNECT | EventType::SIGNALING_STOP => Some(2),
        _ => None,
    }
}

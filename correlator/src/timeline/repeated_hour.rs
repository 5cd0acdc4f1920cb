//! Resolves timestamps in the hour that is repeated at the end of summer time, for senders that
//! have not reported the change. The earlier time is chosen unless it would put an event before its
//! cause.

use em_codec::EventType;

use super::clock::Clock;
use super::timed::{TOLERANCE_MS, Timed};
use super::zone::offset_ms;
use crate::time::Time;

/// Larger sets are not resolved. The algorithm is cubic, and no real call has so many events.
const MAX_EVENTS: usize = 100;

pub(super) fn resolve(events: &mut [Timed<'_>], clocks: &[Clock<'_>]) {
    if events.len() > MAX_EVENTS {
        return;
    }
    let unreported = clocks.iter().filter(|clock| !clock.has_reported_shift);
    let members = unreported.flat_map(|clock| clock.members).copied();
    let mut unresolved: Vec<_> = members.filter(|at| events[*at].alternative.is_some()).collect();
    // Moving one event can move the events that it caused, so repeat until no event moves.
    while let Some(moved) = unresolved.iter().position(|at| is_second_time(events, &events[*at])) {
        let event = &mut events[unresolved.swap_remove(moved)];
        event.set_offset(event.alternative.unwrap_or(event.offset));
    }
}

fn is_second_time(events: &[Timed<'_>], event: &Timed<'_>) -> bool {
    let Some(second) = event.alternative else { return false };
    let shift_ms = offset_ms(event.offset) - offset_ms(second);
    // A BCID starts with the time at which it was made, in UTC.
    let made_at = event.header.bcid.made_at(event.at.timestamp()).map(Time::from);
    let is_bcid_of_second_time =
        made_at.is_some_and(|made| made.ms_since(event.at.plus_ms(shift_ms)).abs() < 60_000);
    let is_cause = |cause: &&Timed<'_>| match (rank(cause), rank(event)) {
        _ if cause.is_numbered_before(event) => true,
        _ if event.is_numbered_before(cause) && rank(cause) != Some(0) => false,
        (Some(earlier), Some(later)) => earlier < later,
        (earlier, _) => earlier == Some(0),
    };
    let is_later = |cause: &Timed<'_>| cause.true_at().ms_since(event.true_at()) > TOLERANCE_MS;
    is_bcid_of_second_time || events.iter().filter(is_cause).any(is_later)
}

/// The order in which a call's main events must happen.
fn rank(event: &Timed<'_>) -> Option<u8> {
    match event.header.event_type {
        EventType::SIGNALING_START => Some(0),
        EventType::CALL_ANSWER => Some(1),
        EventType::CALL_DISCONNECT | EventType::SIGNALING_STOP => Some(2),
        _ => None,
    }
}

//! Runs the four steps of the timeline, and sorts a call's events by corrected time.

use super::timed::Timed;
use super::zone::Zones;
use super::{align, clock, repeated_hour};
use crate::clock_step::ClockSteps;
use crate::event_set::EventSet;

/// The set's events, in order of corrected time.
pub(crate) fn timeline<'a>(
    set: &'a EventSet,
    zones: &dyn Zones,
    steps: &ClockSteps,
) -> Vec<Timed<'a>> {
    let mut events = Vec::with_capacity(set.len());
    events.extend(set.events().filter_map(|received| Timed::new(received, zones)));
    let rank_of =
        |event: &Timed<'_>| (event.control_rank(), event.header.element_type, event.element_id());
    let mut by_sender: Vec<_> = (0..events.len()).collect();
    by_sender.sort_by_key(|index| rank_of(&events[*index]));
    // Each sender's events are now adjacent, and the controlling element's come first.
    let (mut clocks, mut rest) = (Vec::new(), &mut by_sender[..]);
    while let Some(first) = rest.first().map(|index| events[*index].sender()) {
        let count = rest.iter().take_while(|index| events[**index].sender() == first).count();
        let members;
        (members, rest) = rest.split_at_mut(count);
        clocks.push(clock::Clock::correct(&mut events, members, zones, steps));
    }
    repeated_hour::resolve(&mut events, &clocks);
    align::align(&mut events, &clocks);
    // A stable sort, so that ties keep the set's own order.
    events.sort_by_key(Timed::true_at);
    events
}

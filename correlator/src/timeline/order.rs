//! Runs the four steps of the timeline, and sorts a call's events by corrected time.

use std::collections::BTreeMap;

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
    let mut by_sender = BTreeMap::<_, Vec<_>>::new();
    for (index, event) in events.iter().enumerate() {
        let (id, role) = event.sender();
        by_sender.entry((event.control_rank(), role, id)).or_default().push(index);
    }
    let read = |members| clock::Clock::correct(&mut events, members, zones, steps);
    let clocks: Vec<_> = by_sender.into_values().map(read).collect();
    repeated_hour::resolve(&mut events, &clocks);
    align::align(&mut events, &clocks);
    // A stable sort, so that ties keep the set's own order.
    events.sort_by_key(Timed::true_at);
    events
}

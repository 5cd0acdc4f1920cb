//! What makes a set of events complete.

use std::collections::BTreeMap;

use em_codec::EventType;

use super::file::FlowState;
use crate::cdr::Flow;
use crate::timeline::Timed;

#[derive(Clone, Debug)]
pub(super) enum Requirement {
    /// At least so many of each.
    Events(Vec<EventType>, usize),
    /// As many of one as of the other, from each element.
    Pair { start: EventType, stop: EventType, is_start_optional: bool },
    /// Every flow has got this far.
    Flows(FlowState),
}

impl Requirement {
    /// Calls `lacks` for each type of event that is still needed.
    pub fn check(&self, events: &[Timed<'_>], flows: &[Flow], mut lacks: impl FnMut(EventType)) {
        let all = |event_type| events.iter().filter(move |event| event.counts_as(event_type));
        match *self {
            Self::Events(ref types, count) => {
                types.iter().copied().filter(|wanted| all(*wanted).count() < count).for_each(lacks);
            }
            Self::Pair { start, stop, is_start_optional } => {
                let mut surplus = BTreeMap::<_, i32>::new();
                all(start).for_each(|event| *surplus.entry(event.element_id()).or_default() += 1);
                all(stop).for_each(|event| *surplus.entry(event.element_id()).or_default() -= 1);
                for starts in surplus.into_values() {
                    match starts {
                        1.. => lacks(stop),
                        ..=-1 if !is_start_optional => lacks(start),
                        _ => {}
                    }
                }
            }
            Self::Flows(FlowState::Opened) => {
                if flows.iter().any(|flow| flow.reserved_at.or(flow.committed_at).is_none()) {
                    lacks(EventType::QOS_RESERVE);
                }
            }
            Self::Flows(FlowState::Released) => {
                if flows.iter().any(|flow| flow.released_at.is_none()) {
                    lacks(EventType::QOS_RELEASE);
                }
            }
        }
    }
}

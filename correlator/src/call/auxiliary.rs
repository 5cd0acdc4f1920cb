//! Separates a call's own events from those of tones and announcements that share its BCID.
//!
//! A call-waiting tone, or the announcement that ends a blocked call, may come from a server in the
//! telephone network (TS 101 909-10 clauses 9.2.5 and 9.2.6). The MGC then reports a second,
//! auxiliary connection, which has its own trunk, answer and disconnect.

use em_codec::{EventType, TrunkGroup};

use super::attributes::{is_from_gateway, is_incoming, is_service, side, trunk_group};
use crate::cdr::Direction;
use crate::time::Time;
use crate::timeline::{Stage, TOLERANCE_MS, Timed};

/// Sets `is_auxiliary` on the events of auxiliary connections. `events` are in timeline order.
///
/// The clocks of the CMS and the MGC may differ, so the order of each element's own events is used
/// wherever possible.
pub(super) fn mark(events: &mut [Timed<'_>]) {
    let service = events
        .iter()
        .find(|event| is_service(event, "Call_Waiting") || is_service(event, "Call_Block"));
    let Some(service) = service.copied() else { return };
    let has_own_trunk = is_incoming(events)
        || is_seized_before(&service, events)
        // A call that is blocked before the answer never connects, and the announcement rules
        // handle that case.
        || (is_service(&service, "Call_Block") && !events.iter().any(|answer| {
            answer.is(EventType::CALL_ANSWER) && answer.is_numbered_before(&service)
        }));

    let mut own = Connection::default();
    let mut other: Option<Connection> = None;
    for event in events.iter_mut().filter(|event| is_from_gateway(event)) {
        if !has_own_trunk || other.as_mut().is_some_and(|other| other.try_add(event)) {
            event.is_auxiliary = true;
        } else if own.is_followed_by(event) {
            event.is_auxiliary = other.insert(Connection::default()).try_add(event);
        } else if !own.try_add(event) && event.is(EventType::INTERCONNECT_START) {
            // A new attempt after an unanswered attempt.
            own = Connection::default();
            own.try_add(event);
        }
    }
}

/// Whether the MGC took part in the call before the service was used. If so, its trunk also stays
/// up for at least as long as the call had lasted when the service was used.
fn is_seized_before(service: &Timed<'_>, events: &[Timed<'_>]) -> bool {
    let mut of_gateway = events.iter().filter(|event| is_from_gateway(event));
    let Some(first) = of_gateway.next() else { return false };
    let own_start =
        events.iter().find(|event| event.sender() == service.sender()).unwrap_or(service);
    let lasted_ms = service.true_at().ms_since(own_start.true_at());
    let release = of_gateway.next_back().filter(|last| last.stage() == Some(Stage::End));
    first.is_surely_before(service)
        && release
            .is_none_or(|last| last.true_at().ms_since(first.true_at()) + TOLERANCE_MS >= lasted_ms)
}

/// The events that the MGC has reported for one connection.
#[derive(Default)]
struct Connection {
    trunk: Option<TrunkGroup>,
    has_start: bool,
    has_answer: bool,
    has_disconnect: bool,
    stopped_at: Option<Time>,
}

impl Connection {
    /// Adds the event to this connection if the event can be its next one, and returns whether it
    /// was added.
    fn try_add(&mut self, event: &Timed<'_>) -> bool {
        let is_first = |seen: &mut bool| !std::mem::replace(seen, true);
        match (event.header.event_type, self.stopped_at) {
            (EventType::SIGNALING_START, None) if !self.has_start => {
                self.trunk =
                    trunk_group(event).filter(|_| side(event) == Some(Direction::Originating));
                true
            }
            (EventType::INTERCONNECT_START, None) if !self.has_start => {
                (self.trunk, self.has_start) = (trunk_group(event), true);
                true
            }
            (EventType::CALL_ANSWER, None) => is_first(&mut self.has_answer),
            (EventType::CALL_DISCONNECT, None) => is_first(&mut self.has_disconnect),
            // One message from the far end can cause both the stop and the disconnect.
            (EventType::CALL_DISCONNECT, Some(at)) => {
                let is_at_once = event.true_at().ms_since(at) <= TOLERANCE_MS;
                is_at_once && self.has_answer && is_first(&mut self.has_disconnect)
            }
            (EventType::INTERCONNECT_STOP, None) if !self.is_on_other_trunk(event) => {
                self.stopped_at = Some(event.true_at());
                true
            }
            _ => false,
        }
    }

    /// Whether the event starts another connection while this connection is up or has been
    /// answered.
    fn is_followed_by(&self, event: &Timed<'_>) -> bool {
        let is_up = (self.has_start || self.is_on_other_trunk(event)) && self.stopped_at.is_none();
        match event.header.event_type {
            EventType::INTERCONNECT_START => is_up || self.has_answer,
            EventType::CALL_ANSWER => self.has_answer,
            _ => false,
        }
    }

    fn is_on_other_trunk(&self, event: &Timed<'_>) -> bool {
        self.trunk.as_ref().zip(trunk_group(event)).is_some_and(|(own, other)| *own != other)
    }
}

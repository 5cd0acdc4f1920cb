//! Reads the attributes of a single event that several parts of correlation need.

use std::borrow::Cow;

use em_codec::{AttributeId, ElementType, EventType, TerminationCause, TrunkGroup, Value};

use crate::cdr::Direction;
use crate::timeline::Timed;

/// Whether the event is a Service_Instance of the named service.
pub(super) fn is_service(event: &Timed<'_>, name: &str) -> bool {
    event.is(EventType::SERVICE_INSTANCE)
        && event.text(AttributeId::SERVICE_NAME).is_some_and(|own| own.eq_ignore_ascii_case(name))
}

pub(super) fn side(event: &Timed<'_>) -> Option<Direction> {
    match event.unsigned(AttributeId::DIRECTION_INDICATOR)? {
        1 => Some(Direction::Originating),
        2 => Some(Direction::Terminating),
        _ => None,
    }
}

pub(super) fn cause(event: &Timed<'_>) -> Option<TerminationCause> {
    match event.get(AttributeId::CALL_TERMINATION_CAUSE)? {
        Value::TerminationCause(cause) => Some(cause),
        _ => None,
    }
}

pub(super) fn trunk_group(event: &Timed<'_>) -> Option<TrunkGroup> {
    match event.get(AttributeId::TRUNK_GROUP_ID)? {
        Value::TrunkGroup(group) => Some(group),
        _ => None,
    }
}

pub(super) fn is_from_gateway(event: &Timed<'_>) -> bool {
    event.header.element_type == ElementType::MGC
}

/// Whether the call came in over a trunk under this BCID. In the 2001 edition, the CMS may be the
/// only element that reports the start of such a call.
pub(super) fn is_incoming(events: &[Timed<'_>]) -> bool {
    let starts = || events.iter().filter(|event| event.is(EventType::SIGNALING_START));
    match starts().find(|start| side(start) == Some(Direction::Originating)) {
        Some(start) => is_from_gateway(start),
        None => starts().any(|start| start.header.zone.is_none()),
    }
}

pub(super) fn owned(text: Option<Cow<'_, str>>) -> Option<String> {
    text.map(Cow::into_owned)
}

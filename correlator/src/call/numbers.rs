//! Chooses a call's numbers and route from the several events that may carry them.

use std::borrow::Cow;
use std::sync::Arc;

use em_codec::{AttributeId as Id, EventType, Feid, TrunkGroup, Value};

use super::attributes::{is_service, trunk_group};
use super::features;
use super::half::Half;
use crate::cdr::Configuration;
use crate::event_set::Received;
use crate::numbering::{Number, Plans};
use crate::timeline::Timed;

/// A text attribute, and the event that it came in.
#[derive(Clone)]
pub(super) struct Reported<'a> {
    pub text: Cow<'a, str>,
    source: &'a Received,
}

impl<'a> Reported<'a> {
    fn find(event: &Timed<'a>, id: Id) -> Option<Self> {
        Some(Self { text: event.received.event.text(id)?, source: event.received })
    }

    /// Parses the text as a telephone number, in the numbering plan of its sender.
    pub fn number(&self, intl_code: Option<&Self>, plans: &dyn Plans) -> Arc<Number> {
        Number::read_shared(&self.text, intl_code.map(|code| &*code.text), plans.plan(self.source))
    }
}

/// The calling, called and charged parties, and the codes reported with their numbers.
#[derive(Clone)]
pub(super) struct Parties<'a> {
    pub calling: Option<Reported<'a>>,
    pub called: Option<Reported<'a>>,
    pub charge: Option<Reported<'a>>,
    pub intl_code: Option<Reported<'a>>,
    pub dial_around: Option<Reported<'a>>,
    pub jip: Option<Reported<'a>>,
}

/// How the call was routed.
#[derive(Clone)]
pub(super) struct Route<'a> {
    pub routing: Option<Reported<'a>>,
    pub location_routing: Option<Cow<'a, str>>,
    pub carrier: Option<Reported<'a>>,
    pub trunk_group: Option<TrunkGroup>,
}

impl<'a> Parties<'a> {
    pub fn read(half: &Half<'a>) -> Self {
        let (start, answer) = (Some(half.start), half.answer);
        // PacketCable 1.5 Event Messages clause 8.2.7 puts the forwarder in the caller's place.
        let forwarder =
            half.service("Call_Forward").find_map(|event| Reported::find(event, Id::CHARGE_NUMBER));
        let of_start = |id| Reported::find(half.start, id);
        Self {
            calling: forwarder.clone().or_else(|| text(half, Id::CALLING_PARTY_NUMBER, &[start])),
            called: text(half, Id::CALLED_PARTY_NUMBER, &[start, answer]),
            charge: forwarder.or_else(|| text(half, Id::CHARGE_NUMBER, &[answer])),
            intl_code: of_start(Id::INTL_CODE),
            dial_around: of_start(Id::DIAL_AROUND_CODE),
            jip: of_start(Id::JURISDICTION_INFORMATION_PARAMETER),
        }
    }

    /// Takes the calling and called parties from the other half, where this half has lost the event
    /// that names them.
    pub fn or(mut self, other: &Self) -> Self {
        if self.called.is_none() {
            self.intl_code = other.intl_code.clone();
        }
        self.calling = self.calling.or_else(|| other.calling.clone());
        self.called = self.called.or_else(|| other.called.clone());
        self
    }

    /// Only the originating half has the Intl_Code, so a terminating half that reports the same
    /// number reads it as the originating half does.
    pub fn called_number(
        &self,
        originating: Option<&Self>,
        plans: &dyn Plans,
    ) -> Option<Arc<Number>> {
        let called = self.called.as_ref()?;
        let is_same =
            |number: &Arc<Number>| number.e164().is_some_and(|e164| e164.ends_with(&*called.text));
        let abroad = originating.filter(|other| other.intl_code.is_some());
        let as_dialled = abroad.and_then(|other| other.called_number(None, plans)).filter(is_same);
        Some(as_dialled.unwrap_or_else(|| called.number(self.intl_code.as_ref(), plans)))
    }
}

impl<'a> Route<'a> {
    pub fn read(half: &Half<'a>) -> Self {
        let nothing =
            Self { routing: None, location_routing: None, carrier: None, trunk_group: None };
        nothing.or_read(half)
    }

    /// Fills in missing fields from a half's events.
    pub fn or_read(self, half: &Half<'a>) -> Self {
        let (start, answer) = (Some(half.start), half.answer);
        let trunk = carrying_attempt(half).filter(|_| has_trunk(half));
        let ported_to = || {
            let mut queries = features::queries(half.events).into_iter();
            let query =
                queries.find(|query| query.query_type.as_deref() == Some("number_portability"))?;
            query.returned_numbers.into_iter().next().map(Cow::Owned)
        };
        let location_routing = || {
            let reported = text(half, Id::LOCATION_ROUTING_NUMBER, &[answer, start]);
            reported.map(|number| number.text).or_else(ported_to)
        };
        Self {
            routing: self
                .routing
                .or_else(|| text(half, Id::ROUTING_NUMBER, &[answer, trunk, start])),
            location_routing: self.location_routing.or_else(location_routing),
            carrier: self
                .carrier
                .or_else(|| text(half, Id::CARRIER_IDENTIFICATION_CODE, &[trunk, start])),
            trunk_group: self.trunk_group.or_else(|| search(half, &[trunk, start], trunk_group)),
        }
    }
}

pub(super) fn feid(half: &Half<'_>) -> Option<Feid> {
    half.events.iter().find_map(|event| match event.get(Id::FEID)? {
        Value::Feid(feid) => Some(feid),
        _ => None,
    })
}

fn text<'a>(half: &Half<'a>, id: Id, preferred: &[Option<&'a Timed<'a>>]) -> Option<Reported<'a>> {
    search(half, preferred, |event| Reported::find(event, id))
}

/// Takes a value from the first of the `preferred` events that has it, or else from any event that
/// [describes the call](describes_call).
fn search<'a, T>(
    half: &Half<'a>,
    preferred: &[Option<&'a Timed<'a>>],
    read: impl Fn(&Timed<'a>) -> Option<T>,
) -> Option<T> {
    let elsewhere = |event| read(event).filter(|_| describes_call(half, event));
    (preferred.iter().find_map(|event| read((*event)?)))
        .or_else(|| half.events.iter().find_map(elsewhere))
}

/// Whether an event's numbers describe the call itself. An announcement's events are excluded
/// because they name the announcement, and call waiting because it charges the called party.
fn describes_call(half: &Half<'_>, event: &Timed<'_>) -> bool {
    match event.header.event_type {
        _ if event.is_auxiliary => false,
        EventType::SERVICE_INSTANCE => !is_service(event, "Call_Waiting"),
        EventType::CALL_ANSWER | EventType::SIGNALING_START => !half.is_announcement,
        EventType::INTERCONNECT_START | EventType::INTERCONNECT_STOP => has_trunk(half),
        _ => true,
    }
}

fn has_trunk(half: &Half<'_>) -> bool {
    !half.is_announcement && half.configuration != Some(Configuration::OnNetToOnNet)
}

/// Of several attempts to reach the telephone network, the last one before the answer.
fn carrying_attempt<'a>(half: &Half<'a>) -> Option<&'a Timed<'a>> {
    let mut attempts = half.all(EventType::INTERCONNECT_START);
    let is_before_answer = |attempt: &&Timed<'_>| {
        half.answer.is_none_or(|answer| attempt.true_at() <= answer.true_at())
    };
    attempts.clone().rfind(is_before_answer).or_else(|| attempts.next())
}

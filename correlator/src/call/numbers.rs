//! Chooses a call's numbers and route from the several events that may carry them.

use std::borrow::Cow;

use em_codec::{AttributeId as Id, EventType, TrunkGroup, Value};

use super::features;
use super::story::{Story, is_service};
use crate::cdr::Configuration;
use crate::rules::Dialled;
use crate::timeline::Timed;

pub(super) struct Numbers<'a> {
    pub calling: Option<Cow<'a, str>>,
    pub called: Option<Cow<'a, str>>,
    pub charge: Option<Cow<'a, str>>,
    pub routing: Option<Cow<'a, str>>,
    pub location_routing: Option<Cow<'a, str>>,
    pub carrier: Option<Cow<'a, str>>,
    pub trunk_group: Option<TrunkGroup>,
}

impl<'a> Numbers<'a> {
    pub fn read(story: &Story<'a>) -> Self {
        let (start, answer) = (Some(story.start), story.answer);
        let is_of_trunk_leg = |event: &Timed<'_>| {
            event.is(EventType::INTERCONNECT_START) || event.is(EventType::INTERCONNECT_STOP)
        };
        let has_trunk_leg =
            !story.is_announcement && story.configuration != Some(Configuration::OnNetToOnNet);
        // An announcement's events name the announcement, and call waiting charges the called party.
        let others = || {
            story.events.iter().filter(move |event| {
                !story.is_of_tone(event)
                    && match event.header.event_type {
                        EventType::SERVICE_INSTANCE => !is_service(event, "Call_Waiting"),
                        EventType::CALL_ANSWER | EventType::SIGNALING_START => {
                            !story.is_announcement
                        }
                        _ => has_trunk_leg || !is_of_trunk_leg(event),
                    }
            })
        };
        let trunk = carrying_attempt(story).filter(|_| has_trunk_leg);
        let text = |id, preferred: &[Option<&'a Timed<'a>>]| {
            preferred
                .iter()
                .flatten()
                .copied()
                .chain(others())
                .find_map(|timed| timed.event.text(id))
        };

        // PacketCable 1.5 Event Messages clause 8.2.7 puts the forwarder in the caller's place.
        let forwarder =
            story.service("Call_Forward").find_map(|timed| timed.event.text(Id::CHARGE_NUMBER));
        let ported_to = || {
            let mut queries = features::queries(story.events).into_iter();
            let query =
                queries.find(|query| query.query_type.as_deref() == Some("number_portability"))?;
            query.returned_numbers.into_iter().next().map(Cow::Owned)
        };
        Self {
            calling: forwarder.clone().or_else(|| text(Id::CALLING_PARTY_NUMBER, &[start])),
            called: text(Id::CALLED_PARTY_NUMBER, &[start, answer]),
            charge: forwarder.or_else(|| text(Id::CHARGE_NUMBER, &[answer])),
            routing: text(Id::ROUTING_NUMBER, &[answer, trunk, start]),
            location_routing: text(Id::LOCATION_ROUTING_NUMBER, &[answer, start])
                .or_else(ported_to),
            carrier: text(Id::CARRIER_IDENTIFICATION_CODE, &[trunk, start]),
            trunk_group: trunk.into_iter().chain(start).chain(others()).find_map(trunk_group),
        }
    }

    pub fn dialled(&self) -> Dialled<'_> {
        Dialled {
            calling: self.calling.as_deref(),
            called: self.called.as_deref(),
            routing: self.routing.as_deref(),
            trunk_group: self.trunk_group.as_ref().map(|group| group.number.as_str()),
        }
    }
}

/// Of several attempts to reach the telephone network, the last one before the answer.
fn carrying_attempt<'a>(story: &Story<'a>) -> Option<&'a Timed<'a>> {
    let attempts =
        || story.all(EventType::INTERCONNECT_START).filter(|attempt| !story.is_of_tone(attempt));
    match story.answer {
        Some(answer) => {
            attempts().rfind(|attempt| attempt.at <= answer.at).or_else(|| attempts().next())
        }
        None => attempts().next_back(),
    }
}

fn trunk_group(event: &Timed<'_>) -> Option<TrunkGroup> {
    match event.get(Id::TRUNK_GROUP_ID)? {
        Value::TrunkGroup(group) => Some(group),
        _ => None,
    }
}

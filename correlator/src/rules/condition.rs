//! The tests under a rule's `when` and `unless`, and the facts that they examine.

use std::sync::Arc;

use em_codec::{AttributeId, Edition, ElementId, ElementType, EventType, TerminationCause, Value};

use super::dictionary::Dictionary;
use crate::cdr::{Configuration, Direction, Key};
use crate::numbering::jurisdiction::Jurisdiction;
use crate::numbering::number::NumberType;
use crate::numbering::{Country, Number, Pattern};
use crate::time::Time;
use crate::timeline::Timed;

/// Everything that a rule can test.
#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub events: &'a [Timed<'a>],
    /// The events of the other half. Empty if this server does not have that half.
    pub other_half: &'a [Timed<'a>],
    /// In each half, a service that was used after this time is left out.
    pub services_until: [Option<Time>; 2],
    pub edition: Edition,
    pub element_type: ElementType,
    pub configuration: Option<Configuration>,
    pub direction: Option<Direction>,
    pub answered: bool,
    /// Whether any flow was committed, or reports committed time.
    pub committed: bool,
    pub cause: Option<TerminationCause>,
    pub calling: Option<&'a Number>,
    pub called: Option<&'a Number>,
    /// Few rules test the routing number, so it is parsed on demand.
    pub routing: &'a dyn Fn() -> Option<Arc<Number>>,
    pub jurisdiction: Option<Jurisdiction>,
    pub trunk_group: Option<&'a str>,
    pub kind: Option<&'a str>,
    pub category: Option<&'a str>,
    pub has_impossible_duration: bool,
}

/// The source and code of success in the Call Completion Codes of Telcordia GR-1100.
const CALL_COMPLETED: (u16, u32) = (2, 1);

impl Facts<'_> {
    /// Whether an authorization code was accepted, and no block followed it (PacketCable 1.5 Event
    /// Messages clause 8.2.14).
    fn is_authorized(&self) -> bool {
        let decides = |event: &Timed<'_>| {
            let name = event.text(AttributeId::SERVICE_NAME).unwrap_or_default();
            event.is(EventType::SERVICE_INSTANCE)
                && ["Call_Block", "Acct_Auth_Code"]
                    .iter()
                    .any(|own| own.eq_ignore_ascii_case(&name))
        };
        self.last_event(decides).is_some_and(|event| {
            event.text(AttributeId::AUTHORIZATION_CODE).is_some()
                && matches!(
                    event.get(AttributeId::CALL_TERMINATION_CAUSE),
                    Some(Value::TerminationCause(cause)) if (cause.source, cause.code) == CALL_COMPLETED
                )
        })
    }

    fn any_event(&self, test: impl Fn(&Timed<'_>) -> bool) -> bool {
        self.last_event(test).is_some()
    }

    /// The last event that passes a test, where the other half's events follow this half's.
    fn last_event(&self, test: impl Fn(&Timed<'_>) -> bool) -> Option<&Timed<'_>> {
        let is_in_time = |event: &Timed<'_>, until: Option<Time>| {
            !event.is(EventType::SERVICE_INSTANCE)
                || until.is_none_or(|until| event.true_at() <= until)
        };
        let [own_until, other_until] = self.services_until;
        (self.other_half.iter().rfind(|event| test(event) && is_in_time(event, other_until)))
            .or_else(|| {
                self.events.iter().rfind(|event| test(event) && is_in_time(event, own_until))
            })
    }
}

/// The conditions under which a rule applies.
#[derive(Clone, Debug)]
pub(super) struct Guard {
    pub when: Vec<Test>,
    pub unless: Vec<Test>,
}

impl Guard {
    pub fn applies(&self, facts: &Facts<'_>, dictionary: &Dictionary) -> bool {
        let all_hold = |tests: &[Test]| tests.iter().all(|test| test.holds(facts, dictionary));
        all_hold(&self.when) && (self.unless.is_empty() || !all_hold(&self.unless))
    }
}

/// One test. A test with a list holds if any item of the list matches.
#[derive(Clone, Debug)]
pub(super) enum Test {
    Edition(Vec<Edition>),
    Answered(bool),
    Committed(bool),
    Kind(Vec<String>),
    Category(Vec<String>),
    ElementType(Vec<ElementType>),
    Configuration(Vec<Configuration>),
    Direction(Vec<Direction>),
    Cause(Vec<u32>),
    Has(Vec<EventType>),
    Lacks(Vec<EventType>),
    ElementId(Vec<ElementId>),
    Number(Party, Vec<Pattern>),
    CalledCountry(Vec<Country>),
    CalledType(Vec<NumberType>),
    Jurisdiction(Vec<Jurisdiction>),
    International(bool),
    Authorized(bool),
    ImpossibleDuration(bool),
    TrunkGroup(Vec<String>),
    /// An attribute is displayed as one of these texts. The event type, if given, restricts the
    /// events that are searched.
    Attribute(Option<EventType>, AttributeId, Vec<String>),
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Party {
    Calling,
    Called,
    Routing,
}

impl Test {
    fn holds(&self, facts: &Facts<'_>, dictionary: &Dictionary) -> bool {
        fn among<T: PartialEq<U>, U>(listed: &[T], found: Option<U>) -> bool {
            found.is_some_and(|found| listed.iter().any(|item| *item == found))
        }
        let has = |types: &[EventType]| {
            types.iter().any(|wanted| facts.any_event(|event| event.counts_as(*wanted)))
        };
        match self {
            Self::Edition(listed) => listed.contains(&facts.edition),
            Self::Answered(wanted) => facts.answered == *wanted,
            Self::Committed(wanted) => facts.committed == *wanted,
            Self::Kind(listed) => among(listed, facts.kind),
            Self::Category(listed) => among(listed, facts.category),
            Self::ElementType(listed) => listed.contains(&facts.element_type),
            Self::Configuration(listed) => among(listed, facts.configuration),
            Self::Direction(listed) => among(listed, facts.direction),
            Self::Cause(listed) => among(listed, facts.cause.map(|cause| cause.code)),
            Self::Has(types) => has(types),
            Self::Lacks(types) => !has(types),
            Self::ElementId(listed) => facts.any_event(|event| {
                listed.iter().any(|id| id.as_typed() == event.element_id().as_typed())
            }),
            Self::Number(party, patterns) => {
                let matches = |number: &Number| Pattern::any_matches(patterns, number);
                match party {
                    Party::Calling => facts.calling.is_some_and(matches),
                    Party::Called => facts.called.is_some_and(matches),
                    Party::Routing => (facts.routing)().as_deref().is_some_and(matches),
                }
            }
            Self::CalledCountry(listed) => among(listed, facts.called.and_then(Number::country)),
            Self::CalledType(listed) => among(listed, facts.called.and_then(Number::number_type)),
            Self::Jurisdiction(listed) => among(listed, facts.jurisdiction),
            Self::International(wanted) => facts.called.is_some_and(Number::is_abroad) == *wanted,
            Self::Authorized(wanted) => facts.is_authorized() == *wanted,
            Self::ImpossibleDuration(wanted) => facts.has_impossible_duration == *wanted,
            Self::TrunkGroup(listed) => among(listed, facts.trunk_group.map(Key::of_trunk_group)),
            Self::Attribute(event_type, id, texts) => facts.any_event(|event| {
                event_type.is_none_or(|wanted| event.is(wanted))
                    && (event.attributes().filter(|attribute| attribute.id == *id))
                        .any(|attribute| shows_as_any(&dictionary.value(&attribute), texts))
            }),
        }
    }
}

fn shows_as_any(value: &Value<'_>, texts: &[String]) -> bool {
    let shown = [Some(value.to_string()), value.as_unsigned().map(|number| number.to_string())];
    texts.iter().any(|text| shown.iter().flatten().any(|shown| shown.eq_ignore_ascii_case(text)))
}

//! The tests under a rule's `when` and `unless`, and the facts that they are put to.

use em_codec::{AttributeId, Edition, ElementId, ElementType, EventType, TerminationCause, Value};

use super::Dictionary;
use crate::cdr::{Configuration, Direction};
use crate::timeline::Timed;

/// What the events say of the call's course.
pub(crate) struct Outline<'a> {
    pub events: &'a [Timed<'a>],
    pub edition: Edition,
    pub element_type: ElementType,
    pub configuration: Option<Configuration>,
    pub direction: Option<Direction>,
    pub answered: bool,
    /// Whether any flow was committed, or says that it was.
    pub committed: bool,
    pub cause: Option<TerminationCause>,
}

/// What they say of its numbers and route.
pub(crate) struct Dialled<'a> {
    pub calling: Option<&'a str>,
    pub called: Option<&'a str>,
    pub routing: Option<&'a str>,
    pub trunk_group: Option<&'a str>,
}

/// Everything that a rule can test. The rules themselves fill in the last two.
pub(crate) struct Facts<'a> {
    pub(super) outline: &'a Outline<'a>,
    dialled: &'a Dialled<'a>,
    pub(super) kind: Option<&'a str>,
    pub(super) category: Option<&'a str>,
}

impl<'a> Facts<'a> {
    pub fn new(outline: &'a Outline<'a>, dialled: &'a Dialled<'a>) -> Self {
        Self { outline, dialled, kind: None, category: None }
    }
}

/// Says whether a rule applies.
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

/// One test. With a list, any of its items will do.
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
    TrunkGroup(Vec<String>),
    /// An attribute, in events of one type or of any, shows as one of these texts.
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
        let Facts { outline, dialled, .. } = facts;
        let has = |types: &[EventType]| {
            outline.events.iter().any(|event| types.contains(&event.header.event_type))
        };
        match self {
            Self::Edition(listed) => listed.contains(&outline.edition),
            Self::Answered(wanted) => outline.answered == *wanted,
            Self::Committed(wanted) => outline.committed == *wanted,
            Self::Kind(listed) => among(listed, facts.kind),
            Self::Category(listed) => among(listed, facts.category),
            Self::ElementType(listed) => listed.contains(&outline.element_type),
            Self::Configuration(listed) => among(listed, outline.configuration),
            Self::Direction(listed) => among(listed, outline.direction),
            Self::Cause(listed) => among(listed, outline.cause.map(|cause| cause.code)),
            Self::Has(types) => has(types),
            Self::Lacks(types) => !has(types),
            Self::ElementId(listed) => outline.events.iter().any(|event| {
                listed.iter().any(|id| id.as_typed() == event.element_id().as_typed())
            }),
            Self::Number(party, patterns) => {
                let number = match party {
                    Party::Calling => dialled.calling,
                    Party::Called => dialled.called,
                    Party::Routing => dialled.routing,
                };
                number.is_some_and(|number| patterns.iter().any(|pattern| pattern.matches(number)))
            }
            Self::TrunkGroup(listed) => {
                among(listed, dialled.trunk_group.map(without_leading_zeros))
            }
            Self::Attribute(event_type, id, texts) => (outline.events.iter())
                .filter(|event| event_type.is_none_or(|wanted| event.is(wanted)))
                .flat_map(|event| event.attributes())
                .filter(|attribute| attribute.id == *id)
                .any(|attribute| shows_as_any(&dictionary.value(&attribute), texts)),
        }
    }
}

/// Trunk group 42 is sent as `0042` by some elements and as `  42` by others.
pub(super) fn without_leading_zeros(number: &str) -> &str {
    number.trim().trim_start_matches('0')
}

fn shows_as_any(value: &Value<'_>, texts: &[String]) -> bool {
    let shown = [Some(value.to_string()), value.as_unsigned().map(|number| number.to_string())];
    texts.iter().any(|text| shown.iter().flatten().any(|shown| shown.eq_ignore_ascii_case(text)))
}

/// A telephone number or its start, in which `X` stands for any digit.
#[derive(Clone, Debug)]
pub(super) struct Pattern {
    symbols: Vec<u8>,
    is_prefix: bool,
}

impl Pattern {
    /// Takes a number as people type it. Gives `None` if it holds anything but that.
    pub fn new(text: &str, is_prefix: bool) -> Option<Self> {
        let is_layout = |c: &char| c.is_whitespace() || "+-.()/".contains(*c);
        let symbol = |c: char| "0123456789X*#".contains(c).then_some(c as u8);
        let symbols =
            text.chars().filter(|c| !is_layout(c)).map(|c| symbol(c.to_ascii_uppercase()));
        let symbols = symbols.collect::<Option<Vec<_>>>()?;
        // An empty prefix would match every call, which a blank in a list never means.
        (!symbols.is_empty()).then_some(Self { symbols, is_prefix })
    }

    fn matches(&self, number: &str) -> bool {
        let number = number.strip_prefix('+').unwrap_or(number).as_bytes();
        let fits = |(symbol, digit): (&u8, &u8)| {
            symbol == digit || (*symbol == b'X' && digit.is_ascii_digit())
        };
        let long_enough = if self.is_prefix {
            number.len() >= self.symbols.len()
        } else {
            number.len() == self.symbols.len()
        };
        long_enough && self.symbols.iter().zip(number).all(fits)
    }
}

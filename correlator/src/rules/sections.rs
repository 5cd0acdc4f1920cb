//! The compiled form of a rules file: one list of rules for each section.

use std::collections::BTreeMap;
use std::sync::Arc;

use em_codec::{AttributeId, EventType};
use serde_json::Value;

use super::condition::Guard;
use super::dictionary::Dictionary;
use super::file::{FlowState, Pick};
use crate::cdr::{BillTo, Flow};
use crate::timeline::Timed;
use crate::timers::TimerSettings;

#[derive(Clone, Debug, Default)]
pub(super) struct Sections {
    pub kinds: Vec<Rule<Kind>>,
    pub announcements: Vec<Rule<()>>,
    pub categories: Vec<Rule<()>>,
    pub billing: Vec<Rule<Billing>>,
    pub requirements: Vec<Rule<Requirement>>,
    pub fields: Vec<Field>,
}

#[derive(Clone, Debug)]
pub(super) struct Rule<T> {
    pub name: String,
    pub guard: Guard,
    pub then: T,
}

#[derive(Clone, Debug)]
pub(crate) struct Kind {
    pub name: Arc<str>,
    pub timers: TimerSettings,
}

#[derive(Clone, Debug)]
pub(super) struct Billing {
    pub billable: bool,
    pub bill_to: Option<BillTo>,
}

impl Sections {
    pub fn append(&mut self, later: Self) {
        self.kinds.extend(later.kinds);
        self.announcements.extend(later.announcements);
        self.categories.extend(later.categories);
        self.billing.extend(later.billing);
        self.requirements.extend(later.requirements);
        self.fields.extend(later.fields);
    }

    /// Removes the rules called `section.name`, and returns whether there were any.
    pub fn remove(&mut self, qualified: &str) -> bool {
        fn from<T>(rules: &mut Vec<Rule<T>>, name: &str) -> bool {
            rules.extract_if(.., |rule| rule.name == name).count() > 0
        }
        match qualified.split_once('.') {
            Some(("kind", name)) => from(&mut self.kinds, name),
            Some(("announcement", name)) => from(&mut self.announcements, name),
            Some(("category", name)) => from(&mut self.categories, name),
            Some(("billable", name)) => from(&mut self.billing, name),
            Some(("require", name)) => from(&mut self.requirements, name),
            _ => false,
        }
    }
}

#[derive(Clone, Debug)]
pub(super) enum Requirement {
    /// At least this many events of each type.
    Events(Vec<EventType>, usize),
    /// As many stop events as start events, from each element.
    Pair { start: EventType, stop: EventType, is_start_optional: bool },
    /// Every flow has reached this state.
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

#[derive(Clone, Debug)]
pub(super) struct Field {
    pub name: String,
    pub attribute: AttributeId,
    /// Empty for events of any type.
    pub events: Vec<EventType>,
    pub part: Option<String>,
    pub pick: Pick,
}

impl Field {
    /// The field's value. It is null if no event has the attribute, so that adding a field revises
    /// only the calls that have the attribute.
    pub fn value(&self, events: &[Timed<'_>], dictionary: &Dictionary) -> Value {
        let mut found: Vec<Value> = (events.iter())
            .filter(|event| {
                self.events.is_empty() || self.events.contains(&event.header.event_type)
            })
            .flat_map(|event| event.attributes())
            .filter(|attribute| attribute.id == self.attribute)
            .filter_map(|attribute| serde_json::to_value(dictionary.value(&attribute)).ok())
            .filter_map(|mut value| match &self.part {
                Some(part) => value.get_mut(part).map(Value::take),
                None => Some(value),
            })
            .collect();
        match self.pick {
            _ if found.is_empty() => Value::Null,
            Pick::First => found.swap_remove(0),
            Pick::Last => found.pop().unwrap_or_default(),
            Pick::All => found.into(),
            Pick::Count => found.len().into(),
            Pick::Sum => found.iter().filter_map(Value::as_i64).fold(0, i64::saturating_add).into(),
        }
    }
}

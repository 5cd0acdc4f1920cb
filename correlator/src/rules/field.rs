//! The operator's own fields of a record.

use em_codec::{AttributeId, EventType};
use serde_json::Value;

use super::Dictionary;
use super::file::Pick;
use crate::timeline::Timed;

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
    /// Null if no event has the attribute, so that a new field revises only the calls that do.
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

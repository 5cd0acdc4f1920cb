//! The names of event types and attributes, including those that a rules file defines.

use std::borrow::Cow;

use em_codec::{Attribute, AttributeId, Edition, EventType, Format, Header, Value};

/// The names of event types and attributes: the standards', and those that the rules add.
#[derive(Clone, Debug, Default)]
pub struct Dictionary {
    pub(super) events: Vec<(EventType, String)>,
    pub(super) attributes: Vec<(AttributeId, String, Format)>,
}

impl Dictionary {
    /// An event's name, or `type_N` if it has none.
    pub fn event_name(&self, header: &Header) -> Cow<'_, str> {
        self.name_in(header.event_type, header.edition())
    }

    /// An attribute's name, or `attribute_N` if it has none.
    pub fn attribute_name(&self, id: AttributeId) -> Cow<'_, str> {
        let added = self.attributes.iter().find(|(known, ..)| *known == id);
        let name = added.map(|(_, name, _)| name.as_str()).or(id.name());
        name.map_or_else(|| id.to_string().into(), Cow::Borrowed)
    }

    /// An attribute's typed value.
    pub fn value<'a>(&self, attribute: &Attribute<'a>) -> Value<'a> {
        self.format(attribute.id).decode(attribute.bytes)
    }

    pub(super) fn format(&self, id: AttributeId) -> Format {
        let added = self.attributes.iter().find(|(known, ..)| *known == id);
        added.map_or_else(|| id.format(), |(.., format)| *format)
    }

    pub(super) fn name_in(&self, event_type: EventType, edition: Edition) -> Cow<'_, str> {
        let added = self.events.iter().find(|(known, _)| *known == event_type);
        let name = added.map(|(_, name)| name.as_str()).or(event_type.name(edition));
        name.map_or_else(|| format!("type_{}", event_type.0).into(), Cow::Borrowed)
    }

    pub(super) fn event_type(&self, name: &str) -> Option<EventType> {
        let added = self.events.iter().find(|(_, known)| known == name);
        added.map(|(event_type, _)| *event_type).or_else(|| EventType::from_name(name))
    }

    pub(super) fn attribute_id(&self, name: &str) -> Option<AttributeId> {
        let added = self.attributes.iter().find(|(_, known, _)| known == name);
        added.map(|(id, ..)| *id).or_else(|| AttributeId::from_name(name))
    }
}

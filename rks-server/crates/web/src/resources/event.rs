//! A decoded event message, as JSON for the API and as text for `rks decode`.

use std::fmt;

use correlator::{Dictionary, Received, Time, Zones};
use em_codec::{EventMessage, Framing};
use serde::Serialize;
use utoipa::ToSchema;

/// One event message, decoded.
#[derive(Serialize, ToSchema)]
#[schema(as = Event)]
pub struct EventView {
    /// The name of the event type, or `type_N` for an unknown type.
    #[serde(rename = "type")]
    name: String,
    type_id: u16,
    bcid: String,
    /// The edition of the standard: `2001`, `1.0`, `1.5` or `multimedia`.
    edition: String,
    /// The Version_ID in the event's header.
    version: u16,
    element_id: String,
    element_type: String,
    sequence: i64,
    /// The event time in UTC. Null if `event_time` is not a valid time.
    time: Option<Time>,
    /// The event time as sent, in the element's local time.
    event_time: String,
    time_zone: Option<String>,
    /// The Status bit mask in the event's header.
    status: i64,
    priority: u8,
    attribute_count: u16,
    event_object: u8,
    attributes: Vec<AttributeView>,
    /// The ways in which the message deviates from its edition of the standard.
    warnings: Vec<String>,
    /// The message as RADIUS attributes, in hex.
    bytes: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    received_at: Option<Time>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Attribute)]
struct AttributeView {
    id: i64,
    name: String,
    /// Text, a number or an object. The value of an unknown attribute is given in hex.
    value: serde_json::Value,
    /// The value as sent, in hex.
    bytes: String,
    #[serde(skip)]
    text: String,
}

impl EventView {
    /// Decodes a stored event, and includes its source and time of arrival.
    pub fn received(received: &Received, dictionary: &Dictionary, zones: &dyn Zones) -> Self {
        let time = correlator::utc_time(received, zones);
        Self {
            source: Some(received.source.to_string()),
            received_at: Some(received.at),
            ..Self::new(&received.event, time, dictionary)
        }
    }

    pub fn new(event: &EventMessage, time: Option<Time>, dictionary: &Dictionary) -> Self {
        let header = &event.header;
        let attributes = event.attributes().map(|attribute| {
            let value = dictionary.value(&attribute);
            AttributeView {
                id: attribute.id.0.into(),
                name: dictionary.attribute_name(attribute.id).into_owned(),
                value: serde_json::to_value(&value).unwrap_or_default(),
                bytes: hex::encode(attribute.bytes),
                text: value.to_string(),
            }
        });
        let impossible_time = header.time.civil().err().map(|error| error.to_string());
        let mut bytes = Vec::new();
        Self {
            name: dictionary.event_name(header).into_owned(),
            type_id: header.event_type.0,
            bcid: header.bcid.to_string(),
            edition: header.edition().to_string(),
            version: header.version,
            element_id: header.element_id.to_string(),
            element_type: header.element_type.to_string(),
            sequence: header.sequence.into(),
            time,
            event_time: header.time.to_string(),
            time_zone: header.zone.map(|zone| zone.to_string()),
            status: header.status.0.into(),
            priority: header.priority,
            attribute_count: header.attribute_count,
            event_object: header.event_object,
            attributes: attributes.collect(),
            warnings: event
                .deviations()
                .iter()
                .map(ToString::to_string)
                .chain(impossible_time)
                .collect(),
            bytes: Framing::Radius.encode(event, &mut bytes).ok().map(|()| hex::encode(bytes)),
            source: None,
            received_at: None,
        }
    }
}

/// A heading, then a tab-separated line for each field.
impl fmt::Display for EventView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{} (type {}, edition {}, version {})",
            self.name, self.type_id, self.edition, self.version
        )?;
        writeln!(f, "  bcid\t{}", self.bcid)?;
        writeln!(f, "  element\t{} ({})", self.element_id, self.element_type)?;
        writeln!(f, "  sequence\t{}", self.sequence)?;
        writeln!(f, "  event_time\t{}", self.event_time)?;
        self.time_zone.iter().try_for_each(|zone| writeln!(f, "  time_zone\t{zone}"))?;
        self.time.iter().try_for_each(|time| writeln!(f, "  in UTC\t{time}"))?;
        writeln!(f, "  status\t{}", self.status)?;
        writeln!(f, "  priority\t{}", self.priority)?;
        if self.event_object != 0 {
            writeln!(f, "  event_object\t{}", self.event_object)?;
        }
        self.attributes
            .iter()
            .try_for_each(|found| writeln!(f, "  {}\t{}", found.name, found.text))?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "  warning\t{warning}"))
    }
}

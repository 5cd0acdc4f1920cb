//! Event messages written as rows of text. `calls.toml` in this folder explains the notation.
//! The end-to-end tests include this file too.

use std::collections::HashMap;

use em_codec::{
    AttributeId, Bcid, Edition, ElementId, ElementType, EventMessage, EventTime, EventType, Feid,
    Format, Header, TerminationCause, TrunkGroup, Value, Zone,
};

/// The day of a time that is written without one.
pub const DAY: &str = "2026-07-01";

pub const SENDERS: [(&str, ElementType); 4] = [
    ("cms", ElementType::CMS),
    ("cmts", ElementType::CMTS),
    ("mgc", ElementType::MGC),
    ("policy", ElementType::POLICY_SERVER),
];

/// A CMS, a CMTS, an MGC and a policy server, each with its own sequence.
pub struct Network {
    edition: Edition,
    /// Makes this network's BCIDs and Element_IDs differ from those of other networks.
    number: u32,
    sequences: HashMap<ElementType, u32>,
}

impl Network {
    pub fn new(edition: Edition, number: u32) -> Self {
        Self { edition, number, sequences: HashMap::new() }
    }

    /// PacketCable 1.5, with the Element_IDs 11 to 14.
    pub fn modern() -> Self {
        Self::new(Edition::PacketCable15, 1)
    }

    pub fn element_id(&self, sender: ElementType) -> ElementId {
        format!("{}{}", self.number, sender.0).parse().unwrap()
    }

    /// The BCID that a letter, or any word of up to four characters, stands for.
    pub fn bcid(&self, name: &str) -> Bcid {
        let zone = (self.edition != Edition::Etsi2001).then_some(Zone::UTC);
        let counter = name.bytes().fold(0, |counter, byte| counter << 8 | u32::from(byte));
        Bcid::new(
            format!("{DAY}T00:00:00Z").parse().unwrap(),
            self.element_id(ElementType::CMS),
            zone,
            counter,
        )
    }

    pub fn events(&mut self, rows: &str) -> Vec<EventMessage> {
        rows.lines().filter(|row| !row.trim().is_empty()).map(|row| self.event(row)).collect()
    }

    /// An answered half call of one minute: start, answer, disconnect and stop.
    pub fn call(&mut self, name: &str) -> Vec<EventMessage> {
        self.events(&format!(
            "{name} 12:00:00.000 cms signaling_start side=originating calling=2015550101 called=2015550102 routing=2015550102 mta_endpoint_name=aaln/1
             {name} 12:00:05.000 cms call_answer charge=2015550101
             {name} 12:01:05.000 cms call_disconnect cause=16
             {name} 12:01:05.100 cms signaling_stop cause=16"
        ))
    }

    /// Parses one row: the BCID's name, the time, the sender, the event, and `key=value` settings.
    pub fn event(&mut self, row: &str) -> EventMessage {
        let words: Vec<_> = row.split_whitespace().collect();
        let [name, time, sender, event_type, settings @ ..] = &words[..] else {
            panic!("too short: {row}")
        };
        let time = if time.contains('T') { (*time).to_owned() } else { format!("{DAY}T{time}") };
        let (_, sender) = SENDERS.into_iter().find(|(known, _)| known == sender).unwrap();
        let event_type = EventType::from_name(event_type)
            .unwrap_or_else(|| EventType(event_type.parse().unwrap()));

        let time = EventTime::new(time.parse().unwrap());
        let mut event = EventMessage::new(Header::new(
            self.bcid(name),
            event_type,
            self.element_id(sender),
            time,
        ));
        event.header.element_type = sender;
        event.header.sequence = self.sequences.get(&sender).map_or(1, |last| last.wrapping_add(1));
        if self.edition == Edition::Multimedia {
            event.header.version = 3;
        }
        for (key, text) in settings.iter().map(|setting| setting.split_once('=').unwrap()) {
            match key {
                "zone" => event.header.zone = Some(text.parse().unwrap()),
                "event_time" => event.header.time = text.replace('_', " ").parse().unwrap(),
                "sequence" => event.header.sequence = text.parse().unwrap(),
                "status" => event.header.status.0 = text.parse().unwrap(),
                "priority" => event.header.priority = text.parse().unwrap(),
                "event_object" => event.header.event_object = text.parse().unwrap(),
                _ => event = event.with(attribute(key), self.value(attribute(key), text)),
            }
        }
        self.sequences.insert(sender, event.header.sequence);
        event
    }

    fn value<'a>(&self, id: AttributeId, text: &'a str) -> Value<'a> {
        match id.format() {
            Format::Unsigned(_) => Value::Unsigned(text.parse().unwrap()),
            Format::Signed => Value::Signed(text.parse().unwrap()),
            Format::Address => Value::Address(text.parse().unwrap()),
            Format::Bcid => self.bcid(text).into(),
            Format::Feid => Feid::new(text).into(),
            Format::TrunkGroup => TrunkGroup::new(3, text).into(),
            Format::Code(codes) => {
                u64::from(codes.iter().find(|(_, name)| *name == text).unwrap().0).into()
            }
            Format::TerminationCause => {
                let (source, code) = text.split_once(':').unwrap_or(("1", text));
                TerminationCause::new(source.parse().unwrap(), code.parse().unwrap()).into()
            }
            _ => text.into(),
        }
    }
}

fn attribute(key: &str) -> AttributeId {
    match key {
        "side" => AttributeId::DIRECTION_INDICATOR,
        "calling" => AttributeId::CALLING_PARTY_NUMBER,
        "called" => AttributeId::CALLED_PARTY_NUMBER,
        "charge" => AttributeId::CHARGE_NUMBER,
        "routing" => AttributeId::ROUTING_NUMBER,
        "returned" => AttributeId::RETURNED_NUMBER,
        "carrier" => AttributeId::CARRIER_IDENTIFICATION_CODE,
        "trunk" => AttributeId::TRUNK_GROUP_ID,
        "cause" => AttributeId::CALL_TERMINATION_CAUSE,
        "related" => AttributeId::RELATED_BCID,
        "service" => AttributeId::SERVICE_NAME,
        "flow" => AttributeId::SF_ID,
        "way" => AttributeId::FLOW_DIRECTION,
        _ => AttributeId::from_name(key).unwrap_or_else(|| AttributeId(key.parse().expect(key))),
    }
}

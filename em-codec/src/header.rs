//! The EM_Header attribute (TS 101 909-10 table 31; PacketCable 1.5 Event Messages table 38).

use crate::bcid::Bcid;
use crate::edition::Edition;
use crate::element::{ElementId, ElementType};
use crate::error::DecodeError;
use crate::event_type::EventType;
use crate::reader::Reader;
use crate::time::{EventTime, Zone};

pub(crate) const SHORT_LEN: usize = 60;
pub(crate) const LONG_LEN: usize = 76;

/// The fields that start every event message. The BCID's size decides the layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Header {
    /// 1 for 2001 and PacketCable 1.0, 2 for 1.1, 3 for Multimedia, 4 for 1.5.
    pub version: u16,
    /// The transaction that the event belongs to.
    pub bcid: Bcid,
    /// What happened.
    pub event_type: EventType,
    /// The sender's role.
    pub element_type: ElementType,
    /// The sender.
    pub element_id: ElementId,
    /// The sender's zone. The 2001 layout has none.
    pub zone: Option<Zone>,
    /// The sequence number, which the sender increments for each event message.
    pub sequence: u32,
    /// When the event happened, on the sender's local clock.
    pub time: EventTime,
    /// Error and origin flags.
    pub status: Status,
    /// From 0, the lowest, to 255.
    pub priority: u8,
    /// How many attributes the sender says will follow.
    pub attribute_count: u16,
    /// 0 for accounting, 1 for lawful interception.
    pub event_object: u8,
}

impl Header {
    /// A header from a CMS. It is of the 2001 edition if the BCID has 16 bytes, and otherwise of
    /// PacketCable 1.5 in UTC.
    pub fn new(bcid: Bcid, event_type: EventType, element_id: ElementId, time: EventTime) -> Self {
        Self {
            version: if bcid.is_short() { 1 } else { 4 },
            bcid,
            event_type,
            element_type: ElementType::CMS,
            element_id,
            zone: (!bcid.is_short()).then_some(Zone::UTC),
            sequence: 0,
            time,
            status: Status(0),
            priority: 128,
            attribute_count: 0,
            event_object: 0,
        }
    }

    /// Reads 59, 60 or 76 bytes. The length determines the layout, because version 1 exists in both
    /// layouts.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let header = match bytes.len() {
            59 | SHORT_LEN => Self::read(Reader::new(bytes), false),
            LONG_LEN => Self::read(Reader::new(bytes), true),
            _ => None,
        };
        header.ok_or(DecodeError::HeaderLength(bytes.len()))
    }

    fn read(mut reader: Reader<'_>, long: bool) -> Option<Self> {
        Some(Self {
            version: reader.u16()?,
            bcid: Bcid::from_bytes(reader.take(if long { 24 } else { 16 })?)?,
            event_type: EventType(reader.u16()?),
            element_type: ElementType(reader.u16()?),
            element_id: ElementId(reader.array()?),
            zone: if long { Some(Zone(reader.array()?)) } else { None },
            sequence: reader.u32()?,
            time: EventTime(reader.array()?),
            status: Status(reader.u32()?),
            priority: reader.u8()?,
            attribute_count: reader.u16()?,
            event_object: reader.u8().unwrap_or(0),
        })
    }

    /// Appends the header's 60 or 76 bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.version.to_be_bytes());
        out.extend(self.bcid.as_bytes());
        out.extend(self.event_type.0.to_be_bytes());
        out.extend(self.element_type.0.to_be_bytes());
        out.extend(self.element_id.0);
        if !self.bcid.is_short() {
            out.extend(self.zone.unwrap_or(Zone::UTC).0);
        }
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.time.0);
        out.extend(self.status.0.to_be_bytes());
        out.push(self.priority);
        out.extend(self.attribute_count.to_be_bytes());
        out.push(self.event_object);
    }

    /// The edition whose rules the event message follows.
    pub fn edition(&self) -> Edition {
        match self.version {
            _ if self.bcid.is_short() => Edition::Etsi2001,
            1 => Edition::PacketCable10,
            3 => Edition::Multimedia,
            _ => Edition::PacketCable15,
        }
    }

    /// The event's name in this header's edition, if its type is known.
    pub fn event_name(&self) -> Option<&'static str> {
        self.event_type.name(self.edition())
    }

    pub(crate) fn encoded_len(&self) -> usize {
        if self.bcid.is_short() { SHORT_LEN } else { LONG_LEN }
    }
}

/// The header's Status field (TS 101 909-10 table 33).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Status(pub u32);

impl Status {
    /// Whether the sender suspects that the event is wrong.
    pub fn is_possible_error(self) -> bool {
        self.0 & 0b11 == 1
    }

    /// Whether the sender knows that the event is wrong. It should give the reason in
    /// Error_Description.
    pub fn is_known_error(self) -> bool {
        self.0 & 0b11 == 2
    }

    /// Whether the data comes from an untrusted element, such as the subscriber's adapter.
    pub fn is_untrusted(self) -> bool {
        self.0 & 0b100 != 0
    }

    /// Whether a trusted element sent the event on behalf of an untrusted element.
    pub fn is_proxied(self) -> bool {
        self.0 & 0b1000 != 0
    }
}

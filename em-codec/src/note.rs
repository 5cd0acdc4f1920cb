//! Notes: facts about a BCID that the application manager knows and that no CMTS reports.
//!
//! A note is encoded as an event message of a private type, so that it is journalled, archived and
//! imported with the events that it describes.

use std::net::IpAddr;

use crate::attribute::AttributeId;
use crate::bcid::Bcid;
use crate::element::{ElementId, ElementType};
use crate::event_type::EventType;
use crate::header::Header;
use crate::message::EventMessage;
use crate::text::escape;
use crate::time::EventTime;
use crate::value::Value;

/// Far above the numbers of any edition.
const EVENT_TYPE: EventType = EventType(0xff00);
const ELEMENT_TYPE: ElementType = ElementType(0xff00);
const RESERVATION_PRIORITY: AttributeId = AttributeId(240);

/// A long ICID is split into pieces that each fit a RADIUS attribute. At most `MAX_ICID_LEN` bytes
/// are read back.
const PIECE_LEN: usize = 240;
const MAX_ICID_LEN: usize = 2048;

/// The facts of an Rx session that belong in its record.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Note {
    /// The AF-Charging-Identifier.
    pub icid: Option<String>,
    /// The subscriber's address.
    pub subscriber: Option<IpAddr>,
    /// The highest Reservation-Priority.
    pub reservation_priority: Option<u32>,
}

impl Note {
    /// Whether a message with this header is a note, rather than an event of the call.
    #[inline]
    pub fn is(header: &Header) -> bool {
        (header.event_type, header.element_type) == (EVENT_TYPE, ELEMENT_TYPE)
    }

    /// Encodes the note as a message. Of the notes for one BCID, the note with the highest `number`
    /// applies.
    pub fn to_event(
        &self,
        bcid: Bcid,
        manager: ElementId,
        utc: EventTime,
        number: u32,
    ) -> EventMessage {
        let mut header = Header::new(bcid, EVENT_TYPE, manager, utc);
        (header.version, header.element_type, header.sequence) = (3, ELEMENT_TYPE, number);
        let mut event = EventMessage::new(header);
        for piece in self.icid.iter().flat_map(|icid| icid.as_bytes().chunks(PIECE_LEN)) {
            event = event.with(AttributeId::RELATED_ICID, Value::Bytes(piece));
        }
        event = match self.subscriber {
            Some(address @ IpAddr::V4(_)) => event.with(AttributeId::SUBSCRIBER_ID, address),
            Some(address) => event.with(AttributeId::IPV6_SUBSCRIBER_ID, address),
            None => event,
        };
        match self.reservation_priority {
            Some(priority) => {
                event.with(RESERVATION_PRIORITY, Value::Bytes(&priority.to_be_bytes()))
            }
            None => event,
        }
    }

    /// Reads a message that is a note.
    pub fn of(event: &EventMessage) -> Self {
        let all = |id| event.attributes().filter(move |attribute| attribute.id == id);
        let pieces = all(AttributeId::RELATED_ICID).flat_map(|piece| piece.bytes);
        let icid: Vec<u8> = pieces.copied().take(MAX_ICID_LEN).collect();
        let icid = escape(&icid);
        let mut addresses =
            all(AttributeId::SUBSCRIBER_ID).chain(all(AttributeId::IPV6_SUBSCRIBER_ID));
        Self {
            icid: (1..=MAX_ICID_LEN).contains(&icid.len()).then(|| icid.into_owned()),
            subscriber: addresses.find_map(|attribute| match attribute.value() {
                Value::Address(address) => Some(address),
                _ => None,
            }),
            reservation_priority: all(RESERVATION_PRIORITY)
                .find_map(|attribute| attribute.bytes.try_into().ok().map(u32::from_be_bytes)),
        }
    }
}

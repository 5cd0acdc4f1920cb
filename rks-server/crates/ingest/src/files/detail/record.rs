//! Gathers the attributes of one record into event messages.

use std::net::IpAddr;

use em_codec::{DecodeError, EventMessage, Framing};

use super::Class;
use super::dictionary::{Attribute, Unreadable};

/// Far more than one packet holds.
const MAX_RECORD: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Record {
    /// The RADIUS attributes of the events that have ended.
    ended: Vec<u8>,
    /// Those from the last header on. Empty if no header has come, or the last was unreadable.
    open: Vec<u8>,
    /// Whether the open event has lost an attribute.
    has_loss: bool,
    /// With its rank.
    address: Option<(usize, IpAddr)>,
}

impl Record {
    pub fn add(&mut self, attribute: Attribute) -> Class {
        match attribute {
            Attribute::CableLabs(bytes) => self.push(&bytes),
            Attribute::Unreadable(what) => {
                self.lose(what);
                Class::not_understood("a CableLabs attribute cannot be read")
            }
            Attribute::Address(rank, address) => {
                self.address = self.address.into_iter().chain([(rank, address)]).min();
                Class::NotOurs("other attributes")
            }
            Attribute::Foreign => Class::NotOurs("other attributes"),
        }
    }

    /// Attributes that have no header are not kept, since they may be an interception event's.
    fn push(&mut self, bytes: &[u8]) -> Class {
        let has_header = Framing::Radius.events(bytes).any(|event| match event {
            Ok(_) => true,
            Err(damaged) => {
                damaged.header.is_some() || matches!(damaged.error, DecodeError::HeaderLength(_))
            }
        });
        if has_header {
            self.end_event();
        }
        if self.ended.len() + self.open.len() > MAX_RECORD {
            self.has_loss = true;
            self.end_event();
            return Class::not_understood("a record has more than 64 kB of attributes");
        }
        if self.open.is_empty() && !has_header {
            return Class::not_understood(
                "an attribute's event header is unreadable, or lies before the start of the file",
            );
        }
        self.open.extend(bytes);
        Class::Read
    }

    /// What follows a lost header must not join the event before it.
    pub fn lose(&mut self, what: Unreadable) {
        self.has_loss |= what != Unreadable::Header && !self.open.is_empty();
        if what == Unreadable::Header || (what == Unreadable::Anything && !self.is_short()) {
            self.end_event();
        }
    }

    /// Whether the open event has fewer attributes than its header counts.
    pub fn is_short(&self) -> bool {
        let last = Framing::Radius.events(&self.open).flatten().last();
        last.is_some_and(|event| event.attributes().count() < event.header.attribute_count.into())
    }

    pub fn discard_open_event(&mut self) {
        self.open.clear();
    }

    /// The RADIUS attributes, and the sender's address.
    pub fn finish(mut self) -> (Vec<u8>, Option<IpAddr>) {
        self.end_event();
        (self.ended, self.address.map(|(_, address)| address))
    }

    fn end_event(&mut self) {
        let open = std::mem::take(&mut self.open);
        let flagged = std::mem::take(&mut self.has_loss).then(|| with_possible_error(&open));
        self.ended.extend(flagged.flatten().unwrap_or(open));
    }
}

/// Sets the last event's error indicator, which gives its record a warning, also in an archive.
///
/// It gets no Error_Description. Of two copies of an event the longer counts, and the copy that
/// has lost an attribute must stay shorter than an intact one.
fn with_possible_error(attributes: &[u8]) -> Option<Vec<u8>> {
    let events: Result<Vec<EventMessage>, _> = Framing::Radius.events(attributes).collect();
    let mut events = events.ok()?;
    let status = &mut events.last_mut()?.header.status;
    if !status.is_known_error() {
        status.0 = status.0 & !0b11 | 1;
    }
    let mut bytes = Vec::new();
    events.iter().try_for_each(|event| Framing::Radius.encode(event, &mut bytes)).ok()?;
    Some(bytes)
}

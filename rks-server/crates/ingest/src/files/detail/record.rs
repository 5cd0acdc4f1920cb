//! Groups the attributes of one record into event messages.

use std::net::IpAddr;

use em_codec::{DecodeError, EventMessage, Framing};

use super::dictionary::{Attribute, Unreadable};
use crate::files::item::Class;

/// Far more than one packet holds.
const MAX_RECORD: usize = 1 << 16;

#[derive(Default)]
pub(super) struct Record {
    /// The RADIUS attributes of the events that have ended.
    ended: Vec<u8>,
    /// The attributes of the current event, starting with its EM_Header. Empty if there has been no
    /// header, or if the last header was unreadable.
    open: Vec<u8>,
    /// Whether the open event has lost an attribute.
    has_lost_attribute: bool,
    /// The most trustworthy of the sender's addresses so far, with its rank.
    address: Option<(usize, IpAddr)>,
}

impl Record {
    pub fn add(&mut self, attribute: Attribute) -> Class {
        match attribute {
            Attribute::CableLabs(bytes) => self.push(&bytes),
            Attribute::Unreadable(what) => {
                self.skip_unreadable(what);
                Class::not_understood("a CableLabs attribute cannot be read")
            }
            Attribute::Address(rank, address) => {
                self.address = self.address.into_iter().chain([(rank, address)]).min();
                Class::NotOurs("other attributes")
            }
            Attribute::Unrelated => Class::NotOurs("other attributes"),
        }
    }

    /// An attribute without an EM_Header is dropped, since it may belong to an interception event.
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
            self.has_lost_attribute = true;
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

    /// Accounts for an unreadable attribute. If it may have been an EM_Header, the open event ends,
    /// so that the attributes of the next event are not added to it.
    pub fn skip_unreadable(&mut self, what: Unreadable) {
        self.has_lost_attribute |= what != Unreadable::Header && !self.open.is_empty();
        if what == Unreadable::Header || (what == Unreadable::Unknown && !self.lacks_attributes()) {
            self.end_event();
        }
    }

    /// Whether the open event has fewer attributes than its header counts.
    pub fn lacks_attributes(&self) -> bool {
        let last = Framing::Radius.events(&self.open).flatten().last();
        last.is_some_and(|event| event.attributes().count() < event.header.attribute_count.into())
    }

    pub fn discard_open_event(&mut self) {
        self.open.clear();
    }

    /// Returns the RADIUS attributes and the sender's address.
    pub fn finish(mut self) -> (Vec<u8>, Option<IpAddr>) {
        self.end_event();
        (self.ended, self.address.map(|(_, address)| address))
    }

    fn end_event(&mut self) {
        let open = std::mem::take(&mut self.open);
        let flagged =
            std::mem::take(&mut self.has_lost_attribute).then(|| with_possible_error(&open));
        self.ended.extend(flagged.flatten().unwrap_or(open));
    }
}

/// Sets the last event's error indicator, so that its CDR gets a warning. The indicator is part of
/// the event, so an archive preserves it.
///
/// No Error_Description is added. When two copies of an event arrive, the longer copy is used, so a
/// copy that has lost an attribute must stay shorter than an intact copy.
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

//! Sorts journalled events into those that count and those that are held as rejects.

use std::net::SocketAddr;

use correlator::{Received, Source};
use em_codec::{Damaged, ElementId, Framing};

use crate::config::Settings;
use crate::journal::Entry;
use crate::store::rejects::{Reason, Reject};

#[derive(Default)]
pub struct Intake {
    /// In order of arrival, each with the address to which it was sent.
    pub events: Vec<(Received, Option<SocketAddr>)>,
    pub rejects: Vec<(Reject, Option<SocketAddr>)>,
}

impl Intake {
    pub fn read(&mut self, entry: &Entry<'_>, settings: &Settings) {
        for event in entry.framing.events(entry.attributes) {
            let screened = match event {
                Ok(event) => screen(Received::new(event, entry.source, entry.at), settings),
                Err(damaged) => Err(Box::new(damaged_reject(damaged, entry))),
            };
            match screened {
                Ok(received) => self.events.push((received, entry.server)),
                Err(reject) => self.rejects.push((*reject, entry.server)),
            }
        }
    }
}

/// The checks that a readable event must pass, now or in a replay.
pub fn screen(received: Received, settings: &Settings) -> Result<Received, Box<Reject>> {
    let header = &received.event.header;
    let (reason, detail) = if !may_use(received.source, header.element_id, settings) {
        let detail = format!(
            "{} may not use Element_ID {}: see its `ids`",
            received.source, header.element_id
        );
        (Reason::ElementId, detail)
    } else if let Err(error) = header.time.civil() {
        (Reason::BadTime, format!("Event_Time: {error}"))
    } else {
        return Ok(received);
    };
    Err(Box::new(reject(received, reason, detail, settings)))
}

/// A sender that is no longer listed was authentic when it sent, so its events count.
pub fn may_use(source: Source, id: ElementId, settings: &Settings) -> bool {
    match source {
        Source::Radius(address) => {
            settings.elements.sender(address).is_none_or(|sender| sender.may_use(id))
        }
        _ => true,
    }
}

pub fn reject(received: Received, reason: Reason, detail: String, settings: &Settings) -> Reject {
    let mut bytes = Vec::new();
    if Framing::Radius.encode(&received.event, &mut bytes).is_err() {
        received.event.pack(&mut bytes);
    }
    Reject {
        reason,
        detail,
        source: received.source,
        received_at: received.at,
        header: Some(received.event.header),
        event_time: correlator::utc_time(&received, &settings.elements),
        bytes,
        held: Some(received),
    }
}

fn damaged_reject(damaged: Damaged, entry: &Entry<'_>) -> Reject {
    Reject {
        reason: Reason::Damaged,
        detail: damaged.error.to_string(),
        source: entry.source,
        received_at: entry.at,
        header: damaged.header,
        event_time: None,
        bytes: damaged.bytes,
        held: None,
    }
}

//! Sorts journalled events into those that count and those that are held as rejects.

use std::collections::HashMap;
use std::net::SocketAddr;

use config::Settings;
use correlator::{Received, Source};
use em_codec::{ElementId, Framing, Header, Note};
use store::journal_entry::{Content, Entry};
use store::rejects::{Reason, Reject};

#[derive(Default)]
pub struct Intake {
    /// In order of arrival, each with the address to which it was sent.
    pub events: Vec<(Received, Option<SocketAddr>)>,
    pub rejects: Vec<(Reject, Option<SocketAddr>)>,
}

impl Intake {
    pub fn read(&mut self, entry: &Entry<'_>, screen: &Screen<'_>) {
        for sorted in screen.sort(entry) {
            match sorted {
                Ok(received) => self.events.push((received, entry.server)),
                Err(reject) => self.rejects.push((*reject, entry.server)),
            }
        }
    }
}

/// The checks that an event must pass by itself: on arrival, in a replay, or for an archive.
pub struct Screen<'a> {
    settings: &'a Settings,
    /// Who uploaded each file.
    file_users: HashMap<i64, String>,
}

impl<'a> Screen<'a> {
    pub fn new(settings: &'a Settings, file_users: HashMap<i64, String>) -> Self {
        Self { settings, file_users }
    }

    /// The files whose users a screen for these sources must know.
    pub fn files_among(sources: impl Iterator<Item = Source>) -> Vec<i64> {
        let mut files: Vec<_> = sources.filter_map(|source| source.file()).collect();
        files.dedup();
        files
    }

    pub fn sort(&self, entry: &Entry<'_>) -> impl Iterator<Item = Result<Received, Box<Reject>>> {
        let (events, damage) = match entry.content {
            Content::Attributes(framing) => (framing.events(entry.bytes), None),
            Content::Damage => {
                let detail = format!("{} bytes of the file are no record", entry.bytes.len());
                (
                    Framing::Narrow.events(&[]),
                    Some(damaged_reject(entry, detail, None, entry.bytes.to_vec())),
                )
            }
        };
        let sorted = events.map(|event| match event {
            Ok(event) => self.check(Received::new(event, entry.source, entry.at)),
            Err(damaged) => {
                Err(damaged_reject(entry, damaged.error.to_string(), damaged.header, damaged.bytes))
            }
        });
        sorted.chain(damage.map(Err))
    }

    pub fn check(&self, received: Received) -> Result<Received, Box<Reject>> {
        let header = &received.event.header;
        let is_forged_note = Note::is(header) && matches!(received.source, Source::Radius(_));
        let (reason, detail) = if is_forged_note {
            (Reason::ElementId, "only the application manager may make a note on a BCID".to_owned())
        } else if !self.may_use(received.source, header.element_id) {
            let user = received.source.file().and_then(|file| self.file_users.get(&file));
            let sender = user.map_or_else(
                || {
                    received
                        .source
                        .address()
                        .map_or(received.source.to_string(), |ip| ip.to_string())
                },
                |user| format!("the FTP user {user:?}"),
            );
            (
                Reason::ElementId,
                format!("{sender} may not use Element_ID {}: see its `ids`", header.element_id),
            )
        } else if let Err(error) = header.time.civil() {
            (Reason::BadTime, format!("Event_Time: {error}"))
        } else {
            return Ok(received);
        };
        Err(Box::new(reject(received, reason, detail, self.settings)))
    }

    /// A sender that is no longer listed was authentic when it sent, so its events count.
    fn may_use(&self, source: Source, id: ElementId) -> bool {
        let Settings { elements, ftp_users, .. } = self.settings;
        match source.file().and_then(|file| self.file_users.get(&file)) {
            Some(name) => (ftp_users.iter().find(|user| user.name == *name))
                .is_none_or(|user| user.may_use(id)),
            None => source
                .address()
                .and_then(|address| elements.sender(address))
                .is_none_or(|sender| sender.may_use(id)),
        }
    }
}

fn damaged_reject(
    entry: &Entry<'_>,
    detail: String,
    header: Option<Header>,
    bytes: Vec<u8>,
) -> Box<Reject> {
    Box::new(Reject {
        reason: Reason::Damaged,
        detail,
        source: entry.source,
        received_at: entry.at,
        header,
        // An intact copy may yet be had, so its number stays a gap.
        is_in_sequence: false,
        event_time: None,
        bytes,
        held: None,
    })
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
        // Nobody may touch another element's sequence, and an old event has had its place in it.
        is_in_sequence: ![Reason::ElementId, Reason::TooOld].contains(&reason),
        event_time: correlator::utc_time(&received, &settings.elements),
        bytes,
        held: Some(received),
    }
}

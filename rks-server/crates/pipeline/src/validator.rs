//! Decodes journal entries, and separates valid events from those that are stored as rejects.

use std::collections::HashMap;

use config::Settings;
use correlator::{Received, Source, utc_time};
use em_codec::{ElementId, Framing, Header, Note};
use store::journal_entry::{Content, Entry};
use store::rejects::{Reason, Reject};
use store::{Connection, files};

/// A valid event, or the reject to store instead.
pub type Validated = Result<Received, Box<Reject>>;

/// The checks that need only the event itself. A pass, a replay and an archive all apply them.
pub struct Validator<'a> {
    settings: &'a Settings,
    /// The FTP user who uploaded each file.
    file_users: HashMap<i64, String>,
}

impl<'a> Validator<'a> {
    /// Prepares to validate events from these sources.
    pub async fn load(
        connection: &mut Connection,
        settings: &'a Settings,
        sources: Vec<Source>,
    ) -> store::Result<Self> {
        let mut ids: Vec<_> = sources.iter().filter_map(Source::file).collect();
        ids.dedup();
        Ok(Self { settings, file_users: files::users(connection, &ids).await? })
    }

    pub fn decode(&self, entry: &Entry<'_>) -> impl Iterator<Item = Validated> {
        let (events, damage) = match entry.content {
            Content::Attributes(framing) => (framing.events(entry.bytes), None),
            Content::Damage => {
                let detail =
                    format!("{} bytes of the file are not a valid record", entry.bytes.len());
                (
                    Framing::Narrow.events(&[]),
                    Some(damaged_reject(entry, detail, None, entry.bytes.to_vec())),
                )
            }
        };
        let validated = events.map(|event| match event {
            Ok(event) => self.check(Received::new(event, entry.source, entry.at)),
            Err(damaged) => {
                Err(damaged_reject(entry, damaged.error.to_string(), damaged.header, damaged.bytes))
            }
        });
        validated.chain(damage.map(Err))
    }

    pub fn check(&self, received: Received) -> Validated {
        let header = &received.event.header;
        let is_forged_note = Note::is(header) && matches!(received.source, Source::Radius(_));
        let (reason, detail) = if is_forged_note {
            (Reason::ElementId, "only the application manager may make a note on a BCID".to_owned())
        } else if !self.may_use(received.source, header.element_id) {
            let sender = self.sender_name(received.source);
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

    fn sender_name(&self, source: Source) -> String {
        match (self.ftp_user(source), source.address()) {
            (Some(user), _) => format!("the FTP user {user:?}"),
            (None, Some(address)) => address.to_string(),
            (None, None) => source.to_string(),
        }
    }

    fn ftp_user(&self, source: Source) -> Option<&String> {
        self.file_users.get(&source.file()?)
    }

    /// Whether the sender may use this Element_ID. A sender that is no longer configured was
    /// authenticated when it sent, so its events are accepted.
    fn may_use(&self, source: Source, id: ElementId) -> bool {
        let Settings { elements, ftp_users, .. } = self.settings;
        match self.ftp_user(source) {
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
        // An intact copy may still arrive, so its number stays a gap.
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
        // A sender must not affect another element's sequence, and an event that is too old has
        // already had its place in the sequence.
        is_in_sequence: ![Reason::ElementId, Reason::TooOld].contains(&reason),
        event_time: utc_time(&received, &settings.elements),
        bytes,
        held: Some(received),
    }
}

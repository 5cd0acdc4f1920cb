//! The distinct event messages of one BCID.

use std::fmt;
use std::net::IpAddr;

use em_codec::{Bcid, ElementId, EventMessage, EventTime, EventType, Note, Reader};

use crate::time::Time;

/// An event message, with its source and its arrival time.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Received {
    /// The message.
    pub event: EventMessage,
    /// How the message arrived.
    pub source: Source,
    /// When the message arrived.
    pub at: Time,
}

impl Received {
    /// An event message that arrived at `at`.
    pub fn new(event: EventMessage, source: Source, at: Time) -> Self {
        Self { event, source, at }
    }

    /// The key that identifies an event within a BCID. The element and the sequence number are not
    /// enough, because sequence numbers repeat after a reboot.
    fn identity(&self) -> (EventTime, ElementId, u32, EventType) {
        let header = &self.event.header;
        (header.time, header.element_id.normalized(), header.sequence, header.event_type)
    }
}

/// How an event message arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Source {
    /// In an Accounting-Request from this address.
    Radius(IpAddr),
    /// In a file. Holds the file's number in the transfer log, and the sender's address if known.
    File(i64, Option<IpAddr>),
    /// From the application manager, as its note on a BCID.
    Pam,
}

impl Source {
    /// The sender's address.
    pub fn address(&self) -> Option<IpAddr> {
        match *self {
            Self::Radius(address) => Some(address),
            Self::File(_, address) => address,
            Self::Pam => None,
        }
    }

    /// The file's number, if the message arrived in a file.
    pub fn file(&self) -> Option<i64> {
        match *self {
            Self::Radius(_) | Self::Pam => None,
            Self::File(number, _) => Some(number),
        }
    }

    /// Appends a stored form that [`Self::decode`] reads.
    pub fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Radius(_) => out.push(1),
            Self::Pam => return out.push(3),
            Self::File(number, _) => out.extend([2].into_iter().chain(number.to_be_bytes())),
        }
        match self.address() {
            None => out.push(0),
            Some(IpAddr::V4(address)) => {
                out.push(4);
                out.extend(address.octets());
            }
            Some(IpAddr::V6(address)) => {
                out.push(6);
                out.extend(address.octets());
            }
        }
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let file = match reader.u8()? {
            1 => None,
            2 => Some(reader.u64()?.cast_signed()),
            3 => return Some(Self::Pam),
            _ => return None,
        };
        let address = match reader.u8()? {
            0 => None,
            4 => Some(IpAddr::from(reader.array::<4>()?)),
            6 => Some(IpAddr::from(reader.array::<16>()?)),
            _ => return None,
        };
        Some(match file {
            Some(number) => Self::File(number, address),
            None => Self::Radius(address?),
        })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Radius(address) => address.fmt(f),
            Self::File(number, _) => write!(f, "file {number}"),
            Self::Pam => f.write_str("the application manager"),
        }
    }
}

/// The result of adding an event message to a set.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Insertion {
    /// The event is new.
    Added,
    /// The set already had the event.
    Duplicate,
    /// The set had a copy with different contents, and the new copy replaced it.
    Replaced,
    /// The set is at its limit, and returns the event.
    Full(Box<Received>),
}

/// The distinct event messages of one BCID, in an order that does not depend on their arrival.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct EventSet {
    members: Vec<Received>,
    size: usize,
}

/// The first byte of a stored set.
const VERSION: u8 = 1;

impl EventSet {
    /// The maximum number of events: enough for a Media_Alive a minute from three elements for two
    /// days.
    pub const MAX_EVENTS: usize = 10_000;
    /// The maximum size in bytes of the attributes in a set.
    pub const MAX_BYTES: usize = 4 << 20;

    /// Adds an event unless the set already has it.
    ///
    /// Of two copies that differ, the larger is kept. If their sizes are equal, the copy whose
    /// bytes sort last is kept. Keeping the first copy would make the result depend on the order of
    /// arrival.
    pub fn insert(&mut self, received: Received) -> Insertion {
        self.insert_or_pass(received, drop)
    }

    /// Like [`Self::insert`], but passes the discarded copy, if there is one, to `discard`.
    pub fn insert_or_pass(
        &mut self,
        received: Received,
        discard: impl FnOnce(Received),
    ) -> Insertion {
        let size = received.event.size();
        match self.members.binary_search_by_key(&received.identity(), Received::identity) {
            Ok(index) => {
                let kept = &mut self.members[index];
                if (size, &received.event) <= (kept.event.size(), &kept.event) {
                    discard(received);
                    return Insertion::Duplicate;
                }
                self.size += size - kept.event.size();
                discard(std::mem::replace(kept, received));
                Insertion::Replaced
            }
            Err(_) if self.len() >= Self::MAX_EVENTS || self.size + size > Self::MAX_BYTES => {
                Insertion::Full(Box::new(received))
            }
            Err(index) => {
                self.size += size;
                self.members.insert(index, received);
                Insertion::Added
            }
        }
    }

    /// Whether the set has this event, or another copy of it.
    pub fn contains(&self, received: &Received) -> bool {
        self.members.binary_search_by_key(&received.identity(), Received::identity).is_ok()
    }

    /// The members, in order of Event_Time.
    pub fn iter(&self) -> std::slice::Iter<'_, Received> {
        self.members.iter()
    }

    /// The members, except the application manager's notes.
    pub fn events(&self) -> impl Iterator<Item = &Received> {
        self.iter().filter(|received| !Note::is(&received.event.header))
    }

    /// The application manager's latest note on this BCID.
    pub(crate) fn note(&self) -> Option<Note> {
        let notes =
            self.iter().map(|received| &received.event).filter(|event| Note::is(&event.header));
        notes.max_by_key(|note| note.header.sequence).map(Note::of)
    }

    /// The BCID of the members, unless the set is empty.
    pub fn bcid(&self) -> Option<Bcid> {
        self.members.first().map(|first| first.event.header.bcid)
    }

    /// How many members there are.
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Whether the set has no members.
    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Appends the stored form.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        for member in &self.members {
            member.source.encode(out);
            out.extend(member.at.unix_ms().to_be_bytes());
            member.event.pack(out);
        }
    }

    /// Reads the stored form. Returns `None` if the bytes are corrupt, or come from a later
    /// release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        reader.u8().filter(|version| *version == VERSION)?;
        let mut set = Self { members: Vec::with_capacity(16), size: 0 };
        while !reader.is_empty() {
            let source = Source::decode(&mut reader)?;
            let at = Time::from_unix_ms(reader.u64()?.cast_signed());
            let event = EventMessage::unpack(&mut reader)?;
            set.size += event.size();
            set.members.push(Received { event, source, at });
        }
        Some(set)
    }
}

impl FromIterator<Received> for EventSet {
    fn from_iter<I: IntoIterator<Item = Received>>(events: I) -> Self {
        let mut set = Self::default();
        events.into_iter().for_each(|received| drop(set.insert(received)));
        set
    }
}

//! The encoding of a journal row's body: a version byte, then the entries in order of arrival.

use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use correlator::{Source, Time};
use em_codec::{Framing, Note, Reader};

use crate::error::{Error, Result};

const VERSION: u8 = 1;

/// An entry stores its content type as an index into this array, so the order must not change.
const CONTENTS: [Content; 4] = [
    Content::Attributes(Framing::Radius),
    Content::Attributes(Framing::Narrow),
    Content::Attributes(Framing::Wide),
    Content::Damage,
];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Content {
    Attributes(Framing),
    /// A range of a file's bytes that is not a valid record.
    Damage,
}

/// One request or one record of a file, without signatures and without interception data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Entry<'a> {
    /// The time of arrival.
    pub at: Time,
    pub source: Source,
    /// The address to which a request was sent.
    pub server: Option<SocketAddr>,
    pub content: Content,
    pub bytes: &'a [u8],
}

/// Appends the entries of one body to another.
pub fn join(body: &mut Vec<u8>, more: &[u8]) {
    body.extend(more.iter().skip(usize::from(!body.is_empty())));
}

impl<'a> Entry<'a> {
    /// Appends the entry to a body. An empty body first gets the version byte.
    pub fn write(&self, body: &mut Vec<u8>) {
        if body.is_empty() {
            body.push(VERSION);
        }
        body.push(CONTENTS.iter().position(|known| *known == self.content).unwrap_or(0) as u8);
        body.extend(self.at.unix_ms().to_be_bytes());
        self.source.encode(body);
        match self.server {
            None => body.push(0),
            Some(SocketAddr::V4(server)) => {
                body.extend([4].into_iter().chain(server.ip().octets()))
            }
            Some(SocketAddr::V6(server)) => {
                body.extend([6].into_iter().chain(server.ip().octets()))
            }
        }
        body.extend(self.server.iter().flat_map(|server| server.port().to_be_bytes()));
        body.extend((self.bytes.len() as u32).to_be_bytes());
        body.extend_from_slice(self.bytes);
    }

    /// The number of events that the reconciliation must account for. A damaged range counts as one
    /// event, since it becomes a reject. The application manager's notes do not count.
    pub fn event_count(&self) -> i64 {
        let Content::Attributes(framing) = self.content else { return 1 };
        let headers = (framing.events(self.bytes))
            .map(|event| event.map_or_else(|damaged| damaged.header, |event| Some(event.header)));
        headers.filter(|header| !header.as_ref().is_some_and(Note::is)).count() as i64
    }

    /// Every entry of a body.
    pub fn read_all(body: &'a [u8]) -> Result<Vec<Self>> {
        let mut reader = Reader::new(body);
        if reader.u8() != Some(VERSION) {
            return Err(Error::unreadable("a journal row was written by a later release of rks"));
        }
        let mut entries = Vec::new();
        while !reader.is_empty() {
            entries.push(
                Self::read(&mut reader)
                    .ok_or_else(|| Error::unreadable("a journal row is damaged"))?,
            );
        }
        Ok(entries)
    }

    fn read(reader: &mut Reader<'a>) -> Option<Self> {
        let content = *CONTENTS.get(usize::from(reader.u8()?))?;
        let at = Time::from_unix_ms(reader.u64()?.cast_signed());
        let source = Source::decode(reader)?;
        let server = match reader.u8()? {
            0 => None,
            4 => Some((IpAddr::from(reader.array::<4>()?), reader.u16()?).into()),
            6 => Some((Ipv6Addr::from(reader.array::<16>()?), reader.u16()?).into()),
            _ => return None,
        };
        let length = reader.u32()?;
        Some(Self { at, source, server, content, bytes: reader.take(length as usize)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_never_changes() {
        let entry = Entry {
            at: Time::from_unix_ms(0x0102),
            source: Source::Radius([192, 0, 2, 1].into()),
            server: Some(([192, 0, 2, 9], 1813).into()),
            content: Content::Attributes(Framing::Radius),
            bytes: b"ab",
        };
        let stored =
            hex::decode("010000000000000001020104c000020104c00002090715000000026162").unwrap();
        assert_eq!(Entry::read_all(&stored).unwrap(), [entry]);
        let mut written = Vec::new();
        entry.write(&mut written);
        assert_eq!(written, stored);
        assert!(Entry::read_all(&stored[..stored.len() - 1]).is_err());
    }
}

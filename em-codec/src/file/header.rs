//! The two layouts of an event message file, and its header.

use crate::element::ElementId;
use crate::error::EncodeError;
use crate::framing::Framing;
use crate::message::EventMessage;
use crate::reader::Reader;
use crate::time::{EventTime, Zone};

/// The marker that starts each record of a 1.5 file, so that a reader can resynchronize after
/// corrupt bytes.
pub(super) const MARKER: [u8; 2] = [0xaa, 0x55];

/// The two layouts of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum FileFormat {
    /// A 64-byte header, then bare attributes.
    Etsi2001,
    /// A 72-byte header, then records with a marker and a length.
    PacketCable15,
}

impl FileFormat {
    /// `2001` or `1.5`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Etsi2001 => "2001",
            Self::PacketCable15 => "1.5",
        }
    }

    /// The size of the file's header.
    pub fn header_len(self) -> usize {
        match self {
            Self::Etsi2001 => 64,
            Self::PacketCable15 => 72,
        }
    }

    /// Appends an event message as a record. On an error, `out` is unchanged.
    pub fn encode(self, event: &EventMessage, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        if self == Self::Etsi2001 {
            return Framing::Wide.encode(event, out);
        }
        let start = out.len();
        out.extend(MARKER.into_iter().chain([0, 0]));
        let framed = Framing::Narrow.encode(event, out).and_then(|()| {
            let length =
                u16::try_from(out.len() - start).map_err(|_| EncodeError::RecordTooLong)?;
            out.splice(start + 2..start + 4, length.to_be_bytes());
            Ok(())
        });
        framed.inspect_err(|_| out.truncate(start))
    }
}

/// The start of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileHeader {
    /// The file's layout.
    pub format: FileFormat,
    /// The number of event messages that the header declares.
    pub event_count: u64,
    /// When the file was opened, on its element's clock.
    pub created: EventTime,
    /// The file's sequence number, assigned by the element.
    pub sequence: u64,
    /// The element that wrote the file.
    pub element_id: ElementId,
    /// The element's zone. The 2001 layout has none.
    pub zone: Option<Zone>,
    /// When the file was closed.
    pub completed: EventTime,
}

impl FileHeader {
    /// The header of an empty file in UTC.
    pub fn new(format: FileFormat, element_id: ElementId, created: EventTime) -> Self {
        let zone = (format == FileFormat::PacketCable15).then_some(Zone::UTC);
        Self { format, event_count: 0, created, sequence: 1, element_id, zone, completed: created }
    }

    /// Whether the first bytes of a file, which may be less than a whole header, have a creation
    /// time at the right offset.
    pub fn is_begun_by(start: &[u8]) -> bool {
        start.get(12..).is_some_and(EventTime::is_at_start_of)
    }

    /// Reads the start of a file. The version field is the same in both layouts, so the layout is
    /// detected from the position of the completion time, or from the bytes that follow the header.
    pub fn decode(start: &[u8]) -> Option<Self> {
        let has_time_at = |at: usize| start.get(at..).is_some_and(EventTime::is_at_start_of);
        let has_record = start.get(72..).is_some_and(|body| body.starts_with(&MARKER));
        let has_attribute =
            matches!(start.get(64..), Some([0, 0, 0, 1, ..] | [1, 61 | 62 | 78, ..]));
        let format = match () {
            () if has_time_at(54) => FileFormat::PacketCable15,
            () if has_time_at(46) || has_attribute => FileFormat::Etsi2001,
            () if has_record => FileFormat::PacketCable15,
            () => return None,
        };
        // One corrupt timestamp must not make the file's records unreadable.
        let is_header = Self::is_begun_by(start)
            || (has_time_at(54) && has_record)
            || (has_time_at(46) && has_attribute);
        let mut reader = Reader::new(start.get(4..).filter(|_| is_header)?);
        Some(Self {
            format,
            event_count: reader.u64()?,
            created: EventTime(reader.array()?),
            sequence: reader.u64()?,
            element_id: ElementId::from_bytes(reader.array()?),
            zone: if format == FileFormat::PacketCable15 {
                Some(Zone(reader.array()?))
            } else {
                None
            },
            completed: EventTime(reader.array()?),
        })
    }

    /// Appends the header's 64 or 72 bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        const VERSION: u32 = 1;
        out.extend(VERSION.to_be_bytes());
        out.extend(self.event_count.to_be_bytes());
        out.extend(self.created.0);
        out.extend(self.sequence.to_be_bytes());
        out.extend(self.element_id.to_bytes());
        if self.format == FileFormat::PacketCable15 {
            out.extend(self.zone.unwrap_or(Zone::UTC).0);
        }
        out.extend(self.completed.0);
    }
}

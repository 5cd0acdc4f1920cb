//! Splits the body of a file into records, and resynchronizes after corrupt bytes.

use super::header::{FileFormat, FileHeader, MARKER};
use crate::attribute::AttributeId;
use crate::event_type::EventType;
use crate::framing::Framing;
use crate::header::{Header, LONG_LEN, SHORT_LEN};
use crate::message::EventMessage;
use crate::reader::Reader;
use crate::time::EventTime;
use crate::tlv::Layout;

const MAX_MISCOUNTS: usize = 64;

/// How many bytes to search for converted line ends: more than any real record, and few enough to
/// search for each record.
const CONVERSION_SEARCH_LEN: usize = 4096;

/// Part of a file's body.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Record<'a> {
    /// The attributes of one event message, which are guaranteed to decode.
    Event(Framing, &'a [u8]),
    /// Corrupt bytes that are not a record. They may hold interception data.
    Damage(&'a [u8]),
}

/// Why a file must be sent again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    /// The bytes end inside a record.
    #[error("the file is truncated: it ends in the middle of event {}", .0 + 1)]
    CutInRecord(u64),
    /// The bytes end between two records, before the declared number of events.
    #[error(
        "the file is truncated: it ends after {found} of the {declared} events that its header counts"
    )]
    CutShort {
        /// The number of events that were read.
        found: u64,
        /// The number of events that the header declares.
        declared: u64,
    },
    /// A record is valid only after the carriage return before each line feed is removed.
    #[error(
        "the file's line ends were converted, most likely by ASCII mode; send it in binary mode (TYPE I)"
    )]
    LineEnds,
}

/// Reads the records that follow a [`FileHeader`], in memory that does not grow with the file.
#[derive(Clone, Debug)]
pub struct RecordReader {
    format: FileFormat,
    declared: u64,
    /// The attribute layout. For a 2001 file, it is detected from the first record.
    layout: Option<Layout>,
    events: u64,
    /// The maximum number of records that the corrupt bytes so far could have held.
    damaged: u64,
    /// The errors in Attribute_Count that this file has shown so far, by event type. Any other
    /// shortfall of attributes means that the file is truncated.
    miscounts: Vec<(EventType, i32)>,
}

/// The result of trying to read a record at one position.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    /// A valid record of this length.
    Valid(usize),
    /// A well-formed record of this length, but its attribute count or the bytes after it are
    /// unexpected.
    Plausible(usize),
    /// The start of a record, and then the end of the bytes.
    Truncated,
    Invalid,
}

impl RecordReader {
    /// How many bytes must be passed to [`Self::next`], unless the file ends sooner: the longest
    /// record, with room to search for its start and to look past its end.
    pub const WINDOW: usize = 3 * EventMessage::MAX_LEN;

    /// Starts after the header.
    pub fn new(header: &FileHeader) -> Self {
        let layout = (header.format == FileFormat::PacketCable15).then_some(Layout::Narrow);
        Self {
            format: header.format,
            declared: header.event_count,
            layout,
            events: 0,
            damaged: 0,
            miscounts: Vec::new(),
        }
    }

    /// Takes the next record from the front of `window`. Returns `None` at the end of a complete
    /// file.
    pub fn next<'a>(&mut self, window: &mut &'a [u8]) -> Result<Option<Record<'a>>, FileError> {
        if window.is_empty() {
            let is_whole = self.events + self.damaged >= self.declared;
            let cut = FileError::CutShort { found: self.events, declared: self.declared };
            return if is_whole { Ok(None) } else { Err(cut) };
        }
        let attempt = self.read(window);
        if !matches!(attempt, Attempt::Valid(_)) && self.was_converted(window) {
            return Err(FileError::LineEnds);
        }
        let length = match attempt {
            Attempt::Valid(length) | Attempt::Plausible(length) => length,
            Attempt::Truncated | Attempt::Invalid => return self.skip_damage(window).map(Some),
        };
        self.layout = Some(self.layout_at(window));
        self.events += 1;
        if let (Attempt::Plausible(_), FileFormat::Etsi2001) = (attempt, self.format)
            && let Some(Scan { event_type, shortfall: shortfall @ 1.., .. }) =
                Scan::of(window, self.layout_at(window))
            && self.miscounts.len() < MAX_MISCOUNTS
            && !self.miscounts.contains(&(event_type, shortfall))
        {
            self.miscounts.push((event_type, shortfall));
        }
        let record = window.split_off(..length).unwrap_or_default();
        Ok(Some(match (self.format, self.layout) {
            (FileFormat::PacketCable15, _) => {
                Record::Event(Framing::Narrow, record.get(4..).unwrap_or_default())
            }
            (_, Some(Layout::Narrow)) => Record::Event(Framing::Narrow, record),
            _ => Record::Event(Framing::Wide, record),
        }))
    }

    /// Whether a file's first bytes are a header once the conversion of line ends is undone.
    pub fn is_converted_header(start: &[u8]) -> bool {
        unconverted(start).is_some_and(|original| FileHeader::decode(&original).is_some())
    }

    /// Skips corrupt bytes up to the next record. A truncated record that no other record follows
    /// is the end of the file.
    fn skip_damage<'a>(&mut self, window: &mut &'a [u8]) -> Result<Record<'a>, FileError> {
        let places = (0..window.len().min(EventMessage::MAX_LEN))
            .filter_map(|at| Some((at, window.get(at..)?)))
            .filter(|(at, rest)| {
                self.starts_record(rest) || (*at == 0 && self.events < self.declared)
            });
        let mut truncated_at = None;
        let mut resume_at = None;
        for (at, rest) in places {
            match self.read(rest) {
                Attempt::Truncated => truncated_at = truncated_at.or(Some(at)),
                Attempt::Invalid => {}
                Attempt::Valid(_) | Attempt::Plausible(_) => {
                    resume_at = Some(at);
                    break;
                }
            }
        }
        let length = resume_at.or(truncated_at).unwrap_or(window.len().min(EventMessage::MAX_LEN));
        if length == 0 {
            return Err(FileError::CutInRecord(self.events));
        }
        let smallest_record =
            if self.format == FileFormat::Etsi2001 { 2 + SHORT_LEN } else { 6 + LONG_LEN };
        let is_one_record = self.format == FileFormat::PacketCable15
            && window.get(2..).and_then(|field| Reader::new(field).u16()).map(usize::from)
                == Some(length);
        self.damaged += if is_one_record { 1 } else { (length / smallest_record).max(1) as u64 };
        Ok(Record::Damage(window.split_off(..length).unwrap_or_default()))
    }

    fn was_converted(&self, window: &[u8]) -> bool {
        let nearby = window.get(..CONVERSION_SEARCH_LEN).unwrap_or(window);
        // A conversion puts a carriage return before every line feed, so the first line feed rules
        // out a conversion for nearly every file.
        let first = nearby.iter().position(|byte| *byte == b'\n');
        first.is_some_and(|at| nearby.get(..at).is_some_and(|before| before.ends_with(b"\r")))
            && unconverted(nearby).is_some_and(|original| match self.read(&original) {
                Attempt::Valid(length) => first < Some(length + 1),
                _ => false,
            })
    }

    fn read(&self, bytes: &[u8]) -> Attempt {
        match self.format {
            FileFormat::PacketCable15 => self.read_marked(bytes),
            FileFormat::Etsi2001 => self.read_bare(bytes),
        }
    }

    fn read_marked(&self, bytes: &[u8]) -> Attempt {
        let mut reader = Reader::new(bytes);
        let (Some(MARKER), Some(length)) = (reader.array(), reader.u16().map(usize::from)) else {
            let is_part_of_marker =
                bytes.len() < 4 && bytes.iter().zip(MARKER).all(|(found, marker)| *found == marker);
            return if is_part_of_marker { Attempt::Truncated } else { Attempt::Invalid };
        };
        let Some(attributes) = reader.take(length.saturating_sub(4)) else {
            // If all the record's attributes are present, its length field is wrong and the file is
            // not truncated.
            let scan = Scan::of(reader.rest(), Layout::Narrow);
            let is_whole =
                scan.is_some_and(|scan| scan.length == reader.rest().len() && scan.shortfall <= 0);
            return if is_whole { Attempt::Invalid } else { Attempt::Truncated };
        };
        match Scan::of(attributes, Layout::Narrow) {
            Some(scan) if scan.length != attributes.len() => Attempt::Invalid,
            Some(_) if reader.rest().iter().zip(MARKER).all(|(found, marker)| *found == marker) => {
                Attempt::Valid(length)
            }
            Some(scan) if scan.shortfall <= 0 => Attempt::Plausible(length),
            _ => Attempt::Invalid,
        }
    }

    /// Reads a 2001 record, which has no length field and ends only at the next header.
    fn read_bare(&self, bytes: &[u8]) -> Attempt {
        let layout = self.layout_at(bytes);
        let is_truncated = |rest: &[u8]| {
            layout.read(&mut Reader::new(rest)).is_none() && is_attribute_start(rest, layout)
        };
        let Some(scan) = Scan::of(bytes, layout) else {
            return if is_truncated(bytes) { Attempt::Truncated } else { Attempt::Invalid };
        };
        let rest = bytes.get(scan.length..).unwrap_or_default();
        match (scan.shortfall, rest.is_empty()) {
            (0, _) if rest.is_empty() || self.starts_record(rest) => Attempt::Valid(scan.length),
            (1.., true) if !self.miscounts.contains(&(scan.event_type, scan.shortfall)) => {
                Attempt::Truncated
            }
            _ if rest.is_empty() || self.starts_record(rest) => Attempt::Plausible(scan.length),
            // Corrupt bytes follow, and the corruption may have begun in this record's last length
            // field.
            (0, _) if scan.has_right_widths => Attempt::Plausible(scan.length),
            (..=0, _) => Attempt::Invalid,
            _ if is_truncated(rest) => Attempt::Truncated,
            _ => Attempt::Invalid,
        }
    }

    /// The marker can occur inside a value, so the header's type and length must follow it.
    fn starts_record(&self, bytes: &[u8]) -> bool {
        match (self.format, self.layout_at(bytes)) {
            (FileFormat::PacketCable15, _) => {
                matches!(bytes, [0xaa, 0x55, _, _, 1, 61 | 62 | 78, ..])
            }
            (_, Layout::Narrow) => matches!(bytes, [1, 61 | 62 | 78, ..]),
            _ => matches!(bytes, [0, 0, 0, 1, 64 | 65 | 81, ..]),
        }
    }

    fn layout_at(&self, bytes: &[u8]) -> Layout {
        self.layout.unwrap_or(if bytes.first() == Some(&1) { Layout::Narrow } else { Layout::Wide })
    }
}

/// A header and the well-formed attributes after it.
struct Scan {
    length: usize,
    /// The header's Attribute_Count minus the number of attributes found.
    shortfall: i32,
    event_type: EventType,
    has_right_widths: bool,
}

impl Scan {
    /// Scans up to the next header, even a header with a corrupt type, or up to bytes that are not
    /// an attribute.
    fn of(bytes: &[u8], layout: Layout) -> Option<Self> {
        let mut reader = Reader::new(bytes.get(..EventMessage::MAX_LEN).unwrap_or(bytes));
        let size = reader.rest().len();
        let (_, header) =
            layout.read(&mut reader).filter(|(id, _)| *id == AttributeId::EM_HEADER)?;
        let Header { attribute_count, event_type, .. } = Header::decode(header).ok()?;
        let length = size - reader.rest().len();
        let mut scan =
            Self { length, shortfall: attribute_count.into(), event_type, has_right_widths: true };
        while let Some((id, value)) = layout.read(&mut reader)
            && id != AttributeId::EM_HEADER
            && id.0 <= u32::from(u16::MAX)
            && !is_header(value)
        {
            scan.length = size - reader.rest().len();
            scan.shortfall -= 1;
            scan.has_right_widths &= id.format().width().is_none_or(|width| width == value.len());
        }
        Some(scan)
    }
}

fn is_header(value: &[u8]) -> bool {
    value.len() >= SHORT_LEN - 1
        && Header::decode(value).is_ok_and(|header| EventTime::is_at_start_of(&header.time.0))
}

/// Whether bytes that are too few for an attribute could be the start of one.
fn is_attribute_start(bytes: &[u8], layout: Layout) -> bool {
    match (layout, bytes) {
        (Layout::Narrow, [_] | [_, 2..=u8::MAX, ..]) => true,
        (Layout::Narrow, _) => false,
        (_, bytes) => {
            matches!(bytes, [0] | [0, 0] | [0, 0, _] | [0, 0, _, _] | [0, 0, _, _, 5..=u8::MAX, ..])
        }
    }
}

/// Removes the carriage return before each line feed. Returns `None` if there is none to remove.
fn unconverted(bytes: &[u8]) -> Option<Vec<u8>> {
    let next = bytes.iter().skip(1).map(Some).chain([None]);
    let kept = bytes.iter().zip(next).filter(|pair| *pair != (&b'\r', Some(&b'\n')));
    Some(kept.map(|(byte, _)| *byte).collect::<Vec<_>>())
        .filter(|original| original.len() < bytes.len())
}

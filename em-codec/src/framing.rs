//! Converts between event messages and runs of attributes, as RADIUS packets and files frame them.

use std::iter::Peekable;

use crate::attribute::AttributeId;
use crate::error::{DecodeError, EncodeError};
use crate::header::Header;
use crate::message::EventMessage;
use crate::reader::Reader;
use crate::tlv::{Layout, SPLIT_LEN};
use crate::vsa;

/// How a run of attributes is framed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Framing {
    /// RADIUS attributes, of which CableLabs' vendor-specific attributes carry the event messages.
    /// One-byte and four-byte types are read, and one-byte types are written.
    Radius,
    /// A one-byte type, a length that counts all three fields, and the value.
    Narrow,
    /// Like `Narrow`, with a four-byte type (TS 101 909-10 table 39).
    Wide,
}

impl Framing {
    /// The event messages in `bytes`. A malformed message does not hide the other messages.
    pub fn events(self, bytes: &[u8]) -> Events<'_> {
        Events { bytes, pieces: self.pieces(bytes).peekable() }
    }

    /// Appends an event message. On an error, `out` is unchanged.
    pub fn encode(self, event: &EventMessage, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let start = out.len();
        let mut header = Vec::with_capacity(event.header.encoded_len());
        event.header.encode(&mut header);
        let written = self.encode_piece(AttributeId::EM_HEADER, &header, out).and_then(|()| {
            event.attributes().try_for_each(|attribute| {
                if attribute.id.is_splittable() && attribute.bytes.len() > SPLIT_LEN {
                    let mut pieces = attribute.bytes.chunks(SPLIT_LEN);
                    pieces.try_for_each(|piece| self.encode_piece(attribute.id, piece, out))
                } else {
                    self.encode_piece(attribute.id, attribute.bytes, out)
                }
            })
        });
        written.inspect_err(|_| out.truncate(start))
    }

    pub(crate) fn encode_piece(
        self,
        id: AttributeId,
        value: &[u8],
        out: &mut Vec<u8>,
    ) -> Result<(), EncodeError> {
        let layout = match self {
            Self::Radius => return vsa::encode(id, value, out),
            Self::Narrow => Layout::Narrow,
            Self::Wide => Layout::Wide,
        };
        layout.encode(id, value, out)
    }

    pub(crate) fn pieces(self, bytes: &[u8]) -> Pieces<'_> {
        let (radius, inner, layout): (&[u8], &[u8], _) = match self {
            Self::Radius => (bytes, &[], Layout::Narrow),
            Self::Narrow => (&[], bytes, Layout::Narrow),
            Self::Wide => (&[], bytes, Layout::Wide),
        };
        Pieces { radius: Reader::new(radius), inner: Reader::new(inner), layout, end: 0 }
    }
}

/// A malformed event message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
#[non_exhaustive]
pub struct Damaged {
    /// What is wrong.
    pub error: DecodeError,
    /// The header, if that much could be read.
    pub header: Option<Header>,
    /// The bytes in their framing.
    pub bytes: Vec<u8>,
}

/// The event messages in a run of attributes. See [`Framing::events`].
#[derive(Debug)]
pub struct Events<'a> {
    bytes: &'a [u8],
    pieces: Peekable<Pieces<'a>>,
}

impl Iterator for Events<'_> {
    type Item = Result<EventMessage, Damaged>;

    fn next(&mut self) -> Option<Self::Item> {
        let first = self.pieces.find(|piece| piece.kind != PieceKind::Foreign)?;
        let mut event = match first.kind {
            PieceKind::Broken => Err(DecodeError::AttributeLength),
            _ if first.is_header() => Header::decode(first.value).map(|header| {
                EventMessage::with_capacity(
                    header,
                    24 * usize::from(header.attribute_count.min(16)),
                )
            }),
            _ => Err(DecodeError::NoHeader),
        };
        let header = event.as_ref().ok().map(|event| event.header);
        let mut remaining = header.map_or(u16::MAX, |header| header.attribute_count);
        let mut end = first.end;

        // Once the declared number of attributes has been read, malformed bytes no longer belong to
        // this message.
        let belongs = |piece: &Piece<'_>, remaining| {
            !piece.is_header() && (piece.kind != PieceKind::Broken || remaining > 0)
        };
        while let Some(piece) = self.pieces.next_if(|piece| belongs(piece, remaining)) {
            if piece.kind == PieceKind::Foreign {
                continue;
            }
            end = piece.end;
            remaining = remaining.saturating_sub(1);
            let Ok(message) = &mut event else { continue };
            if piece.kind == PieceKind::Broken {
                event = Err(DecodeError::AttributeLength);
                continue;
            }
            if piece.id.is_splittable() {
                let mut joined = piece.value.to_vec();
                let continues = |next: &Piece<'_>| (next.kind, next.id) == (piece.kind, piece.id);
                while let Some(next) = self.pieces.next_if(continues) {
                    joined.extend_from_slice(next.value);
                    (end, remaining) = (next.end, remaining.saturating_sub(1));
                }
                message.push(piece.id, &joined);
            } else {
                message.push(piece.id, piece.value);
            }
            if message.size() > EventMessage::MAX_LEN {
                event = Err(DecodeError::TooLong);
            }
        }
        let bytes = self.bytes.get(first.start..end).unwrap_or_default();
        Some(event.map_err(|error| Damaged { error, header, bytes: bytes.to_vec() }))
    }
}

/// One attribute as it lies on the wire, before split values are joined.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Piece<'a> {
    pub kind: PieceKind,
    /// For a broken piece, the ID and the value are guessed from its first bytes.
    pub id: AttributeId,
    pub value: &'a [u8],
    /// Where the piece lies in the run, its framing included.
    pub start: usize,
    pub end: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PieceKind {
    Whole,
    Broken,
    /// A RADIUS attribute that is not CableLabs'.
    Foreign,
}

impl Piece<'_> {
    pub fn is_header(&self) -> bool {
        self.id == AttributeId::EM_HEADER
    }
}

/// Iterates over a run of attributes. Every byte belongs to exactly one piece.
#[derive(Clone, Debug)]
pub(crate) struct Pieces<'a> {
    /// The RADIUS attributes that have not been read yet.
    radius: Reader<'a>,
    /// The rest of the current vendor-specific attribute, or of a run that has no RADIUS framing.
    inner: Reader<'a>,
    layout: Layout,
    end: usize,
}

impl<'a> Iterator for Pieces<'a> {
    type Item = Piece<'a>;

    fn next(&mut self) -> Option<Piece<'a>> {
        let unread = |pieces: &Self| pieces.radius.rest().len() + pieces.inner.rest().len();
        let before = unread(self);
        let (kind, id, value) = self.read()?;
        let start = self.end;
        self.end += before - unread(self);
        Some(Piece { kind, id, value, start, end: self.end })
    }
}

impl<'a> Pieces<'a> {
    fn read(&mut self) -> Option<(PieceKind, AttributeId, &'a [u8])> {
        if self.inner.is_empty() {
            match vsa::open(&mut self.radius)? {
                vsa::Opened::Foreign => return Some((PieceKind::Foreign, AttributeId(0), &[])),
                vsa::Opened::Broken(bytes) => {
                    return Some(broken_piece(Layout::of_vsa(bytes), bytes));
                }
                vsa::Opened::CableLabs(bytes) => {
                    (self.inner, self.layout) = (Reader::new(bytes), Layout::of_vsa(bytes));
                }
            }
        }
        let rest = self.inner.rest();
        Some(match self.layout.read(&mut self.inner) {
            Some((id, value)) => (PieceKind::Whole, id, value),
            None => {
                self.inner = Reader::new(&[]);
                broken_piece(self.layout, rest)
            }
        })
    }
}

/// Guesses the number and the value of a malformed attribute from its first bytes.
fn broken_piece(layout: Layout, broken: &[u8]) -> (PieceKind, AttributeId, &[u8]) {
    let mut reader = Reader::new(broken);
    let id = layout.read_id(&mut reader).unwrap_or(AttributeId(0));
    (PieceKind::Broken, id, reader.rest().get(1..).unwrap_or_default())
}

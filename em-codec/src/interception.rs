//! Removes lawful-interception data, which a record keeping server must not keep
//! (PacketCable 1.5 Event Messages table 38, Event_Object).

use crate::attribute::AttributeId;
use crate::event_type::EventType;
use crate::framing::{Framing, Piece, PieceKind};
use crate::header::{Header, LONG_LEN, SHORT_LEN};
use crate::reader::Reader;
use crate::vsa;

/// A run of attributes with its interception data taken out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stripped {
    /// The bytes that may be kept, in the same framing. Empty if no accounting data is left.
    pub bytes: Vec<u8>,
    /// How many whole event messages were removed.
    pub events: u64,
    /// How many attributes were removed from the event messages that stay.
    pub attributes: u64,
}

/// Bytes that still contain interception data after this many passes are discarded entirely.
const MAX_ROUNDS: usize = 16;

impl Framing {
    /// Removes the interception data from `bytes`. Returns `None` if they contain none.
    ///
    /// Attribute_Count is corrected, so the result does not reveal that anything was removed.
    pub fn strip_interception(self, bytes: &[u8]) -> Option<Stripped> {
        let mut stripped = self.strip_once(bytes)?;
        // Malformed bytes can parse differently once their neighbours are removed, so repeat until
        // nothing changes.
        for _ in 0..MAX_ROUNDS {
            let Some(more) = self.strip_once(&stripped.bytes) else { return Some(stripped) };
            stripped.bytes = more.bytes;
            stripped.events += more.events;
            stripped.attributes += more.attributes;
        }
        stripped.bytes.clear();
        Some(stripped)
    }

    fn strip_once(self, bytes: &[u8]) -> Option<Stripped> {
        if !self.pieces(bytes).any(|piece| is_interception(&piece)) {
            return None;
        }
        let pieces: Vec<_> = self.pieces(bytes).collect();
        let mut stripped = Stripped::default();
        let mut keeps_accounting = false;
        for group in pieces.chunk_by(|_, next| !next.is_header()) {
            if group.first().is_some_and(|first| first.is_header() && is_interception(first)) {
                stripped.events += 1;
                continue;
            }
            let kept = || group.iter().filter(|piece| !is_interception(piece));
            let removed = group.len() - kept().count();
            let accounting = kept().filter(|piece| piece.kind != PieceKind::Foreign).count();
            stripped.attributes += removed as u64;
            keeps_accounting |= accounting > 0;
            let new_count = (removed > 0).then(|| accounting.saturating_sub(1) as u16);
            kept().for_each(|piece| self.copy(bytes, piece, new_count, &mut stripped.bytes));
        }
        if !keeps_accounting {
            stripped.bytes.clear();
        }
        Some(stripped)
    }

    /// Encodes a piece again, since it may have shared its framing with a piece that was removed.
    fn copy(self, run: &[u8], piece: &Piece<'_>, new_count: Option<u16>, out: &mut Vec<u8>) {
        let mut value = piece.value.to_vec();
        if let (true, Some(count), Ok(mut header)) =
            (piece.is_header(), new_count, Header::decode(piece.value))
        {
            header.attribute_count = count;
            value.clear();
            header.encode(&mut value);
        }
        let original = run.get(piece.start..piece.end).unwrap_or_default();
        match piece.kind {
            PieceKind::Whole if self.encode_piece(piece.id, &value, out).is_ok() => {}
            PieceKind::Whole if self == Self::Radius => {
                vsa::encode_wide(piece.id, &value, out);
            }
            _ => out.extend_from_slice(original),
        }
    }
}

fn is_interception(piece: &Piece<'_>) -> bool {
    match piece.id {
        AttributeId::EM_HEADER => header_is_interception(piece.value),
        id => id.is_interception(),
    }
}

/// Reads Event_Message_Type and Event_Object by position, so that a header of the wrong size is
/// also recognized.
fn header_is_interception(header: &[u8]) -> bool {
    let is_short = match header.len() {
        59 | SHORT_LEN => true,
        LONG_LEN => false,
        // The full stop of Event_Time shows which layout was meant.
        _ => header.get(48) == Some(&b'.'),
    };
    let (type_at, length) = if is_short { (18, SHORT_LEN) } else { (26, LONG_LEN) };
    let event_type = header.get(type_at..).and_then(|field| Reader::new(field).u16());
    header.get(length - 1) == Some(&1) || event_type.is_some_and(|n| EventType(n).is_interception())
}

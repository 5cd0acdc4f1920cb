//! The Missing_Event attributes of an Accounting-Response (TS 101 909-10 clause 14.1.3.2).

use super::packet::Packet;
use crate::attribute::AttributeId;
use crate::error::EncodeError;
use crate::framing::{Framing, PieceKind};
use crate::time::EventTime;
use crate::vsa;

/// Asks an element to send a range of event messages again. Both ends are included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RetransmitRequest {
    /// By sequence number. The last is below the first if the counter wrapped between them.
    Sequence(u32, u32),
    /// By Event_Time, on the element's own clock.
    Time(EventTime, EventTime),
}

/// The numbers of the four Missing_Event attributes, which no edition assigns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RetransmitIds {
    time: [u8; 2],
    sequence: [u8; 2],
}

impl RetransmitIds {
    /// Each pair is the number of the start attribute, then the number of the stop attribute.
    pub fn new(time: [u8; 2], sequence: [u8; 2]) -> Self {
        Self { time, sequence }
    }
}

/// 33 to 36, which are four adjacent undefined rows of TS 101 909-10 table 29.
impl Default for RetransmitIds {
    fn default() -> Self {
        Self::new([33, 34], [35, 36])
    }
}

impl RetransmitRequest {
    /// The request in a response, if it has one.
    pub fn find(response: &Packet<'_>, ids: &RetransmitIds) -> Option<Self> {
        fn field<const N: usize>(response: &Packet<'_>, id: u8) -> Option<[u8; N]> {
            let mut pieces = Framing::Radius.pieces(response.attribute_bytes());
            let wanted = (PieceKind::Whole, AttributeId(id.into()));
            pieces.find(|piece| (piece.kind, piece.id) == wanted)?.value.try_into().ok()
        }
        if let [Some(first), Some(last)] = ids.sequence.map(|id| field(response, id)) {
            return Some(Self::Sequence(u32::from_be_bytes(first), u32::from_be_bytes(last)));
        }
        let [start, stop] = ids.time.map(|id| field(response, id).map(EventTime));
        Some(Self::Time(start?, stop?))
    }

    pub(super) fn encode(&self, ids: &RetransmitIds, out: &mut Vec<u8>) -> Result<(), EncodeError> {
        let mut pair = |[start_id, stop_id]: [u8; 2], start: &[u8], stop: &[u8]| {
            vsa::encode(AttributeId(start_id.into()), start, out)?;
            vsa::encode(AttributeId(stop_id.into()), stop, out)
        };
        match self {
            Self::Sequence(first, last) => {
                pair(ids.sequence, &first.to_be_bytes(), &last.to_be_bytes())
            }
            Self::Time(start, stop) => pair(ids.time, &start.0, &stop.0),
        }
    }
}

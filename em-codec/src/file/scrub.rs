//! Removes interception data from bytes whose framing cannot be trusted.

use crate::event_type::EventType;
use crate::reader::Reader;
use crate::time::EventTime;
use crate::tlv::Layout;

/// The fields of a header lie at fixed distances from its Event_Time, which is easy to spot.
const TYPE_BEFORE_TIME: [usize; 2] = [24, 16];
const OBJECT_AFTER_TIME: usize = 25;
const LONGEST_START_BEFORE_TIME: usize = 50;

/// Overwrites with zeros whatever may be interception data in corrupt or unrecognized bytes.
///
/// The bytes after a header are kept only as far as they parse as accounting attributes, because
/// the rest cannot be identified. Bytes before the first header belong to no known event, and are
/// kept.
pub fn scrub_interception(bytes: &mut [u8]) {
    // A header is found by its marker or by its time, so that corruption of either does not hide
    // it.
    let is_marked = |at: usize| {
        let start =
            at.checked_sub(LONGEST_START_BEFORE_TIME + 6).and_then(|start| bytes.get(start..));
        matches!(start, Some([0xaa, 0x55, _, _, 1, 78, ..] | [_, 0, 0, 0, 1, 81, ..]))
    };
    let is_time =
        |at: &usize| is_marked(*at) || bytes.get(*at..).is_some_and(EventTime::is_at_start_of);
    let times: Vec<_> = (0..bytes.len()).filter(is_time).collect();
    for (index, time_at) in times.iter().copied().enumerate() {
        let next_header =
            times.get(index + 1).map(|next| next.saturating_sub(LONGEST_START_BEFORE_TIME));
        let end = times.get(index + 1).copied().unwrap_or(bytes.len());
        let body_at = (time_at + OBJECT_AFTER_TIME + 1).min(end);
        let to_erase = if is_interception_header(bytes, time_at) {
            // This may also erase the first bytes of the next header, which is better than keeping
            // interception data.
            let end = next_header.map_or(end, |at| at + 16).clamp(body_at, end);
            time_at.saturating_sub(LONGEST_START_BEFORE_TIME - 16)..end
        } else {
            let valid_len = accounting_len(bytes.get(body_at..end).unwrap_or_default());
            body_at + valid_len..next_header.unwrap_or(end).max(body_at + valid_len)
        };
        // The few bytes between two valid records are only their framing.
        if to_erase.len() > 6 {
            bytes.get_mut(to_erase).unwrap_or_default().fill(0);
        }
    }
}

fn is_interception_header(bytes: &[u8], time_at: usize) -> bool {
    let is_interception_type = |distance: &usize| {
        let field =
            time_at.checked_sub(*distance).and_then(|at| Reader::new(bytes.get(at..)?).u16());
        field.is_some_and(|number| EventType(number).is_interception())
    };
    // Converted line ends move the field by a byte or two.
    let object = bytes.get(time_at + OBJECT_AFTER_TIME..).unwrap_or_default();
    let tail = bytes.get(time_at + 18..time_at + OBJECT_AFTER_TIME + 1).unwrap_or_default();
    let shift = tail.iter().filter(|byte| **byte == b'\r').count();
    TYPE_BEFORE_TIME.iter().any(is_interception_type)
        || object.iter().take(shift + 1).any(|byte| *byte == 1)
}

/// How many bytes at the start of `body` are complete accounting attributes.
fn accounting_len(body: &[u8]) -> usize {
    let layout = if body.first() == Some(&0) { Layout::Wide } else { Layout::Narrow };
    let (mut reader, mut length) = (Reader::new(body), 0);
    // A wrong length could make an attribute include an interception attribute, so fixed widths
    // must be exact.
    while let Some((id, value)) = layout.read(&mut reader)
        && id.name().is_some()
        && id.format().width().is_none_or(|width| width == value.len())
    {
        length = body.len() - reader.rest().len();
    }
    length
}

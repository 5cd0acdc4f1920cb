//! Reassembles IP fragments, which a mirror port may deliver in any order and more than once.

use std::collections::VecDeque;

use super::layers::{DatagramId, Fragment, Position};
use crate::files::item::Span;

/// The fragments of a datagram arrive close together. A datagram that is still incomplete after
/// this many later datagrams will never be complete.
const MAX_DATAGRAMS: usize = 128;

#[derive(Default)]
pub(super) struct Reassembly {
    /// Oldest first. Complete datagrams are kept, so that a late duplicate fragment is recognized.
    buffers: VecDeque<Buffer>,
}

/// The payload of a datagram, up to its first missing byte.
pub(super) struct Datagram {
    pub position: Position,
    pub bytes: Vec<u8>,
    /// The packets that carried the fragments.
    pub span: Span,
}

pub(super) enum Added {
    Waiting,
    /// Every byte of the fragment had already been received.
    Duplicate,
    Complete(Datagram),
}

impl Reassembly {
    /// Adds a fragment. Also returns the incomplete datagram, if any, that was evicted for it.
    pub fn add(&mut self, fragment: &Fragment<'_>, span: Span) -> (Added, Option<Datagram>) {
        let index = self.buffers.iter().position(|buffer| buffer.id == fragment.id);
        let known = index.and_then(|index| self.buffers.get_mut(index));
        if let Some(buffer) = known.filter(|buffer| buffer.agrees_with(fragment)) {
            return (buffer.add(fragment, span), None);
        }
        // Different bytes under a known identification mean that the sender has reused that value.
        let oldest = (self.buffers.len() >= MAX_DATAGRAMS).then_some(0);
        let removed = index.or(oldest).and_then(|index| self.buffers.remove(index));
        self.buffers.push_back(Buffer::new(fragment, span));
        let evicted = removed.filter(|buffer| !buffer.is_complete());
        (Added::Waiting, evicted.map(|buffer| buffer.datagram()))
    }

    /// Removes the next incomplete datagram. Call this at the end of the capture.
    pub fn take_incomplete(&mut self) -> Option<Datagram> {
        let mut buffers = std::iter::from_fn(|| self.buffers.pop_front());
        buffers.find(|buffer| !buffer.is_complete()).map(|buffer| buffer.datagram())
    }
}

struct Buffer {
    id: DatagramId,
    position: Position,
    bytes: Vec<Option<u8>>,
    filled: usize,
    /// Known once the last fragment has arrived.
    length: Option<usize>,
    span: Span,
}

impl Buffer {
    fn new(fragment: &Fragment<'_>, span: Span) -> Self {
        let Fragment { id, position, .. } = *fragment;
        let mut buffer = Self { id, position, bytes: Vec::new(), filled: 0, length: None, span };
        buffer.fill(fragment);
        buffer
    }

    fn agrees_with(&self, fragment: &Fragment<'_>) -> bool {
        let fits = match self.length {
            Some(length) if fragment.is_last => fragment.end == length,
            Some(length) => fragment.end <= length,
            None => !fragment.is_last || fragment.end >= self.bytes.len(),
        };
        let mut overlap = self.bytes.iter().skip(fragment.offset).zip(fragment.bytes);
        fits && overlap.all(|(known, byte)| known.is_none_or(|known| known == *byte))
    }

    fn add(&mut self, fragment: &Fragment<'_>, span: Span) -> Added {
        let before = (self.filled, self.length);
        self.fill(fragment);
        if before == (self.filled, self.length) {
            return Added::Duplicate;
        }
        self.span.extend(span);
        if self.is_complete() { Added::Complete(self.datagram()) } else { Added::Waiting }
    }

    fn fill(&mut self, fragment: &Fragment<'_>) {
        self.bytes.resize(self.bytes.len().max(fragment.end), None);
        for (slot, byte) in self.bytes.iter_mut().skip(fragment.offset).zip(fragment.bytes) {
            self.filled += usize::from(slot.replace(*byte).is_none());
        }
        if fragment.is_last {
            self.length = Some(fragment.end);
        }
        // In IPv6, only the first fragment is sure to name the protocol (RFC 8200 section 4.5).
        if fragment.offset == 0 {
            self.position = fragment.position;
        }
    }

    fn is_complete(&self) -> bool {
        self.length == Some(self.filled)
    }

    fn datagram(&self) -> Datagram {
        let bytes = self.bytes.iter().map_while(|byte| *byte).collect();
        Datagram { position: self.position, bytes, span: self.span }
    }
}

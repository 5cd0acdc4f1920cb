//! Joins IP fragments, which a mirror port may deliver in any order and more than once.

use std::collections::VecDeque;

use super::Span;
use super::layers::{DatagramId, Fragment, Position};

/// A datagram's fragments come together, so one that is this many behind will never be whole.
const MAX_DATAGRAMS: usize = 128;

#[derive(Default)]
pub(super) struct Reassembly {
    /// Oldest first. Whole ones stay, so that a late copy of a fragment is known as one.
    buffers: VecDeque<Buffer>,
}

/// The payload of a datagram, as far as its first hole.
pub(super) struct Datagram {
    pub position: Position,
    pub bytes: Vec<u8>,
    /// The packets that brought it.
    pub span: Span,
}

pub(super) enum Added {
    Waiting,
    /// Every byte of the fragment had come before.
    Copy,
    Whole(Datagram),
}

impl Reassembly {
    /// Also gives the incomplete datagram, if any, that had to make room.
    pub fn add(&mut self, fragment: &Fragment<'_>, span: Span) -> (Added, Option<Datagram>) {
        let index = self.buffers.iter().position(|buffer| buffer.id == fragment.id);
        let known = index.and_then(|index| self.buffers.get_mut(index));
        if let Some(buffer) = known.filter(|buffer| buffer.agrees_with(fragment)) {
            return (buffer.add(fragment, span), None);
        }
        // Other bytes under a known identification mean that the sender has used it again.
        let oldest = (self.buffers.len() >= MAX_DATAGRAMS).then_some(0);
        let removed = index.or(oldest).and_then(|index| self.buffers.remove(index));
        self.buffers.push_back(Buffer::new(fragment, span));
        let given_up = removed.filter(|buffer| !buffer.is_whole());
        (Added::Waiting, given_up.map(|buffer| buffer.datagram()))
    }

    /// For the end of the capture.
    pub fn take_incomplete(&mut self) -> Option<Datagram> {
        let mut buffers = std::iter::from_fn(|| self.buffers.pop_front());
        buffers.find(|buffer| !buffer.is_whole()).map(|buffer| buffer.datagram())
    }
}

struct Buffer {
    id: DatagramId,
    position: Position,
    bytes: Vec<Option<u8>>,
    filled: usize,
    /// StoredCall once the last fragment has come.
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
            return Added::Copy;
        }
        self.span.extend(span);
        if self.is_whole() { Added::Whole(self.datagram()) } else { Added::Waiting }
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

    fn is_whole(&self) -> bool {
        self.length == Some(self.filled)
    }

    fn datagram(&self) -> Datagram {
        let bytes = self.bytes.iter().map_while(|byte| *byte).collect();
        Datagram { position: self.position, bytes, span: self.span }
    }
}

//! One sequence counter of an element: the span of numbers received, and the holes in that span.

use std::net::SocketAddr;

use em_codec::{Edition, Header};
use jiff::tz::Offset;
use serde::{Deserialize, Serialize};

use crate::time::Time;

/// The parts of an event's header that sequence tracking needs.
#[derive(Clone, Copy, Debug)]
pub struct Numbered {
    sequence: u32,
    /// The sender's clock in milliseconds, unless the timestamp is invalid.
    pub(super) local_ms: Option<i64>,
    pub(super) element_type: u16,
    server: Option<SocketAddr>,
}

impl Numbered {
    /// `server` is the address to which the event was sent, if it came over RADIUS.
    pub fn new(header: &Header, server: Option<SocketAddr>) -> Self {
        let local = header.time.civil().ok().map(|local| Time::from_local(local, Offset::UTC));
        // PacketCable 1.5 keeps one counter for both servers of a pair.
        let counts_by_server = header.edition() != Edition::PacketCable15;
        Self {
            sequence: header.sequence,
            local_ms: local.map(Time::unix_ms),
            element_type: header.element_type.0,
            server: server.filter(|_| counts_by_server),
        }
    }
}

/// An event with a role or a server address that is new to a counter is accepted only if its number
/// is this close to an expected number.
const NEAR: i64 = 32;

/// A longer jump is a new counter and not a loss.
const MAX_JUMP: i64 = 1_000_000;

/// A jump across the wrap at 2^32 looks like a reboot, and a jump below the first number is rarely
/// caused by reordering. Such jumps are accepted only up to this distance.
const MAX_UNLIKELY_JUMP: i64 = 10_000;

const DAY_MS: i64 = 86_400_000;

/// A counter's numbers are unwrapped: they continue past 2^32. Times are on the element's own
/// clock, in milliseconds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Counter {
    span: Span,
    /// In ascending order.
    holes: Vec<Hole>,
    element_types: Vec<u16>,
    /// The server addresses that received its events, in the order in which they were first seen.
    servers: Vec<SocketAddr>,
    /// When the element restarted the counter.
    ended_ms: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Span {
    first: i64,
    last: i64,
    first_ms: i64,
    last_ms: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Hole {
    pub first: i64,
    pub last: i64,
    /// The timestamps of the events on either side.
    pub before_ms: i64,
    pub after_ms: i64,
    pub element_type: u16,
    /// When the hole appeared, on the service clock.
    pub noticed_ms: i64,
    /// The number of the gap that this hole belongs to, once it has been reported.
    pub gap: Option<i64>,
}

/// The evidence against a counter being the source of an event, the most significant field first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Cost {
    is_after_end: bool,
    other_role: bool,
    disorder: i64,
    idle_ms: i64,
}

impl Counter {
    pub fn new(event: &Numbered) -> Self {
        Self {
            span: Span::single(event.sequence.into(), event.local_ms.unwrap_or(0)),
            holes: Vec::new(),
            element_types: vec![event.element_type],
            servers: event.server.into_iter().collect(),
            ended_ms: None,
        }
    }

    pub fn holes(&self) -> &[Hole] {
        &self.holes
    }

    pub fn holes_mut(&mut self) -> &mut [Hole] {
        &mut self.holes
    }

    pub fn is_shared(&self) -> bool {
        self.element_types.len() > 1
    }

    pub fn highest(&self) -> u32 {
        self.span.last as u32
    }

    /// How unlikely it is that this counter issued the event's number. `None` if it is impossible.
    pub fn cost(&self, event: &Numbered) -> Option<Cost> {
        let time_ms = event.local_ms.unwrap_or(self.span.last_ms);
        let (distance, time_error_ms) = self.fit(self.unwrapped(event.sequence), time_ms)?;
        let other_role = !self.element_types.contains(&event.element_type);
        let other_server = !self.servers.is_empty()
            && event.server.is_some_and(|server| !self.servers.contains(&server));
        if (other_role || other_server) && distance > NEAR {
            return None;
        }
        // A request that fails over keeps its number, so another address is only a slight hint.
        let skipped = distance + i64::from(other_server) * 4;
        Some(Cost {
            is_after_end: self.ended_ms.is_some_and(|ended_ms| time_ms > ended_ms),
            other_role,
            // A tenth of a second out of order costs as much as one lost event. The cost is capped,
            // because clocks can be stepped.
            disorder: skipped * 100 + time_error_ms.clamp(0, 100_000),
            idle_ms: (time_ms - self.span.last_ms).abs(),
        })
    }

    /// Adds an event for which [`Self::cost`] returned a value. Returns the gap that the event fell
    /// in, if any.
    pub fn add(&mut self, event: &Numbered, now_ms: i64) -> Option<i64> {
        self.remember(&[event.element_type], event.server.as_slice());
        let number = self.unwrapped(event.sequence);
        let nearby_ms =
            self.hole_at(number).map_or(self.span.last_ms, |index| self.holes[index].before_ms);
        self.insert(
            Span::single(number, event.local_ms.unwrap_or(nearby_ms)),
            event.element_type,
            now_ms,
        )
    }

    /// Called for an event that fits no counter. Marks this counter as ended by a reboot if the
    /// event is later than the counter's last event, and has the same role and server.
    pub fn end_if_restarted_by(&mut self, event: &Numbered) -> bool {
        let same_server =
            self.servers.first().zip(event.server).is_none_or(|(home, to)| *home == to);
        let restarted = self.ended_ms.is_none()
            && self.element_types.contains(&event.element_type)
            && same_server
            && event.local_ms >= Some(self.span.last_ms);
        if restarted {
            self.ended_ms = event.local_ms;
        }
        restarted
    }

    /// Whether two counters overlap and yet share no number, which suggests that they are really
    /// one counter.
    pub fn interleaves(&self, other: &Self) -> bool {
        let shift = self.unwrapped(other.highest()) - other.span.last;
        let overlaps =
            other.span.first + shift < self.span.last && other.span.last + shift > self.span.first;
        overlaps && other.spans(shift).all(|span| self.has_room(&span))
    }

    /// Merges a counter that interleaves with this counter. Returns the gaps that its numbers fell
    /// in.
    pub fn merge(&mut self, other: &Self) -> Vec<i64> {
        self.remember(&other.element_types, &other.servers);
        self.ended_ms = None;
        let shift = self.unwrapped(other.highest()) - other.span.last;
        let noticed_ms = other.holes.iter().map(|hole| hole.noticed_ms).max().unwrap_or(0);
        let element_type = other.element_types.first().copied().unwrap_or_default();
        other.spans(shift).filter_map(|span| self.insert(span, element_type, noticed_ms)).collect()
    }

    /// Removes the holes that match `unwanted`, as if their events had arrived, and returns them.
    pub fn remove_holes(&mut self, unwanted: impl Fn(&Hole) -> bool) -> Vec<Hole> {
        self.holes.extract_if(.., |hole| unwanted(hole)).collect()
    }

    /// Extends a 32-bit sequence number to the value closest to the counter's highest number.
    fn unwrapped(&self, sequence: u32) -> i64 {
        self.span.last + i64::from(sequence.wrapping_sub(self.highest()).cast_signed())
    }

    /// How far the number is from an expected number, and how far its time is out of order. `None`
    /// if the counter cannot have issued the number.
    fn fit(&self, number: i64, time_ms: i64) -> Option<(i64, i64)> {
        let Span { first, last, first_ms, last_ms } = self.span;
        if number > last {
            let limit = match () {
                () if time_ms < first_ms.min(last_ms) - 60_000 => NEAR,
                () if number >> 32 != last >> 32 => MAX_UNLIKELY_JUMP,
                () => MAX_JUMP,
            };
            (number - last <= limit).then_some((number - last, last_ms - time_ms))
        } else if number < first {
            // A lower number with a later time indicates a reboot.
            let limit = match () {
                () if (first_ms - DAY_MS..first_ms).contains(&time_ms) => MAX_UNLIKELY_JUMP,
                () if time_ms <= last_ms => NEAR,
                () => 0,
            };
            (first - number <= limit).then_some((first - number, time_ms - first_ms))
        } else {
            let hole = self.holes.get(self.hole_at(number)?)?;
            // An event that is much later than the counter's last event belongs to a later boot,
            // whatever its number.
            let is_of_its_time = time_ms <= last_ms.max(hole.before_ms) + 2 * 3_600_000;
            is_of_its_time.then_some((1, (hole.before_ms - time_ms).max(time_ms - hole.after_ms)))
        }
    }

    fn hole_at(&self, number: i64) -> Option<usize> {
        let index = self.holes.partition_point(|hole| hole.last < number);
        self.holes.get(index).filter(|hole| hole.first <= number).map(|_| index)
    }

    fn has_room(&self, span: &Span) -> bool {
        let is_in_hole =
            self.hole_at(span.first).is_some_and(|index| span.last <= self.holes[index].last);
        is_in_hole || span.first > self.span.last || span.last < self.span.first
    }

    /// The unbroken runs of numbers that have been received.
    fn spans(&self, shift: i64) -> impl Iterator<Item = Span> {
        let starts = self.holes.iter().map(|hole| (hole.last + 1, hole.after_ms));
        let ends = self.holes.iter().map(|hole| (hole.first - 1, hole.before_ms));
        let starts = [(self.span.first, self.span.first_ms)].into_iter().chain(starts);
        starts.zip(ends.chain([(self.span.last, self.span.last_ms)])).map(
            move |((first, first_ms), (last, last_ms))| Span {
                first: first + shift,
                last: last + shift,
                first_ms,
                last_ms,
            },
        )
    }

    /// Adds numbers that the counter has not yet received. Returns the gap that they fell in, if
    /// any.
    fn insert(&mut self, new: Span, element_type: u16, noticed_ms: i64) -> Option<i64> {
        let between = |low: &Span, high: &Span| {
            let hole = Hole {
                first: low.last + 1,
                last: high.first - 1,
                before_ms: low.last_ms,
                after_ms: high.first_ms,
                element_type,
                noticed_ms,
                gap: None,
            };
            hole.unless_empty()
        };
        if new.first > self.span.last {
            self.holes.extend(between(&self.span, &new));
            (self.span.last, self.span.last_ms) = (new.last, new.last_ms);
            None
        } else if new.last < self.span.first {
            self.holes.splice(..0, between(&new, &self.span));
            (self.span.first, self.span.first_ms) = (new.first, new.first_ms);
            None
        } else {
            let index = self.hole_at(new.first)?;
            let hole = self.holes[index];
            let lower = Hole { last: new.first - 1, after_ms: new.first_ms, ..hole };
            let upper = Hole { first: new.last + 1, before_ms: new.last_ms, ..hole };
            self.holes
                .splice(index..=index, [lower, upper].into_iter().filter_map(Hole::unless_empty));
            hole.gap
        }
    }

    fn remember(&mut self, element_types: &[u16], servers: &[SocketAddr]) {
        fn add<T: Copy + PartialEq>(known: &mut Vec<T>, seen: &[T]) {
            for item in seen {
                if known.len() < 8 && !known.contains(item) {
                    known.push(*item);
                }
            }
        }
        add(&mut self.element_types, element_types);
        add(&mut self.servers, servers);
    }
}

impl Span {
    fn single(number: i64, time_ms: i64) -> Self {
        Self { first: number, last: number, first_ms: time_ms, last_ms: time_ms }
    }
}

impl Hole {
    fn unless_empty(self) -> Option<Self> {
        (self.first <= self.last).then_some(self)
    }
}

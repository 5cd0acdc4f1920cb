//! An event together with its UTC time and its clock corrections.

use std::ops::Deref;

use em_codec::{ElementId, ElementType, EventMessage, EventType};
use jiff::tz::Offset;

use super::zone::{self, Offsets, Zones, offset_ms};
use crate::event_set::Received;
use crate::time::Time;

/// The largest expected difference between two elements' timestamps for one moment of a call. Each
/// clock must be accurate to 100 ms (PacketCable 1.5 Event Messages clause 7.3), and the rest
/// allows for signalling delay.
pub(crate) const TOLERANCE_MS: i64 = 2000;

/// An event's time in UTC, without regard to the other events of its call. In a repeated hour, this
/// is the earlier of the two possible times.
pub fn utc_time(received: &Received, zones: &dyn Zones) -> Option<Time> {
    Timed::new(received, zones).map(|timed| timed.at)
}

/// An event and its position on the timeline.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Timed<'a> {
    pub received: &'a Received,
    /// The sender's normalized ID, which is compared often.
    element_id: ElementId,
    /// The sender's timestamp, in UTC. This is the time that a record shows.
    pub at: Time,
    pub offset: Offset,
    /// The other possible offset, for a local time that a change of clocks repeats.
    pub alternative: Option<Offset>,
    /// What to add to `at` for the clock steps that were reported.
    pub correction_ms: i64,
    /// How far the sender's clock appears to be ahead of the controlling element's after that
    /// correction.
    pub skew_ms: i64,
    /// Whether the events are insufficient to align the sender's clock with the controlling
    /// element's.
    pub is_unaligned: bool,
    /// Whether `offset` may be wrong, because the sender's clock was wrong near an unreported
    /// change to or from summer time.
    pub has_unsure_offset: bool,
    /// Whether the event belongs to a tone or an announcement, and not to the call itself.
    pub is_auxiliary: bool,
}

impl Deref for Timed<'_> {
    type Target = EventMessage;

    fn deref(&self) -> &EventMessage {
        &self.received.event
    }
}

impl<'a> Timed<'a> {
    pub(super) fn new(received: &'a Received, zones: &dyn Zones) -> Option<Self> {
        let local = received.event.header.time.civil().ok()?;
        let Offsets { offset, alternative, is_skipped } = zone::offsets(received, local, zones);
        Some(Self {
            received,
            element_id: received.event.header.element_id.normalized(),
            at: Time::from_local(local, offset),
            offset,
            alternative,
            correction_ms: 0,
            skew_ms: 0,
            is_unaligned: false,
            has_unsure_offset: is_skipped,
            is_auxiliary: false,
        })
    }

    pub fn is(&self, event_type: EventType) -> bool {
        self.header.event_type == event_type
    }

    /// Like [`Self::is`], but false for an auxiliary answer or disconnect.
    pub fn counts_as(&self, event_type: EventType) -> bool {
        let is_answer_or_end =
            || self.is(EventType::CALL_ANSWER) || self.is(EventType::CALL_DISCONNECT);
        self.is(event_type) && !(self.is_auxiliary && is_answer_or_end())
    }

    pub fn element_id(&self) -> ElementId {
        self.element_id
    }

    /// A combined CMS and MGC is two senders under one ID.
    pub fn sender(&self) -> (ElementId, ElementType) {
        (self.element_id(), self.header.element_type)
    }

    /// The event's corrected time on the timeline.
    pub fn true_at(&self) -> Time {
        self.at.plus_ms(self.correction_ms - self.skew_ms)
    }

    /// Whether both events have one sender, and this event has the earlier sequence number.
    pub fn is_numbered_before(&self, other: &Self) -> bool {
        self.sender() == other.sender() && precedes(self.header.sequence, other.header.sequence)
    }

    /// Whether this event certainly came before `other`. An unreported clock step invalidates the
    /// times and a restart invalidates the sequence numbers, so for one sender both must agree.
    pub fn is_surely_before(&self, other: &Self) -> bool {
        match other.true_at().ms_since(self.true_at()) {
            ahead_ms if self.sender() != other.sender() => ahead_ms > TOLERANCE_MS,
            ahead_ms => ahead_ms >= 0 && self.is_numbered_before(other),
        }
    }

    /// The stage of the call that the event marks, if any.
    pub fn stage(&self) -> Option<Stage> {
        use EventType as T;
        match self.header.event_type {
            // In 2001, type 7 marks a commitment and not a mere reservation.
            T::QOS_RESERVE if self.header.zone.is_none() => Some(Stage::Answer),
            T::SIGNALING_START | T::INTERCONNECT_START | T::QOS_RESERVE => Some(Stage::Start),
            T::CALL_ANSWER | T::QOS_COMMIT => Some(Stage::Answer),
            T::CALL_DISCONNECT | T::SIGNALING_STOP | T::INTERCONNECT_STOP | T::QOS_RELEASE => {
                Some(Stage::End)
            }
            _ => None,
        }
    }

    /// Ranks the sender as a controlling element, lowest first. A CMTS controls only a gate that no
    /// other element reports.
    pub fn control_rank(&self) -> u8 {
        match self.header.element_type {
            ElementType::CMS | ElementType::MGC => 0,
            ElementType::POLICY_SERVER => 1,
            _ => 2,
        }
    }

    /// The sender's own clock, read as if it were UTC.
    pub(super) fn local(&self) -> Time {
        self.at.plus_ms(offset_ms(self.offset))
    }

    /// Reinterprets the timestamp with another offset.
    pub(super) fn set_offset(&mut self, offset: Offset) {
        self.alternative =
            self.alternative.map(|other| if other == offset { self.offset } else { other });
        (self.at, self.offset) = (self.local().plus_ms(-offset_ms(offset)), offset);
    }
}

/// The moments of a call that several elements report.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Stage {
    Start,
    Answer,
    End,
}

/// Whether sequence number `a` comes before `b`, allowing for the wrap at 2^32.
pub(crate) fn precedes(a: u32, b: u32) -> bool {
    b.wrapping_sub(a).cast_signed() > 0
}

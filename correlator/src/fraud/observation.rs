//! The facts about one call that fraud rules examine.

use std::borrow::Cow;
use std::sync::Arc;

use em_codec::{Bcid, Reader};
use serde::{Deserialize, Serialize};

use crate::binary::{
    read_bytes, read_option, read_signed, read_text, write_bytes, write_option, write_signed,
};
use crate::call::Call;
use crate::numbering::Number;

/// A call as the fraud rules see it. Times are Unix milliseconds, except `heard_ms`. The field
/// names are part of version 1 of a stored history.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct ObservedCall {
    pub bcid: Bcid,
    /// The key that distinguishes the call's destination from other destinations.
    pub called: String,
    /// The destination and the monitored line, if more than their digits is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Arc<Number>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<Arc<Number>>,
    pub start: i64,
    pub answer: Option<i64>,
    pub end: Option<i64>,
    /// The record's duration, once the call has ended.
    pub duration_ms: Option<i64>,
    pub last_event: i64,
    /// When the last event came, on the service clock.
    pub heard_ms: i64,
}

impl ObservedCall {
    pub fn is_talking(&self) -> bool {
        self.answer.is_some() && self.end.is_none()
    }

    pub fn destination(&self) -> Cow<'_, Number> {
        known_or_digits(self.destination.as_deref(), &self.called)
    }

    /// The monitored line, whose history is kept under `number`.
    pub fn line(&self, number: &str) -> Cow<'_, Number> {
        known_or_digits(self.line.as_deref(), number)
    }

    /// Appends the stored form. Later times are stored as their distance from the start.
    pub fn encode(&self, out: &mut Vec<u8>) {
        let write_time =
            |ms: i64, out: &mut Vec<u8>| write_signed(ms.wrapping_sub(self.start), out);
        write_signed(self.start, out);
        write_bytes(self.bcid.as_bytes(), out);
        write_bytes(self.called.as_bytes(), out);
        write_option(self.destination.as_deref(), out, Number::encode);
        write_option(self.line.as_deref(), out, Number::encode);
        write_option(self.answer, out, write_time);
        write_option(self.end, out, write_time);
        write_option(self.duration_ms, out, write_signed);
        write_time(self.last_event, out);
        write_signed(self.heard_ms, out);
    }

    /// Reads what [`Self::encode`] wrote.
    pub fn decode(reader: &mut Reader<'_>) -> Option<Self> {
        let start = read_signed(reader)?;
        let read_time = |reader: &mut Reader<'_>| Some(start.wrapping_add(read_signed(reader)?));
        Some(Self {
            start,
            bcid: Bcid::from_bytes(read_bytes(reader)?)?,
            called: read_text(reader)?.to_owned(),
            destination: read_option(reader, Number::decode)?.map(Arc::new),
            line: read_option(reader, Number::decode)?.map(Arc::new),
            answer: read_option(reader, read_time)?,
            end: read_option(reader, read_time)?,
            duration_ms: read_option(reader, read_signed)?,
            last_event: read_time(reader)?,
            heard_ms: read_signed(reader)?,
        })
    }
}

fn known_or_digits<'a>(known: Option<&'a Number>, digits: &str) -> Cow<'a, Number> {
    known.map_or_else(|| Cow::Owned(Number::of_digits(digits.to_owned())), Cow::Borrowed)
}

/// The current state of one call, as input to the fraud rules.
#[derive(Clone, Debug)]
pub struct Observation {
    pub(super) number: String,
    /// The caller, if the call counted against the caller until its answer named another payer.
    pub(super) former_line: Option<Arc<Number>>,
    pub(super) call: ObservedCall,
}

impl Observation {
    /// Returns `None` for a terminating half, and for events that do not show a call's start.
    pub fn of(call: &Call<'_>, is_closed: bool, heard_ms: i64) -> Option<Self> {
        let cdr = call.summary();
        if cdr.direction.is_none() || call.is_terminating_half() || &*cdr.kind != "call" {
            return None;
        }
        let [calling, called, charge] = (call.numbers().each_ref())
            .map(|number| number.as_ref().filter(|number| !number.identity().is_empty()));
        let line = charge.or(calling)?;
        let number = line.identity().to_owned();
        let if_known =
            |number: &Arc<Number>| (!number.has_only_digits()).then(|| Arc::clone(number));
        let last_event = call.last_event_time();
        let end = cdr.ended_at().or(is_closed.then_some(last_event));
        let call = ObservedCall {
            bcid: cdr.bcid,
            called: called.map_or("", |called| called.identity()).to_owned(),
            destination: called.and_then(if_known),
            line: if_known(line),
            start: cdr.start_time.unix_ms(),
            answer: cdr.answer_time.map(|time| time.unix_ms()),
            end: end.map(|time| time.unix_ms()),
            duration_ms: end.and(cdr.duration_ms),
            last_event: last_event.unix_ms(),
            heard_ms,
        };
        let former = calling.filter(|calling| calling.identity() != number);
        Some(Self { former_line: former.cloned(), number, call })
    }
}

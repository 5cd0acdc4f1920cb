//! What is remembered of one number: its recent calls, and the alerts that they raised.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::metric::Moment;
use super::{Level, Rule};
use crate::Call;
use crate::numbering::Number;

const VERSION: u8 = 1;

/// For each number and rule. It bounds memory, and so the counts that a rule can ask for.
pub(super) const MAX_CALLS: usize = 2000;

/// A call as the rules see it. Times are Unix milliseconds, but for `heard_ms`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Seen {
    pub bcid: String,
    /// What tells its destination from others.
    pub called: String,
    /// The destination and the watched line, where more than their digits is known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub destination: Option<Number>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub line: Option<Number>,
    pub start: i64,
    pub answer: Option<i64>,
    pub end: Option<i64>,
    /// From the record, once the call has ended.
    pub duration_ms: Option<i64>,
    pub last_event: i64,
    /// When the last event came, on the service clock.
    pub heard_ms: i64,
}

impl Seen {
    pub fn is_talking(&self) -> bool {
        self.answer.is_some() && self.end.is_none()
    }

    pub fn destination(&self) -> Cow<'_, Number> {
        known_or_digits(self.destination.as_ref(), &self.called)
    }

    /// The line that is watched under `number`.
    pub fn line(&self, number: &str) -> Cow<'_, Number> {
        known_or_digits(self.line.as_ref(), number)
    }
}

fn known_or_digits<'a>(known: Option<&'a Number>, digits: &str) -> Cow<'a, Number> {
    known.map_or_else(|| Cow::Owned(Number::of_digits(digits.to_owned())), Cow::Borrowed)
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Raised {
    pub rule: String,
    pub level: Level,
    /// The start of the call at which it was raised.
    pub at: i64,
    /// When to forget it, on the service clock.
    pub until_ms: i64,
}

/// The present state of one call.
#[derive(Clone, Debug)]
pub struct Observation {
    pub(super) number: String,
    /// The caller, who was watched for this call until its answer named another payer.
    pub(super) former_line: Option<Number>,
    pub(super) call: Seen,
}

impl Observation {
    /// Gives `None` for a terminating half, and for events that do not show a call's start.
    pub fn of(call: &Call<'_>, is_closed: bool, heard_ms: i64) -> Option<Self> {
        let cdr = call.summary();
        if cdr.direction.is_none() || call.is_terminating_half() || &*cdr.kind != "call" {
            return None;
        }
        let [calling, called, charge] = (call.numbers().each_ref())
            .map(|number| number.as_ref().filter(|number| !number.identity().is_empty()));
        let line = charge.or(calling)?;
        let number = line.identity().to_owned();
        let if_known = |number: &Number| {
            (*number != Number::of_digits(number.identity().to_owned())).then(|| number.clone())
        };
        let last_event = call.last_event_time();
        let end = cdr.disconnect_time.or(cdr.end_time).or(is_closed.then_some(last_event));
        let call = Seen {
            bcid: cdr.bcid.to_string(),
            called: called.map_or("", Number::identity).to_owned(),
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

/// One number's recent calls and alerts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// In order of start.
    pub(super) calls: Vec<Seen>,
    pub(super) raised: Vec<Raised>,
}

impl History {
    /// Appends the stored form: a version byte, and JSON.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        // Neither these types nor a vector can fail.
        let _ = serde_json::to_writer(out, self);
    }

    /// Gives `None` for damaged bytes, or those of a later version.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes.strip_prefix(&[VERSION])?).ok()
    }

    /// Keeps only what a rule counts. Gives the earliest start among the calls that changed.
    pub(super) fn absorb(
        &mut self,
        number: &str,
        news: &[&Observation],
        rules: &[Rule],
    ) -> Option<i64> {
        let replaced: std::collections::HashSet<_> =
            news.iter().map(|seen| &seen.call.bcid).collect();
        self.calls.retain(|call| !replaced.contains(&call.bcid));
        let own = || news.iter().filter(|seen| seen.number == number).map(|seen| &seen.call);
        let is_counted = |call: &&Seen| rules.iter().any(|rule| rule.counts(number, call));
        self.calls.extend(own().filter(is_counted).cloned());
        self.calls.sort_by(|a, b| (a.start, &a.bcid).cmp(&(b.start, &b.bcid)));
        own().map(|call| call.start).min()
    }

    /// Keeps each rule's latest calls, so that a flood under one rule costs another nothing.
    pub(super) fn trim(&mut self, number: &str, rules: &[Rule]) {
        if self.calls.len() <= MAX_CALLS {
            return;
        }
        let mut order: Vec<_> = (0..self.calls.len()).rev().collect();
        // A call that is still up counts for more than any that has ended.
        order.sort_by_key(|index| self.calls[*index].end.is_some());
        let mut stays = vec![false; order.len()];
        for rule in rules {
            let covered = order.iter().filter(|index| rule.counts(number, &self.calls[**index]));
            covered.take(MAX_CALLS).for_each(|index| stays[*index] = true);
        }
        let mut stays = stays.into_iter();
        self.calls.retain(|_| stays.next() == Some(true));
    }

    /// Drops what no rule can need any more, and says when the rest will be so too.
    pub(super) fn forget(&mut self, moment: Moment, window_ms: i64) -> Option<i64> {
        let expiry = |call: &Seen| {
            call.heard_ms + window_ms + if call.end.is_none() { moment.silent_ms } else { 0 }
        };
        self.calls.retain(|call| expiry(call) > moment.now_ms);
        self.raised.retain(|raised| raised.until_ms > moment.now_ms);
        self.raised.drain(..self.raised.len().saturating_sub(MAX_CALLS));
        self.calls.iter().map(expiry).chain(self.raised.iter().map(|raised| raised.until_ms)).max()
    }
}

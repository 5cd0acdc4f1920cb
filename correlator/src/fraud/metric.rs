//! The quantities that a fraud rule can measure.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::observation::ObservedCall;

/// No telephone rings this long, so a call with no answer and no end is over by then.
const LONGEST_RING_MS: i64 = 15 * 60_000;

/// What a rule measures over one number's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Metric {
    /// Calls that started within the window.
    TotalCalls,
    /// Calls that started within one minute.
    CallsPerMinute,
    /// Calls that are in progress at the same time.
    ConcurrentCalls,
    /// Calls in a row to the same destination, within the window.
    SequentialCalls,
    /// The duration of one call, in seconds.
    CallDuration,
    /// The total duration, in seconds, of the calls that started within the window.
    TotalDuration,
    /// Different numbers that were called within the window.
    DistinctDestinations,
    /// Calls within the window that ended unanswered, or almost at once.
    ShortCalls,
}

/// A metric's value at the start of one call.
pub(super) struct Measurement<'a> {
    pub value: i64,
    /// How much the value grows each second while no event arrives.
    pub rate: i64,
    pub calls: Vec<&'a ObservedCall>,
}

impl Metric {
    pub(super) fn is_duration(self) -> bool {
        matches!(self, Self::CallDuration | Self::TotalDuration)
    }

    pub(super) fn has_window(self) -> bool {
        !matches!(self, Self::CallsPerMinute | Self::ConcurrentCalls | Self::CallDuration)
    }

    /// Measures the metric at the start of the last call. `calls` are the calls that the rule
    /// counts, in order of start.
    pub(super) fn read<'a>(
        self,
        calls: &[&'a ObservedCall],
        window_ms: i64,
        now: EvaluationTime,
    ) -> Measurement<'a> {
        let Some(last) = calls.last() else {
            return Measurement { value: 0, rate: 0, calls: vec![] };
        };
        let first = calls.partition_point(|call| call.start <= last.start - window_ms);
        let window = calls[first..].iter().copied();
        let calls: Vec<_> = match self {
            Self::TotalCalls | Self::CallsPerMinute | Self::ShortCalls => window.collect(),
            Self::ConcurrentCalls => {
                let is_up =
                    |call: &&ObservedCall| call.bcid == last.bcid || now.end_of(call) > last.start;
                calls.iter().copied().filter(is_up).collect()
            }
            Self::SequentialCalls => {
                let run = window.rev().take_while(|call| call.called == last.called).count();
                calls[calls.len() - run..].to_vec()
            }
            Self::CallDuration => vec![last],
            Self::TotalDuration => window.filter(|call| call.answer.is_some()).collect(),
            Self::DistinctDestinations => {
                let mut called = HashSet::new();
                window.filter(|call| called.insert(&call.called)).collect()
            }
        };
        if !self.is_duration() {
            return Measurement { value: calls.len() as i64, rate: 0, calls };
        }
        Measurement {
            value: calls.iter().map(|call| now.talk_ms(call)).sum::<i64>() / 1000,
            rate: calls.iter().filter(|call| now.is_growing(call)).count() as i64,
            calls,
        }
    }
}

/// The current time on the service clock, and how long a call with no events is assumed to be in
/// progress.
#[derive(Clone, Copy)]
pub(super) struct EvaluationTime {
    pub now_ms: i64,
    pub silent_ms: i64,
}

impl EvaluationTime {
    fn is_growing(self, call: &ObservedCall) -> bool {
        call.is_talking() && self.now_ms - call.heard_ms < self.silent_ms
    }

    /// When a call ended, or else the latest time at which it may still be in progress.
    fn end_of(self, call: &ObservedCall) -> i64 {
        let timeout_ms = if call.answer.is_some() {
            self.silent_ms
        } else {
            self.silent_ms.min(LONGEST_RING_MS)
        };
        let has_timed_out = self.now_ms - call.heard_ms >= timeout_ms;
        call.end.unwrap_or(call.last_event + if has_timed_out { 0 } else { timeout_ms })
    }

    fn talk_ms(self, call: &ObservedCall) -> i64 {
        let Some(answer) = call.answer else { return 0 };
        let since_ms =
            if call.is_talking() { self.silent_ms.min(self.now_ms - call.heard_ms) } else { 0 };
        call.duration_ms.unwrap_or(call.last_event + since_ms - answer).max(0)
    }
}

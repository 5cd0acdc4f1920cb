//! The state kept for one number: its recent calls, and the alerts that they raised.

use serde::{Deserialize, Serialize};

use super::metric::EvaluationTime;
use super::observation::{Observation, ObservedCall};
use super::rule::{Level, MAX_CALLS, Rule};

const VERSION: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct RaisedAlert {
    pub rule: String,
    pub level: Level,
    /// The start time of the call that triggered the alert.
    pub at: i64,
    /// When this entry expires, on the service clock.
    pub until_ms: i64,
}

/// One number's recent calls and alerts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// In order of start.
    pub(super) calls: Vec<ObservedCall>,
    pub(super) raised: Vec<RaisedAlert>,
}

impl History {
    /// Appends the stored form: a version byte, and JSON.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.push(VERSION);
        // Serializing these types into a vector cannot fail.
        let _ = serde_json::to_writer(out, self);
    }

    /// Reads the stored form. Returns `None` if the bytes are corrupt, or come from a later
    /// release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes.strip_prefix(&[VERSION])?).ok()
    }

    /// Replaces the observed calls with their new state, keeping only calls that some rule counts.
    /// Returns the earliest start among the calls that changed.
    pub(super) fn update(
        &mut self,
        number: &str,
        observations: &[&Observation],
        rules: &[Rule],
    ) -> Option<i64> {
        let replaced: std::collections::HashSet<_> =
            observations.iter().map(|observation| &observation.call.bcid).collect();
        self.calls.retain(|call| !replaced.contains(&call.bcid));
        let own = || {
            observations
                .iter()
                .filter(|observation| observation.number == number)
                .map(|observation| &observation.call)
        };
        let is_counted = |call: &&ObservedCall| rules.iter().any(|rule| rule.counts(number, call));
        self.calls.extend(own().filter(is_counted).cloned());
        self.calls.sort_by(|a, b| (a.start, &a.bcid).cmp(&(b.start, &b.bcid)));
        own().map(|call| call.start).min()
    }

    /// Keeps the latest [`MAX_CALLS`] calls of each rule, so that a flood of calls under one rule
    /// cannot evict the calls of another rule.
    pub(super) fn trim(&mut self, number: &str, rules: &[Rule]) {
        if self.calls.len() <= MAX_CALLS {
            return;
        }
        let mut order: Vec<_> = (0..self.calls.len()).rev().collect();
        // Calls in progress are kept in preference to calls that have ended.
        order.sort_by_key(|index| self.calls[*index].end.is_some());
        let mut stays = vec![false; order.len()];
        for rule in rules {
            let covered = order.iter().filter(|index| rule.counts(number, &self.calls[**index]));
            covered.take(MAX_CALLS).for_each(|index| stays[*index] = true);
        }
        let mut stays = stays.into_iter();
        self.calls.retain(|_| stays.next() == Some(true));
    }

    /// Drops the calls and alerts that have expired, and returns the time at which all the rest
    /// will have expired.
    pub(super) fn expire(&mut self, now: EvaluationTime, window_ms: i64) -> Option<i64> {
        let expiry = |call: &ObservedCall| {
            call.heard_ms + window_ms + if call.end.is_none() { now.silent_ms } else { 0 }
        };
        self.calls.retain(|call| expiry(call) > now.now_ms);
        self.raised.retain(|raised| raised.until_ms > now.now_ms);
        self.raised.drain(..self.raised.len().saturating_sub(MAX_CALLS));
        self.calls.iter().map(expiry).chain(self.raised.iter().map(|raised| raised.until_ms)).max()
    }
}

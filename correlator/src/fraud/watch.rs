//! Evaluates the fraud rules against one number's history, and decides which alerts to raise.

use super::history::{History, RaisedAlert};
use super::metric::{EvaluationTime, Metric};
use super::observation::Observation;
use super::rule::{Level, Rule};
use crate::numbering::Number;
use crate::time::{Period, Time};

/// An alert lists at most this many of its latest calls.
const MAX_BCIDS: usize = 100;

/// How long an alert is remembered beyond its quiet period. A call is measured again when it ends,
/// and must not raise the same alert a second time.
const LONGEST_CALL_MS: i64 = 3 * 86_400_000;

/// An alert to raise: a number has reached a rule's threshold.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Finding {
    /// The rule's name.
    pub rule: String,
    /// What the rule measures.
    pub metric: Metric,
    /// Which of the rule's thresholds was reached.
    pub level: Level,
    /// The measured value: a count, or a number of seconds.
    pub value: i64,
    /// The threshold, in the same unit as `value`.
    pub threshold: i64,
    /// The start of the last call that counts towards the value.
    pub call_time: Time,
    /// The BCIDs of the calls that count towards the value.
    pub bcids: Vec<String>,
}

/// The result of evaluating the rules for one number.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Verdict {
    /// The alerts to raise.
    pub findings: Vec<Finding>,
    /// When to evaluate the number again, on the service clock. `None` if its history can be
    /// deleted.
    pub wake_ms: Option<i64>,
}

/// The fraud evaluator, which holds the rules in force.
#[derive(Clone, Debug)]
pub struct Watch {
    rules: Vec<Rule>,
    silent_ms: i64,
}

impl Watch {
    /// A call that has had no event for `silent_after` is no longer assumed to be in progress.
    pub fn new(rules: Vec<Rule>, silent_after: Period) -> Self {
        Self { rules, silent_ms: silent_after.ms() }
    }

    /// The rules.
    pub fn rules(&self) -> &[Rule] {
        &self.rules
    }

    /// The numbers whose history an observation changes.
    pub fn numbers_of<'a>(&self, observation: &'a Observation) -> impl Iterator<Item = &'a str> {
        let is_watched =
            |line: &Number| self.rules.iter().any(|r| r.covers(line, &observation.call));
        let own = is_watched(&observation.call.line(&observation.number))
            .then_some(observation.number.as_str());
        let former = observation.former_line.as_deref().filter(|line| is_watched(line));
        own.into_iter().chain(former.map(Number::identity))
    }

    /// Adds `observations` to a number's history, and evaluates the rules wherever the observations
    /// or the passing of time may have changed a value.
    pub fn review(
        &self,
        number: &str,
        history: &mut History,
        observations: &[&Observation],
        now_ms: i64,
    ) -> Verdict {
        let changed_from = history.update(number, observations, &self.rules);
        let now = EvaluationTime { now_ms, silent_ms: self.silent_ms };
        let mut verdict = Verdict::default();
        for rule in &self.rules {
            evaluate_rule(rule, number, history, (changed_from, now), &mut verdict);
        }
        let longest = self.rules.iter().map(Rule::window_ms).max().unwrap_or(0);
        history.trim(number, &self.rules);
        // The extra minute applies to any window, because calls that began together arrive a little
        // apart.
        let expiry_ms = history.expire(now, longest + 60_000);
        verdict.wake_ms = expiry_ms.map(|expiry| verdict.wake_ms.unwrap_or(expiry).min(expiry));
        verdict
    }
}

/// Measures one rule at the start of each call whose value may have changed.
fn evaluate_rule(
    rule: &Rule,
    number: &str,
    history: &mut History,
    (changed_from, now): (Option<i64>, EvaluationTime),
    verdict: &mut Verdict,
) {
    let History { calls, raised } = history;
    let calls: Vec<_> = calls.iter().filter(|call| rule.counts(number, call)).collect();
    let growing = calls.iter().find(|call| rule.metric.is_duration() && call.is_talking());
    let Some(from) = changed_from.into_iter().chain(growing.map(|call| call.start)).min() else {
        return;
    };
    for last in calls.partition_point(|call| call.start < from)..calls.len() {
        let at = calls[last].start;
        let is_near =
            |old: &&RaisedAlert| old.rule == rule.name && (old.at - at).abs() <= rule.quiet_ms;
        let known = raised.iter().filter(is_near).map(|old| old.level).max();
        let open = || rule.thresholds().filter(|(level, _)| Some(*level) > known);
        if open().next().is_none() {
            continue;
        }
        let measured = rule.metric.read(&calls[..=last], rule.window_ms(), now);
        if let Some((level, threshold)) = open().rfind(|(_, limit)| measured.value >= *limit) {
            let named = &measured.calls[measured.calls.len().saturating_sub(MAX_BCIDS)..];
            verdict.findings.push(Finding {
                rule: rule.name.clone(),
                metric: rule.metric,
                level,
                value: measured.value,
                threshold,
                call_time: Time::from_unix_ms(at),
                bcids: named.iter().map(|call| call.bcid.to_string()).collect(),
            });
            let until_ms = now.now_ms + rule.quiet_ms + LONGEST_CALL_MS;
            raised.push(RaisedAlert { rule: rule.name.clone(), level, at, until_ms });
        }
        if let Some((_, next)) =
            open().find(|(_, limit)| measured.value < *limit && measured.rate > 0)
        {
            let wake_ms = now.now_ms + ((next - measured.value) * 1000 / measured.rate).max(250);
            verdict.wake_ms = Some(verdict.wake_ms.map_or(wake_ms, |other| other.min(wake_ms)));
        }
    }
}

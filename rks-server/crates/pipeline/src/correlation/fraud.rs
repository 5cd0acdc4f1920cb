//! Evaluates the fraud rules on the calls that a pass has changed, in the same transaction.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use config::Fraud;
use correlator::fraud::{Finding, Observation};
use store::alerts;
use store::correlation::CorrelatorTransaction;
use store::fraud_histories::{self, Histories};

/// A pass reviews up to this many histories that are due, plus one for each number that it has
/// observed, so histories expire at least as fast as they are created.
const MAX_DUE: usize = 500;

/// Stores the new alerts, and returns each with its number.
pub async fn evaluate(
    transaction: &mut CorrelatorTransaction<'_>,
    fraud: &Fraud,
    observations: &[Observation],
) -> Result<Vec<(String, Finding)>> {
    let mut changes: BTreeMap<&str, Vec<&Observation>> = BTreeMap::new();
    for observation in observations {
        fraud
            .watch
            .numbers_of(observation)
            .for_each(|number| changes.entry(number).or_default().push(observation));
    }
    let numbers: Vec<_> = changes.keys().copied().collect();
    let stored = fraud_histories::take(transaction, &numbers, MAX_DUE + numbers.len()).await?;
    let mut histories: HashMap<_, _> = stored.into_iter().collect();
    for number in numbers {
        histories.entry(number.to_owned()).or_default();
    }

    let (mut kept, mut findings) = (Histories::default(), Vec::new());
    for (number, mut history) in histories {
        let changes = changes.get(number.as_str()).map_or(&[][..], Vec::as_slice);
        let verdict = fraud.watch.review(
            &number,
            &mut history,
            changes,
            transaction.service_clock.elapsed_ms(),
        );
        findings.extend(verdict.findings.into_iter().map(|finding| (number.clone(), finding)));
        if let Some(wake_ms) = verdict.wake_ms {
            kept.add(&number, &history, wake_ms);
        }
    }
    findings.sort_by_key(|(_, finding)| finding.call_time);
    fraud_histories::put(transaction, kept).await?;
    alerts::insert(transaction, &findings, fraud.webhook.is_some()).await?;
    Ok(findings)
}

//! Evaluates the fraud rules on the calls that a pass has changed, in the same transaction.

use std::sync::Arc;

use anyhow::Result;
use config::Fraud;
use correlator::fraud::{Finding, Observation};
use foldhash::HashMap;
use rayon::prelude::*;
use store::alerts;
use store::correlation::CorrelatorTransaction;
use store::fraud_histories::{self, StoredHistory, Taken};

/// A pass reviews up to this many histories that are due, plus one for each number that it has
/// observed, so histories expire at least as fast as they are created.
const MAX_DUE: usize = 500;

/// Histories that one thread reviews at a time.
const CHUNK_HISTORIES: usize = 256;

pub struct Limits {
    /// No history is due before this time on the service clock.
    pub due_from_ms: i64,
    /// The histories beyond this size are kept in the database alone.
    pub memory_bytes: usize,
}

/// Stores the new alerts, and returns each with its number. Also returns whether more histories are
/// due.
pub async fn evaluate(
    transaction: &mut CorrelatorTransaction<'_>,
    fraud: &Fraud,
    observations: &[Observation],
    Limits { due_from_ms, memory_bytes }: Limits,
) -> Result<(Vec<(String, Finding)>, bool)> {
    let mut changes = HashMap::<&str, Vec<&Observation>>::default();
    for observation in observations {
        fraud
            .watch
            .numbers_of(observation)
            .for_each(|number| changes.entry(number).or_default().push(observation));
    }
    let numbers: Vec<_> = changes.keys().copied().collect();
    let Taken { histories, has_more_due } =
        fraud_histories::take(transaction, &numbers, due_from_ms, MAX_DUE + numbers.len()).await?;
    let mut all = HashMap::from_iter(numbers.into_iter().map(|number| (Arc::from(number), None)));
    all.extend(histories.into_iter().map(|(number, stored)| (number, Some(stored))));

    let now_ms = transaction.service_clock.elapsed_ms();
    let review = |(number, stored): (Arc<str>, Option<StoredHistory>)| {
        let mut history = stored.as_ref().map(StoredHistory::read).unwrap_or_default();
        let changes = changes.get(&*number).map_or(&[][..], Vec::as_slice);
        let verdict = fraud.watch.review(&number, &mut history, changes, now_ms);
        let kept = verdict.wake_ms.map(|wake_ms| (StoredHistory::new(&history), wake_ms));
        (number, kept, verdict.findings)
    };
    let reviewed: Vec<_> =
        Vec::from_iter(all).into_par_iter().with_min_len(CHUNK_HISTORIES).map(review).collect();
    let (mut histories, mut findings) = (Vec::new(), Vec::new());
    for (number, kept, found) in reviewed {
        findings.extend(found.into_iter().map(|finding| (number.to_string(), finding)));
        histories.extend(kept.map(|(history, wake_ms)| (number, history, wake_ms)));
    }
    findings.sort_by_key(|(_, finding)| finding.call_time);
    fraud_histories::put(transaction, histories, memory_bytes).await?;
    alerts::insert(transaction, &findings, fraud.webhook.is_some()).await?;
    Ok((findings, has_more_due))
}

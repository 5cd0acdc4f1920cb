//! Puts a pass's calls to the fraud rules, in the same transaction.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use config::Fraud;
use correlator::fraud::{Finding, Observation};
use store::correlation::CorrelatorTransaction;
use store::fraud_histories::Histories;

/// Expiry keeps up with arrival at this many a pass, on top of one for each new observation.
const MOST_DUE: usize = 500;

/// Stores the alerts that are due, and gives them.
pub async fn keep(
    transaction: &mut CorrelatorTransaction<'_>,
    fraud: &Fraud,
    observations: &[Observation],
) -> Result<Vec<(String, Finding)>> {
    let mut news: BTreeMap<&str, Vec<&Observation>> = BTreeMap::new();
    for seen in observations {
        fraud.watch.numbers_of(seen).for_each(|number| news.entry(number).or_default().push(seen));
    }
    let numbers: Vec<_> = news.keys().copied().collect();
    let stored =
        store::fraud_histories::take(transaction, &numbers, MOST_DUE + numbers.len()).await?;
    let mut histories: HashMap<_, _> = stored.into_iter().collect();
    for number in numbers {
        histories.entry(number.to_owned()).or_default();
    }

    let (mut kept, mut found) = (Histories::default(), Vec::new());
    for (number, mut history) in histories {
        let news = news.get(number.as_str()).map_or(&[][..], Vec::as_slice);
        let verdict =
            fraud.watch.review(&number, &mut history, news, transaction.clock.elapsed_ms());
        found.extend(verdict.findings.into_iter().map(|finding| (number.clone(), finding)));
        if let Some(wake_ms) = verdict.wake_ms {
            kept.keep(&number, &history, wake_ms);
        }
    }
    found.sort_by_key(|(_, finding)| finding.call_time);
    store::fraud_histories::put(transaction, kept).await?;
    store::alerts::insert(transaction, &found, fraud.webhook.is_some()).await?;
    Ok(found)
}

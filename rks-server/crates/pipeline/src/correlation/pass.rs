//! One pass: reads the journal, adds the events to their calls, closes the calls that are due, and
//! commits it all together with the journal's cursors.

use anyhow::Result;
use config::Settings;
use config::metrics::Metrics;
use correlator::fraud::Finding;
use correlator::pass::{Counters, Purpose};
use store::correlation::CorrelatorTransaction;
use store::journal::{self, Unread};
use store::journal_entry::Entry;
use store::{Connection, backfill, calls, future_weeks, gaps};

use super::call_batch::CallBatch;
use super::{element_stats, fraud};
use crate::validator::Validator;

/// A call's events take more journal bytes than this. The limit on due calls is derived from this
/// size, so that a pass can close at least as many calls as it opens.
const MIN_CALL_BYTES: usize = 512;

/// What a pass has done.
pub struct Report {
    /// Whether work is left, so that the next pass should start at once.
    pub has_more: bool,
    pub has_opened_gaps: bool,
    /// No call is due before this time on the service clock.
    pub due_from_ms: i64,
    counters: Counters,
    alerts: Vec<(String, Finding)>,
}

/// Runs one pass, which reads about `budget_bytes` of the journal. `due_from_ms` is from the
/// previous pass's report.
pub async fn run(
    connection: &mut Connection,
    settings: &Settings,
    budget_bytes: i64,
    due_from_ms: i64,
) -> Result<Report> {
    let mut transaction = CorrelatorTransaction::lock(connection).await?;
    backfill::restart_if_numbering_changed(&mut transaction, &settings.numbering).await?;
    future_weeks::move_to_present(&mut transaction).await?;

    let (now, clocks) = (transaction.now, transaction.clocks);
    let unread = journal::take_unread(transaction.connection(), clocks, budget_bytes).await?;
    // The service clock follows the times of arrival, so a backlog does not expire any timer.
    unread.live.iter().for_each(|row| transaction.service_clock.advance(row.stored_at()));
    transaction.service_clock.advance(unread.horizon);
    let is_behind = unread.has_more;
    let backlog_ms = unread.backlog_since.map_or(0, |since| now.ms_since(since).max(1));

    let mut batch = CallBatch::new(&transaction, settings, Purpose::Live { backlog_ms });
    add_journal_events(&mut batch, unread, transaction.connection(), settings).await?;
    // A call is due when its timer has expired. Most calls close here, and not on their last event.
    let max_due = (budget_bytes as usize / MIN_CALL_BYTES).max(1);
    let due = calls::due(&mut transaction, due_from_ms, max_due).await?;
    let has_more_due = due.len() >= max_due;
    batch.add_calls(&due);

    let output = batch.run(&mut transaction).await?;
    let has_opened_gaps =
        element_stats::update(&mut transaction, &output.observed, settings).await?;
    let alerts =
        fraud::evaluate(&mut transaction, &settings.fraud, &output.fraud_observations).await?;
    gaps::mark_overdue_lost(&mut transaction, &settings.retransmit).await?;

    let due_from_ms =
        if has_more_due { due_from_ms } else { transaction.service_clock.elapsed_ms() };
    transaction.commit().await?;
    Ok(Report {
        has_more: is_behind || has_more_due,
        has_opened_gaps,
        due_from_ms,
        counters: output.counters,
        alerts,
    })
}

/// Decodes and validates the journal's rows. It consumes them, so that their memory is free before
/// the calls are fetched.
async fn add_journal_events(
    batch: &mut CallBatch<'_>,
    unread: Unread,
    connection: &mut Connection,
    settings: &Settings,
) -> Result<()> {
    let rows = unread.live.iter().chain(&unread.from_files).map(|row| Entry::read_all(row.body()));
    let entries = rows.collect::<store::Result<Vec<_>>>()?.concat();
    let sources = entries.iter().map(|entry| entry.source).collect();
    let validator = Validator::load(connection, settings, sources).await?;
    for entry in &entries {
        validator.decode(entry).for_each(|event| batch.add_from_journal(event, entry.server));
    }
    Ok(())
}

impl Report {
    pub fn add_to(&self, metrics: &Metrics) {
        let Counters { counted, duplicates, rejected, revisions } = &self.counters;
        for (outcome, count) in
            [("counted", counted), ("duplicate", duplicates), ("rejected", rejected)]
        {
            metrics.events.with(outcome).inc_by(*count);
        }
        for (_, finding) in &self.alerts {
            metrics.alerts.with(finding.level.as_str()).inc();
        }
        for (status, count) in revisions {
            metrics.cdrs.with(status).inc_by(*count);
        }
    }
}

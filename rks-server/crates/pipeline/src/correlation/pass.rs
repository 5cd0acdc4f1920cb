//! One pass: reads the journal, adds the events to their calls, closes the calls that are due, and
//! commits it all together with the journal's cursors.

use anyhow::Result;
use config::Settings;
use config::metrics::Metrics;
use correlator::fraud::Finding;
use correlator::pass::{Counters, Purpose};
use rayon::prelude::*;
use store::correlation::CorrelatorTransaction;
use store::journal::{self, Unread};
use store::journal_entry::Entry;
use store::{Connection, Store, backfill, calls, gaps};

use super::call_batch::CallBatch;
use super::{element_stats, fraud};
use crate::validator::Validator;

/// A call's events take more journal bytes than this. The limit on due calls is derived from this
/// size, so that a pass can close at least as many calls as it opens.
const MIN_CALL_BYTES: usize = 512;

/// Journal entries that one thread decodes at a time.
const CHUNK_ENTRIES: usize = 1024;

/// The fraud histories get an eighth of the memory, since a history is far smaller than a call.
const HISTORIES_DIVISOR: usize = 8;

/// What a pass has done.
pub struct Report {
    /// Whether work is left, so that the next pass should start at once.
    pub has_more: bool,
    pub has_opened_gaps: bool,
    /// No call or fraud history is due before this time on the service clock.
    pub due_from_ms: i64,
    counters: Counters,
    alerts: Vec<(String, Finding)>,
}

/// Runs one pass, which reads about `budget_bytes` of the journal. `due_from_ms` is from the
/// previous pass's report.
pub async fn run(
    store: &Store,
    connection: &mut Connection,
    settings: &Settings,
    budget_bytes: i64,
    due_from_ms: i64,
) -> Result<Report> {
    let mut transaction = CorrelatorTransaction::lock(store, connection).await?;
    backfill::restart_if_numbering_changed(&mut transaction, &settings.numbering).await?;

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
    let has_more_calls = due.len() >= max_due;
    batch.add_calls(&due);

    let output = batch.run(&mut transaction).await?;
    let has_opened_gaps =
        element_stats::update(&mut transaction, &output.observed, settings).await?;
    let memory = usize::try_from(settings.correlation_memory.0).unwrap_or(usize::MAX);
    let for_histories = memory / HISTORIES_DIVISOR;
    calls::limit_memory(&mut transaction, memory - for_histories).await?;
    let limits = fraud::Limits { due_from_ms, memory_bytes: for_histories };
    let (alerts, has_more_histories) =
        fraud::evaluate(&mut transaction, &settings.fraud, &output.fraud_observations, limits)
            .await?;
    let has_more_due = has_more_calls || has_more_histories;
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
    let decode = |chunk: &[Entry<'_>]| {
        let events = chunk
            .iter()
            .flat_map(|entry| validator.decode(entry).map(|event| (event, entry.server)));
        Vec::from_iter(events)
    };
    let chunks: Vec<_> = entries.par_chunks(CHUNK_ENTRIES).map(decode).collect();
    chunks.into_iter().flatten().for_each(|(event, server)| batch.add_from_journal(event, server));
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

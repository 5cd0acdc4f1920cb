//! One pass: new events into their calls, due calls into the feed, and the cursors moved.

use anyhow::Result;
use config::Settings;
use config::metrics::Metrics;
use correlator::fraud::Finding;
use store::correlation::CorrelatorTransaction;
use store::journal_entry::Entry;
use store::{Connection, files, journal};

use super::desk::{Purpose, Tally};
use super::intake::{Intake, Screen};
use super::vigil;
use super::workbench::Workbench;

pub struct Outcome {
    /// Whether to go on at once.
    pub has_more: bool,
    pub has_opened_gaps: bool,
    /// No call is due before this any more.
    pub swept_ms: Option<i64>,
    tally: Tally,
    alerts: Vec<(String, Finding)>,
}

pub async fn run(
    connection: &mut Connection,
    settings: &Settings,
    budget: i64,
    swept_ms: i64,
) -> Result<Outcome> {
    let mut transaction = CorrelatorTransaction::lock(connection).await?;
    store::backfill::use_numbering(&mut transaction, &settings.numbering).await?;
    store::future_weeks::move_to_present(&mut transaction).await?;
    let (now, clocks) = (transaction.now, transaction.clocks);
    let unread = journal::take_unread(transaction.connection(), clocks, budget).await?;
    unread.live.iter().for_each(|batch| transaction.clock.advance(batch.stored_at()));
    transaction.clock.advance(unread.horizon);
    let batches =
        unread.live.iter().chain(&unread.filed).map(|batch| Entry::read_all(batch.body()));
    let entries = batches.collect::<store::Result<Vec<_>>>()?.concat();
    let in_files = Screen::files_among(entries.iter().map(|entry| entry.source));
    let screen = Screen::new(settings, files::users(transaction.connection(), &in_files).await?);
    let mut intake = Intake::default();
    entries.iter().for_each(|entry| intake.read(entry, &screen));
    let (is_behind, backlog_ms) =
        (unread.is_cut, unread.backlog_since.map_or(0, |since| now.ms_since(since).max(1)));
    drop(entries);
    drop(unread);

    // A call takes more than 512 bytes of journal, so closing keeps up with opening.
    let most_due = (budget as usize / 512).max(1);
    let due = store::calls::due(&mut transaction, swept_ms, most_due).await?;
    let is_swept = due.len() < most_due;
    let mut bench = Workbench::new(&mut transaction, settings, Purpose::Pass { backlog_ms });
    bench.take_in(intake);
    bench.include(&due);
    let tally = bench.finish().await?;
    let alerts = vigil::keep(&mut transaction, &settings.fraud, &tally.observations).await?;
    store::gaps::mark_overdue_lost(&mut transaction, &settings.retransmit).await?;

    let swept_ms = is_swept.then_some(transaction.clock.elapsed_ms());
    transaction.commit().await?;
    Ok(Outcome {
        has_more: is_behind || !is_swept,
        has_opened_gaps: tally.has_opened_gaps,
        swept_ms,
        tally,
        alerts,
    })
}

impl Outcome {
    pub fn count(&self, metrics: &Metrics) {
        let tally = &self.tally;
        for (outcome, count) in [
            ("counted", tally.counted),
            ("duplicate", tally.duplicates),
            ("rejected", tally.rejected),
        ] {
            metrics.events.with(outcome).inc_by(count);
        }
        for (_, finding) in &self.alerts {
            metrics.alerts.with(finding.level.as_str()).inc();
        }
        for (status, count) in &tally.revisions {
            metrics.cdrs.with(status).inc_by(*count);
        }
    }
}

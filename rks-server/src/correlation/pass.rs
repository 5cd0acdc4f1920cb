//! One pass: new events into their calls, due calls into the feed, and the cursors moved.

use anyhow::Result;

use super::intake::Intake;
use super::workbench::{Tally, Workbench};
use crate::config::Settings;
use crate::journal::Entry;
use crate::metrics::Metrics;
use crate::store::ledger::Ledger;
use crate::store::{Connection, journal};

pub struct Outcome {
    /// Whether to go on at once.
    pub has_more: bool,
    pub has_opened_gaps: bool,
    /// No call is due before this any more.
    pub swept_ms: Option<i64>,
    tally: Tally,
}

pub async fn run(
    connection: &mut Connection,
    settings: &Settings,
    budget: i64,
    swept_ms: i64,
) -> Result<Outcome> {
    let mut ledger = Ledger::lock(connection).await?;
    let now = ledger.now;
    let unread = journal::take_unread(ledger.connection(), now, budget).await?;
    let mut intake = Intake::default();
    for (stored_at, body) in unread.rows() {
        ledger.clock.advance(stored_at);
        Entry::read_all(body)?.iter().for_each(|entry| intake.read(entry, settings));
    }
    ledger.clock.advance(unread.horizon);
    let is_behind = unread.is_cut;
    drop(unread);

    let mut bench = Workbench::new(&mut ledger, settings);
    bench.take_in(intake).await?;
    // A call takes more than 512 bytes of journal, so closing keeps up with opening.
    let most_due = (budget as usize / 512).max(1);
    let is_swept = bench.load_due(swept_ms, most_due).await? < most_due;
    let tally = bench.finish(|_| {}).await?;
    ledger.lose_overdue_gaps(&settings.retransmit).await?;

    let swept_ms = is_swept.then_some(ledger.clock.elapsed_ms());
    ledger.commit().await?;
    Ok(Outcome {
        has_more: is_behind || !is_swept,
        has_opened_gaps: tally.has_opened_gaps,
        swept_ms,
        tally,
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
        for (status, count) in &tally.revisions {
            metrics.cdrs.with(status).inc_by(*count);
        }
    }
}

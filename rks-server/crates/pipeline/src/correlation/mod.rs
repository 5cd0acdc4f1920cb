//! Reads the journal and turns it into CDRs, one transaction to a pass.
//!
//! A pass keeps nothing in memory for the next, so any instance can take over at any moment.

mod books;
mod census;
mod desk;
mod intake;
mod judge;
mod pass;
pub mod replay;
mod vigil;
mod workbench;

use std::time::Duration;

use anyhow::{Result, bail};
use store::{Connection, Shared, correlation, with_timeout};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{info, warn};

pub use self::intake::Screen;

/// How often to look for other instances' writes and for timers. The service clock takes a
/// second's silence for an outage.
const TICK: Duration = Duration::from_millis(200);

/// Under light load, passes are held this far apart so that each has more to do.
const SPACING: Duration = Duration::from_millis(25);

/// Journal bytes to a pass: about 25,000 events, which keeps a pass under a second.
const BUDGET: i64 = 4 << 20;

const PASS_DEADLINE: Duration = Duration::from_secs(60);

pub struct Correlator(pub Shared);

impl Correlator {
    /// Blocks until the instance stops, and correlates whenever no other instance does. A pass that is cut
    /// short is rolled back. It has a runtime of its own, so that a long pass holds up no request.
    pub fn run(self) -> Result<()> {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(self.keep_trying());
        Ok(())
    }

    async fn keep_trying(&self) {
        let Shared { stop, metrics, .. } = &self.0;
        let mut budget = BUDGET;
        let mut last_complaint = String::new();
        while let Some(Err(error)) = stop.run_until_cancelled(self.lead(&mut budget)).await {
            let complaint = config::describe(&error);
            if metrics.is_correlating.set(0) == 1 || complaint != last_complaint {
                warn!("correlation is paused, and will be tried again: {complaint}");
            }
            last_complaint = complaint;
            // If the pass failed for its size, a smaller one will get through.
            budget = (budget / 2).max(1);
            stop.run_until_cancelled(sleep(Duration::from_millis(500))).await;
        }
    }

    async fn lead(&self, budget: &mut i64) -> Result<()> {
        let store = &self.0.store;
        let mut connection = store.connect().await?;
        tokio::select! {
            result = self.lead_on(&mut connection, budget) => result,
            () = store.moved() => bail!("another database has become the primary"),
        }
    }

    async fn lead_on(&self, connection: &mut Connection, budget: &mut i64) -> Result<()> {
        let Shared { metrics, signals, .. } = &self.0;
        wait_for_turn(connection).await?;
        let mut swept_ms = i64::MIN;
        loop {
            let started = Instant::now();
            let settings = self.0.settings();
            let pass = pass::run(connection, &settings, *budget, swept_ms);
            let outcome = timeout(PASS_DEADLINE, pass)
                .await
                .map_err(|_| store::Error::Timeout(PASS_DEADLINE))??;
            if metrics.is_correlating.set(1) == 0 {
                info!("this instance is correlating");
            }
            outcome.count(metrics);
            if outcome.has_opened_gaps {
                signals.gaps_opened.notify_one();
            }
            *budget = (*budget * 2).min(BUDGET);
            swept_ms = outcome.swept_ms.unwrap_or(swept_ms);
            if !outcome.has_more {
                let _ = timeout(TICK, signals.journalled.notified()).await;
                sleep_until(started + SPACING).await;
            }
        }
    }
}

async fn wait_for_turn(connection: &mut Connection) -> Result<()> {
    let mut has_waited = false;
    loop {
        if with_timeout(correlation::fence_silent(connection)).await? {
            warn!("an instance fell silent while it held the calls, so its session is ended");
        }
        if with_timeout(correlation::try_lead(connection)).await? {
            return Ok(());
        }
        if !std::mem::replace(&mut has_waited, true) {
            info!("another instance is correlating; this one stands by");
        }
        sleep(TICK).await;
    }
}

//! The correlation loop. One instance, the leader, runs passes, and the others wait to take over.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use config::metrics::Metrics;
use config::{LiveSettings, Signals};
use store::correlation::{fence_unresponsive, try_lead};
use store::{Connection, Store, with_timeout};
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::pass;

/// How often to look for other instances' writes and for due calls. The interval must stay well
/// under a second, because the service clock counts a longer pause as an outage.
const POLL_INTERVAL: Duration = Duration::from_millis(200);

/// Under light load, passes start at least this far apart, so that each pass handles more events.
const MIN_PASS_INTERVAL: Duration = Duration::from_millis(25);

/// Journal bytes for one pass: about 12,000 events. A larger pass is no faster, and takes more memory.
const MAX_BUDGET_BYTES: i64 = 2 << 20;

const PASS_DEADLINE: Duration = Duration::from_secs(60);
const RETRY_PAUSE: Duration = Duration::from_millis(500);

/// The part of the server that runs correlation. The logic is in the library `correlator`.
pub struct Correlator {
    pub store: Store,
    pub live: LiveSettings,
    pub metrics: Arc<Metrics>,
    pub signals: Arc<Signals>,
}

impl Correlator {
    /// Blocks until `stop`, and correlates whenever no other instance does. An interrupted pass is
    /// rolled back. The correlator has a runtime of its own, so that a long pass delays no request.
    pub fn run(self, stop: &CancellationToken) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(stop.run_until_cancelled(self.retry_forever()));
        Ok(())
    }

    async fn retry_forever(&self) {
        let mut budget_bytes = MAX_BUDGET_BYTES;
        let mut last_error = String::new();
        while let Err(error) = self.connect_and_lead(&mut budget_bytes).await {
            let error = config::describe(&error);
            if self.metrics.is_correlating.set(0) == 1 || error != last_error {
                warn!("correlation is paused, and will be tried again: {error}");
            }
            last_error = error;
            // If the pass failed because of its size, a smaller one will succeed.
            budget_bytes = (budget_bytes / 2).max(1);
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn connect_and_lead(&self, budget_bytes: &mut i64) -> Result<()> {
        let mut connection = self.store.connect().await?;
        tokio::select! {
            result = self.lead(&mut connection, budget_bytes) => result,
            () = self.store.primary_changed() => bail!("another database has become the primary"),
        }
    }

    async fn lead(&self, connection: &mut Connection, budget_bytes: &mut i64) -> Result<()> {
        become_leader(connection).await?;
        let mut due_from_ms = i64::MIN;
        loop {
            let started = Instant::now();
            let settings = self.live.borrow().clone();
            let pass = pass::run(&self.store, connection, &settings, *budget_bytes, due_from_ms);
            let timed_out = |_| store::Error::Timeout(PASS_DEADLINE);
            let report = timeout(PASS_DEADLINE, pass).await.map_err(timed_out)??;
            if self.metrics.is_correlating.set(1) == 0 {
                info!("this instance is correlating");
            }
            report.add_to(&self.metrics);
            if report.has_opened_gaps {
                self.signals.gaps_opened.notify_one();
            }
            *budget_bytes = (*budget_bytes * 2).min(MAX_BUDGET_BYTES);
            due_from_ms = report.due_from_ms;
            if !report.has_more {
                let _ = timeout(POLL_INTERVAL, self.signals.journalled.notified()).await;
                sleep_until(started + MIN_PASS_INTERVAL).await;
            }
        }
    }
}

async fn become_leader(connection: &mut Connection) -> Result<()> {
    let mut has_waited = false;
    loop {
        if with_timeout(fence_unresponsive(connection)).await? {
            warn!(
                "an instance stopped responding while it was correlating, so its database session was terminated"
            );
        }
        if with_timeout(try_lead(connection)).await? {
            return Ok(());
        }
        if !std::mem::replace(&mut has_waited, true) {
            info!("another instance is correlating; this one stands by");
        }
        sleep(POLL_INTERVAL).await;
    }
}

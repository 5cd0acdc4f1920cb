//! Runs the backfill of search keys whenever it has something to do.

use std::time::Duration;

use config::LiveSettings;
use store::{Store, backfill};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

const IDLE_PAUSE: Duration = Duration::from_millis(500);

/// How often a long backfill logs its progress, or that it is failing.
const REPORT_EVERY: Duration = Duration::from_secs(60);

/// Never returns.
pub async fn run(store: &Store, live: &LiveSettings) {
    let mut reported_at = Instant::now();
    loop {
        let started = Instant::now();
        let settings = live.borrow().clone();
        let outcome = backfill::step(store, &settings).await;
        let is_report_due = reported_at.elapsed() >= REPORT_EVERY;
        match &outcome {
            Ok(Some(0)) => info!("every record has its search keys"),
            Ok(Some(left)) if is_report_due => info!(left, "filling in older records' search keys"),
            Err(error) if is_report_due => {
                warn!("cannot fill in older records' search keys: {}", config::describe(error));
            }
            _ => {}
        }
        if is_report_due {
            reported_at = Instant::now();
        }
        // A pause as long as the step leaves most of the database's time to live traffic.
        sleep(if matches!(outcome, Ok(Some(_))) { started.elapsed() } else { IDLE_PAUSE }).await;
    }
}

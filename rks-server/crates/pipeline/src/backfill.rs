//! Runs the backfill of search keys, and the conversion of an earlier release's records, whenever
//! they have something to do.

use std::time::Duration;

use config::LiveSettings;
use store::backfill::{self, Left};
use store::{Store, conversion};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

const IDLE_PAUSE: Duration = Duration::from_millis(500);

/// How often a long backfill logs its progress, or that it is failing.
const REPORT_EVERY: Duration = Duration::from_secs(60);

/// The pause between attempts to drop a converted table starts at the first value, and doubles up to
/// the second while they fail. An attempt that waits for a backup delays the correlator.
const DROP_PAUSE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(60));

/// Never returns.
pub async fn run(store: &Store, live: &LiveSettings) {
    tokio::join!(fill_in(store, live), drop_converted(store));
}

async fn fill_in(store: &Store, live: &LiveSettings) {
    let mut reported_at = Instant::now();
    loop {
        let started = Instant::now();
        let settings = live.borrow().clone();
        let outcome = backfill::step(store, &settings).await;
        let is_report_due = reported_at.elapsed() >= REPORT_EVERY;
        match &outcome {
            Ok(Some(Left { positions: 0, .. })) => info!("every record has its search keys"),
            Ok(Some(Left { positions: left, is_converting })) if is_report_due => {
                match is_converting {
                    true => info!(left, "converting older records to the current format"),
                    false => info!(left, "filling in older records' search keys"),
                }
            }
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

/// Returns once the table of an earlier release's records is gone.
async fn drop_converted(store: &Store) {
    let (shortest, longest) = DROP_PAUSE;
    let mut pause = shortest;
    loop {
        match conversion::drop_converted(store).await {
            Ok(true) => return,
            Ok(false) => pause = shortest,
            Err(error) if pause == longest => warn!(
                "cannot drop a table whose records have been converted, and will try again: {}",
                config::describe(&error)
            ),
            Err(_) => pause = longest.min(2 * pause),
        }
        sleep(pause).await;
    }
}

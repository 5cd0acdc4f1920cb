//! Keeps the statistics' sums close to the end of the feed.

use std::time::Duration;

use store::{Store, failures, stats};
use tokio::time::sleep;

/// Many calls share a row, so a few large updates cost far less than many small updates. The long
/// interval causes no stale results, because the API updates the sums before a query.
const INTERVAL: Duration = Duration::from_secs(15);

/// Never returns.
pub async fn run(store: &Store) {
    loop {
        sleep(INTERVAL).await;
        let report = |error: &store::Error| failures::report("statistics", error);
        while let Ok(false) = stats::roll_up(store).await.inspect_err(report) {}
    }
}

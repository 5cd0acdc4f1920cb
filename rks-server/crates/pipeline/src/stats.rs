//! Keeps the statistics' sums close to the end of the feed.

use std::time::Duration;

use store::{Store, failures};
use tokio::time::sleep;

/// Many calls share a row, so rare large steps cost far less than frequent small ones. A query
/// takes the last step itself.
const PAUSE: Duration = Duration::from_secs(15);

/// Never returns.
pub async fn keep_up(store: &Store) {
    loop {
        sleep(PAUSE).await;
        let report = |error: &store::Error| failures::report("statistics", error);
        while let Ok(false) = store::stats::roll_up(store).await.inspect_err(report) {}
    }
}

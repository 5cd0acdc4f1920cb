//! Runs the export profiles that are due, and retries failed deliveries.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::Name;
use config::export::Profile;
use correlator::{Period, Time};
use store::readers::Kind;
use store::{Store, failures};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tracing::warn;

use crate::runner::{Exports, Refusal, Task};

const POLL_INTERVAL: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(30);

/// Starts each profile when it is due. Never returns. Each profile runs in its own task, so a slow
/// destination does not delay the other profiles.
pub async fn run_schedule(exports: &Exports) {
    let mut running: HashMap<Name, JoinHandle<()>> = HashMap::new();
    loop {
        sleep(POLL_INTERVAL).await;
        running.retain(|_, task| !task.is_finished());

        let Ok(undelivered) = store::batches::undelivered(&exports.store)
            .await
            .inspect_err(|error| failures::report("export_schedule", error))
        else {
            continue;
        };
        for profile in &exports.settings().exports {
            // One profile's error must not stop the other profiles.
            let due = due_task(&exports.store, profile, &undelivered).await;
            let due = due.with_context(|| format!("the export {}", profile.name));
            if let Ok(Some(task)) =
                due.inspect_err(|error| failures::report("export_schedule", error))
            {
                running.entry(profile.name.clone()).or_insert_with(|| {
                    tokio::spawn(run_until_caught_up(exports.clone(), profile.clone(), task))
                });
            }
        }
    }
}

/// Returns the task that is due for `profile`, if any. `undelivered` names the profiles that have
/// an undelivered batch, each with whether its retry is due.
async fn due_task(
    store: &Store,
    profile: &Profile,
    undelivered: &[(String, bool)],
) -> Result<Option<Task>> {
    let waiting = undelivered.iter().find(|(name, _)| name == profile.name.as_str());
    Ok(match (waiting, profile.every) {
        (Some((_, is_retry_due)), _) => is_retry_due.then_some(Task::Deliver),
        (None, Some(every)) => {
            let reader = store::readers::get(store, Kind::Export, &profile.name).await?;
            let ran_at = reader.and_then(|reader| reader.moved_at);
            let is_due = ran_at
                .is_none_or(|at| period_number(at, every) != period_number(config::now(), every));
            is_due.then_some(Task::Make { after: None })
        }
        (None, None) => None,
    })
}

/// Numbers the period that contains `time`. Periods count from midnight UTC, so that `1h` means on
/// the hour.
fn period_number(time: Time, every: Period) -> i64 {
    time.unix_ms() / every.ms()
}

/// Runs a profile repeatedly, until no records remain or a run fails.
async fn run_until_caught_up(exports: Exports, profile: Arc<Profile>, task: Task) {
    loop {
        match exports.run(profile.clone(), task).await {
            Ok(run) if run.more && run.items.iter().all(|batch| batch.delivered_at.is_some()) => {}
            Err(error) if !matches!(error.downcast_ref(), Some(Refusal::Busy)) => {
                exports.metrics.batches.with("failed").inc();
                warn!("the export {} has failed: {}", profile.name, config::describe(&error));
                return sleep(PAUSE_AFTER_ERROR).await;
            }
            _ => return,
        }
    }
}

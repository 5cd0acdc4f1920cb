//! Runs the profiles that are due, and tries failed deliveries again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use config::Name;
use correlator::{Period, Time};
use store::readers::Kind;
use store::{Shared, failures};
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tracing::warn;

use super::{Profile, Refusal, Task, run};

const TICK: Duration = Duration::from_secs(1);
const PAUSE_AFTER_ERROR: Duration = Duration::from_secs(30);

/// Never returns. Each profile runs by itself, so a slow server holds up no other.
pub async fn keep_schedule(shared: &Shared) {
    let mut running: HashMap<Name, JoinHandle<()>> = HashMap::new();
    loop {
        sleep(TICK).await;
        running.retain(|_, task| !task.is_finished());

        let Ok(undelivered) = store::batches::undelivered(&shared.store)
            .await
            .inspect_err(|error| failures::report("export_schedule", error))
        else {
            continue;
        };
        for profile in &shared.settings().exports {
            // One profile's error must not hold up the others.
            let due = due(shared, profile, &undelivered).await;
            let due = due.with_context(|| format!("the export {}", profile.name));
            if let Ok(Some(task)) =
                due.inspect_err(|error| failures::report("export_schedule", error))
            {
                running
                    .entry(profile.name.clone())
                    .or_insert_with(|| tokio::spawn(attend(shared.clone(), profile.clone(), task)));
            }
        }
    }
}

async fn due(
    shared: &Shared,
    profile: &Profile,
    undelivered: &[(String, bool)],
) -> Result<Option<Task>> {
    let waiting = undelivered.iter().find(|(name, _)| name == profile.name.as_str());
    Ok(match (waiting, profile.every) {
        (Some((_, is_time)), _) => is_time.then_some(Task::Deliver),
        (None, Some(every)) => {
            let reader = store::readers::get(&shared.store, Kind::Export, &profile.name).await?;
            let ran_at = reader.and_then(|reader| reader.moved_at);
            let is_due = ran_at.is_none_or(|at| slot(at, every) != slot(config::now(), every));
            is_due.then_some(Task::Make { after: None })
        }
        (None, None) => None,
    })
}

/// Periods count from midnight UTC, so that `1h` means on the hour.
fn slot(time: Time, every: Period) -> i64 {
    time.unix_ms() / every.ms()
}

async fn attend(shared: Shared, profile: Arc<Profile>, task: Task) {
    loop {
        match run(&shared, profile.clone(), task).await {
            Ok(run) if run.more && run.items.iter().all(|batch| batch.delivered_at.is_some()) => {}
            Err(error) if !matches!(error.downcast_ref(), Some(Refusal::Busy)) => {
                shared.metrics.batches.with("failed").inc();
                warn!("the export {} has failed: {}", profile.name, config::describe(&error));
                return sleep(PAUSE_AFTER_ERROR).await;
            }
            _ => return,
        }
    }
}

//! Errors of background tasks, which have no caller to return them to.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use config::metrics::TASK_FAILURES;
use tracing::warn;

use crate::error::Error;

/// A task may retry several times a second, so its log lines are rate-limited.
const LOG_EVERY: Duration = Duration::from_secs(60);

static LOGGED_AT: Mutex<BTreeMap<&str, Instant>> = Mutex::new(BTreeMap::new());

/// Counts an error, and logs at most one error a minute for each task. A database outage is
/// ignored, because the correlator and `/readyz` report it.
pub fn report(task: &'static str, error: &impl AsRef<dyn std::error::Error>) {
    if Error::find_in(error).is_some_and(|error| error.is_transient() && !error.is_too_slow()) {
        return;
    }
    let mut logged_at = LOGGED_AT.lock().unwrap_or_else(PoisonError::into_inner);
    if logged_at.get(task).is_none_or(|at| at.elapsed() >= LOG_EVERY) {
        logged_at.insert(task, Instant::now());
        warn!("the task {task} has failed, and will try again: {}", config::describe(error));
    }
    TASK_FAILURES.get_or_create(&[("task", task.to_owned())]).inc();
}

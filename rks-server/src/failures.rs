//! Errors of background tasks, which have no caller to return them to.

use std::collections::BTreeMap;
use std::sync::{LazyLock, Mutex, PoisonError};
use std::time::{Duration, Instant};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use tracing::warn;

use crate::store;

/// A task may try again several times a second.
const LOG_EVERY: Duration = Duration::from_secs(60);

type Label = [(&'static str, &'static str); 1];

/// `rks_task_failures_total`.
pub static COUNTS: LazyLock<Family<Label, Counter>> = LazyLock::new(Family::default);

static LOGGED_AT: Mutex<BTreeMap<&str, Instant>> = Mutex::new(BTreeMap::new());

/// Counts an error, and logs one a minute for each task. An outage of the database is left out,
/// because the correlator and `/readyz` report it.
pub fn report(task: &'static str, error: &anyhow::Error) {
    if store::is_transient(error) && !store::is_too_slow(error) {
        return;
    }
    let mut logged_at = LOGGED_AT.lock().unwrap_or_else(PoisonError::into_inner);
    if logged_at.get(task).is_none_or(|at| at.elapsed() >= LOG_EVERY) {
        logged_at.insert(task, Instant::now());
        warn!("the task {task} has failed, and will try again: {}", crate::describe(error));
    }
    COUNTS.get_or_create(&[("task", task)]).inc();
}

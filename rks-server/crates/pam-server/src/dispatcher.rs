//! Runs queued jobs in order of rank, with a limit on concurrency.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use pam::{Backlog, Rank};
use tokio::sync::Notify;

use crate::util::lock;

/// Enough for 5,000 requests a second to a CMTS with a latency of 50 ms.
const MAX_RUNNING: usize = 256;

/// Further jobs that only emergency and preferential calls may run, because requests to an
/// unresponsive CMTS can use up all of `MAX_RUNNING`.
const RESERVED_FOR_PRIVILEGED: usize = 128;

/// A smaller job counts as this size.
const MIN_JOB_BYTES: usize = 1024;

/// About a second of full load.
const BACKLOG_BYTES: usize = 4096 * MIN_JOB_BYTES;

/// Jobs with the same key run one at a time, in order of arrival. [`Backlog`] calls a key a lane.
pub(crate) struct Dispatcher<T> {
    backlog: Mutex<Backlog<T>>,
    arrived: Notify,
    /// Each running job holds a clone, so the reference count shows when an epoch's jobs have
    /// ended.
    epoch: Mutex<Arc<()>>,
    /// Serializes `wait_for_running_jobs`, so that no caller misses the jobs of an earlier epoch.
    epoch_waiter: tokio::sync::Mutex<()>,
}

impl<T> Dispatcher<T> {
    pub fn new() -> Self {
        Self {
            backlog: Mutex::new(Backlog::new(BACKLOG_BYTES)),
            arrived: Notify::new(),
            epoch: Mutex::default(),
            epoch_waiter: tokio::sync::Mutex::new(()),
        }
    }

    /// Queues a job. Returns the jobs that were shed for lack of room, which may include this job.
    pub fn push(&self, key: &str, rank: Rank, size: usize, job: T) -> Vec<T> {
        self.arrived.notify_one();
        lock(&self.backlog).push(key, rank, size.max(MIN_JOB_BYTES), job)
    }

    /// The number of keys whose next job is waiting to start.
    pub fn waiting(&self) -> usize {
        lock(&self.backlog).waiting()
    }

    /// Calls `run_job` with each job and its key. Never returns.
    pub async fn run(&self, run_job: impl AsyncFn(String, T)) {
        let limit = |rank: Rank| {
            MAX_RUNNING + if rank.is_privileged() { RESERVED_FOR_PRIVILEGED } else { 0 }
        };
        let mut running = FuturesUnordered::new();
        loop {
            while let Some((key, job)) =
                { lock(&self.backlog).start(|rank| running.len() < limit(rank)) }
            {
                let (epoch, job) = (lock(&self.epoch).clone(), run_job(key.clone(), job));
                running.push(async move {
                    job.await;
                    drop(epoch);
                    key
                });
            }
            tokio::select! {
                Some(key) = running.next() => lock(&self.backlog).finish(&key),
                () = self.arrived.notified() => {}
            }
        }
    }

    /// Waits until the jobs that are running now have ended.
    pub async fn wait_for_running_jobs(&self) {
        let _guard = self.epoch_waiter.lock().await;
        let previous = std::mem::take(&mut *lock(&self.epoch));
        while Arc::strong_count(&previous) > 1 {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

//! Runs a backlog's jobs, so many at a time.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use pam::{Backlog, Rank};
use tokio::sync::Notify;

use super::lock;

/// Enough for 5,000 requests a second to a CMTS that takes 50 ms.
const PLACES: usize = 256;

/// More, for emergency and preferential calls alone: a dead CMTS can fill all the others.
const RESERVE: usize = 128;

/// What a job counts as at least, and what the backlog holds: about a second of full load.
const JOB_BYTES: usize = 1024;
const BACKLOG_BYTES: usize = 4096 * JOB_BYTES;

pub(super) struct Dispatcher<T> {
    backlog: Mutex<Backlog<T>>,
    arrived: Notify,
    /// Each running job holds a copy.
    epoch: Mutex<Arc<()>>,
    /// Those who wait for an epoch to end take turns, so none misses the jobs of the one before.
    settling: tokio::sync::Mutex<()>,
}

impl<T> Dispatcher<T> {
    pub fn new() -> Self {
        Self {
            backlog: Mutex::new(Backlog::new(BACKLOG_BYTES)),
            arrived: Notify::new(),
            epoch: Mutex::default(),
            settling: tokio::sync::Mutex::new(()),
        }
    }

    /// Gives the jobs that are shed.
    pub fn push(&self, lane: &str, rank: Rank, size: usize, job: T) -> Vec<T> {
        self.arrived.notify_one();
        lock(&self.backlog).push(lane, rank, size.max(JOB_BYTES), job)
    }

    pub fn waiting(&self) -> usize {
        lock(&self.backlog).waiting()
    }

    pub async fn run<F: Future<Output = ()>>(&self, work: impl Fn(String, T) -> F) {
        let mut running = FuturesUnordered::new();
        loop {
            let has_place =
                |busy, rank: Rank| busy < PLACES + if rank.is_privileged() { RESERVE } else { 0 };
            while let Some((lane, job)) =
                { lock(&self.backlog).start(|rank| has_place(running.len(), rank)) }
            {
                let (epoch, working) = (lock(&self.epoch).clone(), work(lane.clone(), job));
                running.push(async move {
                    working.await;
                    drop(epoch);
                    lane
                });
            }
            tokio::select! {
                Some(lane) = running.next() => lock(&self.backlog).finish(&lane),
                () = self.arrived.notified() => {}
            }
        }
    }

    /// Waits until the jobs that are running now have ended.
    pub async fn settle(&self) {
        let _turn = self.settling.lock().await;
        let past = std::mem::take(&mut *lock(&self.epoch));
        while Arc::strong_count(&past) > 1 {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }
}

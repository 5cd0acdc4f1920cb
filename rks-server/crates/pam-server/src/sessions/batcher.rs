//! Collects the database requests of many jobs, so that one statement serves them all.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, oneshot};

use crate::util::lock;

/// A queue of requests of type `Q`, each of which gets a response of type `R`. The dispatcher's
/// limit on running jobs bounds the queue's length.
pub(super) struct Batcher<Q, R> {
    pending: Mutex<Vec<(Q, oneshot::Sender<R>)>>,
    triggered: Notify,
}

impl<Q, R> Batcher<Q, R> {
    pub fn new() -> Self {
        Self { pending: Mutex::default(), triggered: Notify::new() }
    }

    /// Adds a request to the next batch, and waits for the response. `None` if the batch failed.
    pub async fn submit(&self, request: Q) -> Option<R> {
        let (sender, response) = oneshot::channel();
        lock(&self.pending).push((request, sender));
        self.trigger();
        response.await.ok()
    }

    /// Starts a batch, even if it is empty.
    pub fn trigger(&self) {
        self.triggered.notify_one();
    }

    /// Waits for a trigger, and takes every request that was submitted since the last batch.
    pub async fn next_batch(&self) -> Vec<(Q, oneshot::Sender<R>)> {
        self.triggered.notified().await;
        // Lets the jobs that are ready to run add their requests.
        tokio::task::yield_now().await;
        std::mem::take(&mut *lock(&self.pending))
    }

    pub fn fail_pending(&self) {
        lock(&self.pending).clear();
    }
}

/// Runs `statement` on the `idle` connection. If that fails, runs it again on a new connection,
/// because an idle connection may have been closed. A connection is reused only after a success.
pub(super) async fn execute_batch<C, T>(
    timeout: Duration,
    idle: &mut Option<C>,
    open: impl Future<Output = store::Result<C>>,
    mut statement: impl AsyncFnMut(&mut C) -> store::Result<T>,
) -> Result<T> {
    let execute = async {
        if let Some(mut connection) = idle.take()
            && let Ok(output) = statement(&mut connection).await
        {
            return Ok((connection, output));
        }
        let mut connection = open.await?;
        statement(&mut connection).await.map(|output| (connection, output))
    };
    let (connection, output) = store::with_deadline(timeout, execute).await?;
    *idle = Some(connection);
    Ok(output)
}

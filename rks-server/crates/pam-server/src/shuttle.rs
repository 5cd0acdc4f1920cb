//! Carries many callers' statements to the database in one trip.

use std::sync::Mutex;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::{Notify, oneshot};

use super::lock;

/// A queue of errands of type `E`, each of which gets an `A` back. The dispatcher bounds it.
pub(super) struct Shuttle<E, A> {
    waiting: Mutex<Vec<(E, oneshot::Sender<A>)>>,
    called: Notify,
}

impl<E, A> Shuttle<E, A> {
    pub fn new() -> Self {
        Self { waiting: Mutex::default(), called: Notify::new() }
    }

    /// `None` if its trip failed.
    pub async fn send(&self, errand: E) -> Option<A> {
        let (sender, answer) = oneshot::channel();
        lock(&self.waiting).push((errand, sender));
        self.call();
        answer.await.ok()
    }

    /// Asks for a trip, even with no errand.
    pub fn call(&self) {
        self.called.notify_one();
    }

    /// Waits to be called, and takes all that has gathered since the last trip.
    pub async fn board(&self) -> Vec<(E, oneshot::Sender<A>)> {
        self.called.notified().await;
        // Lets the jobs that are ready to run add theirs.
        tokio::task::yield_now().await;
        std::mem::take(&mut *lock(&self.waiting))
    }

    /// Fails all that waits.
    pub fn turn_away(&self) {
        lock(&self.waiting).clear();
    }
}

/// Makes a trip on the connection that is kept, or else on a new one, since that may have died
/// while it was idle. A connection is kept only after a success.
pub(super) async fn trip<C, T>(
    deadline: Duration,
    kept: &mut Option<C>,
    open: impl Future<Output = store::Result<C>>,
    mut work: impl AsyncFnMut(&mut C) -> store::Result<T>,
) -> Result<T> {
    let trip = async {
        if let Some(mut connection) = kept.take()
            && let Ok(done) = work(&mut connection).await
        {
            return Ok((connection, done));
        }
        let mut connection = open.await?;
        work(&mut connection).await.map(|done| (connection, done))
    };
    let (connection, done) = store::with_deadline(deadline, trip).await?;
    *kept = Some(connection);
    Ok(done)
}

//! Stores each batch, and only then answers it.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use config::Signals;
use config::metrics::Metrics;
use prometheus_client::metrics::counter::Counter;
use store::Store;
use store::journal::Writer;
use tokio::time::timeout;
use tracing::{error, info};

use super::Inbox;
use super::batch::Batch;
use super::socket::Socket;

/// By now every sender has given up on the batch and sent it again.
const COMMIT_DEADLINE: Duration = Duration::from_secs(5);

/// How long to leave a database alone after it has failed.
const PAUSE: Duration = Duration::from_millis(200);

pub(super) struct Committer<'a> {
    store: Store,
    writer: Option<Writer>,
    sockets: &'a [Socket],
    metrics: &'a Metrics,
    signals: &'a Signals,
    answered: Counter,
    not_stored: Counter,
    /// When the present outage was last logged.
    complained_at: Option<Instant>,
    /// The last events that could not be stored, during an outage.
    refused_body: Vec<u8>,
}

impl<'a> Committer<'a> {
    pub fn new(
        store: Store,
        sockets: &'a [Socket],
        metrics: &'a Metrics,
        signals: &'a Signals,
    ) -> Self {
        let (answered, not_stored) =
            (metrics.datagrams.with("answered"), metrics.datagrams.with("not_stored"));
        Self {
            store,
            writer: None,
            sockets,
            metrics,
            signals,
            answered,
            not_stored,
            complained_at: None,
            refused_body: Vec::new(),
        }
    }

    /// Returns once the inbox is closed and empty.
    pub async fn run(mut self, inbox: &Inbox) {
        let mut batch = Batch::default();
        loop {
            batch.clear();
            std::mem::swap(&mut batch, &mut inbox.batch.borrow_mut());
            if !batch.is_empty() {
                self.commit(&mut batch).await;
            } else if inbox.is_closed.get() {
                return;
            } else {
                inbox.changed.notified().await;
            }
        }
    }

    async fn commit(&mut self, batch: &mut Batch) {
        let started = Instant::now();
        let stored = timeout(COMMIT_DEADLINE, self.store(&batch.body))
            .await
            .context("the database does not answer");
        if let Err(failure) = stored.flatten() {
            self.not_stored.inc_by(batch.replies().len() as u64);
            if self.complained_at.is_none_or(|at| at.elapsed() > Duration::from_secs(30)) {
                self.complained_at = Some(Instant::now());
                error!(
                    "cannot store events, so none is acknowledged: {}",
                    config::describe(&failure)
                );
            }
            if !batch.body.is_empty() {
                self.refused_body = std::mem::take(&mut batch.body);
            }
            batch.clear();
            return tokio::time::sleep(PAUSE).await;
        }
        if self.complained_at.take().is_some() {
            self.refused_body = Vec::new();
            info!("events are being stored again");
        }
        if !batch.body.is_empty() {
            self.metrics.commit_seconds.observe(started.elapsed().as_secs_f64());
            self.signals.journalled.notify_one();
        }
        self.answered.inc_by(batch.replies().len() as u64);
        batch.confirm_probes();
        for run in
            batch.replies().chunk_by(|a, b| (a.socket, a.route.local) == (b.socket, b.route.local))
        {
            let replies = run.iter().map(|reply| (batch.bytes_of(reply), reply.route.peer));
            self.sockets[run[0].socket].send(run[0].route.local.ip(), replies).await;
        }
    }

    /// The writer is put back only after a success, so a failure or a deadline drops it.
    async fn store(&mut self, body: &[u8]) -> Result<()> {
        if let Some(mut writer) = self.writer.take().filter(Writer::is_current)
            && self.append(&mut writer, body).await.is_ok()
        {
            self.writer = Some(writer);
            return Ok(());
        }
        // The old connection may have died while idle. If it stored the row after all, the
        // second copy is only a duplicate.
        let mut writer = Writer::open(&self.store).await?;
        self.append(&mut writer, body).await?;
        self.writer = Some(writer);
        Ok(())
    }

    /// A batch of probes has no body. It would get through while a full disk refuses every event,
    /// so it tries the last body that was refused.
    async fn append(&self, writer: &mut Writer, body: &[u8]) -> Result<()> {
        if body.is_empty() && !self.refused_body.is_empty() {
            writer.try_append(&self.refused_body).await?;
        }
        Ok(writer.append(body).await?)
    }
}

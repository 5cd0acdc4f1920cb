//! Commits each batch to the journal, and sends its replies only after the commit has succeeded.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use config::Signals;
use config::metrics::Metrics;
use prometheus_client::metrics::counter::Counter;
use store::Store;
use store::journal::Writer;
use tokio::time::timeout;
use tracing::{error, info};

use super::batch::{Batch, PendingBatch};
use super::socket::Socket;

/// After this long, every sender has timed out and retransmitted its requests.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);

/// The delay between a failed commit and the next attempt.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_millis(200);

/// The shortest time between two log lines about one outage.
const OUTAGE_LOG_INTERVAL: Duration = Duration::from_secs(30);

pub(super) struct Committer<'a> {
    store: Store,
    writer: Option<Writer>,
    sockets: &'a [Socket],
    metrics: &'a Metrics,
    signals: &'a Signals,
    answered: Counter,
    not_stored: Counter,
    /// When the current outage was last logged. `None` if there is no outage.
    outage_logged_at: Option<Instant>,
    /// During an outage, the last journal row that could not be stored.
    failed_body: Vec<u8>,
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
            outage_logged_at: None,
            failed_body: Vec::new(),
        }
    }

    /// Commits one batch after another, until `pending` is closed and empty.
    pub async fn run(mut self, pending: &PendingBatch) {
        let mut batch = Batch::default();
        while pending.take_into(&mut batch).await {
            match self.commit(&batch).await {
                Ok(()) => self.acknowledge(&mut batch).await,
                Err(failure) => {
                    self.discard(&mut batch, &failure);
                    tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
                }
            }
        }
    }

    async fn commit(&mut self, batch: &Batch) -> Result<()> {
        let started = Instant::now();
        let stored = timeout(COMMIT_TIMEOUT, self.append_with_retry(&batch.body)).await;
        stored.context("the database does not answer").flatten()?;
        if self.outage_logged_at.take().is_some() {
            self.failed_body = Vec::new();
            info!("events are being stored again");
        }
        if !batch.body.is_empty() {
            self.metrics.commit_seconds.observe(started.elapsed().as_secs_f64());
            self.signals.journalled.notify_one();
        }
        Ok(())
    }

    /// Sends the replies of a committed batch, each from the address that received its request.
    async fn acknowledge(&self, batch: &mut Batch) {
        self.answered.inc_by(batch.replies().len() as u64);
        batch.confirm_probes();
        for group in
            batch.replies().chunk_by(|a, b| (a.socket, a.route.local) == (b.socket, b.route.local))
        {
            let replies = group.iter().map(|reply| (batch.bytes_of(reply), reply.route.peer));
            self.sockets[group[0].socket].send(group[0].route.local.ip(), replies).await;
        }
    }

    /// Drops the replies and probes of a batch whose commit has failed.
    fn discard(&mut self, batch: &mut Batch, failure: &anyhow::Error) {
        self.not_stored.inc_by(batch.replies().len() as u64);
        if self.outage_logged_at.is_none_or(|at| at.elapsed() > OUTAGE_LOG_INTERVAL) {
            self.outage_logged_at = Some(Instant::now());
            error!("cannot store events, so none is acknowledged: {}", config::describe(failure));
        }
        if !batch.body.is_empty() {
            self.failed_body = std::mem::take(&mut batch.body);
        }
        batch.clear();
    }

    /// Appends one row to the journal. The writer returns to `self` only after a success, so an
    /// error or a timeout closes its connection.
    async fn append_with_retry(&mut self, body: &[u8]) -> Result<()> {
        if let Some(mut writer) = self.writer.take().filter(Writer::is_current)
            && self.append(&mut writer, body).await.is_ok()
        {
            self.writer = Some(writer);
            return Ok(());
        }
        // The old connection may have broken while idle, so try once on a new connection. If the
        // first attempt did store the row, the correlator discards the second copy as duplicates.
        let mut writer = Writer::open(&self.store).await?;
        self.append(&mut writer, body).await?;
        self.writer = Some(writer);
        Ok(())
    }

    /// A batch that holds only probes has an empty body, and would commit even while a full disk
    /// rejects every event. Such a batch first writes the last failed row and rolls it back.
    async fn append(&self, writer: &mut Writer, body: &[u8]) -> Result<()> {
        if body.is_empty() && !self.failed_body.is_empty() {
            writer.try_append(&self.failed_body).await?;
        }
        Ok(writer.append(body).await?)
    }
}

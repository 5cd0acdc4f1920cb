//! The RADIUS thread: its tasks, and the order in which they shut down.

use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use config::metrics::Metrics;
use config::{LiveSettings, Signals};
use store::Store;
use tokio::sync::mpsc;
use tokio::task::{JoinSet, LocalSet};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::batch::{PendingBatch, Probe};
use super::committer::Committer;
use super::handler::RequestHandler;
use super::listener::Listener;
use super::socket::{Buffers, Socket};

const PAUSE_AFTER_READ_ERROR: Duration = Duration::from_secs(1);

/// The RADIUS listener, with its sockets bound and ready to run.
pub struct Service {
    sockets: Vec<UdpSocket>,
    store: Store,
    settings: LiveSettings,
    metrics: Arc<Metrics>,
    signals: Arc<Signals>,
    listener: Arc<Listener>,
    probes: mpsc::Receiver<Probe>,
}

impl Service {
    pub fn new(
        sockets: Vec<UdpSocket>,
        store: Store,
        settings: LiveSettings,
        metrics: Arc<Metrics>,
        signals: Arc<Signals>,
    ) -> Self {
        let (listener, probes) = Listener::new();
        Self { sockets, store, settings, metrics, signals, listener: Arc::new(listener), probes }
    }

    pub fn listener(&self) -> Arc<Listener> {
        self.listener.clone()
    }

    /// Serves on the calling thread until `stop` is cancelled. Before it returns, it commits and
    /// answers the requests that it has already read.
    pub fn run(self, stop: CancellationToken) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        LocalSet::new().block_on(&runtime, self.serve(stop))
    }

    async fn serve(self, stop: CancellationToken) -> Result<()> {
        let Self { sockets, store, settings, metrics, signals, listener, probes } = self;
        let sockets: Rc<[Socket]> =
            sockets.into_iter().map(Socket::new).collect::<Result<_, _>>()?;
        let pending = Rc::new(PendingBatch::default());

        let mut readers = JoinSet::new();
        for index in 0..sockets.len() {
            let handler =
                RequestHandler::new(index, settings.clone(), listener.clone(), metrics.clone());
            let (sockets, pending, metrics) = (sockets.clone(), pending.clone(), metrics.clone());
            readers.spawn_local(async move {
                read_requests(&sockets[index], &handler, &pending, &metrics).await
            });
        }
        readers.spawn_local(read_probes(probes, pending.clone()));

        // The readers stop first, so that the committer's last batch holds all that they read.
        let shutdown = async {
            let failure = stop.run_until_cancelled(readers.join_next()).await.flatten();
            readers.shutdown().await;
            pending.close();
            failure.transpose()
        };
        let committer = Committer::new(store, &sockets, &metrics, &signals);
        let (stopped, ()) = tokio::join!(shutdown, committer.run(&pending));
        Ok(stopped.map(drop)?)
    }
}

/// Passes the datagrams of one socket to `handler`, until the task is aborted.
async fn read_requests(
    socket: &Socket,
    handler: &RequestHandler,
    pending: &PendingBatch,
    metrics: &Metrics,
) {
    let mut buffers = Buffers::default();
    loop {
        match socket.receive(&mut buffers).await {
            Ok(dropped) => {
                metrics.kernel_drops.inc_by(dropped.into());
                pending.update(|batch| handler.handle_all(buffers.datagrams(), batch));
            }
            Err(error) => {
                warn!("cannot read from a RADIUS socket: {error}");
                tokio::time::sleep(PAUSE_AFTER_READ_ERROR).await;
            }
        }
        // The committer shares this thread, and a flood of datagrams must not starve it. After a
        // short read, the wait for the next datagram yields anyway.
        if buffers.is_full() {
            tokio::task::yield_now().await;
        }
    }
}

async fn read_probes(mut probes: mpsc::Receiver<Probe>, pending: Rc<PendingBatch>) {
    while let Some(probe) = probes.recv().await {
        pending.update(|batch| batch.add_probe(probe));
    }
}

//! The RADIUS listener: many datagrams to a system call, one commit for all that arrived during
//! the previous one, and the replies after the commit.
//!
//! It has a thread to itself, so neither correlation nor a query can delay an acknowledgement.

mod asks;
mod batch;
mod committer;
mod doorman;
mod refusals;
mod socket;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use config::metrics::Metrics;
use store::Shared;
use tokio::sync::{Notify, mpsc, oneshot};
use tokio::task::{JoinSet, LocalSet};
use tracing::warn;

pub use self::asks::Asks;
use self::batch::Batch;
use self::committer::Committer;
use self::doorman::Doorman;
pub use self::refusals::{Refusals, Refused};
pub use self::socket::bind_all;
use self::socket::{Buffers, Socket};

/// What the rest of the server can see of the listener.
pub struct Listener {
    pub refusals: Refusals,
    pub asks: Asks,
    probes: mpsc::Sender<oneshot::Sender<()>>,
}

impl Listener {
    /// Whether an event would be stored now. The question joins a batch, as an event would.
    pub async fn is_storing(&self) -> bool {
        let (probe, committed) = oneshot::channel();
        let answer = async { self.probes.send(probe).await.is_ok() && committed.await.is_ok() };
        tokio::time::timeout(Duration::from_secs(2), answer).await.unwrap_or(false)
    }
}

/// A listener that has yet to run.
pub struct Service {
    sockets: Vec<std::net::UdpSocket>,
    probes: mpsc::Receiver<oneshot::Sender<()>>,
    pub listener: Arc<Listener>,
}

/// The batch that is being gathered.
#[derive(Default)]
struct Inbox {
    batch: RefCell<Batch>,
    changed: Notify,
    is_closed: Cell<bool>,
}

impl Service {
    pub fn new(sockets: Vec<std::net::UdpSocket>) -> Self {
        let (sender, probes) = mpsc::channel(64);
        let listener =
            Listener { refusals: Refusals::default(), asks: Asks::default(), probes: sender };
        Self { sockets, probes, listener: Arc::new(listener) }
    }

    /// Blocks until `stop`, and then until everything that was read is stored and answered.
    pub fn run(self, shared: Shared) -> Result<()> {
        let Shared { store, live: settings, metrics, signals, stop, .. } = shared;
        let Self { sockets, probes, listener } = self;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        LocalSet::new().block_on(&runtime, async {
            let sockets: Rc<[Socket]> =
                sockets.into_iter().map(Socket::new).collect::<Result<_, _>>()?;
            let inbox = Rc::new(Inbox::default());
            let mut readers = JoinSet::new();
            for index in 0..sockets.len() {
                let doorman =
                    Doorman::new(index, settings.clone(), listener.clone(), metrics.clone());
                readers.spawn_local(read(
                    sockets.clone(),
                    index,
                    doorman,
                    inbox.clone(),
                    metrics.clone(),
                ));
            }
            readers.spawn_local(forward_probes(probes, inbox.clone()));

            let close = async {
                let failure = stop.run_until_cancelled(readers.join_next()).await.flatten();
                readers.shutdown().await;
                inbox.is_closed.set(true);
                inbox.changed.notify_one();
                failure.transpose()
            };
            let committer = Committer::new(store, &sockets, &metrics, &signals);
            let (closed, ()) = tokio::join!(close, committer.run(&inbox));
            Ok(closed.map(drop)?)
        })
    }
}

async fn read(
    sockets: Rc<[Socket]>,
    index: usize,
    doorman: Doorman,
    inbox: Rc<Inbox>,
    metrics: Arc<Metrics>,
) {
    let mut buffers = Buffers::default();
    loop {
        match sockets[index].receive(&mut buffers).await {
            Ok(dropped) => {
                metrics.kernel_drops.inc_by(dropped.into());
                doorman.admit(buffers.datagrams(), &mut inbox.batch.borrow_mut());
                inbox.changed.notify_one();
            }
            Err(error) => {
                warn!("cannot read from a RADIUS socket: {error}");
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
        // A flood must not keep the committer from its turn.
        tokio::task::yield_now().await;
    }
}

async fn forward_probes(mut probes: mpsc::Receiver<oneshot::Sender<()>>, inbox: Rc<Inbox>) {
    while let Some(probe) = probes.recv().await {
        inbox.batch.borrow_mut().add_probe(probe);
        inbox.changed.notify_one();
    }
}

//! Builds the parts of the application manager, runs them, and shuts them down in order.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use config::metrics::Metrics;
use config::{LiveSettings, Pam};
use futures_util::future::join_all;
use store::Store;
use tokio::task::{JoinSet, LocalSet};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cops::{Connector, LinkStatus, PolicyServers};
use crate::diameter::{Endpoint, Router};
use crate::dispatcher::Dispatcher;
use crate::gates::GateControl;
use crate::maintenance::Maintenance;
use crate::peers::{PeerStatus, Peers};
use crate::provision::Provisioner;
use crate::queue::{Job, SessionQueue};
use crate::reconcile::Reconciler;
use crate::responder::{QueuedRequest, Responder};
use crate::ru::{Admission, Enforcer, InitialGates, ProfileFinder, Pusher, RuHandler};
use crate::rx::RxHandler;
use crate::sessions::SessionStore;
use crate::settings::Settings;
use crate::timers::Timers;
use crate::transport::Listeners;

/// How long a shutdown waits for the connections to close.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// The application manager of one instance. It holds the state that the parts share.
pub struct PamServer {
    settings: Settings,
    store: Store,
    metrics: Arc<Metrics>,
    radius_address: Option<SocketAddr>,
    peers: Arc<Peers>,
    policy_servers: Arc<PolicyServers>,
    sessions: Arc<SessionStore>,
    responder: Arc<Responder>,
    queue: Arc<SessionQueue>,
}

impl PamServer {
    /// `pam` is the `[pam]` section at start-up. `radius_address` is where this instance receives
    /// event messages.
    pub async fn new(
        pam: Arc<Pam>,
        live: LiveSettings,
        store: Store,
        metrics: Arc<Metrics>,
        radius_address: Option<SocketAddr>,
    ) -> Result<Self> {
        let sessions = Arc::new(SessionStore::open(store.clone(), &pam).await?);
        let policy_servers = Arc::new(PolicyServers::new(&pam, &metrics));
        let responder = Arc::new(Responder::new(pam.identity.clone(), metrics.clone()));
        let settings = Settings { fixed: pam, live };
        let queue = Arc::new(SessionQueue::new(
            settings.clone(),
            sessions.clone(),
            policy_servers.clone(),
            responder.clone(),
        ));
        Ok(Self {
            settings,
            store,
            metrics,
            radius_address,
            peers: Arc::default(),
            policy_servers,
            sessions,
            responder,
            queue,
        })
    }

    /// Blocks until `stop` is cancelled. The application manager has its own thread and runtime, so
    /// that the server's other work cannot delay call set-up.
    pub fn run(&self, listeners: Listeners, stop: &CancellationToken) -> Result<()> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        LocalSet::new().block_on(&runtime, self.serve(listeners, stop))
    }

    pub fn peer_statuses(&self) -> Vec<PeerStatus> {
        self.peers.statuses()
    }

    pub fn link_statuses(&self) -> Vec<LinkStatus> {
        self.policy_servers.links().map(|link| link.status()).collect()
    }

    async fn serve(&self, listeners: Listeners, stop: &CancellationToken) -> Result<()> {
        let mut tasks = Tasks::default();
        let request_timeout = self.settings.fixed.timeout;
        // Ru requests have their own queue, because they wait for jobs in the session queue.
        let ru_queue = Arc::new(Dispatcher::new());

        tasks.spawn(&self.sessions, async |sessions| sessions.run_reader().await);
        tasks.spawn(&self.sessions, async |sessions| sessions.run_writer().await);
        self.start_session_jobs(&mut tasks);
        self.start_ru_jobs(&mut tasks, &ru_queue);
        self.start_cops(&mut tasks);
        // Without this wait, a P-CSCF that connects before the policy servers do would have its
        // first calls refused.
        let first_attempts = self.policy_servers.links().map(|link| link.wait_for_first_attempt());
        let _ = timeout(request_timeout, join_all(first_attempts)).await;
        self.start_timers_and_pushes(&mut tasks);
        self.start_diameter(&mut tasks, ru_queue, listeners, stop)?;

        // A background task ends only if it panics.
        if let Some(Some(Err(panic))) = stop.run_until_cancelled(tasks.background.join_next()).await
        {
            return Err(anyhow!(panic));
        }
        let _ = timeout(request_timeout, self.queue.wait_for_running_jobs()).await;
        tasks.disconnect.cancel();
        tasks.connections.close();
        let _ = timeout(CLOSE_TIMEOUT, tasks.connections.wait()).await;
        Ok(())
    }

    /// Serves the session queue: Rx requests and maintenance tasks.
    fn start_session_jobs(&self, tasks: &mut Tasks) {
        let Self { settings, store, peers, policy_servers, sessions, queue, .. } = self;
        let gates = Arc::new(GateControl {
            settings: settings.clone(),
            policy_servers: policy_servers.clone(),
            sessions: sessions.clone(),
            radius_address: self.radius_address,
        });
        let provisioner =
            Arc::new(Provisioner::new(settings.clone(), sessions.clone(), gates.clone()));
        let maintenance = Arc::new(Maintenance {
            settings: settings.clone(),
            sessions: sessions.clone(),
            peers: peers.clone(),
            gates,
            provisioner: provisioner.clone(),
            initial_gates: InitialGates {
                settings: settings.clone(),
                store: store.clone(),
                sessions: sessions.clone(),
                policy_servers: policy_servers.clone(),
                provisioner: provisioner.clone(),
            },
        });
        let profiles =
            ProfileFinder::new(settings.clone(), store.clone(), peers.clone(), queue.clone());
        let rx = RxHandler {
            settings: settings.clone(),
            sessions: sessions.clone(),
            policy_servers: policy_servers.clone(),
            queue: queue.clone(),
            responder: self.responder.clone(),
            admission: Admission::new(settings.clone(), sessions.clone(), profiles),
            provisioner,
            maintenance: maintenance.clone(),
        };
        tasks.spawn(queue, async move |queue| {
            let run_job = async |id: String, job| match job {
                Job::Request(request) => rx.serve(&id, request).await,
                Job::Task(task, waiter) => {
                    let result = maintenance.perform(&id, task).await;
                    waiter.map(|waiter| waiter.send(result));
                }
            };
            queue.run(run_job).await;
        });
    }

    fn start_ru_jobs(&self, tasks: &mut Tasks, ru_queue: &Arc<Dispatcher<QueuedRequest>>) {
        let ru = RuHandler {
            settings: self.settings.clone(),
            store: self.store.clone(),
            responder: self.responder.clone(),
            enforcer: self.enforcer(),
        };
        tasks.spawn(ru_queue, async move |queue| {
            queue.run(async |_, request| ru.serve(request).await).await;
        });
    }

    /// Connects to each policy server, and reconciles its gates with the sessions.
    fn start_cops(&self, tasks: &mut Tasks) {
        let reconciler = Arc::new(Reconciler::new(
            self.settings.fixed.clone(),
            self.sessions.clone(),
            self.policy_servers.clone(),
            self.queue.clone(),
        ));
        for link in self.policy_servers.links() {
            tasks.connections.spawn_local({
                let (link, reconciler) = (link.clone(), reconciler.clone());
                let disconnect = tasks.disconnect.clone();
                async move {
                    let on_report = |report| reconciler.handle_report(&link, report);
                    Connector::new(&link, on_report).run(&disconnect).await;
                }
            });
            let link = link.clone();
            tasks.spawn(&reconciler, async move |reconciler| reconciler.run(&link).await);
        }
    }

    fn start_timers_and_pushes(&self, tasks: &mut Tasks) {
        let timers = Timers {
            sessions: self.sessions.clone(),
            policy_servers: self.policy_servers.clone(),
            queue: self.queue.clone(),
            metrics: self.metrics.clone(),
        };
        tasks.background.spawn_local(timers.run());
        if self.settings.is_ru_enabled() {
            let pusher = Pusher {
                settings: self.settings.clone(),
                store: self.store.clone(),
                sessions: self.sessions.clone(),
                peers: self.peers.clone(),
                enforcer: self.enforcer(),
            };
            tasks.background.spawn_local(pusher.run());
        }
    }

    fn start_diameter(
        &self,
        tasks: &mut Tasks,
        ru_queue: Arc<Dispatcher<QueuedRequest>>,
        listeners: Listeners,
        stop: &CancellationToken,
    ) -> Result<()> {
        let endpoint = Arc::new(Endpoint {
            settings: self.settings.clone(),
            peers: self.peers.clone(),
            metrics: self.metrics.clone(),
            router: Router {
                settings: self.settings.clone(),
                responder: self.responder.clone(),
                session_queue: self.queue.clone(),
                ru_queue,
                stop: stop.clone(),
            },
            connections: tasks.connections.clone(),
            disconnect: tasks.disconnect.clone(),
        });
        tasks.spawn(&endpoint, async |endpoint| endpoint.connect_to_peers().await);
        for socket in listeners.into_sockets()? {
            tasks.spawn(&endpoint, async |endpoint| endpoint.accept(socket).await);
        }
        Ok(())
    }

    fn enforcer(&self) -> Enforcer {
        Enforcer {
            settings: self.settings.clone(),
            sessions: self.sessions.clone(),
            queue: self.queue.clone(),
        }
    }
}

#[derive(Default)]
struct Tasks {
    /// Loops that run until they are dropped at shutdown.
    background: JoinSet<()>,
    /// The Diameter and COPS connections, which close in an orderly way at shutdown.
    connections: TaskTracker,
    /// Tells the connections to close. It is cancelled after the running jobs have answered.
    disconnect: CancellationToken,
}

impl Tasks {
    /// Runs a background loop of a shared part.
    fn spawn<T, F: Future<Output = ()> + 'static>(
        &mut self,
        part: &Arc<T>,
        run: impl FnOnce(Arc<T>) -> F,
    ) {
        self.background.spawn_local(run(part.clone()));
    }
}

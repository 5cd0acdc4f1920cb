//! The queue through which every change to a session passes.

use std::net::SocketAddr;
use std::sync::Arc;

use pam::diameter::{Command, Fault, Message, Outcome};
use pam::{Rank, rx};
use tokio::sync::oneshot;

use crate::cops::{GateReport, PolicyServers};
use crate::dispatcher::Dispatcher;
use crate::responder::{QueuedRequest, Responder, overloaded};
use crate::sessions::SessionStore;
use crate::settings::Settings;

/// Runs one job at a time for each Session-Id, and sheds the lowest-ranked jobs under overload.
pub(crate) struct SessionQueue {
    dispatcher: Dispatcher<Job>,
    settings: Settings,
    sessions: Arc<SessionStore>,
    policy_servers: Arc<PolicyServers>,
    responder: Arc<Responder>,
}

pub(crate) enum Job {
    /// An AAR or an STR.
    Request(QueuedRequest),
    /// A maintenance task, and the channel for its result if a caller is waiting.
    Task(Task, Option<oneshot::Sender<Result<(), Fault>>>),
}

/// Maintenance of one session.
#[derive(Clone, Copy)]
pub(crate) enum Task {
    /// Do whatever is due: expiry, gate refreshes and retries.
    Wake,
    /// Apply a Gate-Report-State.
    Report { server: SocketAddr, report: GateReport },
    /// Compare the session's gates with those at the CMTS.
    Verify,
    /// Abort the session, because its subscriber has left the network or `abort_on_refusal`
    /// applies.
    Abort,
    /// End the session, because its STR has arrived.
    End,
}

impl SessionQueue {
    pub fn new(
        settings: Settings,
        sessions: Arc<SessionStore>,
        policy_servers: Arc<PolicyServers>,
        responder: Arc<Responder>,
    ) -> Self {
        Self { dispatcher: Dispatcher::new(), settings, sessions, policy_servers, responder }
    }

    /// Calls `run_job` with each job and its Session-Id. Never returns.
    pub async fn run(&self, run_job: impl AsyncFn(String, Job)) {
        self.dispatcher.run(run_job).await;
    }

    pub fn push_request(&self, id: &str, rank: Rank, request: QueuedRequest) {
        self.push(id, rank, request.size(), Job::Request(request));
    }

    /// Queues a task without waiting for it.
    pub fn schedule(&self, id: &str, task: Task) {
        self.push_task(id, task, None);
    }

    /// Queues a task and waits for its result.
    pub async fn schedule_and_wait(&self, id: &str, task: Task) -> Result<(), Fault> {
        let (waiter, result) = oneshot::channel();
        self.push_task(id, task, Some(waiter));
        result.await.unwrap_or_else(|_| Err(Fault::new(Outcome::TOO_BUSY, "the PAM is overloaded")))
    }

    /// The higher of a request's own rank and its session's rank, because a later request need not
    /// repeat the session's priority.
    pub fn rank(&self, id: &str, request: &Message<'_>) -> Rank {
        let policy = &self.settings.current().policy;
        let rank = |(priority, is_emergency): (Option<u32>, bool)| match priority.unwrap_or(0) {
            _ if is_emergency => Rank::Emergency,
            level if policy.is_preferential(priority) => Rank::Preferential(level),
            _ if request.command == Command::TERMINATE => Rank::Upkeep,
            level => Rank::Ordinary(level),
        };
        let of_session = self.sessions.cache().session(id).map_or((None, false), |session| {
            (session.service.highest_priority(), session.service.is_emergency())
        });
        rank(rx::Request::urgency(request.avps)).max(rank(of_session))
    }

    /// The number of sessions whose next job is waiting to start.
    pub fn waiting(&self) -> usize {
        self.dispatcher.waiting()
    }

    /// Waits until the jobs that are running now have ended.
    pub async fn wait_for_running_jobs(&self) {
        self.dispatcher.wait_for_running_jobs().await;
    }

    fn push_task(&self, id: &str, task: Task, waiter: Option<oneshot::Sender<Result<(), Fault>>>) {
        self.push(id, Rank::Upkeep, 0, Job::Task(task, waiter));
    }

    fn push(&self, id: &str, rank: Rank, size: usize, job: Job) {
        for shed in self.dispatcher.push(id, rank, size, job) {
            match shed {
                Job::Request(request) => self.answer_shed(&request),
                // A resync fetches the reported state from the policy server again.
                Job::Task(Task::Report { server, .. }, _) => {
                    if let Some(link) = self.policy_servers.at(server) {
                        link.request_resync();
                    }
                }
                Job::Task(..) => {}
            }
        }
    }

    fn answer_shed(&self, queued: &QueuedRequest) {
        let Some(request) = queued.message() else { return };
        // A P-CSCF does not repeat an STR, so the STR is accepted now and carried out later.
        let is_deferred = request.command == Command::TERMINATE
            && request.session_id().is_ok_and(|id| self.sessions.cache().defer_end(id));
        let reply = if is_deferred { Outcome::SUCCESS.into() } else { overloaded(&request).into() };
        self.responder.answer(&queued.peer, &request, &reply);
    }
}

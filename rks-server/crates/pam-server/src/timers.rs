//! Queues a maintenance task for each session whose timer is due, whichever instance created it.

use std::sync::Arc;
use std::time::Duration;

use config::metrics::Metrics;
use store::failures;
use tokio::time::sleep;

use crate::cops::PolicyServers;
use crate::queue::{SessionQueue, Task};
use crate::sessions::SessionStore;
use crate::util::now_ms;

const TICK: Duration = Duration::from_millis(100);

/// The most sessions that one tick takes from the cache, and the most from the database.
const WAKE_BATCH: usize = 512;

pub(crate) struct Timers {
    pub sessions: Arc<SessionStore>,
    pub policy_servers: Arc<PolicyServers>,
    pub queue: Arc<SessionQueue>,
    pub metrics: Arc<Metrics>,
}

impl Timers {
    pub async fn run(self) {
        let mut was_outage = false;
        loop {
            sleep(TICK).await;
            let is_outage = self.sessions.is_unavailable();
            if std::mem::replace(&mut was_outage, is_outage) && !is_outage {
                // During the outage, gate reports were dropped and some writes had unknown results.
                self.policy_servers.links().for_each(|link| link.request_resync());
            }
            let backlog = self.queue.waiting();
            self.metrics.pam_backlog.set(backlog as i64);
            let due = self.sessions.cache().take_due(now_ms(), is_outage, WAKE_BATCH);
            self.wake(due);
            if !is_outage {
                // Under overload the queue has little room. Some sessions are still woken, because
                // an established call has priority over a new call.
                let limit = if backlog < WAKE_BATCH { WAKE_BATCH } else { WAKE_BATCH / 8 };
                match self.sessions.claim_due(limit).await {
                    Ok(due) => self.wake(due),
                    Err(error) => failures::report("session_timers", &error),
                }
            }
        }
    }

    fn wake(&self, ids: Vec<String>) {
        for id in ids {
            self.queue.schedule(&id, Task::Wake);
        }
    }
}

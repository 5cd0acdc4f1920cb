//! The Prometheus metrics. `/metrics` needs no token, so no metric may reveal anything about lawful
//! interception or subscribers.

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;

use prometheus_client::encoding::text;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::{Metric, Registry};

type Seconds = Gauge<f64, AtomicU64>;

/// `rks_task_failures_total`. It is a static so that any background task can count a failure.
pub static TASK_FAILURES: LazyLock<Family<Label, Counter>> = LazyLock::new(Family::default);

/// Metrics that differ in the value of one label.
#[derive(Clone, Debug)]
pub struct Labelled<M> {
    label: &'static str,
    family: Family<Label, M>,
}

type Label = [(&'static str, String); 1];

impl<M: Clone + Default> Labelled<M> {
    pub fn with(&self, value: &str) -> M {
        self.family.get_or_create(&[(self.label, value.to_owned())]).clone()
    }

    pub fn clear(&self) {
        self.family.clear();
    }
}

pub struct Metrics {
    registry: Registry,
    pub datagrams: Labelled<Counter>,
    pub kernel_drops: Counter,
    pub commit_seconds: Histogram,
    pub retransmit_requests: Counter,
    pub events: Labelled<Counter>,
    pub cdrs: Labelled<Counter>,
    pub is_correlating: Gauge,
    pub database_up: Gauge,
    pub lag_seconds: Seconds,
    pub feed_position: Gauge,
    pub open_calls: Gauge,
    pub gaps: Labelled<Gauge>,
    pub element_silent_seconds: Labelled<Seconds>,
    pub element_skew_seconds: Labelled<Seconds>,
    pub element_reboots: Labelled<Gauge>,
    pub reloads: Labelled<Counter>,
    pub files: Labelled<Counter>,
    /// Maintenance runs (archiving and purging) that failed.
    pub housekeeping_failures: Counter,
    pub consumer_lag: Labelled<Gauge>,
    pub batches: Labelled<Counter>,
    pub alerts: Labelled<Counter>,
    pub webhooks: Labelled<Counter>,
    pub slow_streams: Counter,
    pub wrong_tokens: Counter,
    pub pam_answers: Labelled<Counter>,
    pub pam_seconds: Histogram,
    pub pam_backlog: Gauge,
    pub pam_peers: Gauge,
    pub pam_gate_commands: Labelled<Counter>,
    pub pam_policy_server_up: Labelled<Gauge>,
    /// Interception events and attributes that were dropped. This count is not in `/metrics`.
    pub intercepted: AtomicU64,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("rks");
        let r = &mut registry;
        r.register(
            "task_failures",
            "Errors in background tasks, other than database outages",
            TASK_FAILURES.clone(),
        );
        let latency = || Histogram::new(exponential_buckets(0.000_25, 2.0, 14));
        Self {
            datagrams: labelled(
                r,
                "radius_datagrams",
                "outcome",
                "RADIUS datagrams read, by outcome",
            ),
            kernel_drops: plain(
                r,
                "radius_kernel_drops",
                "RADIUS datagrams that the kernel dropped because the socket buffer was full",
            ),
            commit_seconds: add(
                r,
                "journal_commit_seconds",
                "Time taken to commit a batch of requests to the journal",
                latency(),
            ),
            retransmit_requests: plain(
                r,
                "retransmit_requests",
                "Requests for missing events that were sent to elements",
            ),
            events: labelled(
                r,
                "events",
                "outcome",
                "Event messages that this instance correlated, by outcome",
            ),
            cdrs: labelled(
                r,
                "cdrs",
                "status",
                "CDR revisions that this instance created, by status",
            ),
            is_correlating: plain(
                r,
                "correlator_leader",
                "1 if this instance runs the correlator, otherwise 0",
            ),
            database_up: plain(
                r,
                "database_up",
                "1 if the database responded during this scrape, otherwise 0",
            ),
            lag_seconds: plain(
                r,
                "correlator_lag_seconds",
                "How far correlation is behind the arrival of events",
            ),
            feed_position: plain(
                r,
                "feed_position",
                "Position of the last CDR revision in the feed",
            ),
            open_calls: plain(r, "open_calls", "Calls that are waiting for their final CDR"),
            gaps: labelled(
                r,
                "gaps",
                "status",
                "Gaps in the elements' sequence numbers, by status",
            ),
            element_silent_seconds: labelled(
                r,
                "element_silent_seconds",
                "element",
                "Time since the element's last event arrived",
            ),
            element_skew_seconds: labelled(
                r,
                "element_clock_skew_seconds",
                "element",
                "The element's event timestamps minus their times of arrival",
            ),
            element_reboots: labelled(
                r,
                "element_reboots",
                "element",
                "Times that the element has restarted its sequence numbers",
            ),
            reloads: labelled(r, "reloads", "outcome", "Reloads of the configuration, by outcome"),
            files: labelled(r, "files", "outcome", "FTP uploads and imports, by outcome"),
            housekeeping_failures: plain(
                r,
                "housekeeping_failures",
                "Archive or purge runs that did not finish, or that found uncorrelated events",
            ),
            consumer_lag: labelled(
                r,
                "consumer_lag",
                "consumer",
                "Feed positions that the consumer has not acknowledged",
            ),
            batches: labelled(
                r,
                "export_batches",
                "outcome",
                "Attempts to deliver a batch file, by outcome",
            ),
            alerts: labelled(
                r,
                "alerts",
                "level",
                "Fraud alerts that this instance raised, by level",
            ),
            webhooks: labelled(
                r,
                "webhooks",
                "outcome",
                "Attempts to deliver a fraud alert to the webhook, by outcome",
            ),
            slow_streams: plain(
                r,
                "slow_streams",
                "Clients of /v1/stream that were disconnected for reading too slowly",
            ),
            wrong_tokens: plain(
                r,
                "wrong_tokens",
                "API requests and console sign-ins with a wrong token",
            ),
            pam_answers: labelled(
                r,
                "pam_answers",
                "result",
                "Answers to Diameter Rx and Ru requests, by result code",
            ),
            pam_seconds: add(
                r,
                "pam_answer_seconds",
                "Time taken to answer a Diameter request",
                latency(),
            ),
            pam_backlog: plain(
                r,
                "pam_backlog",
                "Application manager sessions that have requests waiting",
            ),
            pam_peers: plain(r, "pam_peers", "Open Diameter connections"),
            pam_gate_commands: labelled(
                r,
                "pam_gate_commands",
                "outcome",
                "Gate commands sent to policy servers, by outcome",
            ),
            pam_policy_server_up: labelled(
                r,
                "pam_policy_server_up",
                "address",
                "1 if this instance is connected to the policy server, otherwise 0",
            ),
            intercepted: AtomicU64::new(0),
            registry,
        }
    }
}

impl Metrics {
    /// Encodes all metrics in the OpenMetrics text format.
    pub fn encode(&self) -> String {
        let mut out = String::new();
        // Writing to a string cannot fail.
        let _ = text::encode(&mut out, &self.registry);
        out
    }
}

fn add<M: Metric + Clone>(registry: &mut Registry, name: &str, help: &str, metric: M) -> M {
    registry.register(name, help, metric.clone());
    metric
}

fn plain<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    add(registry, name, help, M::default())
}

fn labelled<M: Default>(
    registry: &mut Registry,
    name: &str,
    label: &'static str,
    help: &str,
) -> Labelled<M>
where
    Family<Label, M>: Metric,
{
    Labelled { label, family: plain(registry, name, help) }
}

//! What `/metrics` shows. It needs no token, so it shows nothing of interception or subscribers.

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
    /// Interception events and attributes that were dropped. It is not in the registry.
    pub intercepted: AtomicU64,
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("rks");
        let r = &mut registry;
        r.register("task_failures", "Errors of background tasks", TASK_FAILURES.clone());
        let times = || Histogram::new(exponential_buckets(0.000_25, 2.0, 14));
        Self {
            datagrams: labelled(
                r,
                "radius_datagrams",
                "outcome",
                "Datagrams read, each with one outcome",
            ),
            kernel_drops: plain(
                r,
                "radius_kernel_drops",
                "Datagrams that overflowed a socket buffer",
            ),
            commit_seconds: add(r, "journal_commit_seconds", "Time to store a batch", times()),
            retransmit_requests: plain(r, "retransmit_requests", "Requests for missing events"),
            events: labelled(
                r,
                "events",
                "outcome",
                "Event messages that this instance correlated",
            ),
            cdrs: labelled(r, "cdrs", "status", "CDR revisions that this instance made"),
            is_correlating: plain(r, "correlator_leader", "1 while this instance correlates"),
            database_up: plain(r, "database_up", "1 if the database answered this scrape"),
            lag_seconds: plain(r, "correlator_lag_seconds", "How far the correlator is behind"),
            feed_position: plain(r, "feed_position", "The last position of the feed"),
            open_calls: plain(r, "open_calls", "Calls that await their record"),
            gaps: labelled(r, "gaps", "status", "Gaps in the elements' sequence numbers"),
            element_silent_seconds: labelled(
                r,
                "element_silent_seconds",
                "element",
                "Time since last heard",
            ),
            element_skew_seconds: labelled(
                r,
                "element_clock_skew_seconds",
                "element",
                "Stamp less arrival",
            ),
            element_reboots: labelled(r, "element_reboots", "element", "Restarts of its sequence"),
            reloads: labelled(r, "reloads", "outcome", "Reloads of the configuration"),
            files: labelled(r, "files", "outcome", "Uploads and imports"),
            housekeeping_failures: plain(
                r,
                "housekeeping_failures",
                "Archives or purges that stopped short",
            ),
            consumer_lag: labelled(r, "consumer_lag", "consumer", "Positions not yet acknowledged"),
            batches: labelled(r, "export_batches", "outcome", "Attempts to deliver a batch file"),
            alerts: labelled(r, "alerts", "level", "Fraud alerts that this instance raised"),
            webhooks: labelled(r, "webhooks", "outcome", "Attempts to deliver an alert"),
            slow_streams: plain(r, "slow_streams", "Readers of the stream that were dropped"),
            wrong_tokens: plain(r, "wrong_tokens", "Requests and sign-ins with a wrong token"),
            pam_answers: labelled(r, "pam_answers", "result", "Answers to Rx and Ru requests"),
            pam_seconds: add(r, "pam_answer_seconds", "Time to serve a request", times()),
            pam_backlog: plain(r, "pam_backlog", "Sessions whose requests wait for their turn"),
            pam_peers: plain(r, "pam_peers", "Open Diameter connections"),
            pam_gate_commands: labelled(
                r,
                "pam_gate_commands",
                "outcome",
                "Commands to policy servers",
            ),
            pam_policy_server_up: labelled(
                r,
                "pam_policy_server_up",
                "address",
                "1 while it is connected",
            ),
            intercepted: AtomicU64::new(0),
            registry,
        }
    }
}

impl Metrics {
    /// In the OpenMetrics text format.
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

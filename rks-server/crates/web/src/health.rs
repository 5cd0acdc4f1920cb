//! How the server is doing.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::Json;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use ingest::radius::Refused;
use serde::Serialize;
use store::elements::Totals;
use store::gaps::GapCounts;
use store::readers::Kind;
use tokio::time::timeout;
use utoipa::ToSchema;

use super::params::{Nothing, Params};
use super::{Api, Problem, State};

/// Anyone may scrape, so the database is asked at most this often.
const SCRAPE_EVERY: Duration = Duration::from_millis(250);

/// More series than this would burden Prometheus. The API has them all.
const MAX_SERIES: usize = 2000;

/// Whether the process is alive
#[utoipa::path(get, path = "/healthz", tag = "health", security(()),
    responses((status = 200, description = "It is", body = String, content_type = "text/plain")))]
pub(super) async fn healthz() -> &'static str {
    "ok\n"
}

/// Whether an event would be stored now
#[utoipa::path(get, path = "/readyz", tag = "health", security(()), responses(
    (status = 200, description = "It would", body = String, content_type = "text/plain"),
    (status = 503, description = "It would not"),
))]
pub(super) async fn readyz(api: State) -> Result<&'static str, Problem> {
    let not_ready =
        || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "events cannot be stored just now");
    api.listener.is_storing().await.then_some("ready\n").ok_or_else(not_ready)
}

/// Metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "health", security(()),
    responses((status = 200, description = "OpenMetrics text", body = String, content_type = "application/openmetrics-text")))]
pub(super) async fn metrics(api: State) -> impl IntoResponse {
    let mut scraped_at = api.scraped_at.lock().await;
    if scraped_at.is_none_or(|at| at.elapsed() >= SCRAPE_EVERY) {
        let is_up = matches!(timeout(Duration::from_secs(1), api.read_gauges()).await, Ok(Ok(())));
        api.metrics.database_up.set(is_up.into());
        *scraped_at = Some(Instant::now());
    }
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        api.metrics.encode(),
    )
}

/// The state of the server and its database.
#[derive(Serialize, ToSchema)]
#[schema(as = ServerStatus)]
pub(super) struct Status {
    version: &'static str,
    uptime_s: u64,
    /// Whether an event would be stored now.
    ready: bool,
    /// Whether this instance is the one that correlates.
    correlating: bool,
    correlator_lag_ms: i64,
    rules_version: String,
    /// The last position of the feed.
    position: i64,
    open_calls: i64,
    /// Files that are not yet correlated in full.
    files_waiting: i64,
    #[serde(flatten)]
    totals: Totals,
    /// How many are held.
    rejects: i64,
    gaps: GapCounts,
    /// Interception events and attributes that this instance has dropped since it started.
    interception_dropped: u64,
    /// Senders to which this instance has not replied, latest first.
    refused: Vec<Refused>,
}

/// The server at a glance
#[utoipa::path(get, path = "/v1/status", tag = "admin",
    responses((status = 200, description = "The status", body = Status)))]
pub(super) async fn status(api: State, _: Params<Nothing>) -> Result<Json<Status>, Problem> {
    let progress = store::correlation::progress(&api.store).await?;
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        uptime_s: api.started.elapsed().as_secs(),
        ready: api.listener.is_storing().await,
        correlating: api.metrics.is_correlating.get() == 1,
        correlator_lag_ms: progress.lag_ms,
        rules_version: api.settings().rules.version().to_owned(),
        position: progress.position,
        open_calls: progress.open_calls,
        files_waiting: progress.files_waiting,
        totals: store::elements::totals(&api.store).await?,
        rejects: store::rejects::count(&api.store).await?,
        gaps: store::gaps::count(&api.store).await?,
        interception_dropped: api.metrics.intercepted.load(Ordering::Relaxed),
        refused: api.listener.refusals.list(),
    }))
}

impl Api {
    async fn read_gauges(&self) -> Result<()> {
        let gauges = &self.metrics;
        let progress = store::correlation::progress(&self.store).await?;
        gauges.lag_seconds.set(progress.lag_ms as f64 / 1000.0);
        gauges.feed_position.set(progress.position);
        gauges.open_calls.set(progress.open_calls);

        let consumers = store::readers::list(&self.store, Kind::Consumer, None, MAX_SERIES).await?;
        gauges.consumer_lag.clear();
        for consumer in consumers {
            gauges
                .consumer_lag
                .with(&consumer.name)
                .set((progress.position - consumer.position).max(0));
        }

        let gaps = store::gaps::count(&self.store).await?;
        for (status, count) in [("open", gaps.open), ("filled", gaps.filled), ("lost", gaps.lost)] {
            gauges.gaps.with(status).set(count);
        }
        let elements = store::elements::list(&self.store, None, MAX_SERIES).await?;
        gauges.element_silent_seconds.clear();
        gauges.element_skew_seconds.clear();
        gauges.element_reboots.clear();
        for element in elements {
            let (id, silent_ms) = (&element.element_id, config::now().ms_since(element.last_heard));
            gauges.element_silent_seconds.with(id).set(silent_ms as f64 / 1000.0);
            gauges.element_reboots.with(id).set(element.reboots);
            if let Some(skew_ms) = element.clock_skew_ms {
                gauges.element_skew_seconds.with(id).set(skew_ms as f64 / 1000.0);
            }
        }
        Ok(())
    }
}

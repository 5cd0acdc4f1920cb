//! Liveness, readiness, metrics and the server's status.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use ingest::radius::Refused;
use serde::Serialize;
use store::elements::Totals;
use store::gaps::GapCounts;
use store::readers::Kind;
use tokio::sync::Mutex;
use tokio::time::timeout;
use utoipa::ToSchema;

use crate::extract::{NoParams, Params};
use crate::problem::Problem;
use crate::state::{AppState, State};

/// Scraping needs no token, so the database is queried at most this often.
const MIN_SCRAPE_INTERVAL: Duration = Duration::from_millis(250);

/// The maximum number of consumers, and of elements, that get a time series. More would burden
/// Prometheus. The API lists them all.
const MAX_SERIES: usize = 2000;

/// What the handlers of this file keep between requests.
pub(super) struct Health {
    started_at: Instant,
    /// When the gauges that come from the database were last read.
    scraped_at: Mutex<Option<Instant>>,
}

impl Health {
    pub fn new() -> Self {
        Self { started_at: Instant::now(), scraped_at: Mutex::new(None) }
    }
}

/// Check that the process is alive
#[utoipa::path(get, path = "/healthz", tag = "health", security(()),
    responses((status = 200, description = "The process is alive", body = String, content_type = "text/plain")))]
pub(super) async fn healthz() -> &'static str {
    "ok\n"
}

/// Check that the instance can store events
#[utoipa::path(get, path = "/readyz", tag = "health", security(()), responses(
    (status = 200, description = "Events can be stored", body = String, content_type = "text/plain"),
    (status = 503, description = "Events cannot be stored"),
))]
pub(super) async fn readyz(app: State) -> Result<&'static str, Problem> {
    let not_ready =
        || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "events cannot be stored at the moment");
    app.radius.is_storing().await.then_some("ready\n").ok_or_else(not_ready)
}

/// Get metrics for Prometheus
#[utoipa::path(get, path = "/metrics", tag = "health", security(()),
    responses((status = 200, description = "OpenMetrics text", body = String, content_type = "application/openmetrics-text")))]
pub(super) async fn metrics(app: State, health: Extension<Arc<Health>>) -> impl IntoResponse {
    let mut scraped_at = health.scraped_at.lock().await;
    if scraped_at.is_none_or(|at| at.elapsed() >= MIN_SCRAPE_INTERVAL) {
        let is_up = matches!(timeout(Duration::from_secs(1), read_gauges(&app)).await, Ok(Ok(())));
        app.metrics.database_up.set(is_up.into());
        *scraped_at = Some(Instant::now());
    }
    (
        [(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")],
        app.metrics.encode(),
    )
}

/// The state of the server and its database.
#[derive(Serialize, ToSchema)]
#[schema(as = ServerStatus)]
pub(super) struct Status {
    version: &'static str,
    uptime_s: u64,
    /// Whether this instance can store events now.
    ready: bool,
    /// Whether this instance is the leader, which runs the correlator.
    correlating: bool,
    /// How far correlation is behind the arrival of events.
    correlator_lag_ms: i64,
    rules_version: String,
    /// The last position of the feed.
    position: i64,
    open_calls: i64,
    /// The number of files that are not yet fully correlated.
    files_waiting: i64,
    #[serde(flatten)]
    totals: Totals,
    /// The number of rejected events that have not been released.
    rejects: i64,
    gaps: GapCounts,
    /// Interception events and attributes that this instance has dropped since it started.
    interception_dropped: u64,
    /// The senders whose datagrams this instance has refused without a reply, most recent first.
    refused: Vec<Refused>,
    /// How many records of an earlier release are still to be converted in the background.
    records_to_convert: i64,
}

/// Get the server's status
#[utoipa::path(get, path = "/v1/status", tag = "admin",
    responses((status = 200, description = "The status", body = Status)))]
pub(super) async fn status(
    app: State,
    health: Extension<Arc<Health>>,
    _: Params<NoParams>,
) -> Result<Json<Status>, Problem> {
    let progress = store::correlation::progress(&app.store).await?;
    Ok(Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        uptime_s: health.started_at.elapsed().as_secs(),
        ready: app.radius.is_storing().await,
        correlating: app.metrics.is_correlating.get() == 1,
        correlator_lag_ms: progress.lag_ms,
        rules_version: app.settings().rules.version().to_owned(),
        position: progress.position,
        open_calls: progress.open_calls,
        files_waiting: progress.files_waiting,
        totals: store::elements::totals(&app.store).await?,
        rejects: store::rejects::count(&app.store).await?,
        gaps: store::gaps::count(&app.store).await?,
        interception_dropped: app.metrics.intercepted.load(Ordering::Relaxed),
        refused: app.radius.refusals.list(),
        records_to_convert: progress.records_to_convert,
    }))
}

async fn read_gauges(app: &AppState) -> Result<()> {
    let gauges = &app.metrics;
    let progress = store::correlation::progress(&app.store).await?;
    gauges.lag_seconds.set(progress.lag_ms as f64 / 1000.0);
    gauges.feed_position.set(progress.position);
    gauges.open_calls.set(progress.open_calls);

    let consumers = store::readers::list(&app.store, Kind::Consumer, None, MAX_SERIES).await?;
    gauges.consumer_lag.clear();
    for consumer in consumers {
        gauges
            .consumer_lag
            .with(&consumer.name)
            .set((progress.position - consumer.position).max(0));
    }

    let gaps = store::gaps::count(&app.store).await?;
    for (status, count) in [("open", gaps.open), ("filled", gaps.filled), ("lost", gaps.lost)] {
        gauges.gaps.with(status).set(count);
    }
    let elements = store::elements::list(&app.store, None, MAX_SERIES).await?;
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

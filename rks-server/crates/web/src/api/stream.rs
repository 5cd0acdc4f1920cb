//! The live stream of server-sent events. Each client has its own task that polls the database, so
//! a slow client cannot delay the correlator, and any instance can serve any client.

use std::convert::Infallible;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::Extension;
use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};
use config::filter::Filter;
use serde::Deserialize;
use store::changes::Latest;
use store::feed::{CHUNK, Selection};
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::{Instant, sleep};
use tracing::debug;
use utoipa::IntoParams;

use super::feed::check_position;
use crate::auth::Caller;
use crate::extract::SplitParams;
use crate::problem::Problem;
use crate::resources::calls;
use crate::state::{AppState, State};

const MAX_CLIENTS: usize = 32;

const TYPES: [&str; 3] = ["call", "cdr", "alert"];

const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How often a client is sent a keep-alive comment and its token is checked again.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// A client that accepts no data for this long is disconnected.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);

/// Limits the number of concurrent clients of the stream.
#[derive(Clone)]
pub(super) struct ClientLimit(Arc<Semaphore>);

impl ClientLimit {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(MAX_CLIENTS)))
    }
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct StreamParams {
    /// A comma-separated list of `call`, `cdr` and `alert`. The default is all three.
    #[param(pattern = "^(call|cdr|alert)(,(call|cdr|alert))*$")]
    types: Option<String>,
    /// The `id` of the last event that the client has received. An alternative to the
    /// `Last-Event-ID` header.
    #[param(pattern = "^[0-9]+-[0-9]+$")]
    after: Option<String>,
}

/// Stream changes to open calls, CDRs and alerts
///
/// The filter applies to calls and CDRs. A client that resumes misses no CDR and no alert.
#[utoipa::path(get, path = "/v1/stream", tag = "fraud", params(Filter, StreamParams), responses(
    (status = 200, description = "Events named `call`, `cdr` and `alert`", body = String, content_type = "text/event-stream"),
    (status = 409, description = "The event ID in `after` or `Last-Event-ID` is past the end of the feed or of the alerts"),
    (status = 410, description = "The records after the given event ID have been purged"),
    (status = 429, description = "This instance is already streaming to 32 clients"),
))]
pub(super) async fn stream(
    app: State,
    Extension(caller): Extension<Caller>,
    Extension(ClientLimit(limit)): Extension<ClientLimit>,
    headers: HeaderMap,
    SplitParams(filter, query): SplitParams<Filter, StreamParams>,
) -> Result<Response, Problem> {
    filter.check().map_err(Problem::bad_request)?;
    let types: Vec<_> = query.types.as_deref().unwrap_or("call,cdr,alert").split(',').collect();
    if !types.iter().all(|name| TYPES.contains(name)) {
        return Err(Problem::bad_request("parameter `types` takes `call`, `cdr` and `alert`"));
    }
    let header = headers.get("last-event-id").map(|id| id.to_str().unwrap_or("?"));
    let last_id = header.filter(|id| !id.is_empty()).or(query.after.as_deref());
    let sent = starting_point(&app, last_id).await?;
    let permit = limit.try_acquire_owned().map_err(|_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the stream already has {MAX_CLIENTS} clients"),
        )
    })?;

    let (out, mut texts) = mpsc::channel(2);
    let [calls, cdrs, alerts] = TYPES.map(|name| types.contains(&name));
    let selection = Selection::all_of(filter);
    let mut client = Client {
        app: app.0.clone(),
        selection,
        types: EventTypes { calls, cdrs, alerts },
        sent,
        out,
    };
    tokio::spawn(async move {
        if let Err(error) = client.run(&caller).await {
            client.app.metrics.slow_streams.inc_by(error.is::<TooSlow>().into());
            debug!("the stream of {} has ended: {}", caller.name, config::describe(&error));
        }
        drop(permit);
    });
    let body = futures_util::stream::poll_fn(move |context| {
        texts.poll_recv(context).map(|text| text.map(Ok::<String, Infallible>))
    });
    Ok(([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(body)).into_response())
}

/// Starts after the client's last event, or at the present if the client is not resuming.
async fn starting_point(app: &AppState, last_id: Option<&str>) -> Result<Latest, Problem> {
    let latest = store::changes::latest(&app.store).await?;
    let Some(id) = last_id else { return Ok(latest) };
    let parsed = id.split_once('-').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
    let (position, alert) = parsed.ok_or_else(|| {
        Problem::bad_request("the id to resume after is not the id of an earlier event")
    })?;
    check_position(&app.store, position, None).await?;
    if alert > latest.alert {
        let detail =
            format!("there is no alert {alert}; the database may have been restored from a backup");
        return Err(Problem::conflict(detail));
    }
    Ok(Latest { position, alert, ..latest })
}

#[derive(Debug, thiserror::Error)]
#[error("the client reads too slowly")]
struct TooSlow;

struct EventTypes {
    calls: bool,
    cdrs: bool,
    alerts: bool,
}

struct Client {
    app: Arc<AppState>,
    selection: Selection,
    types: EventTypes,
    sent: Latest,
    out: mpsc::Sender<String>,
}

impl Client {
    async fn run(&mut self, caller: &Caller) -> Result<()> {
        let mut heartbeat_at = Instant::now();
        while !self.out.is_closed() && !self.app.stop.is_cancelled() {
            if Instant::now() >= heartbeat_at {
                anyhow::ensure!(
                    self.app.auth.identify(caller.hash).await?.is_some(),
                    "the client's token was revoked"
                );
                // An `id` without `data` updates the client's resume point and dispatches no event.
                self.send(format!(": alive\nid: {}-{}\n\n", self.sent.position, self.sent.alert))
                    .await?;
                heartbeat_at = Instant::now() + HEARTBEAT_INTERVAL;
            }
            let latest = store::changes::latest(&self.app.store).await?;
            if latest == self.sent {
                sleep(POLL_INTERVAL).await;
                continue;
            }
            self.send_alerts(latest.alert).await?;
            self.send_calls(latest.change).await?;
            self.send_cdrs(latest.position).await?;
        }
        Ok(())
    }

    async fn send_alerts(&mut self, head: i64) -> Result<()> {
        let mut text = String::new();
        if self.types.alerts && head > self.sent.alert {
            for alert in store::alerts::after(&self.app.store, self.sent.alert, 100).await? {
                self.sent.alert = alert.id;
                self.event(&mut text, "alert", &serde_json::to_string(&alert)?)?;
            }
        }
        if text.is_empty() {
            self.sent.alert = head;
        }
        self.send(text).await
    }

    async fn send_calls(&mut self, head: i64) -> Result<()> {
        let mut bcids = Vec::new();
        while self.types.calls && self.sent.change < head && bcids.len() < CHUNK as usize {
            self.sent.change += 1;
            bcids.extend(
                store::changes::get(&self.app.store, self.sent.change).await?.ok_or(TooSlow)?,
            );
        }
        if bcids.is_empty() {
            self.sent.change = head;
        }
        bcids.sort_unstable();
        bcids.dedup();
        for part in bcids.chunks(CHUNK as usize) {
            let filter = &self.selection.filters.current;
            let sets = store::changes::open_among(
                &self.app.store,
                part,
                filter,
                &self.app.settings().numbering,
            )
            .await?;
            let mut text = String::new();
            for call in calls::open_records(&self.app, &sets).await? {
                self.event(&mut text, "call", &serde_json::to_string(&call)?)?;
            }
            self.send(text).await?;
        }
        Ok(())
    }

    async fn send_cdrs(&mut self, head: i64) -> Result<()> {
        let (mut text, mut through) = (String::new(), head);
        if self.types.cdrs && head > self.sent.position {
            through = head.min(self.sent.position + CHUNK);
            let (after, settings) = (self.sent.position, self.app.settings());
            let records = store::feed::read(
                &self.app.store,
                after,
                through,
                &self.selection,
                &settings.numbering,
            )
            .await?;
            for (position, record) in records.positioned() {
                self.sent.position = position;
                self.event(&mut text, "cdr", record)?;
            }
        }
        self.sent.position = through;
        self.send(text).await
    }

    /// Serialized JSON contains no line breaks, so it always fits on one `data` line.
    fn event(&self, text: &mut String, name: &str, json: &str) -> std::fmt::Result {
        let Latest { position, alert, .. } = self.sent;
        write!(text, "event: {name}\nid: {position}-{alert}\ndata: {json}\n\n")
    }

    async fn send(&self, text: String) -> Result<()> {
        if text.is_empty() {
            return Ok(());
        }
        match self.out.send_timeout(text, SEND_TIMEOUT).await {
            Err(SendTimeoutError::Timeout(_)) => Err(TooSlow.into()),
            // The loop in `run` ends when it finds the channel closed.
            Ok(()) | Err(SendTimeoutError::Closed(_)) => Ok(()),
        }
    }
}

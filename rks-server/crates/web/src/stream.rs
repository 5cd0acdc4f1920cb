//! Server-sent events. Each reader follows the database by itself, so none can hold up the
//! correlator, and any instance can serve any of them.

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
use store::changes::Heads;
use store::feed::{CHUNK, Selection};
use tokio::sync::mpsc;
use tokio::sync::mpsc::error::SendTimeoutError;
use tokio::time::{Instant, sleep};
use tracing::debug;
use utoipa::IntoParams;

use super::auth::Caller;
use super::params::Both;
use super::{Api, Problem, State};

pub(super) const MAX_READERS: usize = 32;

const TYPES: [&str; 3] = ["call", "cdr", "alert"];

const POLL: Duration = Duration::from_millis(20);
/// How often an idle reader is sent a comment, and every reader's token is checked again.
const PULSE: Duration = Duration::from_secs(5);
/// A reader that takes nothing for this long is dropped.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct StreamParams {
    /// Any of `call`, `cdr` and `alert`, with commas between. The default is all.
    #[param(pattern = "^(call|cdr|alert)(,(call|cdr|alert))*$")]
    types: Option<String>,
    /// The `id` of the last event that the reader has, as `Last-Event-ID` also gives it.
    #[param(pattern = "^[0-9]+-[0-9]+$")]
    after: Option<String>,
}

/// Changes to open calls, CDRs and alerts, as they happen
///
/// The filter applies to calls and CDRs. A reader that resumes misses no CDR and no alert.
#[utoipa::path(get, path = "/v1/stream", tag = "fraud", params(Filter, StreamParams), responses(
    (status = 200, description = "Events named `call`, `cdr` and `alert`", body = String, content_type = "text/event-stream"),
    (status = 409, description = "The id to resume after is past the end"),
    (status = 410, description = "The records after that id have been purged"),
    (status = 429, description = "This instance has 32 readers already"),
))]
pub(super) async fn stream(
    api: State,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    Both(filter, asked): Both<Filter, StreamParams>,
) -> Result<Response, Problem> {
    filter.check().map_err(Problem::bad_request)?;
    let types: Vec<_> = asked.types.as_deref().unwrap_or("call,cdr,alert").split(',').collect();
    if !types.iter().all(|name| TYPES.contains(name)) {
        return Err(Problem::bad_request("parameter `types` takes `call`, `cdr` and `alert`"));
    }
    let header = headers.get("last-event-id").map(|id| id.to_str().unwrap_or("?"));
    let last_id = header.filter(|id| !id.is_empty()).or(asked.after.as_deref());
    let sent = starting_point(&api, last_id).await?;
    let place = api.stream_places.clone().try_acquire_owned().map_err(|_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("the stream has {MAX_READERS} readers already"),
        )
    })?;

    let (out, mut texts) = mpsc::channel(2);
    let [calls, cdrs, alerts] = TYPES.map(|name| types.contains(&name));
    let selection = Selection::all_of(filter);
    let mut reader =
        Reader { api: api.0.clone(), selection, wants: Wants { calls, cdrs, alerts }, sent, out };
    tokio::spawn(async move {
        if let Err(error) = reader.follow(&caller).await {
            reader.api.metrics.slow_streams.inc_by(error.is::<TooSlow>().into());
            debug!("the stream of {} has ended: {}", caller.name, config::describe(&error));
        }
        drop(place);
    });
    let body = futures_util::stream::poll_fn(move |context| {
        texts.poll_recv(context).map(|text| text.map(Ok::<String, Infallible>))
    });
    Ok(([(CONTENT_TYPE, "text/event-stream")], Body::from_stream(body)).into_response())
}

/// Just after the reader's last event, or else now.
async fn starting_point(api: &Api, last_id: Option<&str>) -> Result<Heads, Problem> {
    let heads = store::changes::heads(&api.store).await?;
    let Some(id) = last_id else { return Ok(heads) };
    let parsed = id.split_once('-').and_then(|(a, b)| a.parse().ok().zip(b.parse().ok()));
    let (position, alert) =
        parsed.ok_or_else(|| Problem::bad_request("that is no id of an earlier event"))?;
    api.check_position(position, None).await?;
    if alert > heads.alert {
        let detail = format!("there is no alert {alert}: was the database restored?");
        return Err(Problem::conflict(detail));
    }
    Ok(Heads { position, alert, ..heads })
}

#[derive(Debug, thiserror::Error)]
#[error("it does not keep up")]
struct TooSlow;

struct Wants {
    calls: bool,
    cdrs: bool,
    alerts: bool,
}

struct Reader {
    api: Arc<Api>,
    selection: Selection,
    wants: Wants,
    sent: Heads,
    out: mpsc::Sender<String>,
}

impl Reader {
    async fn follow(&mut self, caller: &Caller) -> Result<()> {
        let mut pulse_at = Instant::now();
        while !self.out.is_closed() && !self.api.shared.stop.is_cancelled() {
            if Instant::now() >= pulse_at {
                anyhow::ensure!(
                    self.api.identify(caller.hash).await?.is_some(),
                    "its token is revoked"
                );
                // An id with no data moves the place to resume from, and is no event.
                self.send(format!(": alive\nid: {}-{}\n\n", self.sent.position, self.sent.alert))
                    .await?;
                pulse_at = Instant::now() + PULSE;
            }
            let heads = store::changes::heads(&self.api.store).await?;
            if heads == self.sent {
                sleep(POLL).await;
                continue;
            }
            self.send_alerts(heads.alert).await?;
            self.send_calls(heads.change).await?;
            self.send_cdrs(heads.position).await?;
        }
        Ok(())
    }

    async fn send_alerts(&mut self, head: i64) -> Result<()> {
        let mut text = String::new();
        if self.wants.alerts && head > self.sent.alert {
            for alert in store::alerts::after(&self.api.store, self.sent.alert, 100).await? {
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
        while self.wants.calls && self.sent.change < head && bcids.len() < CHUNK as usize {
            self.sent.change += 1;
            bcids.extend(
                store::changes::get(&self.api.store, self.sent.change).await?.ok_or(TooSlow)?,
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
                &self.api.store,
                part,
                filter,
                &self.api.settings().numbering,
            )
            .await?;
            let mut text = String::new();
            for call in self.api.so_far(&sets).await? {
                self.event(&mut text, "call", &serde_json::to_string(&call)?)?;
            }
            self.send(text).await?;
        }
        Ok(())
    }

    async fn send_cdrs(&mut self, head: i64) -> Result<()> {
        let (mut text, mut through) = (String::new(), head);
        if self.wants.cdrs && head > self.sent.position {
            through = head.min(self.sent.position + CHUNK);
            let (after, settings) = (self.sent.position, self.api.settings());
            let records = store::feed::read(
                &self.api.store,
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

    /// JSON has no raw line ends, so it cannot break out of its `data` line.
    fn event(&self, text: &mut String, name: &str, json: &str) -> std::fmt::Result {
        let Heads { position, alert, .. } = self.sent;
        write!(text, "event: {name}\nid: {position}-{alert}\ndata: {json}\n\n")
    }

    async fn send(&self, text: String) -> Result<()> {
        if text.is_empty() {
            return Ok(());
        }
        match self.out.send_timeout(text, PATIENCE).await {
            Err(SendTimeoutError::Timeout(_)) => Err(TooSlow.into()),
            // `follow` sees for itself that the reader has gone.
            Ok(()) | Err(SendTimeoutError::Closed(_)) => Ok(()),
        }
    }
}

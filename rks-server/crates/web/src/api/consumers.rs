//! Consumers: named clients of the feed, whose position the server stores.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use axum::response::Response;
use config::Name;
use config::filter::Filter;
use correlator::Time;
use serde::{Deserialize, Serialize};
use store::readers::{Kind, Reader};
use tokio::time::{Instant, sleep};
use utoipa::{IntoParams, ToSchema};

use super::feed::{self, FeedPage, Format, check_position};
use super::page::{self, NamedPageParams, Page};
use crate::extract::{JsonBody, NamePath, NoParams, Params};
use crate::problem::Problem;
use crate::state::{AppState, State};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
const MAX_WAIT_S: u64 = 60;

/// One request scans at most this many positions for a record that matches the filter.
const MAX_SCANNED_POSITIONS: i64 = 200_000;

/// A named client of the feed, such as a billing system.
#[derive(Serialize, ToSchema)]
pub(super) struct Consumer {
    name: String,
    /// The last position that the consumer has acknowledged.
    position: i64,
    /// The number of positions in the feed after `position`.
    lag: i64,
    filter: Filter,
    all_revisions: bool,
    created_at: Time,
    acknowledged_at: Option<Time>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ConsumerSettings {
    /// Selects the calls to send. Once a revision has matched, all later revisions of that call are
    /// sent, whether or not they match.
    #[serde(default)]
    filter: Filter,
    /// If true, revisions that do not affect billing are sent too.
    #[serde(default)]
    all_revisions: bool,
    /// The position after which a new consumer starts. By default it starts at the oldest record.
    /// Ignored for an existing consumer.
    #[schema(minimum = 0)]
    position: Option<i64>,
}

/// Register a consumer, or change its settings
#[utoipa::path(put, path = "/v1/consumers/{name}", tag = "billing", params(("name" = Name, Path)),
    request_body = Option<ConsumerSettings>, responses(
    (status = 200, description = "The consumer already existed, and keeps its position", body = Consumer),
    (status = 201, description = "The consumer was created", body = Consumer),
    (status = 409, description = "`position` is past the end of the feed"),
    (status = 410, description = "The records after `position` have been purged"),
))]
pub(super) async fn register_consumer(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
    JsonBody(ConsumerSettings { filter, all_revisions, position }): JsonBody<ConsumerSettings>,
) -> Result<(StatusCode, Json<Consumer>), Problem> {
    filter.check().map_err(Problem::bad_request)?;
    // An existing consumer may repeat its first request long after that position has been purged.
    if let Some(position) = position
        && (position < 0 || store::readers::get(&app.store, Kind::Consumer, &name).await?.is_none())
    {
        check_position(&app.store, position, None).await?;
    }
    let (reader, is_new) = store::readers::register(
        &app.store,
        Kind::Consumer,
        &name,
        &filter,
        all_revisions,
        position,
    )
    .await?;
    let status = if is_new { StatusCode::CREATED } else { StatusCode::OK };
    Ok((status, consumer_response(&app, &name, Some(reader)).await?))
}

/// List the consumers by name
#[utoipa::path(get, path = "/v1/consumers", tag = "billing", params(NamedPageParams),
    responses((status = 200, description = "A page of consumers", body = Page<Consumer>)))]
pub(super) async fn consumers(
    app: State,
    Params(query): Params<NamedPageParams>,
) -> Result<Json<Page<Consumer>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let readers =
        store::readers::list(&app.store, Kind::Consumer, query.after.as_ref(), limit + 1).await?;
    let end = store::correlation::progress(&app.store).await?.position;
    let items = readers.into_iter().map(|reader| Consumer::new(reader, end)).collect();
    Ok(Json(Page::new(items, limit, |consumer| consumer.name.clone())))
}

/// Get a consumer and its lag
#[utoipa::path(get, path = "/v1/consumers/{name}", tag = "billing", params(("name" = Name, Path)), responses(
    (status = 200, description = "The consumer", body = Consumer),
    (status = 404, description = "No such consumer"),
))]
pub(super) async fn consumer(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
) -> Result<Json<Consumer>, Problem> {
    consumer_response(&app, &name, store::readers::get(&app.store, Kind::Consumer, &name).await?)
        .await
}

/// Delete a consumer, so that retention no longer waits for it
#[utoipa::path(delete, path = "/v1/consumers/{name}", tag = "billing", params(("name" = Name, Path)), responses(
    (status = 204, description = "The consumer was deleted"),
    (status = 404, description = "No such consumer"),
))]
pub(super) async fn delete_consumer(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
) -> Result<StatusCode, Problem> {
    let existed = store::readers::delete(&app.store, Kind::Consumer, &name).await?;
    existed.then_some(StatusCode::NO_CONTENT).ok_or_else(|| not_found(&name))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct PendingParams {
    /// The maximum number of records, from 1 to 1,000,000. The default is 1,000.
    #[param(minimum = 1, maximum = 1_000_000)]
    limit: Option<usize>,
    format: Option<Format>,
    /// How many seconds to wait for a record if there is none, up to 60. The default is 0.
    #[param(maximum = 60)]
    wait: Option<u64>,
}

/// Read the records that a consumer has not acknowledged
///
/// Reading does not change the consumer's position. Store the records, and then acknowledge `next`,
/// even if the response had no records.
#[utoipa::path(get, path = "/v1/consumers/{name}/cdrs", tag = "billing", params(("name" = Name, Path), PendingParams), responses(
    (status = 200, description = "The next revisions",
        content((FeedPage = "application/json"), (String = "application/x-ndjson"), (String = "text/csv")),
        headers(("Rks-Next" = i64, description = "The position to acknowledge"))),
    (status = 404, description = "No such consumer"),
))]
pub(super) async fn pending(
    app: State,
    NamePath(name): NamePath,
    Params(query): Params<PendingParams>,
) -> Result<Response, Problem> {
    let limit = page::limit(query.limit, 1000, 1_000_000)? as i64;
    let wait = query.wait.unwrap_or(0);
    if wait > MAX_WAIT_S {
        return Err(Problem::bad_request("parameter `wait` must be from 0 to 60"));
    }
    let deadline = Instant::now() + Duration::from_secs(wait);
    let (reader, settings) = (find_consumer(&app, &name).await?, app.settings());

    // Invariant: no record between the consumer's position and `after` is selected for the
    // consumer.
    let (mut after, scan_end) = (reader.position, reader.position + MAX_SCANNED_POSITIONS);
    let through = loop {
        let end = store::correlation::progress(&app.store).await?.position.max(after);
        let found = store::feed::first_position(
            &app.store,
            after,
            end.min(scan_end),
            &reader.selection,
            &settings.numbering,
        );
        if let Some(first) = found.await? {
            after = first - 1;
            break end.min(after + limit);
        }
        after = end.min(scan_end);
        if after == scan_end || Instant::now() >= deadline || app.stop.is_cancelled() {
            break after;
        }
        sleep(POLL_INTERVAL).await;
    };
    let format = query.format.unwrap_or_default();
    Ok(feed::respond(&app, after, through, reader.selection, format))
}

/// A position in the feed.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Position {
    #[schema(minimum = 0)]
    position: i64,
    /// The `digest` of the record at `position`. Send it to detect a restored database.
    #[schema(pattern = "^[0-9a-fA-F]{64}$")]
    digest: Option<String>,
}

/// Acknowledge every record up to a position
///
/// A position before the consumer's current position is ignored, so the request is safe to repeat.
#[utoipa::path(post, path = "/v1/consumers/{name}/ack", tag = "billing", params(("name" = Name, Path)),
    request_body = Position, responses(
    (status = 200, description = "The consumer", body = Consumer),
    (status = 404, description = "No such consumer"),
    (status = 409, description = "The position is past the end of the feed, or `digest` does not match"),
    (status = 410, description = "The position has been purged"),
))]
pub(super) async fn acknowledge(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
    JsonBody(Position { position, digest }): JsonBody<Position>,
) -> Result<Json<Consumer>, Problem> {
    find_consumer(&app, &name).await?;
    check_position(&app.store, position, digest.as_deref()).await?;
    consumer_response(
        &app,
        &name,
        store::readers::advance(&app.store, Kind::Consumer, &name, position).await?,
    )
    .await
}

/// Rewind a consumer, so that it receives records again
#[utoipa::path(post, path = "/v1/consumers/{name}/rewind", tag = "billing", params(("name" = Name, Path)),
    request_body = Position, responses(
    (status = 200, description = "The consumer", body = Consumer),
    (status = 404, description = "No such consumer"),
    (status = 409, description = "The position is ahead of the consumer's, or `digest` does not match"),
    (status = 410, description = "The records after the position have been purged"),
))]
pub(super) async fn rewind(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
    JsonBody(Position { position, digest }): JsonBody<Position>,
) -> Result<Json<Consumer>, Problem> {
    let reader = find_consumer(&app, &name).await?;
    if position > reader.position {
        return Err(Problem::conflict(format!(
            "the consumer is at position {}, and a rewind cannot move it forward",
            reader.position
        )));
    }
    check_position(&app.store, position, digest.as_deref()).await?;
    consumer_response(
        &app,
        &name,
        store::readers::set_position(&app.store, Kind::Consumer, &name, position).await?,
    )
    .await
}

async fn find_consumer(app: &AppState, name: &Name) -> Result<Reader, Problem> {
    store::readers::get(&app.store, Kind::Consumer, name).await?.ok_or_else(|| not_found(name))
}

async fn consumer_response(
    app: &AppState,
    name: &Name,
    reader: Option<Reader>,
) -> Result<Json<Consumer>, Problem> {
    let reader = reader.ok_or_else(|| not_found(name))?;
    Ok(Json(Consumer::new(reader, store::correlation::progress(&app.store).await?.position)))
}

impl Consumer {
    fn new(reader: Reader, end: i64) -> Self {
        Self {
            name: reader.name,
            position: reader.position,
            lag: end - reader.position,
            filter: reader.selection.filters.current,
            all_revisions: reader.selection.all_revisions,
            created_at: reader.created_at,
            acknowledged_at: reader.moved_at,
        }
    }
}

fn not_found(name: &Name) -> Problem {
    Problem::not_found(format!("there is no consumer {name}; PUT /v1/consumers/{name} creates it"))
}

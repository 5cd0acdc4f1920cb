//! Streams the feed of CDR revisions as JSON, NDJSON or CSV.

use std::io::Write;
use std::sync::Arc;

use anyhow::Result;
use axum::body::{Body, Bytes};
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use config::Settings;
use config::filter::Filter;
use correlator::{Cdr, Digest};
use export::record_csv;
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use store::Store;
use store::correlation::Progress;
use store::feed::{CHUNK, Selection};
use utoipa::{IntoParams, ToSchema};

use super::page;
use crate::extract::Params;
use crate::problem::Problem;
use crate::state::{AppState, State};

/// Chunks are read concurrently, so that the database, the server and the client work in parallel.
const CONCURRENT_CHUNKS: usize = 3;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct FeedParams {
    /// The last position that the client has received. The default is 0, the start of the feed.
    #[param(minimum = 0)]
    after: Option<i64>,
    /// The page size, from 1 to 1,000,000. The default is 1,000.
    #[param(minimum = 1, maximum = 1_000_000)]
    limit: Option<usize>,
    format: Option<Format>,
    /// The `digest` of the record at `after`. Send it to detect a restored database.
    #[param(pattern = "^[0-9a-fA-F]{64}$")]
    digest: Option<String>,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Format {
    #[default]
    Json,
    Ndjson,
    Csv,
}

/// One page of the feed.
#[derive(Serialize, ToSchema)]
pub(super) struct FeedPage {
    items: Vec<Cdr>,
    /// Pass this position as `after` to get the next page.
    next: i64,
}

/// Read CDR revisions in order of position
///
/// Positions are consecutive from 1, so a client that resumes after `next` misses no revision.
#[utoipa::path(get, path = "/v1/feed", tag = "billing", params(FeedParams), responses(
    (status = 200, description = "The next revisions",
        content((FeedPage = "application/json"), (String = "application/x-ndjson"), (String = "text/csv")),
        headers(("Rks-Next" = i64, description = "The position to resume after"))),
    (status = 409, description = "`after` is past the end of the feed, or `digest` does not match"),
    (status = 410, description = "The records that follow the position `after` have been purged"),
))]
pub(super) async fn feed(
    app: State,
    Params(query): Params<FeedParams>,
) -> Result<Response, Problem> {
    let limit = page::limit(query.limit, 1000, 1_000_000)? as i64;
    let after = query.after.unwrap_or(0);
    let end = check_position(&app.store, after, query.digest.as_deref()).await?;
    let selection = Selection::all_of(Filter::default());
    let format = query.format.unwrap_or_default();
    Ok(respond(&app, after, end.min(after + limit), selection, format))
}

/// Checks that a client can resume after `position`. Returns the last position of the feed.
pub(super) async fn check_position(
    store: &Store,
    position: i64,
    digest: Option<&str>,
) -> Result<i64, Problem> {
    if position < 0 {
        return Err(Problem::bad_request("a position cannot be negative"));
    }
    let digest: Option<Digest> =
        digest.map(str::parse).transpose().map_err(Problem::bad_request)?;
    let Progress { position: end, purged_to, .. } = store::correlation::progress(store).await?;
    if position < purged_to {
        let detail = format!(
            "the records up to position {purged_to} have been purged; resume after that position"
        );
        return Err(Problem::new(StatusCode::GONE, detail));
    }
    if position > end {
        return Err(Problem::conflict(format!(
            "the feed ends at {end}, before {position}; the database may have been restored from a backup"
        )));
    }
    if digest.is_some() && store::feed::digest_at(store, position).await? != digest {
        return Err(Problem::conflict(format!(
            "position {position} has another digest; the database may have been restored from a backup"
        )));
    }
    Ok(end)
}

/// Streams the selected revisions after `after`, up to and including `through`.
pub(super) fn respond(
    app: &AppState,
    after: i64,
    through: i64,
    selection: Selection,
    format: Format,
) -> Response {
    let (content_type, opening, closing) = match format {
        Format::Json => {
            ("application/json", r#"{"items":["#.to_owned(), format!(r#"],"next":{through}}}"#))
        }
        Format::Ndjson => ("application/x-ndjson", String::new(), String::new()),
        Format::Csv => ("text/csv; charset=utf-8", record_csv::heading(), String::new()),
    };
    let headers = [
        (CONTENT_TYPE, content_type.to_owned()),
        (HeaderName::from_static("rks-next"), through.to_string()),
    ];
    let (store, settings, selection) = (app.store.clone(), app.settings(), Arc::new(selection));
    let fetch = move |from: i64| {
        let to = through.min(from + CHUNK);
        tokio::spawn(read_chunk(
            store.clone(),
            settings.clone(),
            selection.clone(),
            format,
            from,
            to,
        ))
    };
    let mut has_comma_to_drop = format == Format::Json;
    let chunks = stream::iter((after..through).step_by(CHUNK as usize))
        .map(fetch)
        .buffered(CONCURRENT_CHUNKS);
    let chunks = chunks.map(move |fetched| {
        let bytes = Bytes::from(fetched??);
        let is_first = !bytes.is_empty() && std::mem::take(&mut has_comma_to_drop);
        anyhow::Ok(bytes.slice(usize::from(is_first)..))
    });
    // An error aborts the connection, so a client cannot mistake a partial page for a complete one.
    let body =
        stream::iter([Ok(opening.into())]).chain(chunks).chain(stream::iter([Ok(closing.into())]));
    (headers, Body::from_stream(body)).into_response()
}

/// In the JSON format every record is preceded by a comma. [`respond`] drops the first comma.
async fn read_chunk(
    store: Store,
    settings: Arc<Settings>,
    selection: Arc<Selection>,
    format: Format,
    from: i64,
    to: i64,
) -> Result<Vec<u8>> {
    let fetched = store::feed::read(&store, from, to, &selection, &settings.numbering).await?;
    let records: Vec<_> = fetched.iter().collect();
    let mut out = Vec::with_capacity(records.iter().map(|record| record.len() + 1).sum());
    for record in records {
        match format {
            Format::Json => write!(out, ",{record}")?,
            Format::Ndjson => writeln!(out, "{record}")?,
            Format::Csv => record_csv::write_row(record, &mut out)?,
        }
    }
    Ok(out)
}

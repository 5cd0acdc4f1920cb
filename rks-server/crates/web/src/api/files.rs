//! The transfer log, and imports.

use std::io;
use std::net::IpAddr;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::IntoResponse;
use config::Size;
use futures_util::{StreamExt, stream};
use ingest::files::{Counts, Transfer};
use serde::{Deserialize, Serialize};
use store::files::{File, FileGap, Filter, Outcome};
use tokio::time::timeout;
use tokio_util::io::StreamReader;
use utoipa::{IntoParams, ToSchema};

use super::page::{self, Page, PageParams};
use crate::extract::{IdPath, NoParams, Params};
use crate::problem::Problem;
use crate::state::State;

const MAX_IMPORT_SIZE: Size = Size(1_000_000_000_000);
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct FileParams {
    /// Only files that this FTP user uploaded.
    user: Option<String>,
    outcome: Option<Outcome>,
    element_id: Option<String>,
    /// The `next` value of the previous page.
    after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// List uploads and imports, newest first
#[utoipa::path(get, path = "/v1/files", tag = "files", params(FileParams),
    responses((status = 200, description = "A page of the transfer log", body = Page<File>)))]
pub(super) async fn files(
    app: State,
    Params(query): Params<FileParams>,
) -> Result<Json<Page<File>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let filter = Filter { user: query.user, outcome: query.outcome, element_id: query.element_id };
    let files = store::files::list(&app.store, &filter, query.after, limit + 1).await?;
    Ok(Json(Page::new(files, limit, |last| last.id.to_string())))
}

/// List gaps in the sequence numbers of uploaded files, newest first
#[utoipa::path(get, path = "/v1/files/gaps", tag = "files", params(PageParams),
    responses((status = 200, description = "A page of gaps", body = Page<FileGap>)))]
pub(super) async fn file_gaps(
    app: State,
    Params(query): Params<PageParams>,
) -> Result<Json<Page<FileGap>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let gaps = store::files::gaps(&app.store, query.after, limit + 1).await?;
    Ok(Json(Page::new(gaps, limit, |last| last.file_id.to_string())))
}

/// Download the first bytes of a refused upload
///
/// Any bytes that may be lawful interception data have been overwritten with zeros.
#[utoipa::path(get, path = "/v1/files/{id}/content", tag = "files", params(("id" = i64, Path)), responses(
    (status = 200, description = "The bytes", body = String, content_type = "application/octet-stream"),
    (status = 404, description = "No content is stored for this file"),
))]
pub(super) async fn content(
    app: State,
    IdPath(id): IdPath,
    _: Params<NoParams>,
) -> Result<impl IntoResponse, Problem> {
    let gone = || {
        Problem::not_found(
            "no content is stored for this file: the file was not refused, or newer refused files have filled the quota",
        )
    };
    let bytes = store::files::kept_bytes(&app.store, id).await?.ok_or_else(gone)?;
    Ok(([(CONTENT_TYPE, "application/octet-stream"), (CONTENT_DISPOSITION, "attachment")], bytes))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ImportParams {
    /// The file's name in the transfer log. A name in the standard format also gives the file's
    /// priority.
    name: String,
    /// The address of the element that produced the events, which selects its configured
    /// `time_zone`.
    #[param(value_type = Option<String>, example = "192.0.2.10")]
    address: Option<IpAddr>,
    /// If false, captured RADIUS requests are accepted without checking their Authenticator.
    verify: Option<bool>,
    /// Set this to true for a file from an `rks` archive, so that the file's sequence number is not
    /// checked for gaps.
    archive: Option<bool>,
}

/// The file's entry in the transfer log, with its counts.
#[derive(Serialize, ToSchema)]
pub(super) struct Imported {
    #[serde(flatten)]
    file: File,
    /// Counts of the packets of a capture or the lines of a detail file. Null for other files.
    counts: Option<Counts>,
}

/// Import a file
///
/// The body is an event-message file, a pcap or pcapng capture, or a FreeRADIUS detail file,
/// optionally compressed with gzip. The response is sent after the events are committed.
#[utoipa::path(post, path = "/v1/files", tag = "files", params(ImportParams),
    request_body(content = String, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "The file is stored, except for the parts counted in `skipped` and `damaged`", body = Imported),
        (status = 422, description = "The file has an unknown format or is truncated. The complete events before the error are stored and correlated"),
))]
pub(super) async fn import(
    app: State,
    Params(query): Params<ImportParams>,
    body: Body,
) -> Result<Json<Imported>, Problem> {
    let transfer = Transfer {
        name: query.name.chars().take(1024).collect(),
        ftp_user: None,
        address: query.address,
        max_size: MAX_IMPORT_SIZE,
        is_ascii_mode: false,
        verifies: query.verify.unwrap_or(true),
        is_archive: query.archive.unwrap_or(false),
    };
    let chunks = stream::try_unfold(body.into_data_stream(), async |mut chunks| {
        let chunk =
            timeout(IDLE_TIMEOUT, chunks.next()).await?.transpose().map_err(io::Error::other)?;
        io::Result::Ok(chunk.map(|chunk| (chunk, chunks)))
    });
    let input = StreamReader::new(Box::pin(chunks.fuse()));
    let (file, counts) = app.uploads.receive(transfer, input).await?;
    if file.outcome == Outcome::Stored {
        return Ok(Json(Imported { file, counts }));
    }
    let counted = if file.events > 0 {
        format!("; the {} events before that do count", file.events)
    } else {
        String::new()
    };
    Err(Problem::new(
        StatusCode::UNPROCESSABLE_ENTITY,
        format!("{}{counted}", file.detail.unwrap_or_default()),
    ))
}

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
    /// An FTP user.
    user: Option<String>,
    outcome: Option<Outcome>,
    element_id: Option<String>,
    /// The `next` of the page before.
    after: Option<i64>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Uploads and imports, newest first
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

/// Holes in the numbers of the files that elements have uploaded, newest first
#[utoipa::path(get, path = "/v1/files/gaps", tag = "files", params(PageParams),
    responses((status = 200, description = "A page of holes", body = Page<FileGap>)))]
pub(super) async fn file_gaps(
    app: State,
    Params(query): Params<PageParams>,
) -> Result<Json<Page<FileGap>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let gaps = store::files::gaps(&app.store, query.after, limit + 1).await?;
    Ok(Json(Page::new(gaps, limit, |last| last.file_id.to_string())))
}

/// The start of a refused upload
///
/// Whatever may be interception data has been overwritten with zeros.
#[utoipa::path(get, path = "/v1/files/{id}/content", tag = "files", params(("id" = i64, Path)), responses(
    (status = 200, description = "The bytes", body = String, content_type = "application/octet-stream"),
    (status = 404, description = "Nothing is kept of this file"),
))]
pub(super) async fn content(
    app: State,
    IdPath(id): IdPath,
    _: Params<NoParams>,
) -> Result<impl IntoResponse, Problem> {
    let gone = || {
        Problem::not_found(
            "nothing is kept of this file: it was not refused, or newer ones have filled the quota",
        )
    };
    let bytes = store::files::kept_bytes(&app.store, id).await?.ok_or_else(gone)?;
    Ok(([(CONTENT_TYPE, "application/octet-stream"), (CONTENT_DISPOSITION, "attachment")], bytes))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct ImportParams {
    /// For the log. A standard name also gives the file's priority.
    name: String,
    /// The address of the element that the events came from, for its `time_zone`.
    #[param(value_type = Option<String>, example = "192.0.2.10")]
    address: Option<IpAddr>,
    /// False takes captured requests whatever their Authenticator.
    verify: Option<bool>,
    /// True for a file of an archive, whose sequence number is not its element's.
    archive: Option<bool>,
}

/// The file's entry in the transfer log, with its counts.
#[derive(Serialize, ToSchema)]
pub(super) struct Imported {
    #[serde(flatten)]
    file: File,
    /// Null for an event-message file.
    counts: Option<Counts>,
}

/// Import a file
///
/// The body is an event-message file, a pcap or pcapng capture, or a FreeRADIUS detail file,
/// gzipped or not. The answer follows the commit.
#[utoipa::path(post, path = "/v1/files", tag = "files", params(ImportParams),
    request_body(content = String, content_type = "application/octet-stream"),
    responses(
        (status = 200, description = "It is stored, except for what `skipped` and `damaged` count", body = Imported),
        (status = 422, description = "It is foreign or cut short. The whole events that came do count"),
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
    let (file, counts) = app.uploads.receive_and_count(transfer, input).await?;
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

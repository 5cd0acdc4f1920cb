//! Downloads all results of a search as a CSV or xlsx file.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::sync::Arc;

use anyhow::Result;
use axum::Extension;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use config::Numbering;
use config::filter::Filter;
use export::record_csv;
use store::Store;
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tokio_util::io::ReaderStream;

use super::search::Search;
use crate::console::form::Form;
use crate::console::user::SignedIn;
use crate::problem::Problem;
use crate::state::{AppState, State};

/// About 100 MB of CSV, which a spreadsheet program can still open.
const MAX_RECORDS: usize = 50_000;

/// Receives the JSON of each record.
type Sink<'a> = &'a mut dyn FnMut(&str) -> Result<()>;

/// Limits the number of files that are being built at once.
#[derive(Clone)]
pub(crate) struct DownloadLimit(Arc<Semaphore>);

impl DownloadLimit {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(2)))
    }
}

#[derive(Clone, Copy)]
enum Format {
    Csv,
    Xlsx,
}

pub(crate) async fn csv(
    app: State,
    user: SignedIn,
    Extension(limit): Extension<DownloadLimit>,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    download(&app, limit, user, &search, Format::Csv).await
}

pub(crate) async fn xlsx(
    app: State,
    user: SignedIn,
    Extension(limit): Extension<DownloadLimit>,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    download(&app, limit, user, &search, Format::Xlsx).await
}

#[derive(Debug, thiserror::Error)]
#[error("more than 50,000 calls match; narrow the search, or use an export profile")]
struct TooMany;

/// The file is written completely before the response starts, so that a failure cannot produce a
/// truncated download.
async fn download(
    app: &AppState,
    limit: DownloadLimit,
    user: SignedIn,
    search: &Search,
    format: Format,
) -> Result<Response, Problem> {
    let (extension, kind) = match format {
        Format::Csv => ("csv", "text/csv; charset=utf-8"),
        Format::Xlsx => {
            ("xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet")
        }
    };
    let busy =
        |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "two other downloads are being prepared");
    let permit = limit.0.try_acquire_owned().map_err(busy)?;
    let name = format!("calls-{}.{extension}", user.format(config::now(), "%Y%m%d-%H%M%S"));
    let (filters, store, folder) =
        (search.filters(&user)?, app.store.clone(), app.data_dir.clone());
    let settings = app.settings();
    let written = tokio::task::spawn_blocking(move || {
        let (mut file, _permit) = (tempfile::tempfile_in(folder)?, permit);
        let read = |sink: Sink<'_>| read_all(&store, &filters, &settings.numbering, sink);
        match format {
            Format::Csv => write_csv(&file, read)?,
            Format::Xlsx => export::write_xlsx(file.try_clone()?, &user.preferences.zone, read)?,
        }
        file.rewind()?;
        anyhow::Ok(file)
    });
    let file = written.await.map_err(anyhow::Error::from)?.map_err(|error| {
        match error.downcast_ref::<TooMany>() {
            Some(too_many) => Problem::bad_request(too_many.to_string()),
            None => error.into(),
        }
    })?;
    let headers = [
        (header::CONTENT_TYPE, kind.to_owned()),
        (header::CONTENT_DISPOSITION, format!("attachment; filename=\"{name}\"")),
    ];
    Ok((headers, Body::from_stream(ReaderStream::new(tokio::fs::File::from_std(file))))
        .into_response())
}

fn write_csv(file: &File, read: impl FnOnce(Sink<'_>) -> Result<()>) -> Result<()> {
    let (mut out, mut row) = (BufWriter::new(file), Vec::new());
    out.write_all(record_csv::heading().as_bytes())?;
    read(&mut |record| {
        row.clear();
        record_csv::write_row(record, &mut row)?;
        Ok(out.write_all(&row)?)
    })?;
    Ok(out.flush()?)
}

fn read_all(
    store: &Store,
    filters: &[Filter],
    numbering: &Numbering,
    sink: Sink<'_>,
) -> Result<()> {
    const PAGE: usize = 1000;

    let mut after = None;
    for _ in 0..MAX_RECORDS / PAGE {
        let found = Handle::current()
            .block_on(store::search::cdrs(store, filters, numbering, after, PAGE))?;
        found.items.iter().try_for_each(&mut *sink)?;
        after = found.next;
        if after.is_none() {
            return Ok(());
        }
    }
    Err(TooMany.into())
}

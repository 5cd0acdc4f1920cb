//! A search's whole result, as a file.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};

use anyhow::Result;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use tokio::runtime::Handle;
use tokio_util::io::ReaderStream;

use super::form::Form;
use super::reader::{Reader, Who};
use super::search::Search;
use crate::filter::Filter;
use crate::http::{Api, Problem, State};
use crate::store::Store;
use crate::{export, record_csv};

/// Some 100 MB of CSV, and what a spreadsheet opens without trouble.
const MOST: usize = 50_000;

/// Takes each record's JSON.
type Sink<'a> = &'a mut dyn FnMut(&str) -> Result<()>;

/// Writes the records that `read` gives to its sink.
type Format = fn(File, &Reader, &mut dyn FnMut(Sink<'_>) -> Result<()>) -> Result<()>;

pub(super) async fn csv(
    api: State,
    reader: Who,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    let write: Format = |file, _, read| {
        let (mut out, mut row) = (BufWriter::new(file), Vec::new());
        out.write_all(record_csv::heading().as_bytes())?;
        read(&mut |record| {
            row.clear();
            record_csv::write_row(record, &mut row)?;
            Ok(out.write_all(&row)?)
        })?;
        Ok(out.flush()?)
    };
    download(&api, reader, &search, ("csv", "text/csv; charset=utf-8"), write).await
}

pub(super) async fn xlsx(
    api: State,
    reader: Who,
    Form(search): Form<Search>,
) -> Result<Response, Problem> {
    let write: Format =
        |file, reader, read| export::write_sheet(file, &reader.preferences.zone, read);
    download(
        &api,
        reader,
        &search,
        ("xlsx", "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet"),
        write,
    )
    .await
}

#[derive(Debug, thiserror::Error)]
#[error("more than 50,000 calls match; narrow the search, or use an export profile")]
struct TooMany;

/// The file is made whole first, so that a failure is never taken for its end.
async fn download(
    api: &Api,
    reader: Who,
    search: &Search,
    (extension, kind): (&str, &'static str),
    write: Format,
) -> Result<Response, Problem> {
    let busy =
        |_| Problem::new(StatusCode::SERVICE_UNAVAILABLE, "two other downloads are being made");
    let place = api.desk.downloads.clone().try_acquire_owned().map_err(busy)?;
    let name = format!("calls-{}.{extension}", reader.format(crate::now(), "%Y%m%d-%H%M%S"));
    let (filters, store, folder) =
        (search.filters(&reader)?, api.store.clone(), api.shared.data_dir.clone());
    let made = tokio::task::spawn_blocking(move || {
        let (mut file, _place) = (tempfile::tempfile_in(folder)?, place);
        write(file.try_clone()?, &reader, &mut |sink| read_all(&store, &filters, sink))?;
        file.rewind()?;
        anyhow::Ok(file)
    });
    let file = made.await.map_err(anyhow::Error::from)?.map_err(|error| {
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

fn read_all(store: &Store, filters: &[Filter], sink: Sink<'_>) -> Result<()> {
    const PAGE: usize = 1000;

    let mut after = None;
    for _ in 0..MOST / PAGE {
        let found = Handle::current().block_on(store.search_cdrs(filters, after, PAGE))?;
        found.items.iter().try_for_each(&mut *sink)?;
        after = found.next;
        if after.is_none() {
            return Ok(());
        }
    }
    Err(TooMany.into())
}

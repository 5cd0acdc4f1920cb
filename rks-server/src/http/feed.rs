//! The feed of revisions, streamed.

use anyhow::Result;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::response::{IntoResponse, Response};
use correlator::{Cdr, Digest};
use futures_util::stream;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::params::{self, Params};
use super::{Problem, State};
use crate::record_csv;
use crate::store::Store;
use crate::store::ledger::Progress;

/// How many records are in memory at a time.
const CHUNK: i64 = 1000;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct FeedParams {
    /// The last position that the reader has. The default is 0, the start.
    #[param(minimum = 0)]
    after: Option<i64>,
    /// 1 to 1,000,000. The default is 1,000.
    #[param(minimum = 1, maximum = 1_000_000)]
    limit: Option<usize>,
    format: Option<Format>,
    /// The `digest` of the record at `after`, to be sure that the feed is still the same one.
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

/// Part of the feed.
#[derive(Serialize, ToSchema)]
struct FeedPage {
    items: Vec<Cdr>,
    /// The position to resume after.
    next: i64,
}

/// CDR revisions in position order
///
/// Positions run 1, 2, 3 with no hole, so a reader that resumes after `next` misses nothing.
#[utoipa::path(get, path = "/v1/feed", tag = "billing", params(FeedParams), responses(
    (status = 200, description = "The next revisions",
        content((FeedPage = "application/json"), (String = "application/x-ndjson"), (String = "text/csv")),
        headers(("Rks-Next" = i64, description = "The position to resume after"))),
    (status = 409, description = "`after` is past the end, or `digest` is not its digest"),
    (status = 410, description = "The records after `after` have been purged"),
))]
pub(super) async fn feed(
    api: State,
    Params(asked): Params<FeedParams>,
) -> Result<Response, Problem> {
    let limit = params::limit(asked.limit, 1000, 1_000_000)? as i64;
    let after = Some(asked.after.unwrap_or(0)).filter(|after| *after >= 0);
    let after =
        after.ok_or_else(|| Problem::bad_request("parameter `after` cannot be negative"))?;
    let digest: Option<Digest> =
        asked.digest.as_deref().map(str::parse).transpose().map_err(Problem::bad_request)?;

    let Progress { position: end, purged_to, .. } = api.store.progress().await?;
    if after < purged_to {
        let detail =
            format!("the records up to position {purged_to} have been purged; resume after that");
        return Err(Problem::new(StatusCode::GONE, detail));
    }
    if after > end {
        return Err(Problem::conflict(format!(
            "the feed ends at {end}, before {after}: was the database restored?"
        )));
    }
    if digest.is_some() && api.store.digest_at(after).await? != digest {
        return Err(Problem::conflict(format!(
            "position {after} has another digest: was the database restored?"
        )));
    }
    let (through, format) = (end.min(after + limit), asked.format.unwrap_or_default());
    let content_type = match format {
        Format::Json => "application/json",
        Format::Ndjson => "application/x-ndjson",
        Format::Csv => "text/csv; charset=utf-8",
    };
    let headers = [
        (CONTENT_TYPE, content_type.to_owned()),
        (HeaderName::from_static("rks-next"), through.to_string()),
    ];
    let store = api.store.clone();
    // An error breaks the connection, so a reader cannot take part of a page for the whole.
    let chunks = stream::try_unfold(Some(after), move |reached| {
        let store = store.clone();
        async move {
            let Some(from) = reached else { return Ok(None) };
            let to = through.min(from + CHUNK);
            let bytes = chunk(&store, format, (from, to), (after, through)).await?;
            anyhow::Ok(Some((bytes, (to < through).then_some(to))))
        }
    });
    Ok((headers, Body::from_stream(chunks)).into_response())
}

async fn chunk(
    store: &Store,
    format: Format,
    (from, to): (i64, i64),
    (after, through): (i64, i64),
) -> Result<Vec<u8>> {
    let records = store.feed(from, to).await?;
    anyhow::ensure!(
        records.iter().count() as i64 == to - from,
        "positions {from} to {to} are not all there"
    );
    let mut out = Vec::new();
    match format {
        Format::Json => {
            out.extend(if from == after { &br#"{"items":["#[..] } else { b"," });
            out.extend(records.iter().collect::<Vec<_>>().join(",").bytes());
            if to == through {
                out.extend(format!(r#"],"next":{through}}}"#).bytes());
            }
        }
        Format::Ndjson => {
            for record in records.iter() {
                out.extend_from_slice(record.as_bytes());
                out.push(b'\n');
            }
        }
        Format::Csv => {
            if from == after {
                record_csv::write_heading(&mut out)?;
            }
            record_csv::write_rows(records.iter(), &mut out)?;
        }
    }
    Ok(out)
}

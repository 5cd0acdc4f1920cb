//! Batch files for billing.
//!
//! A batch is made once, and stored in the transaction that moves its profile past its records.
//! Delivery is a separate step that can be repeated, always with the same name and bytes.
//!
//! This crate is an internal layer of the `rks` binary. It is not a public interface.

#![allow(missing_docs, reason = "internal items are documented where their names are not enough")]

mod delivery;
mod layout;
mod mask;
mod parquet;
pub mod record_csv;
mod schedule;
mod sheet;
mod text;

use std::fs::File;
use std::io::{BufWriter, Seek};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use config::export::{Column, Destination, Format, Layout, Profile, Zone};
use correlator::Cdr;
use serde::Serialize;
use store::batches::{Batch, Exporter, Totals};
use store::feed::CHUNK;
use store::readers::{Kind, Reader};
use store::{Shared, block_on};
use tracing::{info, warn};
use utoipa::ToSchema;

use self::layout::Cell;
pub use self::schedule::keep_schedule;
pub use self::sheet::write_sheet;

/// How far to go.
#[derive(Clone, Copy)]
pub enum Task {
    /// Only deliver what is waiting.
    Deliver,
    /// Make a batch too: from the profile's position, or from another.
    Make { after: Option<i64> },
}

/// What one run did.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = ExportRun)]
pub struct Run {
    /// The batches whose delivery was tried, oldest first. One that failed is the last.
    pub items: Vec<Batch>,
    /// Whether records are left for another batch.
    pub more: bool,
}

/// Why a profile cannot be exported just now.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this profile is being exported just now; try again when that is done")]
    Busy,
    #[error(
        "records that this profile has not exported have been purged; to go on without them, export after position {0}"
    )]
    Purged(i64),
}

/// A file format.
trait Writer {
    fn row(&mut self, cells: Vec<Cell>) -> Result<()>;
    fn finish(self: Box<Self>) -> Result<()>;
}

/// Delivers what is waiting, and then at most one new batch. Nothing new is made while a delivery
/// fails, so an outage piles up no files.
pub async fn run(shared: &Shared, profile: Arc<Profile>, task: Task) -> Result<Run> {
    let exporter =
        store::batches::lock_profile(&shared.store, &profile.name).await?.ok_or(Refusal::Busy)?;
    let mut job = Job { shared: shared.clone(), profile, exporter };
    let work = move || {
        let done = job.run(task);
        // If this fails, the connection is dropped, and that frees the lock too.
        let _ = block_on(job.exporter.release());
        done
    };
    tokio::task::spawn_blocking(work).await?
}

/// Files and FTP block, so this lives on a thread of its own.
struct Job {
    shared: Shared,
    profile: Arc<Profile>,
    exporter: Exporter,
}

impl Job {
    fn run(&mut self, task: Task) -> Result<Run> {
        let mut run = Run::default();
        let reader = match task {
            Task::Make { after } => Some(block_on(self.reader(after))?),
            Task::Deliver => None,
        };
        if self.deliver_waiting(&mut run)?
            && let Some(reader) = reader
        {
            run.more = self.make_batch(&reader)?;
            self.deliver_waiting(&mut run)?;
        }
        Ok(run)
    }

    async fn reader(&self, after: Option<i64>) -> Result<Reader> {
        let store = &self.shared.store;
        let Profile { name, filter, all_revisions, .. } = &*self.profile;
        let (mut reader, _) =
            store::readers::register(store, Kind::Export, name, filter, *all_revisions, None)
                .await?;
        if let Some(after) = after {
            reader = store::readers::set_position(store, Kind::Export, name, after)
                .await?
                .unwrap_or(reader);
        }
        let purged_to = store::correlation::progress(store).await?.purged_to;
        ensure!(reader.position >= purged_to, Refusal::Purged(purged_to));
        Ok(reader)
    }

    /// Says whether it stopped short of the end of the feed.
    fn make_batch(&mut self, reader: &Reader) -> Result<bool> {
        let (store, profile) = (&self.shared.store, &*self.profile);
        let end = block_on(store::correlation::progress(store))?.position;
        let mut file =
            tempfile::tempfile_in(&self.shared.data_dir).context("cannot make a draft")?;
        let (mut totals, reached) = self.write_records(&file, reader, end)?;
        if totals.records > 0 {
            let (name, extension) = (&profile.name, profile.layout.format.extension());
            totals.profile = name.to_string();
            totals.number = block_on(self.exporter.next_number())?;
            totals.file = format!("{name}-{:08}.{extension}", totals.number);
            totals.bytes = file.metadata()?.len().cast_signed();
            file.rewind()?;
            totals.sha256 = config::durable::sha256(&file)?;
            file.rewind()?;
            block_on(self.exporter.add(&totals, file, reached))?;
        }
        // A schedule counts from the last run that got to the end.
        if reached >= end {
            block_on(store::readers::advance(store, Kind::Export, &profile.name, reached))?;
        }
        Ok(reached < end)
    }

    /// Writes up to `end`, or until the batch is full. Gives the position that it has reached.
    fn write_records(&self, file: &File, reader: &Reader, end: i64) -> Result<(Totals, i64)> {
        let (store, profile) = (&self.shared.store, &*self.profile);
        let settings = self.shared.settings();
        let mut writer = writer(&profile.layout, BufWriter::new(file.try_clone()?))?;
        let (mut totals, mut reached) = (Totals::default(), reader.position);
        while reached < end && totals.records < profile.max_records {
            ensure!(!self.shared.stop.is_cancelled(), "the server is stopping");
            let through = end.min(reached + CHUNK);
            let records = block_on(store::feed::read(
                store,
                reached,
                through,
                &reader.selection,
                &settings.numbering,
            ))?;
            reached = through;
            for (position, json) in records.positioned() {
                if totals.records == profile.max_records {
                    reached = position - 1;
                    break;
                }
                let record = Cdr::parse(json)?;
                totals.count(position, record.duration_ms.unwrap_or(0));
                writer.row(crate::layout::cells(&profile.layout, &record)?)?;
            }
        }
        writer.finish()?;
        Ok((totals, reached))
    }

    /// In order. Says whether all were delivered.
    fn deliver_waiting(&mut self, run: &mut Run) -> Result<bool> {
        let Self { shared, profile, exporter } = self;
        let own = Destination::Folder(shared.data_dir.join("exports").join(profile.name.as_str()));
        let destination = profile.destination.as_ref().unwrap_or(&own);
        while let Some(Batch { id, totals, .. }) = block_on(exporter.waiting())? {
            let chunks = (0..).map_while(|index| {
                block_on(exporter.chunk(id, index)).map_err(Into::into).transpose()
            });
            let delivered = delivery::deliver(destination, &totals, chunks)
                .map_err(|error| config::describe(&error));
            let outcome = if delivered.is_ok() { "delivered" } else { "failed" };
            shared.metrics.batches.with(outcome).inc();
            match delivered {
                Ok(place) => {
                    info!(records = totals.records, "exported {place}");
                    run.items.push(block_on(exporter.delivered(id, &place))?);
                }
                Err(error) => {
                    let error = em_codec::escape(error.as_bytes());
                    warn!("{} is not delivered, and will be tried again: {error}", totals.file);
                    run.items.push(block_on(exporter.failed(id, &error))?);
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

fn writer(layout: &Layout, out: BufWriter<File>) -> Result<Box<dyn Writer + '_>> {
    Ok(match layout.format {
        Format::Csv => Box::new(text::Csv::new(layout, out)?),
        Format::Fixed => Box::new(text::Fixed::new(layout, out)?),
        Format::Ndjson => Box::new(text::Ndjson { layout, out }),
        Format::Parquet => Box::new(parquet::Parquet::new(layout, out)?),
        Format::Xlsx => Box::new(sheet::Xlsx::new(layout, out)?),
    })
}

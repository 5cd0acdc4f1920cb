//! One run of an export profile: it makes the next batch, and delivers the undelivered batches.

use std::fs::File;
use std::io::{BufWriter, Seek};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use config::export::{Destination, Profile};
use config::metrics::Metrics;
use config::{LiveSettings, Settings};
use correlator::Cdr;
use serde::Serialize;
use store::batches::{Batch, Exporter, Totals};
use store::feed::CHUNK;
use store::readers::{Kind, Reader};
use store::{Store, block_on};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};
use utoipa::ToSchema;

use crate::{delivery, formats, layout};

/// Runs export profiles, for the schedule and for the API.
#[derive(Clone)]
pub struct Exports {
    pub(crate) store: Store,
    settings: LiveSettings,
    pub(crate) metrics: Arc<Metrics>,
    /// Holds the temporary files, and the batches of a profile that has no destination.
    data_dir: PathBuf,
    stop: CancellationToken,
}

impl Exports {
    pub fn new(
        store: Store,
        settings: LiveSettings,
        metrics: Arc<Metrics>,
        data_dir: PathBuf,
        stop: CancellationToken,
    ) -> Self {
        Self { store, settings, metrics, data_dir, stop }
    }

    /// Delivers the profile's undelivered batches, and then at most one new batch. No batch is made
    /// while delivery fails, so that batches do not accumulate during an outage.
    pub async fn run(&self, profile: Arc<Profile>, task: Task) -> Result<Run> {
        let exporter =
            store::batches::lock_profile(&self.store, &profile.name).await?.ok_or(Refusal::Busy)?;
        let mut job = Job { exports: self.clone(), profile, exporter };
        let work = move || {
            let result = job.run(task);
            // If the release fails, the connection is dropped, which also releases the lock.
            let _ = block_on(job.exporter.release());
            result
        };
        tokio::task::spawn_blocking(work).await?
    }

    /// The settings in force now.
    pub(crate) fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }
}

/// What a run is to do.
#[derive(Clone, Copy)]
pub enum Task {
    /// Only deliver the batches that are undelivered.
    Deliver,
    /// Also make a batch. It starts after the feed position `after`, or else after the profile's
    /// own position.
    Make { after: Option<i64> },
}

/// The result of one run of an export profile.
#[derive(Default, Serialize, ToSchema)]
#[schema(as = ExportRun)]
pub struct Run {
    /// The batches whose delivery was attempted, oldest first. Only the last can have failed.
    pub items: Vec<Batch>,
    /// Whether more records are waiting to be exported.
    pub more: bool,
}

/// Why a profile cannot be exported now.
#[derive(Debug, thiserror::Error)]
pub enum Refusal {
    #[error("this profile is already being exported; try again when that export has finished")]
    Busy,
    #[error(
        "records that this profile has not exported have been purged; to go on without them, export after position {0}"
    )]
    Purged(i64),
}

/// A run that holds the lock on its profile. File and FTP operations block, so a job has its own
/// thread.
struct Job {
    exports: Exports,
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
        if self.deliver_pending(&mut run)?
            && let Some(reader) = reader
        {
            run.more = self.make_batch(&reader)?;
            self.deliver_pending(&mut run)?;
        }
        Ok(run)
    }

    /// Registers the profile as a reader of the feed, and moves it to `after` if that is given.
    async fn reader(&self, after: Option<i64>) -> Result<Reader> {
        let store = &self.exports.store;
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

    /// Makes and stores a batch, if there are records to export. Returns whether records remain.
    fn make_batch(&mut self, reader: &Reader) -> Result<bool> {
        let (store, profile) = (&self.exports.store, &*self.profile);
        let end = block_on(store::correlation::progress(store))?.position;
        let mut file = tempfile::tempfile_in(&self.exports.data_dir)
            .context("cannot create a temporary file in the data directory")?;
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
        // `advance` also sets the time of the profile's last run, which the schedule uses. A run
        // that has left records behind must not set that time.
        if reached >= end {
            block_on(store::readers::advance(store, Kind::Export, &profile.name, reached))?;
        }
        Ok(reached < end)
    }

    /// Writes records up to position `end`, or until the batch is full. Returns the totals and the
    /// position reached.
    fn write_records(&self, file: &File, reader: &Reader, end: i64) -> Result<(Totals, i64)> {
        let (store, profile) = (&self.exports.store, &*self.profile);
        let settings = self.exports.settings();
        let mut writer = formats::writer(&profile.layout, BufWriter::new(file.try_clone()?))?;
        let (mut totals, mut reached) = (Totals::default(), reader.position);
        while reached < end && totals.records < profile.max_records {
            ensure!(!self.exports.stop.is_cancelled(), "the server is stopping");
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
                writer.write_row(layout::cells(&profile.layout, &record)?)?;
            }
        }
        writer.finish()?;
        Ok((totals, reached))
    }

    /// Delivers batches in order, and stops at the first failure. Returns whether all succeeded.
    fn deliver_pending(&mut self, run: &mut Run) -> Result<bool> {
        let Self { exports, profile, exporter } = self;
        let default =
            Destination::Folder(exports.data_dir.join("exports").join(profile.name.as_str()));
        let destination = profile.destination.as_ref().unwrap_or(&default);
        while let Some(Batch { id, totals, .. }) = block_on(exporter.oldest_undelivered())? {
            let chunks = (0..).map_while(|index| {
                block_on(exporter.chunk(id, index)).map_err(Into::into).transpose()
            });
            let delivered = delivery::deliver(destination, &totals, chunks)
                .map_err(|error| config::describe(&error));
            let outcome = if delivered.is_ok() { "delivered" } else { "failed" };
            exports.metrics.batches.with(outcome).inc();
            match delivered {
                Ok(location) => {
                    info!(records = totals.records, "exported {location}");
                    run.items.push(block_on(exporter.delivered(id, &location))?);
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

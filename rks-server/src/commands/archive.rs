//! `rks archive`: writes or verifies an archive of the journal's events.

use std::io::{Write, stdout};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use config::Config;
use correlator::Time;
use pipeline::archive::{self, MANIFEST, Manifest, Proof};
use serde_json::{Value, json};
use store::retention::RetentionLock;
use store::{Day, Store, block_on, embedded};

use super::local::Local;
use super::output;

/// A server's round of maintenance holds the lock, usually for less than a second.
const LOCK_WAIT: Duration = Duration::from_secs(60);

#[derive(Args)]
pub(super) struct Archive {
    /// The folder of the archive [default: archive.folder in the configuration]
    folder: Option<PathBuf>,
    /// Only verify the event counts and checksums of an existing archive
    #[arg(long)]
    verify: bool,
    /// Archive only the events that arrived on or after this day (UTC), such as 2026-07-01
    #[arg(long, value_name = "DAY", conflicts_with = "verify")]
    from: Option<Time>,
    /// Archive only the events that arrived on or before this day (UTC)
    #[arg(long, value_name = "DAY", conflicts_with = "verify")]
    to: Option<Time>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    local: Local,
}

impl Archive {
    pub fn run(self) -> Result<()> {
        let config = Config::load(self.local.config.as_deref())?;
        let folder = self.folder.clone().or(config.settings.archive.folder.clone());
        let folder = std::path::absolute(
            folder.context("no archive folder was given: pass a folder, or set archive.folder")?,
        )?;
        let parts =
            if self.verify { archive::find_parts(&folder)? } else { self.write(&folder, config)? };
        ensure!(!self.verify || !parts.is_empty(), "there is no archive in {}", folder.display());

        let rows: Vec<_> = parts.iter().map(|part| verify(part)).collect();
        if self.json {
            output::print_json(&json!({"items": rows}))?;
        } else if rows.is_empty() {
            writeln!(stdout(), "Everything is archived already.")?;
        } else {
            let columns = [
                ("PART", "path"),
                ("FILES", "files"),
                ("EVENTS", "events"),
                ("HELD", "held"),
                ("RESULT", "result"),
            ];
            output::print_fields(columns, &rows)?;
        }
        ensure!(
            rows.iter().all(|row| row["result"] == "verified"),
            "the archive failed verification"
        );
        if self.verify && !folder.join(MANIFEST).exists() {
            let manifests =
                parts.iter().map(|part| Manifest::read(part)).collect::<Result<Vec<_>>>()?;
            let days = Vec::from_iter(archive::days_with_missing_parts(&manifests));
            ensure!(days.is_empty(), "a part is missing from {}", days.join(" and "));
        }
        Ok(())
    }

    /// Reads the database directly, so that the files are written by the user who runs the command.
    fn write(&self, folder: &Path, config: Config) -> Result<Vec<PathBuf>> {
        let runtime = tokio::runtime::Runtime::new()?;
        let _entered = runtime.enter();
        let (mut databases, mut _socket_folder) = (config.databases, None);
        if databases.is_empty() {
            let (options, folder) = embedded::attach(self.local.data_dir()?.path())?;
            (databases, _socket_folder) = (vec![options], Some(folder));
        }
        let mut lock = runtime.block_on(wait_for_lock(&Store::attach(&databases)?))?;
        let wanted =
            self.from.map_or(Day(i32::MIN), Day::of)..=self.to.map_or(Day(i32::MAX), Day::of);
        let mut parts = Vec::new();
        for day in block_on(lock.days())?.into_iter().filter(|day| wanted.contains(day)) {
            let made =
                archive::archive_day(&mut lock, folder, day, Proof::ByTime, &config.settings)?;
            parts.extend(made.map(|(path, _)| path));
        }
        Ok(parts)
    }
}

fn verify(part: &Path) -> Value {
    let manifest = Manifest::read(part);
    let mut row = manifest.as_ref().map_or(json!({}), |manifest| {
        let held: u64 = manifest.held.iter().map(|listing| listing.events).sum();
        json!({"files": manifest.files.len(), "events": manifest.events, "held": held})
    });
    row["path"] = part.to_string_lossy().into();
    let verified = manifest.and_then(|manifest| manifest.verify(part));
    row["result"] =
        verified.map_or_else(|error| config::describe(&error), |()| "verified".to_owned()).into();
    row
}

async fn wait_for_lock(store: &Store) -> Result<RetentionLock> {
    let deadline = Instant::now() + LOCK_WAIT;
    let mut has_waited = false;
    loop {
        if let Some(lock) = store::retention::lock(store).await? {
            return Ok(lock);
        }
        ensure!(Instant::now() < deadline, "a server is archiving or purging; try again later");
        if !std::mem::replace(&mut has_waited, true) {
            eprintln!("Waiting for a server to finish archiving or purging.");
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

//! `rks import`: uploads files of events to a running server.

use std::io::{Write, stdout};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};
use pipeline::archive::{Listing, MANIFEST, Manifest};
use serde_json::{Value, json};

use super::client::{ApiError, Client, Target};
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Import {
    /// Event-message files, pcap or pcapng captures, FreeRADIUS detail files, or folders of them
    #[arg(required = true)]
    paths: Vec<PathBuf>,
    /// The IP address of the element that sent the events, which selects the element's time_zone
    #[arg(long)]
    address: Option<IpAddr>,
    /// Import captured RADIUS requests even if they do not match the shared secret
    #[arg(long)]
    no_verify: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

/// A file to import, with its entry in the manifest if it is part of an archive.
type Job = (PathBuf, Option<Listing>);

impl Import {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let mut jobs = Vec::new();
        self.paths.iter().try_for_each(|path| collect_files(path, &mut jobs))?;
        ensure!(!jobs.is_empty(), "there are no files to import");
        let total: u64 =
            jobs.iter().filter_map(|(path, _)| path.metadata().ok()).map(|file| file.len()).sum();
        let style = ProgressStyle::with_template(
            "{bar:30} {bytes} of {total_bytes}, {eta} left  {wide_msg}",
        )?;
        let bar = ProgressBar::new(total).with_style(style);

        let mut results = Vec::new();
        for job in &jobs {
            let shown = em_codec::escape(job.0.as_os_str().as_encoded_bytes()).into_owned();
            bar.set_message(shown.clone());
            // The import continues after a bad file, but stops if the server fails.
            let mut result = match self.send(&client, job, &bar) {
                Err(error) if is_file_error(&error) => {
                    json!({"outcome": "failed", "detail": config::describe(&error)})
                }
                sent => sent
                    .with_context(|| format!("{shown} and the files after it were not imported"))?,
            };
            if !result["detail"].is_null() && !self.json {
                bar.suspend(|| eprintln!("{shown}: {}", text(&result["detail"])));
            }
            result["path"] = shown.into();
            results.push(result);
        }
        bar.finish_and_clear();
        self.report(&results, bar.elapsed())
    }

    fn report(&self, results: &[Value], took: Duration) -> Result<()> {
        let sum =
            |field: &str| results.iter().filter_map(|result| result[field].as_u64()).sum::<u64>();
        let (events, damaged, skipped) = (sum("events"), sum("damaged"), sum("skipped"));
        let failed = results.iter().filter(|result| result["outcome"] != "stored").count();
        let stored = results.len() - failed;
        let has_loss = |result: &&Value| {
            ["damaged", "skipped"].iter().any(|field| result[field].as_u64().unwrap_or(0) > 0)
        };
        let partial = results.iter().filter(has_loss).count();
        if self.json {
            let summary = json!({"files": stored, "failed": failed, "events": events, "damaged": damaged, "skipped": skipped, "items": results, "partial": partial});
            output::print_json(&summary)?;
        } else {
            let (size, seconds) = (HumanBytes(sum("size")), took.as_secs_f64());
            writeln!(
                stdout(),
                "Imported {events} events from {stored} files ({size}) in {seconds:.1} s; {damaged} damaged, {skipped} skipped."
            )?;
            for (unit, title) in [("packet", "Packets"), ("line", "Lines")] {
                let counts = results.iter().map(|result| &result["counts"]);
                let counts: Vec<_> = counts.filter(|counts| counts["unit"] == unit).collect();
                let [read, not_ours, not_understood] = ["read", "not_ours", "not_understood"]
                    .map(|class| counts.iter().filter_map(|of| of[class].as_u64()).sum::<u64>());
                if !counts.is_empty() {
                    writeln!(
                        stdout(),
                        "{title}: {read} read, {not_ours} without event messages, \
                         {not_understood} not understood."
                    )?;
                }
            }
        }
        let total = results.len();
        let problems: Vec<_> = [(failed, "failed"), (partial, "were not understood in full")]
            .into_iter()
            .filter(|(count, _)| *count > 0)
            .map(|(count, what)| format!("{count} of {total} files {what}"))
            .collect();
        ensure!(problems.is_empty(), "{}", problems.join(", and "));
        Ok(())
    }

    fn send(&self, client: &Client, (path, listing): &Job, bar: &ProgressBar) -> Result<Value> {
        listing.as_ref().map_or(Ok(()), |listing| listing.check_bytes(path)).context(Unreadable)?;
        let file = std::fs::File::open(path).context(Unreadable)?;
        let name =
            em_codec::escape(path.file_name().unwrap_or(path.as_os_str()).as_encoded_bytes())
                .into_owned();
        let mut query = vec![
            ("name", name),
            ("verify", (!self.no_verify).to_string()),
            ("archive", listing.is_some().to_string()),
        ];
        let address = self.address.or(listing.as_ref().and_then(|listing| listing.address));
        query.extend(address.map(|address| ("address", address.to_string())));
        client.upload("/v1/files", &query, &mut bar.wrap_read(file))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot use the file")]
struct Unreadable;

fn is_file_error(error: &anyhow::Error) -> bool {
    error.is::<Unreadable>()
        || error.downcast_ref::<ApiError>().is_some_and(|error| error.status == 422)
}

/// The files that `rks import` would read from this folder.
pub(super) fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut jobs = Vec::new();
    collect_files(folder, &mut jobs)?;
    Ok(jobs.into_iter().map(|(path, _)| path).collect())
}

/// Adds files in order of name, which is chronological for standard names. Skips hidden files.
fn collect_files(path: &Path, jobs: &mut Vec<Job>) -> Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    if !path.metadata().with_context(cannot_read)?.is_dir() {
        jobs.push((path.to_owned(), None));
    } else if path.join(MANIFEST).exists() {
        let listings = Manifest::read(path)?.files.into_iter();
        jobs.extend(listings.map(|listing| (path.join(&listing.name), Some(listing))));
    } else {
        let mut entries: Vec<_> =
            path.read_dir().and_then(Iterator::collect).with_context(cannot_read)?;
        entries.sort_by_key(std::fs::DirEntry::file_name);
        let is_wanted = |entry: &&std::fs::DirEntry| {
            let is_linked_folder = entry.path().is_symlink() && entry.path().is_dir();
            !is_linked_folder && !entry.file_name().as_encoded_bytes().starts_with(b".")
        };
        entries
            .iter()
            .filter(is_wanted)
            .try_for_each(|entry| collect_files(&entry.path(), jobs))?;
    }
    Ok(())
}

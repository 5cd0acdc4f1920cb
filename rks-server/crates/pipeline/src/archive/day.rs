//! Archives one day of the journal, and proves that the archive holds the day's rows.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use config::Settings;
use store::journal_entry::Entry;
use store::journal_reader::{self, Extent};
use store::retention::RetentionLock;
use store::{Day, block_on};

use super::folder::parts_of;
use super::manifest::Manifest;
use super::part::Part;
use crate::validator::Validator;

/// The evidence that a part holds the journal's current rows. The choice matters only for a
/// manifest of version 1, which has no checksum of its rows.
#[derive(Clone, Copy, PartialEq)]
pub enum Proof {
    /// It is enough that the part was made after the rows were stored. An upgrade then does not
    /// archive everything again.
    ByTime,
    /// Only a checksum is enough. Rows in a version 1 part are archived again before they are
    /// dropped.
    ByChecksum,
}

/// Archives the rows of one day that no part holds yet, and returns the new part if there were such
/// rows. This function blocks its thread.
pub fn archive_day(
    lock: &mut RetentionLock,
    folder: &Path,
    day: Day,
    proof: Proof,
    settings: &Settings,
) -> Result<Option<(PathBuf, Manifest)>> {
    let parts = parts_of(folder, day)?;
    let done = covered(&parts, lock, day, proof)?;
    let extent = block_on(journal_reader::extent(&mut lock.connection, day))?;
    if covers(&done, &extent) {
        return Ok(None);
    }
    let mut part = Part::begin(&folder.join(day.to_string()), Manifest::new(day, &lock.identity))?;
    for (stream, last) in extent {
        let start = done.get(&stream).copied().unwrap_or(0);
        let mut reached = start;
        while reached < last {
            let (rows, _) = block_on(journal_reader::read(
                &mut lock.connection,
                day,
                stream,
                reached,
                4 << 20,
            ))?;
            for row in &rows {
                add_row(&mut part, lock, row.body(), settings)?;
            }
            let newest = rows.last().context("the journal has lost rows")?;
            reached = newest.number();
            if reached >= last {
                part.cover(stream, start + 1, newest);
            }
        }
    }
    part.finish().map(Some)
}

/// Archives a day's new rows, and fails unless the day's parts verify and hold all of `extent`.
pub(crate) fn ensure_archived(
    lock: &mut RetentionLock,
    folder: &Path,
    day: Day,
    extent: &Extent,
    settings: &Settings,
) -> Result<()> {
    archive_day(lock, folder, day, Proof::ByChecksum, settings)?;
    let parts = parts_of(folder, day)?;
    parts.iter().try_for_each(|(path, manifest)| manifest.verify(path))?;
    let archived = covered(&parts, lock, day, Proof::ByChecksum)?;
    ensure!(covers(&archived, extent), "the archive does not hold all of that day's events");
    Ok(())
}

fn add_row(
    part: &mut Part,
    lock: &mut RetentionLock,
    body: &[u8],
    settings: &Settings,
) -> Result<()> {
    let entries = Entry::read_all(body)?;
    let sources = entries.iter().map(|entry| entry.source).collect();
    let validator = block_on(Validator::load(&mut lock.connection, settings, sources))?;
    entries.iter().flat_map(|entry| validator.decode(entry)).try_for_each(|event| part.add(event))
}

/// Returns the row up to which each stream is archived with no row missing. The archived range ends
/// at a part that has been removed, or at a part whose rows a database restore has replaced.
fn covered(
    parts: &[(PathBuf, Manifest)],
    lock: &mut RetentionLock,
    day: Day,
    proof: Proof,
) -> Result<Extent> {
    let mut extent = Extent::new();
    for (_, manifest) in parts.iter().filter(|(_, manifest)| manifest.database == lock.identity) {
        for rows in &manifest.journal {
            let reached = extent.entry(rows.stream).or_default();
            if !(rows.first.saturating_sub(1)..rows.last).contains(reached) {
                continue;
            }
            let last =
                block_on(journal_reader::row(&mut lock.connection, day, rows.stream, rows.last))?;
            let is_same = last.is_some_and(|last| match &rows.last_sha256 {
                Some(sha256) => last.sha256() == *sha256,
                None => proof == Proof::ByTime && last.stored_at() <= manifest.created_at,
            });
            if is_same {
                *reached = rows.last;
            }
        }
    }
    Ok(extent)
}

fn covers(done: &Extent, wanted: &Extent) -> bool {
    wanted.iter().all(|(stream, last)| done.get(stream) >= Some(last))
}

//! Archives of the journal, as standard event-message files (TS 101 909-10 clause 8.4.7).
//!
//! `FOLDER/2026-07-01/0001/` is one part: what the journal had of that day, less the earlier
//! parts. A part is built aside and renamed into place, and never changes.

mod manifest;
mod part;
mod purge;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use config::Settings;
use store::journal::Extent;
use store::journal_entry::Entry;
use store::retention::{Day, RetentionLock};
use store::{block_on, files, journal};

pub use self::manifest::{Listing, MANIFEST, Manifest};
use self::part::Part;
pub use self::purge::keep_house;
use crate::correlation::Screen;

/// When a part of version 1, which has no checksum of its rows, is taken to hold them.
#[derive(Clone, Copy, PartialEq)]
pub enum Proof {
    /// If it was made after they were stored. That spares an upgrade from archiving everything again.
    ByTime,
    /// Never. Rows that are about to be dropped are archived again.
    ByChecksum,
}

/// Archives what is new of one day. Gives the new part, unless there was nothing.
/// It blocks, so it belongs on a thread of its own.
pub fn archive_day(
    lock: &mut RetentionLock,
    folder: &Path,
    day: Day,
    proof: Proof,
    settings: &Settings,
) -> Result<Option<(PathBuf, Manifest)>> {
    let parts = parts_of(folder, day)?;
    let done = covered(&parts, lock, day, proof)?;
    let extent = block_on(journal::extent(&mut lock.connection, day))?;
    if covers(&done, &extent) {
        return Ok(None);
    }
    let mut part = Part::begin(&folder.join(day.to_string()), Manifest::new(day, &lock.identity))?;
    for (stream, last) in extent {
        let start = done.get(&stream).copied().unwrap_or(0);
        let mut reached = start;
        while reached < last {
            let (batches, _) =
                block_on(journal::read(&mut lock.connection, day, stream, reached, 4 << 20))?;
            for batch in &batches {
                add_row(&mut part, lock, batch.body(), settings)?;
            }
            let newest = batches.last().context("the journal has lost rows")?;
            reached = newest.number();
            if reached >= last {
                part.cover(stream, start + 1, newest);
            }
        }
    }
    part.finish().map(Some)
}

fn add_row(
    part: &mut Part,
    lock: &mut RetentionLock,
    body: &[u8],
    settings: &Settings,
) -> Result<()> {
    let entries = Entry::read_all(body)?;
    let ids = Screen::files_among(entries.iter().map(|entry| entry.source));
    let screen = Screen::new(settings, block_on(files::users(&mut lock.connection, &ids))?);
    entries.iter().flat_map(|entry| screen.sort(entry)).try_for_each(|event| part.add(event))
}

/// Every part at or below `path`, in order.
pub fn find_parts(path: &Path) -> Result<Vec<PathBuf>> {
    if path.join(MANIFEST).exists() {
        return Ok(vec![path.to_owned()]);
    }
    let entries =
        std::fs::read_dir(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut folders = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    let is_draft = |folder: &PathBuf| {
        folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    folders.retain(|folder| folder.is_dir() && !folder.is_symlink() && !is_draft(folder));
    folders.sort();
    Ok(folders.iter().map(|folder| find_parts(folder)).collect::<Result<Vec<_>>>()?.concat())
}

/// The days of which some rows are in none of these parts, though later rows are.
pub fn days_with_holes(manifests: &[Manifest]) -> BTreeSet<&str> {
    let mut ranges = BTreeSet::new();
    for Manifest { day, database, journal, .. } in manifests {
        ranges.extend(
            journal.iter().map(|rows| ((day, database, rows.stream), rows.first, rows.last)),
        );
    }
    let (mut reached, mut days) = (BTreeMap::new(), BTreeSet::new());
    for (stream, first, last) in ranges {
        let reached = reached.entry(stream).or_insert(0);
        days.extend((first > *reached + 1).then_some(stream.0.as_str()));
        *reached = last.max(*reached);
    }
    days
}

fn parts_of(folder: &Path, day: Day) -> Result<Vec<(PathBuf, Manifest)>> {
    let folder = folder.join(day.to_string());
    let parts = if folder.exists() { find_parts(&folder)? } else { Vec::new() };
    parts.into_iter().map(|part| Manifest::read(&part).map(|manifest| (part, manifest))).collect()
}

/// How far each stream's present rows are archived without a break. A part that has been taken
/// away leaves a break, and so does one whose rows a restore has replaced.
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
            let last = block_on(journal::row(&mut lock.connection, day, rows.stream, rows.last))?;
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

//! Finds the parts in an archive's folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use store::Day;

use super::manifest::{MANIFEST, Manifest};

/// Every part at or below `path`, in order.
pub fn find_parts(path: &Path) -> Result<Vec<PathBuf>> {
    if path.join(MANIFEST).exists() {
        return Ok(vec![path.to_owned()]);
    }
    let entries =
        std::fs::read_dir(path).with_context(|| format!("cannot read {}", path.display()))?;
    let mut folders = entries.map(|entry| Ok(entry?.path())).collect::<Result<Vec<_>>>()?;
    let is_temporary = |folder: &PathBuf| {
        folder.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."))
    };
    folders.retain(|folder| folder.is_dir() && !folder.is_symlink() && !is_temporary(folder));
    folders.sort();
    Ok(folders.iter().map(|folder| find_parts(folder)).collect::<Result<Vec<_>>>()?.concat())
}

/// Returns the days from which a part is missing: some rows are in no part, although later rows are
/// archived.
pub fn days_with_missing_parts(manifests: &[Manifest]) -> BTreeSet<&str> {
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

pub(super) fn parts_of(folder: &Path, day: Day) -> Result<Vec<(PathBuf, Manifest)>> {
    let folder = folder.join(day.to_string());
    let parts = if folder.exists() { find_parts(&folder)? } else { Vec::new() };
    parts.into_iter().map(|part| Manifest::read(&part).map(|manifest| (part, manifest))).collect()
}

//! Finds the system's PostgreSQL server programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

const UPGRADE: &str = "To move to another major version, install both and see \"A new major \
                       version of PostgreSQL\" in docs/operators/upgrading.md";

/// Returns the folder of the newest installed version or, for an existing cluster, of the major
/// version `wanted`.
pub(super) fn find(configured: Option<&Path>, wanted: Option<&str>) -> Result<PathBuf> {
    let folders = configured.map_or_else(usual_folders, |folder| vec![folder.to_owned()]);
    let installed =
        folders.into_iter().filter_map(|folder| Some((major_version(&folder)?, folder)));
    let found = installed
        .filter(|(version, _)| wanted.is_none_or(|wanted| wanted == version.to_string()))
        .max();
    found.map(|(_, folder)| folder).with_context(|| match (wanted, configured) {
        (Some(version), Some(folder)) => format!(
            "the embedded database needs PostgreSQL {version}, which [database] bin_dir, {}, does \
             not hold. {UPGRADE}",
            folder.display()
        ),
        (Some(version), None) => format!(
            "the embedded database needs PostgreSQL {version}, which is not installed; the data is \
             intact. Install the package postgresql-{version} again, or name a folder with that \
             version's programs as [database] bin_dir. {UPGRADE}"
        ),
        (None, Some(folder)) => {
            format!("[database] bin_dir: {} has no postgres and initdb", folder.display())
        }
        (None, None) => {
            "PostgreSQL's server is not installed: run deploy/setup, or install the package \
                         postgresql (postgresql-server on Red Hat), or give a [database] url"
                .to_owned()
        }
    })
}

/// Debian's and Red Hat's packages install the server programs outside the `PATH`.
fn usual_folders() -> Vec<PathBuf> {
    let versions = |parent: &str, prefix: &'static str| {
        let entries = std::fs::read_dir(parent).into_iter().flatten().flatten();
        entries.filter(move |entry| entry.file_name().to_string_lossy().starts_with(prefix))
    };
    let packaged = versions("/usr/lib/postgresql", "").chain(versions("/usr", "pgsql"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    packaged.map(|entry| entry.path().join("bin")).chain(std::env::split_paths(&path)).collect()
}

fn major_version(folder: &Path) -> Option<u32> {
    folder.join("initdb").exists().then_some(())?;
    // The output is, for example, "postgres (PostgreSQL) 15.4 (Debian 15.4-1)".
    let output = Command::new(folder.join("postgres")).arg("--version").output().ok()?;
    let version = String::from_utf8_lossy(&output.stdout).split_whitespace().nth(2)?.to_owned();
    version.split(|c: char| !c.is_ascii_digit()).next()?.parse().ok()
}

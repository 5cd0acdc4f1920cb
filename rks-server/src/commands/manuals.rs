//! Shell completions and man pages, generated from the same definitions as `--help`.

use std::io::{Write, stdout};
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

pub(super) fn print_completions(mut cli: Command, shell: Shell) -> Result<()> {
    // The generator panics if a write fails, for example on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut cli, "rks", &mut script);
    Ok(stdout().write_all(&script)?)
}

pub(super) fn write_man_pages(cli: Command, folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder)
        .and_then(|()| clap_mangen::generate_to(cli, folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

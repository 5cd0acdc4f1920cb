//! Runs `rks import`, and reads its summary.

use std::path::Path;

use serde_json::Value;

use crate::harness::{Rks, output, wait_for};

pub fn import(rks: &Rks, path: &Path) -> Value {
    let summary = rks.cli(&["import", path.to_str().unwrap()]);
    rks.drain();
    summary
}

/// Imports a file that is only partly readable, and checks that the command reports failure.
#[track_caller]
pub fn import_partly(rks: &Rks, path: &Path) -> Value {
    let done = output(rks.command(&["import", "--json"]).arg(path));
    let error = String::from_utf8_lossy(&done.stderr);
    assert_eq!(done.status.code(), Some(1), "{}", path.display());
    assert!(error.contains("1 of 1 files were not understood in full"), "{error}");
    // `drain` cannot be used here, because a call that has lost an event may stay open.
    wait_for("the file to be read", || rks.get("/v1/status")["files_waiting"] == 0);
    rks.catch_up(0);
    serde_json::from_slice(&done.stdout).unwrap()
}

/// The summary's `read`, `not_ours` and `not_understood` counts of packets or lines in the first
/// file.
pub fn counts(summary: &Value) -> [usize; 3] {
    let counts = &summary["items"][0]["counts"];
    ["read", "not_ours", "not_understood"].map(|class| counts[class].as_u64().unwrap() as usize)
}

#[track_caller]
pub fn assert_says(summary: &Value, words: &str) {
    let detail = summary["items"][0]["detail"].as_str().unwrap_or_default();
    assert!(detail.contains(words), "{words:?} is not in {detail:?}");
}

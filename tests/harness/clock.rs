//! A wall clock that a test can move, through libfaketime.
//!
//! A signal handler that interrupts a wait sees the true time. PostgreSQL's own timeouts therefore
//! fire early while the clock is behind, and never while the clock is ahead.

use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;

use tempfile::TempDir;

pub const DAY_S: i64 = 86_400;

pub struct Clock(TempDir);

impl Clock {
    /// The clock starts at the true time.
    pub fn new() -> Self {
        let clock = Self(tempfile::tempdir().unwrap());
        // PostgreSQL may run as another user.
        std::fs::set_permissions(&clock.0, PermissionsExt::from_mode(0o755)).unwrap();
        clock.set(0);
        clock
    }

    /// Steps the clock to `ahead_s` seconds ahead of the true time.
    pub fn set(&self, ahead_s: i64) {
        let draft = self.0.path().join("draft");
        std::fs::write(&draft, format!("{ahead_s:+}\n")).unwrap();
        std::fs::set_permissions(&draft, PermissionsExt::from_mode(0o644)).unwrap();
        std::fs::rename(draft, self.0.path().join("offset")).unwrap();
    }

    /// The environment variables that make a program use this clock.
    pub fn environment(&self) -> Vec<(&'static str, PathBuf)> {
        let folders = std::fs::read_dir("/usr/lib").unwrap().flatten();
        let mut libraries = folders.map(|folder| folder.path().join("faketime/libfaketimeMT.so.1"));
        let library = libraries.find(|path| path.exists());
        let switches = ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"];
        let mut environment = Vec::from(switches.map(|name| (name, "1".into())));
        environment.push(("LD_PRELOAD", library.expect("no libfaketime; run deploy/setup test")));
        environment.push(("FAKETIME_TIMESTAMP_FILE", self.0.path().join("offset")));
        environment
    }
}

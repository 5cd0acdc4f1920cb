//! A temporary folder for servers that refuse to run as root.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use crate::harness::{Background, psql_command};

pub struct Folder(TempDir);

impl Folder {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(&folder, owner().map(|user| user.uid.as_raw()), None).unwrap();
        Self(folder)
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().to_owned()
    }

    /// A command that runs in this folder as the folder's owner, with a clean environment.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        command.current_dir(&self.0).env_clear().env("HOME", self.0.path());
        command.env("PATH", format!("{}:/usr/bin:/bin", postgres_programs().display()));
        if let Some(user) = owner() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }

    /// Starts a server, whose log is shown if the test fails.
    pub fn start(&self, name: &str, command: &mut Command, stop: Signal) -> Background {
        let log = File::options().create(true).append(true).open(self.path(&format!("{name}.log")));
        let log = log.unwrap();
        Background::start(command.stdout(log.try_clone().unwrap()).stderr(log)).stopped_by(stop)
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let paths = self.0.path().read_dir().unwrap().map(|entry| entry.unwrap().path());
        let is_log = |path: &PathBuf| path.extension().is_some_and(|end| end == "log");
        for path in paths.filter(is_log).filter(|_| std::thread::panicking()) {
            let log = std::fs::read_to_string(&path).unwrap_or_default();
            let lines: Vec<_> = log.lines().collect();
            let end = lines[lines.len().saturating_sub(60)..].join("\n");
            eprintln!("--- {} ---\n{end}", path.display());
        }
    }
}

pub fn postgres_programs() -> PathBuf {
    Path::new(psql_command("").get_program()).parent().unwrap().to_owned()
}

fn owner() -> Option<User> {
    User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root())
}

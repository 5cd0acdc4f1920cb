//! A PostgreSQL server of a test's own, on loopback, with the default `fsync` and `synchronous_commit`.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use super::{free_port, output, run, signal, wait_for};

pub struct Postgres {
    folder: TempDir,
    pub port: u16,
    settings: Vec<String>,
    server: Option<Child>,
}

impl Postgres {
    /// Each setting is `name=value`.
    pub fn start(settings: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(&folder, owner().map(|user| user.uid.as_raw()), None).unwrap();
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        let mut postgres = Self { folder, port: free_port(), settings, server: None };
        run(postgres.command("initdb").args([
            "-U",
            "rks",
            "-A",
            "trust",
            "-E",
            "UTF8",
            "--locale=C",
            "-N",
            "data",
        ]));
        postgres.resume();
        postgres
    }

    pub fn url(&self, database: &str) -> String {
        format!("postgres://rks@127.0.0.1:{}/{database}", self.port)
    }

    /// The `[database]` section that points `rks` here.
    pub fn config(&self) -> String {
        format!("[database]\nurl = \"{}\"\n", self.url("postgres"))
    }

    pub fn sql(&self, database: &str, statement: &str) -> String {
        psql(&self.url(database), statement)
    }

    /// Stops at once, as in a crash: there is no checkpoint.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            signal(server.id(), Signal::SIGQUIT);
            server.wait().unwrap();
        }
    }

    pub fn resume(&mut self) {
        let log =
            File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let mut command = self.command("postgres");
        command
            .args(["-D", "data", "-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()])
            .args(&self.settings);
        self.server = Some(command.stderr(log).spawn().unwrap());
        let mut ask = Command::new(program("pg_isready"));
        ask.args(["-d", &self.url("postgres")]);
        wait_for("PostgreSQL to start", || output(&mut ask).status.success());
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(&self.folder).env("LC_ALL", "C");
        if let Some(user) = owner() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.crash();
    }
}

/// Runs a statement, and gives its rows.
pub fn psql(connection: &str, statement: &str) -> String {
    run(psql_command(connection).args(["-c", statement])).trim().to_owned()
}

pub fn psql_command(connection: &str) -> Command {
    let mut psql = Command::new(program("psql"));
    psql.args(["-XAtq", "-v", "ON_ERROR_STOP=1", "-d", connection]);
    psql
}

/// PostgreSQL refuses to run as root.
fn owner() -> Option<User> {
    User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root())
}

/// Debian keeps the server's programs out of the path.
fn program(name: &str) -> PathBuf {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found =
        versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists());
    found.max().unwrap_or_else(|| name.into())
}

//! A private PostgreSQL server on loopback, with the default `fsync` and `synchronous_commit`.

use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use tempfile::TempDir;

use super::process::{Background, free_port, output, run, run_failing, signal, wait_for};

pub struct Postgres {
    folder: TempDir,
    /// The parent folder of the cluster's `data` directory.
    home: PathBuf,
    pub port: u16,
    settings: Vec<String>,
    /// Environment variables for the server process.
    pub environment: Vec<(&'static str, PathBuf)>,
    server: Option<Child>,
    /// The process that holds the mount namespace of the cluster's tmpfs.
    disk: Option<Background>,
}

impl Postgres {
    /// Each setting is `name=value`.
    pub fn start(settings: &[&str]) -> Self {
        let mut postgres = Self::prepare(settings);
        postgres.create();
        postgres
    }

    /// Chooses the folder and the port, without creating a cluster.
    pub fn prepare(settings: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(&folder, owner().map(|user| user.uid.as_raw()), None).unwrap();
        let settings = settings.iter().map(|setting| format!("--{setting}")).collect();
        Self {
            home: folder.path().to_owned(),
            folder,
            port: free_port(),
            settings,
            environment: Vec::new(),
            server: None,
            disk: None,
        }
    }

    /// Puts the cluster on a small tmpfs. A user namespace needs no privilege, and leaves no mount behind.
    pub fn mount_disk(&mut self) {
        let script =
            "mkdir disk && mount -t tmpfs -o size=1g none disk && mkdir disk/ready && exec cat";
        let holder = Background::start(
            self.command("unshare").args(["-Urm", "sh", "-c", script]).stdin(Stdio::piped()),
        );
        self.home = format!("/proc/{}/root{}/disk", holder.id(), self.home.display()).into();
        wait_for("a tmpfs in a user namespace", || self.home.join("ready").exists());
        self.disk = Some(holder);
    }

    pub fn fill_disk(&self) {
        assert!(self.disk.is_some(), "that would fill the machine's own disk");
        let error = run_failing(self.command("dd").args([
            "if=/dev/zero",
            "of=filler",
            "bs=1M",
            "count=1025",
        ]));
        assert!(error.contains("No space left"), "{error}");
    }

    pub fn free_disk(&self) {
        run(self.command("rm").arg("filler"));
    }

    pub fn create(&mut self) {
        run(self
            .command("initdb")
            .args("-U rks -A trust -E UTF8 --locale=C -N".split(' '))
            .arg(self.home.join("data")));
        self.resume();
    }

    /// Replaces the cluster with a base backup of `primary`, and starts it as a standby.
    pub fn follow(&mut self, primary: &Self) {
        run(self.command("rm").args(["-rf", "data"]));
        run(self
            .command("pg_basebackup")
            .arg("-D")
            .arg(self.home.join("data"))
            .args("-R -N -c fast -d".split(' '))
            .arg(primary.url("postgres")));
        self.resume();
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

    /// The ID of the server's first process, which is the parent of all the others.
    pub fn postmaster(&self) -> u32 {
        self.server.as_ref().unwrap().id()
    }

    /// A command that dumps a database to its standard output.
    pub fn dump_command(&self, database: &str) -> Command {
        let mut pg_dump = Command::new(program("pg_dump"));
        pg_dump.args(["-d", &self.url(database)]);
        pg_dump
    }

    /// Stops at once, as in a crash: there is no checkpoint.
    pub fn crash(&mut self) {
        if let Some(mut server) = self.server.take() {
            signal(server.id(), Signal::SIGQUIT);
            server.wait().unwrap();
        }
    }

    /// SIGKILL to the server and to each of its children.
    pub fn kill(&mut self) {
        let Some(mut server) = self.server.take() else { return };
        signal(server.id(), Signal::SIGSTOP);
        let children =
            std::fs::read_to_string(format!("/proc/{0}/task/{0}/children", server.id())).unwrap();
        children
            .split_whitespace()
            .for_each(|child| signal(child.parse().unwrap(), Signal::SIGKILL));
        server.kill().unwrap();
        server.wait().unwrap();
    }

    /// Starts the server, restarting it whenever it exits, until it accepts connections.
    pub fn resume(&mut self) {
        let mut ask = Command::new(program("pg_isready"));
        ask.args(["-d", &self.url("postgres")]);
        wait_for("PostgreSQL to start", || {
            if self.server.as_mut().is_none_or(|server| server.try_wait().unwrap().is_some()) {
                self.spawn();
            }
            output(&mut ask).status.success()
        });
    }

    fn spawn(&mut self) {
        let log =
            File::options().create(true).append(true).open(self.folder.path().join("log")).unwrap();
        let mut command = self.command("postgres");
        command
            .arg("-D")
            .arg(self.home.join("data"))
            .args(["-h", "127.0.0.1", "-k", "", "-p", &self.port.to_string()])
            .args(&self.settings)
            .envs(self.environment.clone());
        self.server = Some(command.stderr(log).spawn().unwrap());
    }

    fn command(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command.current_dir(&self.home).env("LC_ALL", "C");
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

/// Runs a statement, and returns its rows.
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

/// Holds the locks that a query takes until the result is dropped. The query must return a row.
pub fn hold(connection: &str, query: &str) -> impl Drop + use<> {
    struct Holder(Child);
    impl Drop for Holder {
        fn drop(&mut self) {
            drop(self.0.stdin.take());
            let _ = self.0.wait();
        }
    }
    let mut psql = psql_command(connection);
    let mut holder = psql.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    writeln!(holder.stdin.as_ref().unwrap(), "BEGIN; {query};").unwrap();
    holder.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    Holder(holder)
}

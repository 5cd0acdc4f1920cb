//! A private PgBouncer on loopback, with default settings apart from those that the test supplies.

use std::fs::File;
use std::net::TcpStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::unistd::{Uid, User};
use tempfile::TempDir;

use super::postgres::Postgres;
use super::process::{Background, free_port, wait_for};

pub struct PgBouncer {
    server: Option<Background>,
    folder: TempDir,
    port: u16,
    database_port: u16,
}

impl PgBouncer {
    /// `settings` are lines of its `[pgbouncer]` section.
    pub fn start(postgres: &Postgres, settings: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::os::unix::fs::chown(&folder, owner().map(|user| user.uid.as_raw()), None).unwrap();
        let mut pooler =
            Self { server: None, folder, port: free_port(), database_port: postgres.port };
        pooler.restart(settings);
        pooler
    }

    /// Drops every connection, and starts again on the same port.
    pub fn restart(&mut self, settings: &str) {
        self.server = None;
        let Self { port, database_port, .. } = *self;
        let config = format!(
            "[databases]\n* = host=127.0.0.1 port={database_port}\n\
             [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n\
             auth_type = trust\nauth_file = users\n{settings}\n"
        );
        for (name, text) in [("pgbouncer.ini", config.as_str()), ("users", "\"rks\" \"\"\n")] {
            let path = self.folder.path().join(name);
            std::fs::write(&path, text).unwrap();
            std::os::unix::fs::chown(path, owner().map(|user| user.uid.as_raw()), None).unwrap();
        }
        let mut command = Command::new("/usr/sbin/pgbouncer");
        command.arg("pgbouncer.ini").current_dir(&self.folder);
        command.stderr(File::create(self.folder.path().join("log")).unwrap());
        if let Some(user) = owner() {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        self.server = Some(Background::start(&mut command));
        wait_for("PgBouncer to start", || TcpStream::connect(("127.0.0.1", port)).is_ok());
    }

    pub fn url(&self) -> String {
        format!("postgres://rks@127.0.0.1:{}/postgres", self.port)
    }
}

/// PgBouncer refuses to run as root.
fn owner() -> Option<User> {
    User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root())
}

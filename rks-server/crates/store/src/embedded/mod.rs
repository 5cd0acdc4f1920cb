//! The private PostgreSQL cluster that `rks` runs when it is given no database.

mod binaries;
mod home;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use tokio::process::Child;
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use self::home::Home;

/// These settings are written only when the cluster is created, so the operator may change them.
const TUNING: &str = "
# Set by rks
shared_buffers = 512MB
max_wal_size = 4GB
# Every commit waits while a new segment is filled with zeros, so old ones are kept for reuse.
min_wal_size = 2GB
checkpoint_timeout = 15min
autovacuum_naptime = 10s
random_page_cost = 1.1
log_checkpoints = off
# A failed statement's parameters would put subscribers' numbers in the log.
log_parameter_max_length = 0
";

const POLL: Duration = Duration::from_millis(25);

pub struct Embedded {
    home: Home,
    bin_dir: PathBuf,
    /// `None` if the server was adopted, having been left running by an `rks` that was killed.
    child: Option<Child>,
}

impl Embedded {
    /// Finds the binaries, and creates the cluster if there is none.
    pub async fn prepare(data_dir: &Path, bin_dir: Option<&Path>) -> Result<Self> {
        let home = Home::open(&data_dir.join("postgres"))?;
        let version_file = home.path("data/PG_VERSION");
        let version = match std::fs::read_to_string(&version_file) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            read => Some(read.with_context(|| format!("cannot read {}", version_file.display()))?),
        };
        // An upgrade ends with two renames. If it stopped between them, an empty cluster must not
        // be created in place of the upgraded cluster.
        ensure!(
            version.is_some() || !home.path("data.upgraded").exists(),
            "an upgrade of PostgreSQL was interrupted at its last step: rename {} to data",
            home.path("data.upgraded").display()
        );
        let bin_dir = binaries::find(bin_dir, version.as_deref().map(str::trim))?;
        let embedded = Self { home, bin_dir, child: None };
        if version.is_none() {
            embedded.create().await?;
        }
        Ok(embedded)
    }

    /// The socket is in a folder that only the cluster's owner and root can enter.
    pub fn options(&self) -> PgConnectOptions {
        options(&self.home)
    }

    /// Starts the server or adopts a running server, and waits until it accepts connections.
    pub async fn start(&mut self) -> Result<()> {
        if let Some(server) = self.postmaster() {
            info!(
                "adopting the PostgreSQL server that is already running as process {}",
                server.pid
            );
        }
        // The backends of a killed server take a moment to exit, and a new server cannot start
        // until they have.
        let retry_until = Instant::now() + Duration::from_secs(10);
        let mut has_spawned = false;
        loop {
            match self.postmaster() {
                Some(server) if server.is_ready => return Ok(()),
                Some(_) => {}
                None if self.is_child_running() => {}
                None if has_spawned && Instant::now() > retry_until => {
                    bail!("PostgreSQL did not start: {}", self.home.last_error());
                }
                None => {
                    if std::mem::replace(&mut has_spawned, true) {
                        sleep(10 * POLL).await;
                    }
                    self.spawn()?;
                }
            }
            sleep(POLL).await;
        }
    }

    /// Starts the server again whenever it has died. Never returns.
    pub async fn supervise(&mut self) {
        loop {
            sleep(Duration::from_millis(500)).await;
            if !self.is_child_running() && self.postmaster().is_none() {
                warn!("the embedded PostgreSQL has stopped, and is being started again");
                if let Err(error) = self.start().await {
                    warn!("{}", config::describe(&error));
                }
            }
        }
    }

    /// A fast shutdown: sessions are ended, and a checkpoint is written.
    pub async fn stop(mut self) {
        let child =
            self.child.as_ref().and_then(Child::id).map(|id| Pid::from_raw(id.cast_signed()));
        if let Some(pid) = self.postmaster().map(|server| server.pid).or(child) {
            let _ = kill(pid, Signal::SIGINT);
        }
        let deadline = Instant::now() + Duration::from_secs(60);
        while self.is_child_running() || self.postmaster().is_some() {
            if Instant::now() > deadline {
                return warn!("the embedded PostgreSQL is still stopping");
            }
            sleep(POLL).await;
        }
    }

    /// Builds the cluster in a temporary folder and renames it, so that a crash cannot leave a
    /// partial cluster.
    async fn create(&self) -> Result<()> {
        info!("creating a PostgreSQL cluster in {}", self.home.path("").display());
        let temporary = self.home.path("data.new");
        if temporary.exists() {
            std::fs::remove_dir_all(&temporary)?;
        }
        let mut initdb = self.home.command(&self.bin_dir.join("initdb"))?;
        initdb.args([
            "--username=rks",
            "--auth=trust",
            "--encoding=UTF8",
            "--locale=C",
            "--data-checksums",
        ]);
        let status = initdb
            .arg(self.home.fd_path("data.new"))
            .status()
            .await
            .context("cannot run initdb")?;
        ensure!(status.success(), "initdb failed: {}", self.home.last_error());

        let settings = temporary.join("postgresql.conf");
        let mut settings = std::fs::OpenOptions::new().append(true).open(settings)?;
        std::io::Write::write_all(&mut settings, TUNING.as_bytes())?;
        settings.sync_all()?;
        std::fs::rename(temporary, self.home.path("data"))?;
        self.home.sync()
    }

    fn spawn(&mut self) -> Result<()> {
        self.remove_stale_lock_files();
        let mut postgres = self.home.command(&self.bin_dir.join("postgres"))?;
        postgres.arg("-D").arg(self.home.fd_path("data")).arg("-k").arg(self.home.fd_path(""));
        postgres.args(["--listen_addresses=", "--port=5432", "--fsync=on"]);
        self.child = Some(postgres.spawn().context("cannot run postgres")?);
        Ok(())
    }

    fn is_child_running(&mut self) -> bool {
        self.child.as_mut().is_some_and(|child| matches!(child.try_wait(), Ok(None)))
    }

    /// The server that the lock file names, if it is alive.
    fn postmaster(&self) -> Option<Postmaster> {
        let lock = std::fs::read_to_string(self.home.path("data/postmaster.pid")).ok()?;
        let pid = Pid::from_raw(lock.lines().next()?.parse().ok()?);
        let is_ready = lock.lines().nth(7).is_some_and(|status| status.trim() == "ready");
        self.home.is_server(pid).then_some(Postmaster { pid, is_ready })
    }

    /// PostgreSQL would mistake a zombie, or an unrelated process that has the same ID after a
    /// reboot, for a live server. Without the lock files, its shared memory still prevents two
    /// servers from running on one cluster.
    fn remove_stale_lock_files(&self) {
        for lock in ["data/postmaster.pid", ".s.PGSQL.5432.lock"] {
            let _ = std::fs::remove_file(self.home.path(lock));
        }
    }
}

/// Returns the options for connecting to a running server's cluster. They are valid until the
/// second value is dropped.
pub fn attach(data_dir: &Path) -> Result<(PgConnectOptions, impl Sized + use<>)> {
    let folder = data_dir.join("postgres");
    let is_running = folder.join("data/postmaster.pid").try_exists();
    let is_running = is_running.with_context(|| format!("cannot read {}", folder.display()))?;
    ensure!(
        is_running,
        "no embedded database is running in {}: start `rks serve`, or give its --config or --data-dir",
        data_dir.display()
    );
    let home = Home::open(&folder)?;
    Ok((options(&home), home))
}

fn options(home: &Home) -> PgConnectOptions {
    let options = PgConnectOptions::new_without_pgpass().socket(home.fd_path("")).port(5432);
    options.username("rks").database("postgres").ssl_mode(PgSslMode::Disable)
}

struct Postmaster {
    pid: Pid,
    is_ready: bool,
}

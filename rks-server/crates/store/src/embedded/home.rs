//! The folder of the embedded cluster, and the user who runs it.

use std::fs::{File, OpenOptions};
use std::io::{Read, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result};
use config::durable::create_folder;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::unistd::{Pid, Uid, User};
use tokio::process::Command;

const LOG: &str = "postgres.log";

pub(super) struct Home {
    path: PathBuf,
    /// PostgreSQL inherits this descriptor and reaches the folder through it. PostgreSQL's user
    /// then needs no access to the parent folders, such as `/root`, and the socket's path is always
    /// short.
    handle: File,
    /// The user and group that run PostgreSQL when `rks` is root, since PostgreSQL refuses to run
    /// as root.
    owner: Option<(u32, u32)>,
}

impl Home {
    pub fn open(path: &Path) -> Result<Self> {
        let cannot_use = || format!("cannot use {}", path.display());
        create_folder(path, 0o700).with_context(cannot_use)?;
        let handle = File::open(path).with_context(cannot_use)?;
        fcntl(&handle, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let owner = Uid::effective()
            .is_root()
            .then(|| assign_owner(&handle))
            .transpose()
            .with_context(cannot_use)?;
        Ok(Self { path: path.to_owned(), handle, owner })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    /// A file's path through the open descriptor. The path is valid in this process and its
    /// children.
    pub fn fd_path(&self, name: &str) -> PathBuf {
        Path::new(&format!("/proc/self/fd/{}", self.handle.as_raw_fd())).join(name)
    }

    pub fn sync(&self) -> Result<()> {
        Ok(self.handle.sync_all()?)
    }

    /// A PostgreSQL program, set to run as the cluster's owner and to write to its log.
    pub fn command(&self, program: &Path) -> Result<Command> {
        use std::os::unix::fs::OpenOptionsExt;
        // The folder belongs to another user, so root must not follow a symbolic link in it.
        let mut log = OpenOptions::new();
        let log = log
            .create(true)
            .append(true)
            .custom_flags(nix::libc::O_NOFOLLOW)
            .open(self.path(LOG))?;
        let mut command = Command::new(program);
        command.env_clear().env("PATH", "/usr/bin:/bin").env("LC_ALL", "C").current_dir("/");
        command.envs(std::env::var_os("LD_LIBRARY_PATH").map(|path| ("LD_LIBRARY_PATH", path)));
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        // PostgreSQL gets its own process group, so that after Ctrl-C it runs until `rks` has
        // drained.
        command.process_group(0);
        if let Some((user, group)) = self.owner {
            std::os::unix::fs::fchown(&log, Some(user), Some(group))?;
            command.uid(user).gid(group);
        }
        Ok(command)
    }

    /// Whether this process is alive and is the cluster's server.
    pub fn is_server(&self, pid: Pid) -> bool {
        let stat = std::fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
        let is_alive =
            stat.split_once(" (postgres) ").is_some_and(|(_, state)| !state.starts_with('Z'));
        let identity = |path: PathBuf| path.metadata().map(|found| (found.dev(), found.ino()));
        // In a container even root may be unable to look at another user's process.
        let runs_in_cluster = match identity(format!("/proc/{pid}/cwd").into()) {
            Ok(folder) => identity(self.path("data")).is_ok_and(|data| data == folder),
            Err(_) => self.owner.is_some(),
        };
        is_alive && runs_in_cluster
    }

    /// The last error in the log, or else the log's last line, for an error message.
    pub fn last_error(&self) -> String {
        let mut tail = Vec::new();
        let _ = File::open(self.path(LOG)).and_then(|mut log| {
            log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(2000)))?;
            log.read_to_end(&mut tail)
        });
        let tail = String::from_utf8_lossy(&tail);
        let is_error =
            |line: &&str| ["FATAL", "PANIC", "error"].iter().any(|word| line.contains(word));
        let line =
            tail.lines().rfind(is_error).or(tail.lines().last()).unwrap_or("the log is empty");
        format!("{line} (see {})", self.path(LOG).display())
    }
}

/// Returns the user and group that own the folder. An existing cluster keeps its owner, and a new
/// folder is given to `postgres`, or else to `nobody`.
fn assign_owner(folder: &File) -> Result<(u32, u32)> {
    let found = folder.metadata()?;
    if found.uid() != 0 {
        return Ok((found.uid(), found.gid()));
    }
    let user = ["postgres", "nobody"].iter().find_map(|name| User::from_name(name).ok().flatten());
    let user = user
        .context("PostgreSQL does not run as root, and there is no user `postgres` or `nobody`")?;
    std::os::unix::fs::fchown(folder, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
    Ok((user.uid.as_raw(), user.gid.as_raw()))
}

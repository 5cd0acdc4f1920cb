//! The authentication and storage back end of libunftp. It presents a user's entries in the
//! transfer log as a file system.
//!
//! Folders are not stored. Elements are often configured with a path, so a client may enter or
//! create any folder, and every folder lists the same files.

use std::fmt::{self, Debug};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use config::{Ftp, LiveSettings};
use store::Store;
use store::files::{DirectoryEntry, Outcome};
use tokio::io::AsyncRead;
use tracing::warn;
use unftp_core::auth::{AuthenticationError, Authenticator, Credentials, DefaultUser, Principal};
use unftp_core::storage::{
    Error, ErrorKind, Fileinfo, Metadata, Permissions, Result, StorageBackend,
};

use super::logins::Logins;
use crate::files::{Transfer, Uploads};

const MAX_LISTED: usize = 10_000;

/// The back end of one session. The proxy and libunftp each hold a clone.
#[derive(Clone)]
pub(super) struct Backend {
    resources: Arc<Resources>,
    pub ftp: Arc<Ftp>,
    pub peer: IpAddr,
    state: Arc<Mutex<State>>,
}

/// The resources that all sessions share.
pub(super) struct Resources {
    pub store: Store,
    pub settings: LiveSettings,
    pub uploads: Arc<Uploads>,
    pub logins: Logins,
}

/// The state of a session that both the proxy and the back end use.
#[derive(Default)]
pub(super) struct State {
    pub user: Option<String>,
    pub is_ascii_mode: bool,
    /// The text that replaces libunftp's fixed text in the next reply.
    pub explanation: Option<String>,
}

impl Backend {
    pub fn new(resources: Arc<Resources>, ftp: Arc<Ftp>, peer: IpAddr) -> Self {
        Self { resources, ftp, peer, state: Arc::default() }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the logged-in user. Fails if a configuration reload has removed that user.
    fn user(&self) -> Result<String> {
        let is_listed = |name: &String| {
            self.resources.settings.borrow().ftp_users.iter().any(|user| user.name == *name)
        };
        self.state().user.clone().filter(is_listed).ok_or(ErrorKind::PermissionDenied.into())
    }

    fn refuse(&self, kind: ErrorKind, explanation: impl Into<String>) -> Error {
        self.state().explanation = Some(explanation.into());
        kind.into()
    }

    fn database_failed(&self, error: &impl AsRef<dyn std::error::Error>) -> Error {
        warn!("an FTP command failed: {}", config::describe(error));
        self.refuse(ErrorKind::LocalError, "The database cannot be used now; try again later")
    }

    async fn listed(&self, name: Option<&str>) -> Result<Vec<DirectoryEntry>> {
        let files =
            store::files::visible_to(&self.resources.store, &self.user()?, name, MAX_LISTED).await;
        files.map_err(|error| self.database_failed(&error))
    }

    fn require_found(&self, changed: store::Result<bool>) -> Result<()> {
        let is_found = changed.map_err(|error| self.database_failed(&error))?;
        is_found.then_some(()).ok_or(ErrorKind::PermanentFileNotAvailable.into())
    }
}

impl Debug for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Backend({})", self.peer)
    }
}

#[async_trait]
impl Authenticator for Backend {
    async fn authenticate(
        &self,
        name: &str,
        given: &Credentials,
    ) -> std::result::Result<Principal, AuthenticationError> {
        let settings = self.resources.settings.borrow().clone();
        let password = given.password.clone().unwrap_or_default();
        let checked =
            self.resources.logins.check(name, password, self.peer, &self.ftp, &settings).await;
        let mut state = self.state();
        state.user = checked.is_ok().then(|| name.to_owned());
        state.explanation = checked.err().map(str::to_owned);
        checked
            .map(|()| Principal { username: name.to_owned() })
            .map_err(|_| AuthenticationError::BadPassword)
    }
}

#[async_trait]
impl StorageBackend<DefaultUser> for Backend {
    type Metadata = Stat;

    async fn put<P, R>(&self, _: &DefaultUser, input: R, path: P, start: u64) -> Result<u64>
    where
        P: AsRef<Path> + Send + Debug,
        R: AsyncRead + Send + Sync + Unpin + 'static,
    {
        if start > 0 {
            return Err(self.refuse(
                ErrorKind::PermissionDenied,
                "A file cannot be resumed or appended to; send it whole",
            ));
        }
        let is_ascii_mode = self.state().is_ascii_mode;
        let transfer = Transfer {
            name: name_of(path.as_ref()).unwrap_or_default(),
            ftp_user: Some(self.user()?),
            address: Some(self.peer),
            max_size: self.ftp.max_file_size,
            is_ascii_mode,
            verifies: true,
            is_archive: false,
        };
        let file = self.resources.uploads.receive(transfer, input).await;
        let (file, _) = file.map_err(|error| self.database_failed(&error))?;
        let detail = file.detail.map(|detail| format!(": {detail}")).unwrap_or_default();
        let kind = match file.outcome {
            Outcome::Stored => {
                self.state().explanation = Some(format!("Stored{detail}"));
                return Ok(file.size.unwrap_or(0).cast_unsigned());
            }
            Outcome::Truncated => ErrorKind::ConnectionClosed,
            Outcome::Oversized => ErrorKind::ExceededStorageAllocationError,
            _ => ErrorKind::PermissionDenied,
        };
        Err(self.refuse(kind, format!("Refused{detail}")))
    }

    async fn metadata<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Result<Stat> {
        let Some(name) = name_of(path.as_ref()) else { return Ok(Stat(None)) };
        let file =
            self.listed(Some(&name)).await?.pop().ok_or(ErrorKind::PermanentFileNotAvailable)?;
        Ok(Stat::of(&file))
    }

    async fn list<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        path: P,
    ) -> Result<Vec<Fileinfo<PathBuf, Stat>>> {
        let mut files = self.listed(name_of(path.as_ref()).as_deref()).await?;
        // An unknown name means a missing file if it has an extension, and otherwise a folder.
        if files.is_empty() && path.as_ref().extension().is_none() {
            files = self.listed(None).await?;
        }
        Ok(files
            .iter()
            .rev()
            .map(|file| Fileinfo { path: file.name.clone().into(), metadata: Stat::of(file) })
            .collect())
    }

    async fn get<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        _: P,
        _: u64,
    ) -> Result<Box<dyn AsyncRead + Send + Sync + Unpin>> {
        Err(self.refuse(ErrorKind::PermissionDenied, "Files cannot be fetched from here"))
    }

    async fn del<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, path: P) -> Result<()> {
        let name = name_of(path.as_ref()).unwrap_or_default();
        self.require_found(store::files::hide(&self.resources.store, &self.user()?, &name).await)
    }

    async fn rename<P: AsRef<Path> + Send + Debug>(
        &self,
        _: &DefaultUser,
        from: P,
        to: P,
    ) -> Result<()> {
        let (from, to) = name_of(from.as_ref())
            .zip(name_of(to.as_ref()))
            .ok_or(ErrorKind::FileNameNotAllowedError)?;
        self.require_found(
            store::files::rename(&self.resources.store, &self.user()?, &from, &to).await,
        )
    }

    async fn mkd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        Ok(())
    }

    async fn rmd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        Ok(())
    }

    async fn cwd<P: AsRef<Path> + Send + Debug>(&self, _: &DefaultUser, _: P) -> Result<()> {
        Ok(())
    }
}

fn name_of(path: &Path) -> Option<String> {
    Some(em_codec::escape(path.file_name()?.as_encoded_bytes()).into_owned())
}

/// A file's size and time, or `None` for the folder.
pub(super) struct Stat(Option<(u64, SystemTime)>);

impl Stat {
    fn of(file: &DirectoryEntry) -> Self {
        let since_1970 = Duration::from_millis(file.finished_at.unix_ms().unsigned_abs());
        Self(Some((file.size.cast_unsigned(), SystemTime::UNIX_EPOCH + since_1970)))
    }
}

impl Metadata for Stat {
    fn len(&self) -> u64 {
        self.0.map_or(0, |(size, _)| size)
    }

    fn is_dir(&self) -> bool {
        self.0.is_none()
    }

    fn is_file(&self) -> bool {
        self.0.is_some()
    }

    fn is_symlink(&self) -> bool {
        false
    }

    fn modified(&self) -> Result<SystemTime> {
        Ok(self.0.map_or_else(SystemTime::now, |(_, time)| time))
    }

    fn gid(&self) -> u32 {
        0
    }

    fn uid(&self) -> u32 {
        0
    }

    fn permissions(&self) -> Permissions {
        Permissions(if self.is_dir() { 0o700 } else { 0o200 })
    }
}

//! The data directory: its lock, the admin token, and the file that tells local commands where
//! the server listens.

use std::fs::{File, TryLockError};
use std::io::{ErrorKind, Write};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use config::{Secret, durable};
use serde::{Deserialize, Serialize};
use tracing::warn;

const TOKEN_FILE: &str = "admin-token";
const ADDRESS_FILE: &str = "server.json";

pub struct DataDir(PathBuf);

/// Where a running server listens.
#[derive(Serialize, Deserialize)]
pub struct Addresses {
    pub url: String,
    pub radius: Vec<SocketAddr>,
    pub ftp: Option<SocketAddr>,
    pub diameter: Option<SocketAddr>,
}

impl Addresses {
    pub fn new(
        radius: &[UdpSocket],
        (http, has_tls): (SocketAddr, bool),
        ftp: Option<SocketAddr>,
        diameter: Option<SocketAddr>,
    ) -> Result<Self> {
        let radius = radius.iter().map(UdpSocket::local_addr).collect::<Result<_, _>>()?;
        let scheme = if has_tls { "https" } else { "http" };
        Ok(Self { url: format!("{scheme}://{}", Self::reachable(http)), radius, ftp, diameter })
    }

    /// The address at which a local client reaches a listener: loopback, if it is a wildcard.
    pub fn reachable(listening: SocketAddr) -> SocketAddr {
        match listening {
            _ if !listening.ip().is_unspecified() => listening,
            SocketAddr::V4(_) => (Ipv4Addr::LOCALHOST, listening.port()).into(),
            SocketAddr::V6(_) => (Ipv6Addr::LOCALHOST, listening.port()).into(),
        }
    }
}

impl DataDir {
    /// Uses the chosen directory, or else the default for this user.
    pub fn new(chosen: Option<PathBuf>) -> Result<Self> {
        let path = chosen.or_else(default_path).context("HOME is not set; use --data-dir")?;
        Ok(Self(std::path::absolute(path)?))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    pub fn is_default(&self) -> bool {
        default_path().as_ref() == Some(&self.0)
    }

    /// The addresses of the server that uses this directory, or `None` if no server is running.
    pub fn addresses(&self) -> Result<Option<Addresses>> {
        let Some(text) = self.read(ADDRESS_FILE)? else { return Ok(None) };
        Ok(Some(serde_json::from_str(&text).with_context(|| format!("{ADDRESS_FILE} is damaged"))?))
    }

    /// `RKS_ADMIN_TOKEN`, or else the token that is stored in this directory.
    pub fn existing_token(&self) -> Result<Option<Secret>> {
        let token = token_from_environment()
            .map_or_else(|| self.read(TOKEN_FILE), |token| Ok(Some(token)))?;
        Ok(token
            .map(|token| token.trim().to_owned())
            .filter(|token| !token.is_empty())
            .map(Secret::from))
    }

    /// Creates the directory, and locks out other servers until the returned file is dropped.
    pub fn lock(&self) -> Result<File> {
        let cannot_use = || format!("cannot use the data directory {}", self.0.display());
        durable::create_folder(&self.0, 0o700).with_context(cannot_use)?;
        let lock = File::create(self.0.join("lock")).with_context(cannot_use)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another rks is already serving from {}", self.0.display())
            }
            result => result.with_context(cannot_use)?,
        }
        self.remove_addresses();
        Ok(lock)
    }

    /// Returns the admin token, which is created if there is none, and the path of its file.
    /// There is no path if the token comes from the environment.
    pub fn admin_token(&self) -> Result<(Secret, Option<PathBuf>)> {
        let token = match self.existing_token()? {
            Some(token) => token,
            None => {
                let token = web::new_token()?;
                self.write(TOKEN_FILE, &format!("{}\n", token.expose()))?;
                token
            }
        };
        let file = token_from_environment().is_none().then(|| self.0.join(TOKEN_FILE));
        if token.expose().len() < web::MIN_TOKEN_LENGTH {
            warn!(
                "THE ADMIN TOKEN IS SHORT ENOUGH TO GUESS, and it gives access to every record. \
                 Put at least {} random characters in {}, for example from `openssl rand -hex 32`",
                web::MIN_TOKEN_LENGTH,
                file.as_ref().map_or("RKS_ADMIN_TOKEN".into(), |file| file.to_string_lossy())
            );
        }
        Ok((token, file))
    }

    pub fn write_addresses(&self, addresses: &Addresses) -> Result<()> {
        self.write(ADDRESS_FILE, &serde_json::to_string(addresses)?)
    }

    pub fn remove_addresses(&self) {
        let _ = std::fs::remove_file(self.0.join(ADDRESS_FILE));
    }

    fn read(&self, name: &str) -> Result<Option<String>> {
        match std::fs::read_to_string(self.0.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            result => result
                .map(Some)
                .with_context(|| format!("cannot read {}", self.0.join(name).display())),
        }
    }

    /// Atomically writes a file that only this user can read.
    fn write(&self, name: &str, text: &str) -> Result<()> {
        durable::write_file(&self.0, name, 0o600, |file| file.write_all(text.as_bytes()))
            .with_context(|| format!("cannot write {}", self.0.join(name).display()))
    }
}

fn token_from_environment() -> Option<String> {
    std::env::var("RKS_ADMIN_TOKEN").ok().filter(|token| !token.trim().is_empty())
}

fn default_path() -> Option<PathBuf> {
    if nix::unistd::Uid::effective().is_root() {
        return Some("/var/lib/rks".into());
    }
    let data_home =
        std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    Some(data_home.or_else(|| Some(std::env::home_dir()?.join(".local/share")))?.join("rks"))
}

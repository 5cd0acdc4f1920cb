//! An export profile that has been checked, and its destination.

use std::path::PathBuf;
use std::sync::Arc;

use correlator::Period;
use tokio_rustls::rustls::ClientConfig;

use super::layout::Layout;
use crate::filter::Filter;
use crate::name::Name;
use crate::secret::Secret;

/// An `[[export]]` that has been checked.
pub struct Profile {
    pub name: Name,
    pub filter: Filter,
    pub all_revisions: bool,
    pub layout: Layout,
    pub every: Option<Period>,
    pub max_records: i64,
    /// `None` for a folder in the data directory.
    pub destination: Option<Destination>,
}

pub enum Destination {
    Folder(PathBuf),
    Ftp(FtpServer),
}

pub struct FtpServer {
    /// Without a user name or password, so it can be logged.
    pub url: String,
    pub host: String,
    pub port: u16,
    pub folder: String,
    pub user: String,
    pub password: Secret,
    /// For explicit TLS (RFC 4217).
    pub tls: Option<Arc<ClientConfig>>,
}

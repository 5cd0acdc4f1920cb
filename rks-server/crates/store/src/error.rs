//! Why a call to the store failed, and whether trying again could help.

use std::time::Duration;

use sqlx::migrate::MigrateError;

use crate::finding::Finding;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the database gave no answer in {} s", .0.as_secs_f64())]
    Timeout(Duration),
    #[error("it is a standby, and not the primary")]
    Standby,
    /// Administrators and hosting services set this parameter to stop writes, so `rks` does not
    /// override it.
    #[error("it has default_transaction_read_only on: turn that off for the role of rks")]
    ReadOnly,
    /// A setting or a pooler would break a guarantee.
    #[error(transparent)]
    Unsafe(#[from] Finding),
    #[error("no database is configured")]
    NoServer,
    #[error(
        "PostgreSQL warned during the commit, as it does when the wait for the synchronous standby is cancelled"
    )]
    UnconfirmedCommit,
    #[error(
        "the search keys of the records up to position {0} are still being filled in, after an upgrade \
         or a change to [numbering]; try again later, or ask for newer calls"
    )]
    Backfilling(i64),
    #[error("the records up to position {0} have been purged")]
    Purged(i64),
    /// A partition that was about to be dropped is still needed, for the reason given.
    #[error("{0}")]
    StillNeeded(String),
    /// Stored data is damaged, or was written by a later release.
    #[error("{0}")]
    Unreadable(String),
    #[error("cannot bring the database's schema up to date")]
    Migration(#[source] MigrateError),
    #[error(transparent)]
    Sql(sqlx::Error),
    /// An error from a local file. An error from the connection is `Sql`.
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{context}")]
    Context { context: String, source: Box<Self> },
}

impl Error {
    /// The store's error among the causes of a caller's error, if there is one.
    pub fn find_in(error: &impl AsRef<dyn std::error::Error>) -> Option<&Self> {
        anyhow::Chain::new(error.as_ref()).find_map(|cause| cause.downcast_ref()).map(Self::cause)
    }

    /// Whether a retry could succeed. A wrong password or a missing database, for example, is
    /// permanent.
    pub fn is_transient(&self) -> bool {
        // The server is out of resources, is starting or stopping, has become a standby, or has
        // waited too long for a lock.
        const CODES: [&str; 4] = ["53", "57", "25006", LOCK_NOT_AVAILABLE];
        match self.cause() {
            Self::Timeout(_) | Self::Standby | Self::ReadOnly => true,
            Self::Sql(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
            _ => CODES.iter().any(|code| self.has_code(code)),
        }
    }

    /// Whether `statement_timeout` ended the query.
    pub fn is_too_slow(&self) -> bool {
        self.has_code("57014")
    }

    pub fn is_lock_timeout(&self) -> bool {
        self.has_code(LOCK_NOT_AVAILABLE)
    }

    /// The error without its context.
    pub fn cause(&self) -> &Self {
        if let Self::Context { source, .. } = self { source.cause() } else { self }
    }

    pub(crate) fn context(self, context: impl Into<String>) -> Self {
        Self::Context { context: context.into(), source: Box::new(self) }
    }

    pub(crate) fn unreadable(what: &str) -> Self {
        Self::Unreadable(what.to_owned())
    }

    /// Whether the server reported an SQLSTATE that starts with `prefix`.
    fn has_code(&self, prefix: &str) -> bool {
        let Self::Sql(sqlx::Error::Database(error)) = self.cause() else { return false };
        error.code().is_some_and(|code| code.starts_with(prefix))
    }
}

const LOCK_NOT_AVAILABLE: &str = "55P03";

/// Lets a function take either this error or an `anyhow::Error`.
impl AsRef<dyn std::error::Error> for Error {
    fn as_ref(&self) -> &(dyn std::error::Error + 'static) {
        self
    }
}

impl From<sqlx::Error> for Error {
    /// The pool has to return sqlx's type, so it wraps its own errors in an I/O error.
    fn from(error: sqlx::Error) -> Self {
        match error {
            sqlx::Error::Io(io) => {
                io.downcast().unwrap_or_else(|io| Self::Sql(sqlx::Error::Io(io)))
            }
            other => Self::Sql(other),
        }
    }
}

impl From<serde_json::Error> for Error {
    fn from(error: serde_json::Error) -> Self {
        Self::Unreadable(format!("stored JSON cannot be read: {error}"))
    }
}

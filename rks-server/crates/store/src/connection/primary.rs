//! [`Store`], the handle on the database, which follows the primary from one server to another.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use sqlx::ConnectOptions;
use sqlx::postgres::PgConnectOptions;
use tokio::sync::watch;
use tracing::{info, warn};

use super::deadline::CONNECT_DEADLINE;
use super::pool::{self, Pool};
use super::session::{self, Session};
use super::transport::{self, Transport};
use crate::error::{Error, Result};
use crate::types::Connection;

/// The database. Clones share one pool.
#[derive(Clone)]
pub struct Store {
    servers: Arc<[PgConnectOptions]>,
    /// The index of the server that was the primary at the last connection.
    primary: watch::Sender<usize>,
    /// For queries. Writers hold connections of their own, so no reader can starve them.
    pub(crate) pool: Pool,
    /// Whether the last connection had to do without TLS, so that the log says so once.
    has_fallen_back: Arc<AtomicBool>,
}

/// A new connection to the primary, and what was learnt in making it.
pub(crate) struct Primary {
    pub connection: Connection,
    pub transport: Transport,
    pub session: Session,
}

impl Store {
    /// Connects to nothing yet, and leaves the schema as it is. A server uses `store::open`.
    pub fn attach(servers: &[PgConnectOptions]) -> Result<Self> {
        let named = |server: &PgConnectOptions| {
            // PgBouncer refuses this setting in the start-up message.
            let server = server.clone().extra_float_digits(None);
            server.application_name("rks").disable_statement_logging()
        };
        let servers: Arc<[_]> = servers.iter().map(named).collect();
        let first = servers.first().ok_or(Error::NoServer)?;
        let pool = Pool::new(first.clone(), pool::CONNECTIONS);
        Ok(Self { servers, primary: watch::Sender::new(0), pool, has_fallen_back: Arc::default() })
    }

    /// A connection of the caller's own to the primary. Queries follow it to the same server.
    pub async fn connect(&self) -> Result<Connection> {
        let Primary { connection, transport, .. } = self.find_primary().await?;
        let was_known = self.has_fallen_back.swap(transport.fallback.is_some(), Ordering::Relaxed);
        if let Some(fallback) = transport.fallback.filter(|_| !was_known) {
            warn!("{fallback}");
        }
        Ok(connection)
    }

    /// Adapts to the first connection, before the store is shared.
    pub(crate) fn adapt_to(&mut self, primary: &Primary) {
        if primary.session.is_pooled {
            self.pool =
                Pool::new(primary.transport.options.clone(), pool::CONNECTIONS_BEHIND_POOLER);
        }
        self.has_fallen_back.store(primary.transport.fallback.is_some(), Ordering::Relaxed);
    }

    pub(crate) async fn find_primary(&self) -> Result<Primary> {
        let mut failures = Vec::new();
        // Starting at the last primary spares each call the wait for a server that has vanished.
        let (last, all) = (*self.primary.borrow(), self.servers.iter().enumerate());
        for (index, server) in all.clone().skip(last).chain(all.take(last)) {
            let attempt = tokio::time::timeout(CONNECT_DEADLINE, connect_to_primary(server)).await;
            match attempt.unwrap_or_else(|_| Err(Error::Timeout(CONNECT_DEADLINE))) {
                Ok(found) => {
                    let has_moved = self.primary.send_if_modified(|primary| {
                        self.pool.follow(&found.transport.options);
                        std::mem::replace(primary, index) != index
                    });
                    if has_moved {
                        info!("the primary database is {}", address(server));
                    }
                    return Ok(found);
                }
                Err(error) => {
                    failures.push(
                        error.context(format!("cannot use the database {}", address(server))),
                    );
                }
            }
        }
        // An error that a server itself reports says most about what is wrong. That a server is a
        // standby says least.
        let rank = |error: &Error| match error.cause() {
            Error::Sql(sqlx::Error::Database(_)) | Error::Unsafe(_) => 0,
            Error::Standby => 2,
            _ => 1,
        };
        Err(failures.into_iter().min_by_key(rank).unwrap_or(Error::NoServer))
    }

    /// Returns when another server has turned out to be the primary.
    pub async fn moved(&self) {
        let _ = self.primary.subscribe().changed().await;
    }

    pub async fn close(&self) {
        self.pool.0.close().await;
    }
}

/// A server's address without its password.
pub fn address(server: &PgConnectOptions) -> String {
    let host =
        server.get_socket().map_or(server.get_host().into(), |socket| socket.to_string_lossy());
    format!(
        "{host}:{}/{}",
        server.get_port(),
        server.get_database().unwrap_or(server.get_username())
    )
}

async fn connect_to_primary(server: &PgConnectOptions) -> Result<Primary> {
    let (mut connection, transport) = transport::connect(server).await?;
    let session = session::prepare(&mut connection, &transport.options).await?;
    if session.is_read_only {
        return Err(Error::ReadOnly);
    }
    Ok(Primary { connection, transport, session })
}

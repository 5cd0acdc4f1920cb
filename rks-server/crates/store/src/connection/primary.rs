//! [`Store`], the handle to the database, which finds the primary again after a failover.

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
use crate::state::Replicas;
use crate::types::Connection;

/// The database. Clones share one pool.
#[derive(Clone)]
pub struct Store {
    servers: Arc<[PgConnectOptions]>,
    /// The index of the server that was the primary at the last connection.
    primary: watch::Sender<usize>,
    /// For queries. Writers hold connections of their own, so no reader can starve them.
    pub(crate) pool: Pool,
    /// This process's copies of the open calls and the fraud histories.
    pub(crate) replicas: Replicas,
    /// Whether the last connection fell back from TLS, so that the fallback is logged only once.
    has_fallen_back: Arc<AtomicBool>,
}

/// A new connection to the primary, with the properties of its transport and session.
pub(crate) struct Primary {
    pub connection: Connection,
    pub transport: Transport,
    pub session: Session,
}

impl Store {
    /// Makes a handle without connecting or migrating the schema. A server uses [`crate::open`].
    pub fn attach(servers: &[PgConnectOptions]) -> Result<Self> {
        let named = |server: &PgConnectOptions| {
            // PgBouncer refuses this setting in the start-up message.
            let server = server.clone().extra_float_digits(None);
            server.application_name("rks").disable_statement_logging()
        };
        let servers: Arc<[_]> = servers.iter().map(named).collect();
        let first = servers.first().ok_or(Error::NoServer)?;
        let pool = Pool::new(first.clone(), pool::CONNECTIONS);
        Ok(Self {
            servers,
            primary: watch::Sender::new(0),
            pool,
            replicas: Replicas::default(),
            has_fallen_back: Arc::default(),
        })
    }

    /// Opens a dedicated connection to the primary. The pool then connects to the same server.
    pub async fn connect(&self) -> Result<Connection> {
        let Primary { connection, transport, .. } = self.find_primary().await?;
        let was_known = self.has_fallen_back.swap(transport.fallback.is_some(), Ordering::Relaxed);
        if let Some(fallback) = transport.fallback.filter(|_| !was_known) {
            warn!("{fallback}");
        }
        Ok(connection)
    }

    /// Sizes the pool and records the TLS state from the first connection, before the store is
    /// shared.
    pub(crate) fn adapt_to(&mut self, primary: &Primary) {
        if primary.session.is_pooled {
            self.pool =
                Pool::new(primary.transport.options.clone(), pool::CONNECTIONS_BEHIND_POOLER);
        }
        self.has_fallen_back.store(primary.transport.fallback.is_some(), Ordering::Relaxed);
    }

    pub(crate) async fn find_primary(&self) -> Result<Primary> {
        let mut failures = Vec::new();
        // Starting with the last known primary avoids waiting for an unreachable server on each
        // call.
        let (last, all) = (*self.primary.borrow(), self.servers.iter().enumerate());
        for (index, server) in all.clone().skip(last).chain(all.take(last)) {
            let attempt = tokio::time::timeout(CONNECT_DEADLINE, connect_to_primary(server)).await;
            match attempt.unwrap_or_else(|_| Err(Error::Timeout(CONNECT_DEADLINE))) {
                Ok(found) => {
                    let has_changed = self.primary.send_if_modified(|primary| {
                        self.pool.set_server(&found.transport.options);
                        std::mem::replace(primary, index) != index
                    });
                    if has_changed {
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
        // Report the most informative failure. An error from a server is the most informative, and
        // finding a standby is the least.
        let rank = |error: &Error| match error.cause() {
            Error::Sql(sqlx::Error::Database(_)) | Error::Unsafe(_) => 0,
            Error::Standby => 2,
            _ => 1,
        };
        Err(failures.into_iter().min_by_key(rank).unwrap_or(Error::NoServer))
    }

    /// Waits until a connection finds that another server has become the primary.
    pub async fn primary_changed(&self) {
        let _ = self.primary.subscribe().changed().await;
    }

    pub async fn close(&self) {
        self.pool.0.close().await;
    }
}

/// A server's address without its password.
pub fn address(server: &PgConnectOptions) -> String {
    // The embedded server is reached through an open directory, whose path means nothing to a user.
    if server.get_socket().is_some_and(|socket| socket.starts_with("/proc/self/fd")) {
        return "in the data directory".to_owned();
    }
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

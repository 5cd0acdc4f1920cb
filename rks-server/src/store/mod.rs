//! PostgreSQL. Every SQL statement of the product is in this folder.

pub mod access;
pub mod alerts;
pub mod backfill;
pub mod batches;
pub mod books;
pub mod calls;
pub mod changes;
pub mod checks;
pub mod clock_steps;
pub mod commit;
mod conditions;
pub mod console;
mod copy;
pub mod elements;
pub mod feed;
pub mod files;
pub mod gaps;
pub mod histories;
mod index_keys;
pub mod journal;
pub mod journal_counts;
pub mod ledger;
pub mod links;
pub mod partitions;
mod pool;
pub mod profiles;
pub mod readers;
pub mod rejects;
pub mod replay;
pub mod retention;
pub mod search;
mod session;
pub mod sessions;
pub mod stats;
mod transport;
mod types;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use sqlx::migrate::MigrateError;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection as _, Executor};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tracing::{info, warn};

use self::checks::Finding;
use self::pool::Pool;
use self::session::{NotPrimary, Session};
use self::transport::Transport;

pub type Connection = sqlx::PgConnection;

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);

/// Enough to store the largest batch file.
const CHORE_DEADLINE: Duration = Duration::from_secs(300);

/// The database. Clones share one pool.
#[derive(Clone)]
pub struct Store {
    servers: Arc<[PgConnectOptions]>,
    /// Which of them last was the primary.
    primary: watch::Sender<usize>,
    /// For queries. Writers hold connections of their own, so no reader can starve them.
    pool: Pool,
    /// Whether the last connection had to do without TLS, so that the log says so once.
    has_fallen_back: Arc<AtomicBool>,
}

/// A new connection to the primary, and what was learnt in making it.
struct Primary {
    connection: Connection,
    transport: Transport,
    session: Session,
}

impl Store {
    /// The primary among `servers`, as it is. Nothing is connected yet.
    pub fn attach(servers: &[PgConnectOptions]) -> Result<Self> {
        let named = |server: &PgConnectOptions| {
            // PgBouncer refuses this setting in the start-up message.
            let server = server.clone().extra_float_digits(None);
            server.application_name("rks").disable_statement_logging()
        };
        let servers: Arc<[_]> = servers.iter().map(named).collect();
        let first = servers.first().context("no database is configured")?;
        let pool = Pool::new(first.clone(), pool::CONNECTIONS);
        Ok(Self { servers, primary: watch::Sender::new(0), pool, has_fallen_back: Arc::default() })
    }

    /// Connects to the primary among `servers`, checks it, and brings the schema up to date.
    pub async fn open(servers: &[PgConnectOptions]) -> Result<Self> {
        let mut store = Self::attach(servers)?;
        let mut primary = store.find_primary().await?;
        if primary.session.is_pooled {
            store.pool =
                Pool::new(primary.transport.options.clone(), pool::CONNECTIONS_BEHIND_POOLER);
        }
        store.has_fallen_back.store(primary.transport.fallback.is_some(), Ordering::Relaxed);
        for finding in checks::run(&mut primary).await? {
            ensure!(!finding.prevents_start(), finding);
            finding.log();
        }
        let mut connection = primary.connection;
        // Another instance's migration may take any time.
        in_time(async { Ok(connection.execute("SET lock_timeout = 0").await?) }).await?;
        sqlx::migrate!("../migrations").run(&mut connection).await.map_err(
            |error| match error {
                MigrateError::VersionMissing(_) => {
                    anyhow!("the database was set up by a later release of rks")
                }
                other => anyhow!(other).context("cannot bring the database's schema up to date"),
            },
        )?;
        within(CHORE_DEADLINE, stats::repair_cut_keys(&mut connection)).await?;
        in_time(async { Ok(connection.close().await?) }).await?;
        Ok(store)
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

    async fn find_primary(&self) -> Result<Primary> {
        let mut failures = Vec::new();
        // Starting at the last primary spares each call the wait for a server that has vanished.
        let (last, all) = (*self.primary.borrow(), self.servers.iter().enumerate());
        for (index, server) in all.clone().skip(last).chain(all.take(last)) {
            let attempt = tokio::time::timeout(CONNECT_DEADLINE, connect_to_primary(server)).await;
            match attempt
                .unwrap_or_else(|_| Err(sqlx::Error::PoolTimedOut).context("no answer in 3 s"))
            {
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
        // A server's own complaint says most about what is wrong, and that it is a standby least.
        let is_complaint = |error: &anyhow::Error| {
            matches!(error.downcast_ref(), Some(sqlx::Error::Database(_))) || error.is::<Finding>()
        };
        let is_standby =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(NotPrimary::Standby));
        let best =
            failures.into_iter().min_by_key(|error| (!is_complaint(error), is_standby(error)));
        Err(best.context("no database is configured")?)
    }

    /// Ends when another server has turned out to be the primary.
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

/// Whether trying again could help, as against a wrong password or a missing database.
pub fn is_transient(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(sqlx::Error::Io(_) | sqlx::Error::PoolTimedOut) => true,
        // A server that is out of room, is starting or stopping, has become a standby, or has
        // held a lock for too long.
        Some(sqlx::Error::Database(error)) => error.code().is_some_and(|code| {
            ["53", "57", "25006", "55P03"].iter().any(|start| code.starts_with(start))
        }),
        _ => error.is::<NotPrimary>(),
    }
}

/// Gives up on a call that someone waits for, if the database has gone silent.
pub async fn in_time<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    within(CONNECT_DEADLINE, call).await
}

/// Makes a call from a thread that may block, as exports and archives do.
pub fn wait_for<T>(call: impl Future<Output = Result<T>>) -> Result<T> {
    Handle::current().block_on(within(CHORE_DEADLINE, call))
}

pub async fn within<T>(deadline: Duration, call: impl Future<Output = Result<T>>) -> Result<T> {
    let late = |_| Err(sqlx::Error::PoolTimedOut).context("the database does not answer");
    tokio::time::timeout(deadline, call).await.unwrap_or_else(late)
}

/// Whether a query was ended by its time limit.
pub fn is_too_slow(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(sqlx::Error::Database(error)) if error.code().as_deref() == Some("57014"))
}

async fn connect_to_primary(server: &PgConnectOptions) -> Result<Primary> {
    let (mut connection, transport) = transport::connect(server).await?;
    let session = session::prepare(&mut connection, &transport.options).await?;
    ensure!(!session.is_read_only, NotPrimary::ReadOnly);
    Ok(Primary { connection, transport, session })
}

//! PostgreSQL. Every SQL statement of the product is in this folder.

pub mod access;
pub mod alerts;
pub mod backfill;
pub mod batches;
pub mod books;
pub mod calls;
pub mod changes;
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
pub mod sessions;
pub mod stats;
mod types;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use sqlx::migrate::MigrateError;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection as _};
use tokio::runtime::Handle;
use tokio::sync::watch;
use tracing::{info, warn};

use self::pool::Pool;

pub type Connection = sqlx::PgConnection;

/// Column compression and `idle_session_timeout` came with this version.
const OLDEST_POSTGRESQL: i32 = 14;

const CONNECT_DEADLINE: Duration = Duration::from_secs(3);

/// Enough to store the largest batch file.
const CHORE_DEADLINE: Duration = Duration::from_secs(300);

#[derive(Debug, thiserror::Error)]
#[error("it is a standby, and not the primary")]
struct Standby;

/// The database. Clones share one pool.
#[derive(Clone)]
pub struct Store {
    servers: Arc<[PgConnectOptions]>,
    /// Which of them last was the primary.
    primary: watch::Sender<usize>,
    /// For queries. Writers hold connections of their own, so no reader can starve them.
    pool: Pool,
}

impl Store {
    /// The primary among `servers`, as it is. Nothing is connected yet.
    pub fn attach(servers: &[PgConnectOptions]) -> Result<Self> {
        let named = |server: &PgConnectOptions| {
            server.clone().application_name("rks").disable_statement_logging()
        };
        let servers: Arc<[_]> = servers.iter().map(named).collect();
        let pool = Pool::new(servers.first().context("no database is configured")?.clone());
        Ok(Self { servers, primary: watch::Sender::new(0), pool })
    }

    /// Connects to the primary among `servers`, and brings the schema up to date.
    pub async fn open(servers: &[PgConnectOptions]) -> Result<Self> {
        let store = Self::attach(servers)?;
        let mut connection = store.connect().await?;
        in_time(check_server(&mut connection)).await?;
        sqlx::migrate!("../migrations").run(&mut connection).await.map_err(
            |error| match error {
                MigrateError::VersionMissing(_) => {
                    anyhow!("the database was set up by a later release of rks")
                }
                other => anyhow!(other).context("cannot bring the database's schema up to date"),
            },
        )?;
        in_time(async { Ok(connection.close().await?) }).await?;
        Ok(store)
    }

    /// A connection of the caller's own to the primary. Queries follow it to the same server.
    pub async fn connect(&self) -> Result<Connection> {
        let mut failures = Vec::new();
        // Starting at the last primary spares each call the wait for a server that has vanished.
        let (last, all) = (*self.primary.borrow(), self.servers.iter().enumerate());
        for (index, server) in all.clone().skip(last).chain(all.take(last)) {
            let attempt = tokio::time::timeout(CONNECT_DEADLINE, connect_to_primary(server)).await;
            match attempt
                .unwrap_or_else(|_| Err(sqlx::Error::PoolTimedOut).context("no answer in 3 s"))
            {
                Ok(connection) => {
                    if self
                        .primary
                        .send_if_modified(|primary| std::mem::replace(primary, index) != index)
                    {
                        self.pool.0.set_connect_options(server.clone());
                        info!("the primary database is {}", address(server));
                    }
                    return Ok(connection);
                }
                Err(error) => {
                    failures.push(
                        error.context(format!("cannot use the database {}", address(server))),
                    );
                }
            }
        }
        // A server's own complaint says most about what is wrong, and that it is a standby least.
        let is_complaint =
            |error: &anyhow::Error| matches!(error.downcast_ref(), Some(sqlx::Error::Database(_)));
        let best =
            failures.into_iter().min_by_key(|error| (!is_complaint(error), error.is::<Standby>()));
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
        // A server that is out of room, is starting or stopping, or has become a standby.
        Some(sqlx::Error::Database(error)) => error
            .code()
            .is_some_and(|code| ["53", "57", "25006"].iter().any(|start| code.starts_with(start))),
        _ => error.is::<Standby>(),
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

async fn connect_to_primary(server: &PgConnectOptions) -> Result<Connection> {
    let mut connection = server.connect().await?;
    ensure!(!is_standby(&mut connection).await?, Standby);
    prepare_session(&mut connection).await?;
    Ok(connection)
}

async fn is_standby(connection: &mut Connection) -> sqlx::Result<bool> {
    sqlx::query_scalar("SELECT pg_is_in_recovery()").fetch_one(connection).await
}

/// An acknowledgement must mean that the data is on the disk, whatever the server's default.
/// And the locks of an instance that has frozen, or whose host has gone, must come free.
///
/// A commit that waits for an absent standby keeps its backend after we have given up on it, so
/// more connections would in time take all that the server has.
async fn prepare_session(connection: &mut Connection) -> sqlx::Result<()> {
    let settings = "
        SET jit = off;
        SET idle_in_transaction_session_timeout = '30s';
        SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4;
        SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off';
        DO $$ BEGIN
            IF (SELECT count(*) FROM pg_stat_activity
                WHERE wait_event = 'SyncRep' AND state_change < now() - interval '3s') >= 8 THEN
                RAISE 'commits are waiting for a synchronous standby' USING errcode = 'cannot_connect_now';
            END IF;
        END $$";
    sqlx::raw_sql(settings).execute(connection).await.map(drop)
}

async fn check_server(connection: &mut Connection) -> Result<()> {
    let (version, encoding, fsync, synchronous_commit): (i32, String, String, String) = sqlx::query_as(
        "SELECT current_setting('server_version_num')::int / 10000, current_setting('server_encoding'),
                current_setting('fsync'), reset_val
         FROM pg_settings WHERE name = 'synchronous_commit'",
    )
    .fetch_one(connection)
    .await?;
    ensure!(
        version >= OLDEST_POSTGRESQL,
        "PostgreSQL {version} is too old: rks needs {OLDEST_POSTGRESQL} or later"
    );
    // In any other encoding, one odd character in a number would fail its whole batch.
    ensure!(
        ["UTF8", "SQL_ASCII"].contains(&encoding.as_str()),
        "the database's encoding is {encoding}: create it with ENCODING 'UTF8'"
    );
    if fsync == "off" {
        warn!(
            "POSTGRESQL HAS fsync OFF: a power cut can lose acknowledged events and corrupt the database. Turn it on"
        );
    }
    if synchronous_commit == "off" {
        warn!(
            "POSTGRESQL HAS synchronous_commit OFF: rks turns it on for its own sessions, or a crash would lose acknowledged events"
        );
    }
    Ok(())
}

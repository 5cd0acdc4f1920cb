//! Prepares a new connection. It checks that the session has a backend of its own on the primary,
//! and fixes the session's settings so that no default or reload can change them.

use std::time::Duration;

use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection as _, Executor, Row};
use tokio::sync::Mutex;

use crate::connection::deadline::with_deadline;
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::types::Connection;

/// Column compression and `idle_session_timeout` came with this version.
const OLDEST_POSTGRESQL: i32 = 14;

/// Shorter than the connection deadline, so that the probe's more precise error comes first.
const PROBE_DEADLINE: Duration = Duration::from_millis(2500);

const PREPARE_ATTEMPTS: usize = 10;

/// Reads the server's version and role, and detects a pooler. On a direct connection, the four
/// settings named here come from the client's start-up message. A pooler opens its own connections
/// and applies the settings with SET, so their source is not `client`.
const SERVER_STATE: &str = "
    SET LOCAL statement_timeout = 0;
    SELECT current_setting('server_version_num')::int / 10000, pg_is_in_recovery(),
           current_setting('default_transaction_read_only')::boolean, bool_or(source <> 'client')
    FROM pg_settings WHERE name IN ('application_name', 'client_encoding', 'DateStyle', 'TimeZone')";

/// A value that the session sets overrides the server's, the database's and the role's, so each
/// value is set even if it is already right.
const SETTINGS: &str = r"
    SET statement_timeout = 0;
    SET lock_timeout = '30s';
    SET idle_session_timeout = 0;
    SELECT set_config('transaction_timeout', '0', false)
    WHERE current_setting('server_version_num')::int >= 170000;

    -- An acknowledgement means that the data is on the disk, and on the synchronous standby's.
    SELECT set_config('synchronous_commit', CASE current_setting('synchronous_commit')
                      WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false);
    -- Only a warning tells that the wait for the standby was cancelled.
    SET client_min_messages = warning;
    SET default_transaction_isolation = 'read committed';
    SET exit_on_error = off;

    -- How statements are read, and how values are written.
    SET client_encoding = 'UTF8'; SET TimeZone = 'UTC'; SET DateStyle = 'ISO, MDY';
    SET IntervalStyle = postgres; SET extra_float_digits = 2; SET bytea_output = hex;
    SET standard_conforming_strings = on; SET array_nulls = on;
    SET transform_null_equals = off; SET quote_all_identifiers = off;

    SET jit = off; SET plan_cache_mode = auto; SET enable_partition_pruning = on;

    -- The locks of an instance that has frozen, or whose host has gone, must come free.
    SET idle_in_transaction_session_timeout = '30s';
    SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4;
    -- Ends a statement that rks has given up on. Not every server's platform can.
    DO $$ BEGIN
        SET client_connection_check_interval = '2s';
    EXCEPTION WHEN invalid_parameter_value THEN NULL;
    END $$;

    -- A commit that waits for an absent standby keeps its backend after rks has given up on it,
    -- so more connections would in time take all that the server has.
    DO $$ BEGIN
        IF (SELECT count(*) FROM pg_stat_activity
            WHERE wait_event = 'SyncRep' AND state_change < now() - interval '3s') >= 8 THEN
            RAISE 'commits are waiting for a synchronous standby' USING errcode = 'cannot_connect_now';
        END IF;
    END $$";

pub(crate) struct Session {
    pub is_pooled: bool,
    pub is_read_only: bool,
}

/// `server` has the options with which `connection` was opened.
///
/// Every statement here is a simple query. On a backend that other clients share, a prepared
/// statement's name could collide with another client's.
pub(crate) async fn prepare(
    connection: &mut Connection,
    server: &PgConnectOptions,
) -> Result<Session> {
    // These statements start under the role's default `statement_timeout`. A very short default can
    // cancel one of them on a busy host before it has turned the time-out off.
    for _ in 1..PREPARE_ATTEMPTS {
        match try_prepare(connection, server).await {
            Err(error) if error.is_too_slow() => {}
            result => return result,
        }
    }
    try_prepare(connection, server).await
}

async fn try_prepare(connection: &mut Connection, server: &PgConnectOptions) -> Result<Session> {
    let row = connection.fetch_one(SERVER_STATE).await?;
    let (version, is_standby): (i32, bool) = (row.try_get(0)?, row.try_get(1)?);
    let session = Session { is_read_only: row.try_get(2)?, is_pooled: row.try_get(3)? };
    if version < OLDEST_POSTGRESQL {
        return Err(Finding::unsafe_(
            "version",
            format!("PostgreSQL {version} is too old"),
            format!("upgrade to {OLDEST_POSTGRESQL} or later"),
        )
        .into());
    }
    if is_standby {
        return Err(Error::Standby);
    }
    if session.is_pooled {
        let has_own = with_deadline(PROBE_DEADLINE, has_own_backend(connection, server)).await;
        if !has_own.map_err(|error| {
            error.context("cannot test the pooler's mode, which takes a second connection")
        })? {
            return Err(Finding::unsafe_(
                "pooler",
                "a pooler such as PgBouncer is in transaction or statement mode, \
                 where acknowledged events would be lost",
                "set pool_mode = session, or connect to PostgreSQL directly",
            )
            .into());
        }
    }
    connection.execute(SETTINGS).await?;
    Ok(session)
}

/// Detects a pooler's mode by alternating queries with a second connection. In session mode, each
/// connection keeps a backend of its own. In the other modes, an idle pooler gives both connections
/// the same backend, and a busy pooler moves them between backends.
async fn has_own_backend(connection: &mut Connection, server: &PgConnectOptions) -> Result<bool> {
    // Probes run one at a time, so that a burst of connections needs only one spare connection in
    // the pooler.
    static PROBING: Mutex<()> = Mutex::const_new(());
    let _guard = PROBING.lock().await;
    let mut second = server.connect().await?;
    let (own, other) = (backend(connection).await?, backend(&mut second).await?);
    let mut is_kept = own != other;
    // Each connection sends two queries in a row, since strict alternation could stay in step with
    // a round-robin pooler.
    for _ in 0..4 {
        is_kept = is_kept
            && backend(&mut second).await? == other
            && backend(connection).await? == own
            && backend(connection).await? == own
            && backend(&mut second).await? == other;
    }
    second.close().await?;
    Ok(is_kept)
}

async fn backend(connection: &mut Connection) -> Result<i32> {
    let query = "SET LOCAL statement_timeout = 0; SELECT pg_backend_pid()";
    Ok(connection.fetch_one(query).await?.try_get(0)?)
}

//! Checks a database for unsafe or slow settings, at start-up and for `rks check --database`.

use std::net::IpAddr;
use std::path::Path;

use sqlx::postgres::{PgConnectOptions, PgSslMode};
use sqlx::{ConnectOptions, Connection as _};

use crate::connection::deadline::{QUERY_DEADLINE, with_deadline};
use crate::connection::primary::{Primary, Store, address};
use crate::error::{Error, Result};
use crate::finding::Finding;
use crate::types::{At, Connection};

/// Synchronised clocks differ by milliseconds, and the shortest default timer is 2 s.
const CLOCK_TOLERANCE_MS: i64 = 2000;

/// How many statements over all partitions the lock table should hold at once: a backup, and a query
/// of the view `latest_cdrs`. The server's own statements read only a few weeks each.
const WIDE_QUERIES: i64 = 2;

/// Runs every check. It connects as the server would, and changes nothing. `embedded` is the data
/// directory, if the database is the embedded one.
pub async fn all(store: &Store, embedded: Option<&Path>) -> Vec<Finding> {
    let checked = async {
        let mut all = run(&mut store.find_primary().await?).await?;
        if let Some(data_dir) = embedded {
            all.push(disk(store, data_dir).await?);
        }
        Ok::<_, Error>(all)
    };
    checked.await.unwrap_or_else(|error| {
        vec![match error.cause() {
            Error::Unsafe(finding) => finding.clone(),
            _ => {
                let remedy = "check database.url, and that the primary is running";
                Finding::unsafe_("connection", config::describe(&error), remedy)
            }
        }]
    })
}

/// Checks the free space of the embedded cluster, whose WAL alone may grow to `max_wal_size`.
pub async fn disk(store: &Store, data_dir: &Path) -> Result<Finding> {
    let query = "SELECT pg_size_bytes(current_setting('max_wal_size')) >> 20";
    free_space(data_dir, sqlx::query_scalar(query).fetch_one(&store.pool).await?)
}

pub(crate) async fn run(primary: &mut Primary) -> Result<Vec<Finding>> {
    let Primary { connection, transport, session } = primary;
    let checks = async {
        let settings: Settings = sqlx::query_as(SETTINGS).fetch_one(&mut *connection).await?;
        let server = address(&transport.options);
        let pooler = if session.is_pooled { "in session mode" } else { "none" };
        Ok(vec![
            Finding::ok("connection", format!("{server}, PostgreSQL {}", settings.version)),
            Finding::ok("pooler", pooler),
            settings.fsync(),
            settings.full_page_writes(),
            settings.synchronous_commit(),
            replication(connection, &settings.standby_names).await?,
            settings.encoding(),
            lock_table(connection, &settings).await?,
            match &transport.fallback {
                Some(fallback) => fallback.clone(),
                None => tls(&transport.options).await,
            },
            clock(connection).await?,
        ])
    };
    with_deadline(QUERY_DEADLINE, checks).await
}

const SETTINGS: &str = "
    SELECT current_setting('server_version') AS version, current_setting('server_encoding') AS encoding,
           current_setting('fsync')::boolean AS has_fsync,
           current_setting('full_page_writes')::boolean AS has_full_page_writes,
           (SELECT reset_val FROM pg_settings WHERE name = 'synchronous_commit') AS default_commit,
           current_setting('synchronous_commit') AS own_commit,
           current_setting('synchronous_standby_names') AS standby_names,
           current_setting('max_locks_per_transaction')::bigint AS locks_each,
           current_setting('max_connections')::bigint
               + current_setting('max_prepared_transactions')::bigint AS lock_holders";

#[derive(sqlx::FromRow)]
struct Settings {
    version: String,
    encoding: String,
    has_fsync: bool,
    has_full_page_writes: bool,
    default_commit: String,
    own_commit: String,
    standby_names: String,
    locks_each: i64,
    lock_holders: i64,
}

impl Settings {
    fn fsync(&self) -> Finding {
        if self.has_fsync {
            return Finding::ok("fsync", "on");
        }
        Finding::unsafe_(
            "fsync",
            "POSTGRESQL HAS fsync OFF: a power cut can lose acknowledged events and corrupt the database",
            "set fsync = on",
        )
    }

    fn full_page_writes(&self) -> Finding {
        if self.has_full_page_writes {
            return Finding::ok("full_page_writes", "on");
        }
        Finding::warning(
            "full_page_writes",
            "PostgreSQL has full_page_writes off, so a power cut can corrupt the database",
            "set full_page_writes = on, unless the file system never writes part of a page, as with ZFS",
        )
    }

    fn synchronous_commit(&self) -> Finding {
        if self.default_commit != "off" {
            let detail = format!("{} in the sessions of rks", self.own_commit);
            return Finding::ok("synchronous_commit", detail);
        }
        Finding::warning(
            "synchronous_commit",
            "POSTGRESQL HAS synchronous_commit OFF: rks turns it on for its own sessions, or a crash would lose acknowledged events",
            "set synchronous_commit = on",
        )
    }

    fn encoding(&self) -> Finding {
        let remedy = "create a database with ENCODING 'UTF8', and restore a dump into it";
        match self.encoding.as_str() {
            "UTF8" => Finding::ok("encoding", "UTF8"),
            "SQL_ASCII" => Finding::warning(
                "encoding",
                "the database's encoding is SQL_ASCII, so PostgreSQL does not check the text that other clients store",
                remedy,
            ),
            // A single character that the encoding lacks would fail the whole write that holds it.
            other => {
                Finding::unsafe_("encoding", format!("the database's encoding is {other}"), remedy)
            }
        }
    }
}

async fn replication(connection: &mut Connection, names: &str) -> Result<Finding> {
    // A role without pg_monitor sees each standby's row, with null for its state.
    let query = "
        SELECT count(*), count(*) FILTER (WHERE sync_state IN ('sync', 'quorum')),
               count(*) FILTER (WHERE sync_state IS NULL)
        FROM pg_stat_replication
        WHERE state IS DISTINCT FROM 'backup' AND ($1 <> '' OR NOT EXISTS (
            SELECT FROM pg_replication_slots WHERE slot_type = 'logical' AND active_pid = pid))";
    let (connected, synchronous, hidden): (i64, i64, i64) =
        sqlx::query_as(query).bind(names).fetch_one(connection).await?;
    // The setting may give a count, as in `ANY 2 (a, b, c)`. A plain list needs one standby.
    let count = names.split_once('(').and_then(|(head, _)| head.split_whitespace().last());
    let needed = count.and_then(|count| count.parse().ok()).unwrap_or(1);
    Ok(match (names, connected) {
        ("", 0) => Finding::ok("replication", "no standby"),
        ("", _) => Finding::warning(
            "replication",
            "replication is asynchronous, so promoting a standby can lose acknowledged events",
            "name the standbys in synchronous_standby_names",
        ),
        _ if synchronous + hidden < needed => Finding::warning(
            "replication",
            format!(
                "a synchronous standby is absent, so no event is acknowledged: synchronous_standby_names is '{names}'"
            ),
            "start the standby, with its application_name as in that setting",
        ),
        _ if hidden > 0 => Finding::ok(
            "replication",
            format!("standbys: {connected}; grant pg_monitor to see which are synchronous"),
        ),
        _ => Finding::ok(
            "replication",
            format!("standbys: {synchronous} synchronous, {} other", connected - synchronous),
        ),
    })
}

/// A query that cannot prune partitions locks every partition and each of its indexes.
async fn lock_table(connection: &mut Connection, settings: &Settings) -> Result<Finding> {
    let query = "
        SELECT count(*), count(*) + coalesce(sum((SELECT count(*) FROM pg_index WHERE indrelid = inhrelid)), 0)::bigint
        FROM pg_inherits WHERE inhparent IN (
            SELECT to_regclass(unnest('{cdrs, cdr_rows, cdr_blocks, call_links, journal, journal_blocks}'::text[])))";
    let (partitions, locks): (i64, i64) = sqlx::query_as(query).fetch_one(connection).await?;
    let (needed, capacity) = (locks * WIDE_QUERIES, settings.locks_each * settings.lock_holders);
    let detail = format!("{partitions} partitions can take {needed} locks, of {capacity}");
    if needed <= capacity {
        return Ok(Finding::ok("lock_table", detail));
    }
    // Advise twice what is needed now, since partitions are added every day.
    let advised = 2 * needed / settings.lock_holders.max(1) + 1;
    Ok(Finding::warning(
        "lock_table",
        format!("the lock table is small, so queries can fail: {detail}"),
        format!("set max_locks_per_transaction = {advised}, and restart PostgreSQL"),
    ))
}

async fn tls(server: &PgConnectOptions) -> Finding {
    let host = server.get_host();
    if server.get_socket().is_some() || host.starts_with('/') {
        return Finding::ok("tls", "not needed on a Unix socket");
    }
    let detail = match server.get_ssl_mode() {
        PgSslMode::VerifyFull => {
            return Finding::ok("tls", "encrypted, and the server is verified");
        }
        PgSslMode::VerifyCa => "encrypted, but the server's name is not verified",
        PgSslMode::Disable | PgSslMode::Allow => "not encrypted",
        PgSslMode::Prefer if !offers_tls(server).await => "not encrypted",
        PgSslMode::Prefer | PgSslMode::Require => "encrypted, but the server is not verified",
    };
    let ip = host.trim_matches(['[', ']']).parse::<IpAddr>();
    if host == "localhost" || ip.is_ok_and(|ip| ip.is_loopback()) {
        return Finding::ok("tls", format!("{detail}; on loopback"));
    }
    Finding::warning(
        "tls",
        format!("the connection to the database is {detail}"),
        "give the server a certificate, and add sslmode=verify-full and sslrootcert to the URL",
    )
}

/// Finds out by connecting, because behind a pooler `pg_stat_ssl` would describe the pooler's own
/// connection.
async fn offers_tls(server: &PgConnectOptions) -> bool {
    match server.clone().ssl_mode(PgSslMode::Require).connect().await {
        Ok(connection) => {
            // The TLS handshake succeeded, so an error in closing does not matter.
            let _ = connection.close().await;
            true
        }
        Err(error) => !matches!(error, sqlx::Error::Tls(_)),
    }
}

async fn clock(connection: &mut Connection) -> Result<Finding> {
    let before_ms = config::now().unix_ms();
    let database: At = sqlx::query_scalar("SELECT clock_timestamp()").fetch_one(connection).await?;
    let (database_ms, after_ms) = (database.0.unix_ms(), config::now().unix_ms());
    // A database time between the two host readings counts as equal, so that latency is not
    // mistaken for clock skew.
    let ahead_ms = database_ms - database_ms.min(after_ms).max(before_ms);
    if ahead_ms.abs() <= CLOCK_TOLERANCE_MS {
        return Ok(Finding::ok("clock", format!("differs by {} ms", ahead_ms.abs())));
    }
    let direction = if ahead_ms > 0 { "ahead of" } else { "behind" };
    Ok(Finding::warning(
        "clock",
        format!(
            "the database's clock is {} s {direction} this host's",
            (ahead_ms.abs() + 500) / 1000
        ),
        "synchronise both hosts with NTP",
    ))
}

fn free_space(data_dir: &Path, max_wal_mb: i64) -> Result<Finding> {
    let folder = data_dir.join("postgres");
    let disk = nix::sys::statvfs::statvfs(&folder).map_err(|errno| {
        Error::Io(errno.into())
            .context(format!("cannot measure the free space in {}", folder.display()))
    })?;
    let free_mb = (i128::from(disk.blocks_available()) * i128::from(disk.fragment_size())) >> 20;
    let detail = format!("{free_mb} MB free in {}", folder.display());
    if free_mb >= max_wal_mb.into() {
        return Ok(Finding::ok("disk", detail));
    }
    Ok(Finding::warning(
        "disk",
        format!("the disk may fill: {detail}, and max_wal_size is {max_wal_mb} MB"),
        "add space, or set [retention]",
    ))
}

//! The application manager's sessions. The column `stamp` is a row version, for optimistic
//! concurrency between instances. A *run* is one start of an application manager.

use std::net::{IpAddr, SocketAddr};

use correlator::Time;
use em_codec::Bcid;
use futures_util::TryStreamExt;
use ipnet::IpNet;
use pam::Session;
use sqlx::postgres::PgRow;
use sqlx::{QueryBuilder, Row};

use crate::connection::commit::checked_commit;
use crate::connection::deadline::with_timeout;
use crate::connection::primary::Store;
use crate::error::{Error, Result};
use crate::journal::Writer;
use crate::locks::lock_key;
use crate::types::{At, Connection};

/// Forces index scans, because the table's size changes faster than the planner's statistics do.
const BY_INDEX: &str = "
    SET enable_seqscan = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
    SET plan_cache_mode = force_generic_plan";

/// The row version of a session that is not stored.
pub const ABSENT: i64 = 0;

/// A write that takes effect only if the row still has the version that was read.
pub struct Change {
    pub id: String,
    pub expected_version: i64,
    /// The row version after the write.
    pub version: i64,
    /// `None` deletes the row.
    pub row: Option<SessionRow>,
}

pub struct SessionRow {
    subscriber: String,
    server: Option<String>,
    bcids: String,
    is_privileged: bool,
    wake_at: Option<Time>,
    state: Vec<u8>,
}

impl SessionRow {
    pub fn of(session: &Session, policy: &pam::Policy) -> Self {
        let gates = session.gates.iter().map(|gate| gate.bcid).filter(|bcid| *bcid != session.bcid);
        let bcids: Vec<_> =
            [session.bcid].into_iter().chain(gates).map(|bcid| bcid.to_string()).collect();
        Self {
            subscriber: session.service.subscriber().unwrap_or_default().addr().to_string(),
            server: session.gates.first().map(|gate| gate.server.to_string()),
            bcids: bcids.join(" "),
            is_privileged: session.is_privileged(policy),
            wake_at: session.wake_ms(policy).map(Time::from_unix_ms),
            state: session.encode(),
        }
    }
}

/// Reads sessions in batches, on a dedicated connection.
pub struct SessionReader(Connection);

impl SessionReader {
    pub async fn open(store: &Store) -> Result<Self> {
        let mut connection = store.connect().await?;
        sqlx::raw_sql(BY_INDEX).execute(&mut connection).await?;
        Ok(Self(connection))
    }

    /// Returns the ID, row version and encoded state of each of these sessions that is stored.
    pub async fn read(&mut self, ids: &[&str]) -> Result<Vec<(String, i64, Vec<u8>)>> {
        let query = sqlx::query_as("SELECT id, stamp, state FROM pam_sessions WHERE id = ANY($1)");
        Ok(query.bind(ids).fetch_all(&mut self.0).await?)
    }
}

/// Writes sessions, and journals their notes in the same commit.
pub struct SessionWriter(Writer);

impl SessionWriter {
    pub async fn open(store: &Store, run_id: i32) -> Result<Self> {
        let mut writer = Writer::open(store).await?;
        sqlx::raw_sql(BY_INDEX).execute(&mut writer.connection).await?;
        // The lock tells other instances that this instance may have gates that are not stored yet.
        let lock =
            sqlx::query(concat!("SELECT pg_advisory_lock_shared(", lock_key!(pam_runs), ", $1)"));
        lock.bind(run_id).execute(&mut writer.connection).await?;
        Ok(Self(writer))
    }

    pub fn is_current(&self) -> bool {
        self.0.is_current()
    }

    /// Returns the IDs of the changes that took effect. A write can safely be repeated.
    pub async fn write(&mut self, changes: &[&Change], notes: &[u8]) -> Result<Vec<String>> {
        const WRITE: &str = "
            WITH change AS (
                SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[], $4::text[]::inet[], $5::text[], $6::text[],
                                     $7::boolean[], $8::timestamptz[], $9::bytea[])
                    AS change (id, expected, stamp, subscriber, server, bcids, privileged, wake_at, state)
            ), added AS (
                INSERT INTO pam_sessions AS held
                SELECT id, stamp, subscriber, server, bcids, privileged, wake_at, state FROM change
                WHERE expected = 0 AND state IS NOT NULL
                ON CONFLICT (id) DO UPDATE SET stamp = held.stamp WHERE held.stamp = excluded.stamp
                RETURNING id
            ), changed AS (
                UPDATE pam_sessions AS held
                SET (stamp, subscriber, server, bcids, privileged, wake_at, state) = (change.stamp, change.subscriber,
                    change.server, change.bcids, change.privileged, change.wake_at, change.state)
                FROM change WHERE held.id = change.id AND held.stamp IN (expected, change.stamp)
                    AND expected <> 0 AND change.state IS NOT NULL
                RETURNING held.id
            ), removed AS (
                DELETE FROM pam_sessions AS held USING change
                WHERE held.id = change.id AND held.stamp = expected AND change.state IS NULL
                RETURNING held.id
            ), noted AS (
                INSERT INTO journal (day, stream, number, size, body)
                SELECT $10, (SELECT stream FROM journal_writers WHERE stream = $11 FOR KEY SHARE), $12, length($13), $13
                WHERE length($13) > 0
            )
            TABLE added UNION ALL TABLE changed UNION ALL TABLE removed";
        macro_rules! column {
            ($value:expr) => {
                changes
                    .iter()
                    .map(|change| change.row.as_ref().and_then($value))
                    .collect::<Vec<_>>()
            };
        }
        let Writer { connection, day, stream, written, .. } = &mut self.0;
        let query = sqlx::query_scalar(WRITE)
            .bind(changes.iter().map(|change| change.id.as_str()).collect::<Vec<_>>())
            .bind(changes.iter().map(|change| change.expected_version).collect::<Vec<_>>())
            .bind(changes.iter().map(|change| change.version).collect::<Vec<_>>())
            .bind(column!(|row| Some(row.subscriber.as_str())))
            .bind(column!(|row| row.server.as_deref()))
            .bind(column!(|row| Some(row.bcids.as_str())))
            .bind(column!(|row| Some(row.is_privileged)))
            .bind(column!(|row| row.wake_at.map(At)))
            .bind(column!(|row| Some(row.state.as_slice())))
            .bind(*day)
            .bind(*stream)
            .bind(*written + 1)
            .bind(notes);
        let done = checked_commit(async { Ok(query.fetch_all(connection).await?) }).await?;
        *written += i64::from(!notes.is_empty());
        Ok(done)
    }
}

/// Returns an ID that no other run has had.
pub async fn new_run_id(store: &Store) -> Result<i32> {
    let query = sqlx::query_scalar("SELECT (nextval('pam_runs') % 2147483647)::integer");
    Ok(query.fetch_one(&store.pool).await?)
}

/// Whether another instance's application manager is running on this database.
pub async fn has_other_runs(store: &Store, run_id: i32) -> Result<bool> {
    // The mode distinguishes a run's lock from an export profile's lock, which has the same first
    // key.
    #[rustfmt::skip]
    let query = concat!("
        SELECT EXISTS (SELECT FROM pg_locks JOIN pg_database ON pg_database.oid = database
            WHERE datname = current_database() AND locktype = 'advisory' AND objsubid = 2
                AND classid = ", lock_key!(pam_runs), " AND mode = 'ShareLock' AND objid::bigint <> $1)");
    Ok(sqlx::query_scalar(query).bind(run_id).fetch_one(&store.pool).await?)
}

/// Claims the sessions whose timers are due. No instance can claim them again before `lease_until`.
pub async fn claim_due(
    store: &Store,
    now: Time,
    lease_until: Time,
    limit: usize,
) -> Result<Vec<String>> {
    let query = "
        UPDATE pam_sessions SET wake_at = $2 WHERE id = ANY(ARRAY(
            SELECT id FROM pam_sessions WHERE wake_at <= $1 ORDER BY wake_at LIMIT $3 FOR UPDATE SKIP LOCKED))
        RETURNING id";
    let query = sqlx::query_scalar(query).bind(At(now)).bind(At(lease_until)).bind(limit as i64);
    Ok(query.persistent(false).fetch_all(&store.pool).await?)
}

/// The emergency and preferential sessions, each with its row version.
pub async fn privileged(store: &Store, limit: usize) -> Result<Vec<(i64, Session)>> {
    let query = sqlx::query("SELECT stamp, state FROM pam_sessions WHERE privileged LIMIT $1");
    let rows = query.bind(limit as i64).fetch_all(&store.pool).await?;
    Ok(rows
        .iter()
        .filter_map(|row| Some((row.try_get("stamp").ok()?, decode_or_skip(row)?)))
        .collect())
}

/// The sessions of every subscriber in a range.
pub async fn within(store: &Store, range: IpNet) -> Result<Vec<Session>> {
    let query = sqlx::query(
        "SELECT state FROM pam_sessions WHERE subscriber BETWEEN $1::inet AND $2::inet",
    );
    let query = query.bind(range.network().to_string()).bind(range.broadcast().to_string());
    query.persistent(false).fetch_all(&store.pool).await?.iter().map(session).collect()
}

/// Calls `visit` for each session whose gates are at none of `servers`. The rows are streamed, so
/// their number is not limited.
pub async fn for_each_not_at(
    store: &Store,
    servers: Vec<SocketAddr>,
    mut visit: impl FnMut(&Session),
) -> Result<()> {
    let mut connection = store.connect().await?;
    let query = sqlx::query("SELECT state FROM pam_sessions WHERE server <> ALL($1)")
        .bind(servers.iter().map(SocketAddr::to_string).collect::<Vec<_>>());
    let mut rows = query.fetch(&mut connection);
    while let Some(row) = with_timeout(async { Ok(rows.try_next().await?) }).await? {
        decode_or_skip(&row).iter().for_each(&mut visit);
    }
    Ok(())
}

/// Lists sessions in order of Session-Id.
pub async fn list(
    store: &Store,
    (subscriber, bcid): (Option<IpAddr>, Option<Bcid>),
    after: Option<&str>,
    limit: usize,
) -> Result<Vec<Session>> {
    let mut query = QueryBuilder::new("SELECT state FROM pam_sessions WHERE id > ");
    query.push_bind(after.unwrap_or_default());
    if let Some(subscriber) = subscriber {
        query.push(" AND subscriber = ").push_bind(subscriber.to_string()).push("::inet");
    }
    if let Some(bcid) = bcid {
        query.push(" AND ").push_bind(bcid.to_string()).push(" = ANY(string_to_array(bcids, ' '))");
    }
    query.push(" ORDER BY id LIMIT ").push_bind(limit as i64);
    query.build().persistent(false).fetch_all(&store.pool).await?.iter().map(session).collect()
}

pub fn decode(state: &[u8]) -> Result<Session> {
    Session::decode(state).ok_or_else(|| {
        Error::unreadable("a stored session is damaged, or from a later release of rks")
    })
}

fn session(row: &PgRow) -> Result<Session> {
    decode(row.try_get("state")?)
}

/// Logs and skips a damaged row, so that it does not stop work on the other sessions.
fn decode_or_skip(row: &PgRow) -> Option<Session> {
    session(row).inspect_err(|error| tracing::error!("{error}")).ok()
}

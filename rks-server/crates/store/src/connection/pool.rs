//! The connection pool for queries, which puts a deadline on each query.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::{self, BoxStream};
use sqlx::postgres::{
    PgConnectOptions, PgPoolOptions, PgQueryResult, PgRow, PgStatement, PgTypeInfo,
};
use sqlx::{Connection as _, Describe, Either, Error, Execute, Executor, PgPool, Postgres, SqlStr};
use tokio::sync::watch;
use tokio::time::timeout;

use super::deadline::{CONNECT_DEADLINE, QUERY_DEADLINE, with_timeout};
use super::session;
use crate::error;
use crate::types::Connection;

pub(crate) const CONNECTIONS: u32 = 16;

/// PgBouncer's pool has 20 connections by default, and queries must leave some for the writers.
pub(crate) const CONNECTIONS_BEHIND_POOLER: u32 = 8;

const PING_DEADLINE: Duration = Duration::from_millis(500);

/// A caller that uses the inner `PgPool` directly must apply its own deadline.
#[derive(Clone, Debug)]
pub(crate) struct Pool(pub PgPool, watch::Sender<PgConnectOptions>);

impl Pool {
    pub fn new(server: PgConnectOptions, connections: u32) -> Self {
        let (server_sender, current) = watch::channel(server.clone());
        let options = PgPoolOptions::new()
            .max_connections(connections)
            .acquire_timeout(CONNECT_DEADLINE)
            .after_connect(move |connection, _| {
                let server = current.borrow().clone();
                Box::pin(async move {
                    // The old primary may come back as a standby before the pool is told of the new one.
                    let prepared = with_timeout(session::prepare(connection, &server)).await;
                    prepared.map_err(std::io::Error::other)?;
                    sqlx::raw_sql("SET statement_timeout = '10s'")
                        .execute(connection)
                        .await
                        .map(drop)
                })
            })
            // sqlx's own checks have no deadline, so an unresponsive connection would occupy a slot
            // in the pool for ever.
            .test_before_acquire(false)
            .before_acquire(|connection, _| Box::pin(ping(connection)))
            .after_release(|connection, _| Box::pin(ping(connection)));
        Self(options.connect_lazy_with(server), server_sender)
    }

    /// Makes new connections with these options.
    pub fn set_server(&self, server: &PgConnectOptions) {
        self.0.set_connect_options(server.clone());
        self.1.send_replace(server.clone());
    }
}

/// If this fails, the pool drops the connection without trying a graceful shutdown.
async fn ping(connection: &mut Connection) -> Result<bool, Error> {
    with_sqlx_deadline(PING_DEADLINE, connection.ping()).await.map(|()| true)
}

/// Applies a deadline where sqlx requires its own error type.
async fn with_sqlx_deadline<T>(
    deadline: Duration,
    call: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    timeout(deadline, call)
        .await
        .unwrap_or_else(|_| Err(std::io::Error::other(error::Error::Timeout(deadline)).into()))
}

impl<'p> Executor<'p> for &'_ Pool {
    type Database = Postgres;

    fn fetch_many<'e, 'q: 'e, E>(
        self,
        query: E,
    ) -> BoxStream<'e, Result<Either<PgQueryResult, PgRow>, Error>>
    where
        'p: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        let next = async |mut rows: BoxStream<'e, _>| {
            let row =
                with_sqlx_deadline(QUERY_DEADLINE, async { rows.next().await.transpose() }).await?;
            Ok(row.map(|row| (row, rows)))
        };
        stream::try_unfold(self.0.fetch_many(query), next).boxed()
    }

    fn fetch_optional<'e, 'q: 'e, E>(self, query: E) -> BoxFuture<'e, Result<Option<PgRow>, Error>>
    where
        'p: 'e,
        E: 'q + Execute<'q, Postgres>,
    {
        Box::pin(with_sqlx_deadline(QUERY_DEADLINE, self.0.fetch_optional(query)))
    }

    fn prepare_with<'e>(
        self,
        sql: SqlStr,
        parameters: &'e [PgTypeInfo],
    ) -> BoxFuture<'e, Result<PgStatement, Error>>
    where
        'p: 'e,
    {
        Box::pin(with_sqlx_deadline(QUERY_DEADLINE, self.0.prepare_with(sql, parameters)))
    }

    fn describe<'e>(self, sql: SqlStr) -> BoxFuture<'e, Result<Describe<Postgres>, Error>>
    where
        'p: 'e,
    {
        Box::pin(with_sqlx_deadline(QUERY_DEADLINE, self.0.describe(sql)))
    }
}

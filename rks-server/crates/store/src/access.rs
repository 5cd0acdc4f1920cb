//! API tokens, the console's cookies and sign-in links, and the audit log.

use config::Name;
use correlator::{Period, Time};
use serde::Serialize;
use utoipa::ToSchema;

use crate::connection::primary::Store;
use crate::error::Result;
use crate::types::{At, MaybeAt};

/// A token, without its secret.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct Token {
    pub name: String,
    pub role: String,
    #[sqlx(try_from = "At")]
    pub created_at: Time,
    #[sqlx(try_from = "MaybeAt")]
    pub revoked_at: Option<Time>,
}

/// The two kinds of secret with which the console signs in on behalf of a token.
#[derive(Clone, Copy, PartialEq)]
pub enum KeyKind {
    Cookie,
    /// A sign-in link, which can be used once.
    Link,
}

/// A request that was made with a token.
#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct AuditedRequest {
    /// The token's name.
    pub token: String,
    pub role: String,
    pub address: String,
    pub method: String,
    /// The path and the query string.
    pub path: String,
    /// The start of the request's body, if the request makes a change.
    pub body: Option<String>,
    /// False if the request was refused because the token's role may not use the route.
    pub allowed: bool,
}

#[derive(Serialize, ToSchema, sqlx::FromRow)]
pub struct AuditEntry {
    pub id: i64,
    #[sqlx(try_from = "At")]
    pub time: Time,
    #[serde(flatten)]
    #[sqlx(flatten)]
    pub request: AuditedRequest,
}

/// Returns `None` if the name is already in use.
pub async fn add_token(
    store: &Store,
    name: &Name,
    role: &str,
    hash: &[u8],
) -> Result<Option<Token>> {
    let query = sqlx::query_as(
        "INSERT INTO tokens (name, role, hash) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING RETURNING *",
    );
    Ok(query.bind(name.as_str()).bind(role).bind(hash).fetch_optional(&store.pool).await?)
}

pub async fn valid_token(store: &Store, hash: &[u8]) -> Result<Option<Token>> {
    let query = sqlx::query_as("SELECT * FROM tokens WHERE hash = $1 AND revoked_at IS NULL");
    Ok(query.bind(hash).fetch_optional(&store.pool).await?)
}

/// In order of name.
pub async fn tokens(store: &Store, after: Option<&Name>, limit: usize) -> Result<Vec<Token>> {
    let query = sqlx::query_as("SELECT * FROM tokens WHERE name > $1 ORDER BY name LIMIT $2");
    let query = query.bind(after.map_or("", Name::as_str)).bind(limit as i64);
    Ok(query.fetch_all(&store.pool).await?)
}

pub async fn revoke_token(store: &Store, name: &Name) -> Result<Option<Token>> {
    let query = sqlx::query_as(
        "UPDATE tokens SET revoked_at = coalesce(revoked_at, now()) WHERE name = $1 RETURNING *",
    );
    Ok(query.bind(name.as_str()).fetch_optional(&store.pool).await?)
}

pub async fn add_console_key(
    store: &Store,
    kind: KeyKind,
    hash: &[u8],
    token_hash: &[u8],
    life: Period,
) -> Result<()> {
    let query = sqlx::query(
        "WITH swept AS (DELETE FROM console_keys WHERE expires_at < now())
         INSERT INTO console_keys VALUES ($1, $2, $3, now() + $4 * interval '1 ms')",
    );
    let query = query.bind(hash).bind(kind == KeyKind::Link).bind(token_hash).bind(life.ms());
    query.execute(&store.pool).await?;
    Ok(())
}

/// Returns the hash of the token to which an unexpired cookie belongs.
pub async fn console_key(store: &Store, hash: &[u8]) -> Result<Option<[u8; 32]>> {
    let query = "SELECT token_hash FROM console_keys WHERE hash = $1 AND NOT is_link AND expires_at > now()";
    Ok(sqlx::query_scalar(query).bind(hash).fetch_optional(&store.pool).await?)
}

/// Deletes an unexpired cookie or link, and returns the hash of its token.
pub async fn take_console_key(
    store: &Store,
    kind: KeyKind,
    hash: &[u8],
) -> Result<Option<[u8; 32]>> {
    let query = "DELETE FROM console_keys WHERE hash = $1 AND is_link = $2 AND expires_at > now() RETURNING token_hash";
    let query = sqlx::query_scalar(query).bind(hash).bind(kind == KeyKind::Link);
    Ok(query.fetch_optional(&store.pool).await?)
}

pub async fn log_request(store: &Store, request: &AuditedRequest) -> Result<()> {
    let query = sqlx::query(
        "INSERT INTO audit (token, role, address, method, path, body, allowed)
         VALUES ($1, $2, $3, $4, $5, $6, $7)",
    );
    let query = query.bind(&request.token).bind(&request.role).bind(&request.address);
    let query = query.bind(&request.method).bind(&request.path).bind(&request.body);
    query.bind(request.allowed).execute(&store.pool).await?;
    Ok(())
}

/// Newest first.
pub async fn audit_entries(
    store: &Store,
    token: Option<&str>,
    (from, to): (Option<Time>, Option<Time>),
    before: Option<i64>,
    limit: usize,
) -> Result<Vec<AuditEntry>> {
    let query = sqlx::query_as(
        "SELECT * FROM audit WHERE ($1::text IS NULL OR token = $1) AND id < $4
             AND time >= coalesce($2, '-infinity') AND time < coalesce($3, 'infinity')
         ORDER BY id DESC LIMIT $5",
    );
    let query = query.bind(token).bind(from.map(At)).bind(to.map(At));
    let query = query.bind(before.unwrap_or(i64::MAX)).bind(limit as i64);
    Ok(query.persistent(false).fetch_all(&store.pool).await?)
}

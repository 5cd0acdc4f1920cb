//! Tokens, console sign-in links and the audit log.

use axum::http::StatusCode;
use axum::{Extension, Json};
use config::Name;
use correlator::Time;
use serde::{Deserialize, Serialize};
use store::access::{AuditEntry, Token};
use utoipa::{IntoParams, ToSchema};

use super::page::{self, NamedPageParams, Page};
use crate::auth::{Caller, INITIAL_ADMIN, Role, TokenHash, new_token, session};
use crate::extract::{JsonBody, NamePath, NoParams, Params};
use crate::problem::Problem;
use crate::state::State;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct TokenRequest {
    name: Name,
    role: Role,
}

#[derive(Serialize, ToSchema)]
pub(super) struct NewToken {
    #[serde(flatten)]
    entry: Token,
    /// The token's secret value. It cannot be retrieved later.
    token: String,
}

/// Create a token
#[utoipa::path(post, path = "/v1/tokens", tag = "admin", request_body = TokenRequest, responses(
    (status = 201, description = "The token", body = NewToken),
    (status = 409, description = "A current or revoked token has this name"),
))]
pub(super) async fn create_token(
    app: State,
    _: Params<NoParams>,
    JsonBody(TokenRequest { name, role }): JsonBody<TokenRequest>,
) -> Result<(StatusCode, Json<NewToken>), Problem> {
    let token = new_token()?.expose().to_owned();
    let added = match name.as_str() {
        INITIAL_ADMIN => None,
        _ => {
            store::access::add_token(&app.store, &name, role.as_str(), &TokenHash::of(&token).0)
                .await?
        }
    };
    let taken = || {
        Problem::conflict(format!(
            "the name {name} is taken; the name of a revoked token cannot be reused"
        ))
    };
    Ok((StatusCode::CREATED, Json(NewToken { entry: added.ok_or_else(taken)?, token })))
}

/// List the tokens by name
#[utoipa::path(get, path = "/v1/tokens", tag = "admin", params(NamedPageParams),
    responses((status = 200, description = "A page of tokens", body = Page<Token>)))]
pub(super) async fn tokens(
    app: State,
    Params(query): Params<NamedPageParams>,
) -> Result<Json<Page<Token>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let items = store::access::tokens(&app.store, query.after.as_ref(), limit + 1).await?;
    Ok(Json(Page::new(items, limit, |token| token.name.clone())))
}

/// Revoke a token
#[utoipa::path(delete, path = "/v1/tokens/{name}", tag = "admin", params(("name" = Name, Path)), responses(
    (status = 200, description = "The revoked token", body = Token),
    (status = 404, description = "No such token"),
))]
pub(super) async fn revoke_token(
    app: State,
    NamePath(name): NamePath,
    _: Params<NoParams>,
) -> Result<Json<Token>, Problem> {
    let revoked = store::access::revoke_token(&app.store, &name).await?;
    revoked.map(Json).ok_or_else(|| Problem::not_found(format!("no stored token is named {name}")))
}

/// A one-time sign-in link, which gives access to the console without disclosing a token.
#[derive(Serialize, ToSchema)]
#[schema(as = ConsoleLink)]
pub(super) struct Link {
    /// The path to append to the server's URL.
    path: String,
    expires_at: Time,
}

/// Create a one-time link that signs in to the console as the calling token
#[utoipa::path(post, path = "/v1/console/links", tag = "console", responses((status = 200, description = "The link", body = Link)))]
pub(super) async fn link(
    app: State,
    Extension(caller): Extension<Caller>,
    _: Params<NoParams>,
) -> Result<Json<Link>, Problem> {
    let code = session::create_link(&app.store, &caller).await?;
    Ok(Json(Link {
        path: format!("/console/enter?code={code}"),
        expires_at: config::now().plus_ms(session::LINK_LIFETIME.ms()),
    }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct AuditParams {
    /// Only requests that were made with the token of this name.
    token: Option<String>,
    /// Only requests that were made at or after this time.
    from: Option<Time>,
    /// Only requests that were made before this time.
    to: Option<Time>,
    /// The `next` value of the previous page.
    after: Option<i64>,
    /// The page size, from 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Read the audit log, newest first
#[utoipa::path(get, path = "/v1/audit", tag = "admin", params(AuditParams),
    responses((status = 200, description = "A page of the log", body = Page<AuditEntry>)))]
pub(super) async fn audit(
    app: State,
    Params(query): Params<AuditParams>,
) -> Result<Json<Page<AuditEntry>>, Problem> {
    let limit = page::page_size(query.limit)?;
    let (token, span) = (query.token.as_deref(), (query.from, query.to));
    let items =
        store::access::audit_entries(&app.store, token, span, query.after, limit + 1).await?;
    Ok(Json(Page::new(items, limit, |entry| entry.id.to_string())))
}

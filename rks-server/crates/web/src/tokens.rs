//! Tokens, and the log of their use.

use axum::Json;
use axum::http::StatusCode;
use config::Name;
use correlator::Time;
use serde::{Deserialize, Serialize};
use store::access::{AuditEntry, Token};
use utoipa::{IntoParams, ToSchema};

use super::auth::{FIRST_ADMIN, Role, TokenHash, new_token};
use super::page::Page;
use super::params::{self, Body, NamePath, NamedPageParams, Nothing, Params};
use super::{Problem, State};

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
    /// The secret. It is never shown again.
    token: String,
}

/// Make a token
#[utoipa::path(post, path = "/v1/tokens", tag = "admin", request_body = TokenRequest, responses(
    (status = 201, description = "The token", body = NewToken),
    (status = 409, description = "A token has that name, or once had it"),
))]
pub(super) async fn create_token(
    api: State,
    _: Params<Nothing>,
    Body(TokenRequest { name, role }): Body<TokenRequest>,
) -> Result<(StatusCode, Json<NewToken>), Problem> {
    let token = new_token()?.expose().to_owned();
    let added = match name.as_str() {
        FIRST_ADMIN => None,
        _ => {
            store::access::add_token(&api.store, &name, role.as_str(), &TokenHash::of(&token).0)
                .await?
        }
    };
    let taken =
        || Problem::conflict(format!("the name {name} is taken, and stays so after a revocation"));
    Ok((StatusCode::CREATED, Json(NewToken { entry: added.ok_or_else(taken)?, token })))
}

/// The tokens, by name
#[utoipa::path(get, path = "/v1/tokens", tag = "admin", params(NamedPageParams),
    responses((status = 200, description = "A page of tokens", body = Page<Token>)))]
pub(super) async fn tokens(
    api: State,
    Params(asked): Params<NamedPageParams>,
) -> Result<Json<Page<Token>>, Problem> {
    let limit = params::page_size(asked.limit)?;
    let items = store::access::tokens(&api.store, asked.after.as_ref(), limit + 1).await?;
    Ok(Json(Page::cut(items, limit, |token| token.name.clone())))
}

/// Revoke a token
#[utoipa::path(delete, path = "/v1/tokens/{name}", tag = "admin", params(("name" = Name, Path)), responses(
    (status = 200, description = "The token, which no longer works", body = Token),
    (status = 404, description = "No such token"),
))]
pub(super) async fn revoke_token(
    api: State,
    NamePath(name): NamePath,
    _: Params<Nothing>,
) -> Result<Json<Token>, Problem> {
    let revoked = store::access::revoke_token(&api.store, &name).await?;
    revoked.map(Json).ok_or_else(|| Problem::not_found(format!("no stored token is named {name}")))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct AuditParams {
    /// A token's name.
    token: Option<String>,
    from: Option<Time>,
    to: Option<Time>,
    /// The `next` of the page before.
    after: Option<i64>,
    /// 1 to 1,000. The default is 100.
    #[param(minimum = 1, maximum = 1000)]
    limit: Option<usize>,
}

/// Who asked or changed what, newest first
#[utoipa::path(get, path = "/v1/audit", tag = "admin", params(AuditParams),
    responses((status = 200, description = "A page of the log", body = Page<AuditEntry>)))]
pub(super) async fn audit(
    api: State,
    Params(asked): Params<AuditParams>,
) -> Result<Json<Page<AuditEntry>>, Problem> {
    let limit = params::page_size(asked.limit)?;
    let (token, span) = (asked.token.as_deref(), (asked.from, asked.to));
    let items =
        store::access::audit_entries(&api.store, token, span, asked.after, limit + 1).await?;
    Ok(Json(Page::cut(items, limit, |entry| entry.id.to_string())))
}

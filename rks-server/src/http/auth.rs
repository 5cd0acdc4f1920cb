//! Bearer tokens (RFC 6750).

use anyhow::{Result, anyhow};
use axum::extract::Request;
use axum::http::header::AUTHORIZATION;
use axum::middleware::Next;
use axum::response::Response;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Problem, State};
use crate::config::Secret;

/// A token has 256 random bits, so a fast hash keeps it safe.
pub(super) struct TokenHash([u8; 32]);

impl TokenHash {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

pub fn new_token() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
    Ok(format!("rks_{}", hex::encode(bytes)).into())
}

pub(super) async fn require_token(
    api: State,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let credentials =
        request.headers().get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let Some((_, token)) = credentials.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
    else {
        return Err(Problem::unauthorized("send the header Authorization: Bearer TOKEN"));
    };
    if !bool::from(TokenHash::of(token.trim()).0.ct_eq(&api.admin_token.0)) {
        return Err(Problem::unauthorized("the token is not valid"));
    }
    Ok(next.run(request).await)
}

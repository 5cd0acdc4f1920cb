//! Finds the caller that a token belongs to, and limits the rate of wrong tokens.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use anyhow::Result;
use axum::http::{Extensions, StatusCode};
use config::Secret;
use config::metrics::Metrics;
use store::Store;
use subtle::ConstantTimeEq;

use super::role::{Caller, Role};
use super::token::{MIN_TOKEN_LENGTH, TokenHash};
use super::wrong_tokens::WrongTokens;
use crate::problem::Problem;

/// The name of the admin token that the server is started with, which is not in the database.
pub(crate) const INITIAL_ADMIN: &str = "admin";

/// Checks tokens for both the API and the console's sign-in, which therefore share one rate limit.
pub struct Authenticator {
    store: Store,
    metrics: Arc<Metrics>,
    admin_token: TokenHash,
    wrong_tokens: Mutex<WrongTokens>,
}

impl Authenticator {
    /// `admin_token` is valid in addition to the tokens in the database.
    pub fn new(store: Store, metrics: Arc<Metrics>, admin_token: &Secret) -> Self {
        let admin_token = TokenHash::of(admin_token.expose());
        Self { store, metrics, admin_token, wrong_tokens: Mutex::default() }
    }

    /// Gives `None` for an unknown or revoked token. No rate limit applies.
    pub(crate) async fn identify(&self, hash: TokenHash) -> Result<Option<Caller>> {
        if let Some(admin) = self.initial_admin(hash) {
            return Ok(Some(admin));
        }
        let token = store::access::valid_token(&self.store, &hash.0).await?;
        Ok(token.map(|token| Caller { name: token.name, role: token.role, hash }))
    }

    /// Identifies a token that a client has sent, and applies the rate limit on wrong tokens.
    ///
    /// A valid long token is accepted even from an address that has reached the limit. A valid
    /// short token is not: if the correct guess always succeeded, the limit would not slow down
    /// guessing.
    pub(crate) async fn authenticate(
        &self,
        token: &str,
        request: &Extensions,
    ) -> Result<Option<Caller>, Problem> {
        let hash = TokenHash::of(token);
        // Tokens in the database are generated, so only the initial admin token can be short.
        if token.len() >= MIN_TOKEN_LENGTH
            && let Some(caller) = self.identify(hash).await?
        {
            return Ok(Some(caller));
        }
        let peer = request.get::<SocketAddr>();
        let address = peer.map_or(Ipv4Addr::UNSPECIFIED.into(), |peer| peer.ip().to_canonical());
        let mut wrong = self.wrong_tokens.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Instant::now();
        if let Some(admin) = self.initial_admin(hash).filter(|_| !wrong.is_limited(address, now)) {
            return Ok(Some(admin));
        }
        self.metrics.wrong_tokens.inc();
        let detail = "too many wrong tokens have come from this address; try again in a minute";
        (wrong.add(address, hash, now).then_some(None))
            .ok_or_else(|| Problem::new(StatusCode::TOO_MANY_REQUESTS, detail))
    }

    fn initial_admin(&self, hash: TokenHash) -> Option<Caller> {
        bool::from(hash.0.ct_eq(&self.admin_token.0)).then(|| Caller {
            name: INITIAL_ADMIN.to_owned(),
            role: Role::Admin.as_str().to_owned(),
            hash,
        })
    }
}

//! Console sessions and one-time sign-in links.
//!
//! Each is a random key that stands for a token. The database holds the hashes of the key and of the
//! token, so every instance accepts the key, and revoking the token invalidates the key.

use correlator::Period;
use store::Store;
use store::access::KeyKind;

use super::role::Caller;
use super::token::{TokenHash, new_token};
use crate::problem::Problem;

/// Long enough for an operator's shift.
pub(crate) const SESSION_LIFETIME: Period = Period::from_seconds(12 * 3600);
pub(crate) const LINK_LIFETIME: Period = Period::from_seconds(15 * 60);

/// Starts a session, and returns the value for its cookie.
pub(crate) async fn start(store: &Store, caller: &Caller) -> Result<String, Problem> {
    add_key(store, KeyKind::Cookie, caller, SESSION_LIFETIME).await
}

/// Returns the token that a session was started with, unless the session has ended.
pub(crate) async fn find(store: &Store, cookie: &str) -> Result<Option<TokenHash>, Problem> {
    Ok(store::access::console_key(store, &TokenHash::of(cookie).0).await?.map(TokenHash))
}

pub(crate) async fn end(store: &Store, cookie: &str) -> Result<(), Problem> {
    take_key(store, KeyKind::Cookie, cookie).await.map(drop)
}

/// Creates a sign-in link, and returns its code.
pub(crate) async fn create_link(store: &Store, caller: &Caller) -> Result<String, Problem> {
    add_key(store, KeyKind::Link, caller, LINK_LIFETIME).await
}

/// Invalidates a sign-in link. Returns the token that created it, if the link was still valid.
pub(crate) async fn redeem_link(store: &Store, code: &str) -> Result<Option<TokenHash>, Problem> {
    take_key(store, KeyKind::Link, code).await
}

async fn add_key(
    store: &Store,
    kind: KeyKind,
    caller: &Caller,
    lifetime: Period,
) -> Result<String, Problem> {
    let key = new_token()?.expose().trim_start_matches("rks_").to_owned();
    store::access::add_console_key(store, kind, &TokenHash::of(&key).0, &caller.hash.0, lifetime)
        .await?;
    Ok(key)
}

async fn take_key(store: &Store, kind: KeyKind, key: &str) -> Result<Option<TokenHash>, Problem> {
    Ok(store::access::take_console_key(store, kind, &TokenHash::of(key).0).await?.map(TokenHash))
}

//! Generates and hashes tokens.

use anyhow::{Result, anyhow};
use config::Secret;
use sha2::{Digest, Sha256};

/// An admin token shorter than this is considered guessable. Twenty random hex digits are 80 bits.
pub const MIN_TOKEN_LENGTH: usize = 20;

/// Generates a random token.
pub fn new_token() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("cannot get random bytes from the operating system: {error}"))?;
    Ok(format!("rks_{}", hex::encode(bytes)).into())
}

/// The SHA-256 hash of a token. A generated token has 256 random bits, so it needs no slow hash.
#[derive(Clone, Copy)]
pub(crate) struct TokenHash(pub [u8; 32]);

impl TokenHash {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

//! Generates and hashes tokens.

use anyhow::{Result, anyhow};
use config::Secret;
use sha2::{Digest, Sha256};

/// A shorter admin token counts as guessable. Twenty random hex digits are 80 bits.
pub const MIN_TOKEN_LENGTH: usize = 20;

/// Generates a random token.
pub fn new_token() -> Result<Secret> {
    let mut bytes = [0; 32];
    getrandom::fill(&mut bytes)
        .map_err(|error| anyhow!("the system gives no random numbers: {error}"))?;
    Ok(format!("rks_{}", hex::encode(bytes)).into())
}

/// A token has 256 random bits, so a fast hash keeps it safe.
#[derive(Clone, Copy)]
pub(crate) struct TokenHash(pub [u8; 32]);

impl TokenHash {
    pub fn of(token: &str) -> Self {
        Self(Sha256::digest(token).into())
    }
}

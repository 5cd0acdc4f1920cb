//! Limits the rate of wrong tokens from each address, and the number of log lines about them.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use tracing::warn;

use super::token::TokenHash;

const WINDOW: Duration = Duration::from_secs(60);
/// Counts distinct tokens, because a client that repeats one revoked token is not guessing.
const MAX_GUESSES: usize = 10;
/// All further addresses share one limit, so that an attacker gains little from a large network.
const MAX_ADDRESSES: usize = 1024;
const MAX_LOG_LINES: usize = 20;

/// The wrong tokens of the current window. A window starts with its first wrong token.
#[derive(Default)]
pub(super) struct WrongTokens {
    started: Option<Instant>,
    guesses: HashMap<Option<IpAddr>, Vec<[u8; 32]>>,
    log_lines: usize,
}

impl WrongTokens {
    /// Whether this address has reached the limit.
    pub fn is_limited(&self, address: IpAddr, now: Instant) -> bool {
        let guesses = self.guesses.get(&self.key(address));
        self.is_current(now) && guesses.is_some_and(|guesses| guesses.len() >= MAX_GUESSES)
    }

    /// Records a wrong token. Returns whether the address is still within the limit.
    pub fn add(&mut self, address: IpAddr, token: TokenHash, now: Instant) -> bool {
        if !self.is_current(now) {
            *self = Self { started: Some(now), ..Self::default() };
        }
        let guesses = self.guesses.entry(self.key(address)).or_default();
        if guesses.contains(&token.0) {
            return true;
        }
        if guesses.len() >= MAX_GUESSES {
            return false;
        }
        guesses.push(token.0);
        if self.log_lines < MAX_LOG_LINES && [1, MAX_GUESSES].contains(&guesses.len()) {
            self.log_lines += 1;
            match guesses.len() {
                1 => warn!("a wrong token came from {address}"),
                count => warn!(
                    "{count} wrong tokens came from {address}; further ones get status 429 for up to a minute"
                ),
            }
        }
        true
    }

    fn is_current(&self, now: Instant) -> bool {
        self.started.is_some_and(|started| now.duration_since(started) < WINDOW)
    }

    /// IPv6 addresses are grouped by /64, because one host can use any address of its /64. `None`
    /// is the key that all addresses beyond [`MAX_ADDRESSES`] share.
    fn key(&self, address: IpAddr) -> Option<IpAddr> {
        let key = Some(match address {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            IpAddr::V4(_) => address,
        });
        key.filter(|_| self.guesses.len() < MAX_ADDRESSES || self.guesses.contains_key(&key))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn memory_and_log_lines_are_bounded_and_the_limit_expires() {
        let (mut wrong, now) = (WrongTokens::default(), Instant::now());
        let address = |host: u32| IpAddr::from(host.to_be_bytes());
        let guess = |host: &u32| wrong.add(address(*host), TokenHash::of(&host.to_string()), now);
        assert_eq!((0..10_000).filter(guess).count(), MAX_ADDRESSES + MAX_GUESSES);
        assert_eq!((wrong.guesses.len(), wrong.log_lines), (MAX_ADDRESSES + 1, MAX_LOG_LINES));
        assert!(wrong.is_limited(address(9999), now) && !wrong.is_limited(address(1), now));
        assert!(!wrong.is_limited(address(9999), now + WINDOW));
        assert!(wrong.add(address(9999), TokenHash::of("another"), now + WINDOW));
    }
}

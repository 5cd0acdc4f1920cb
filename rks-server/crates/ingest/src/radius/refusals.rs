//! Records the senders of datagrams that get no reply, with the reason and advice for the operator.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};

use correlator::Time;
use em_codec::radius::PacketError;
use serde::Serialize;
use tracing::warn;
use utoipa::ToSchema;

/// An attacker can forge any number of source addresses, so both the list and the log are limited.
const MAX_SENDERS: usize = 256;
const LINES_PER_MINUTE: usize = 20;
const MINUTE_MS: i64 = 60_000;

/// A sender whose datagrams have been refused for one reason.
#[derive(Clone, Serialize, ToSchema)]
pub struct Refused {
    #[schema(value_type = String)]
    pub address: IpAddr,
    /// The same value as the `outcome` label of `rks_radius_datagrams_total`.
    pub reason: &'static str,
    /// The cause, and how to correct it.
    pub detail: String,
    /// The number of datagrams that were refused.
    pub count: u64,
    /// When the last datagram was refused.
    pub last_time: Time,
    #[serde(skip)]
    logged_at: Option<Time>,
}

/// The senders whose datagrams were refused recently.
#[derive(Default)]
pub struct Refusals(Mutex<State>);

#[derive(Default)]
struct State {
    senders: HashMap<(IpAddr, &'static str), Refused>,
    /// The current minute, counted from 1970.
    minute: i64,
    /// The number of lines logged in that minute.
    lines: usize,
}

impl Refusals {
    /// Counts a refusal. Each pair of sender and reason is logged at most once a minute.
    pub(super) fn record(&self, address: IpAddr, refusal: &Refusal<'_>, now: Time) {
        let State { senders, minute, lines } =
            &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(minute, now.unix_ms() / MINUTE_MS) != *minute {
            *lines = 0;
            if senders.len() >= MAX_SENDERS {
                senders.clear();
            }
        }
        let reason = refusal.name();
        if senders.len() >= MAX_SENDERS && !senders.contains_key(&(address, reason)) {
            return;
        }
        let refused = senders.entry((address, reason)).or_insert_with(|| Refused {
            address,
            reason,
            detail: refusal.advice(address),
            count: 0,
            last_time: now,
            logged_at: None,
        });
        (refused.count, refused.last_time) = (refused.count + 1, now);
        if *lines < LINES_PER_MINUTE
            && refused.logged_at.is_none_or(|at| now.ms_since(at).abs() >= MINUTE_MS)
        {
            *lines += 1;
            (refused.logged_at, refused.detail) = (Some(now), refusal.advice(address));
            warn!(reason, count = refused.count, "no reply to {address}: {}", refused.detail);
        }
    }

    /// Lists the refused senders, most recent first.
    pub fn list(&self) -> Vec<Refused> {
        let state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut list: Vec<_> = state.senders.values().cloned().collect();
        list.sort_by_key(|refused| std::cmp::Reverse(refused.last_time));
        list
    }
}

/// Why a datagram gets no reply.
pub(super) enum Refusal<'a> {
    UnknownSender,
    /// The configured name of the sender, and the fault in its packet.
    Invalid(&'a str, PacketError),
    /// The pending batch is full.
    Overloaded,
}

impl Refusal<'_> {
    pub const NAMES: [&'static str; 5] =
        ["unknown_sender", "bad_authenticator", "not_accounting", "malformed", "overloaded"];

    pub fn name(&self) -> &'static str {
        use PacketError::{Authenticator, Code, MessageAuthenticator, Unsigned};
        match self {
            Self::UnknownSender => "unknown_sender",
            Self::Invalid(_, Authenticator | MessageAuthenticator | Unsigned) => {
                "bad_authenticator"
            }
            Self::Invalid(_, Code(_)) => "not_accounting",
            Self::Invalid(..) => "malformed",
            Self::Overloaded => "overloaded",
        }
    }

    fn advice(&self, address: IpAddr) -> String {
        match self {
            Self::UnknownSender => {
                format!(
                    "unknown sender; to accept it, add an [[element]] with address = \"{address}\""
                )
            }
            Self::Invalid(
                name,
                error @ (PacketError::Authenticator | PacketError::MessageAuthenticator),
            ) => {
                format!("{error}; give the element and the `secret` of {name:?} the same value")
            }
            Self::Invalid(_, error @ PacketError::Unsigned) => {
                format!("{error}; RFC 5997 requires one")
            }
            Self::Invalid(_, error @ PacketError::Code(_)) => {
                format!("{error}; send only accounting to this port")
            }
            Self::Invalid(_, error) => {
                format!("{error}; check the sender, and that the network passes IP fragments")
            }
            Self::Overloaded => {
                "the database is not keeping up; the element will send again".to_owned()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_forged_senders_fills_neither_memory_nor_the_log() {
        let refusals = Refusals::default();
        for host in 0..10_000u32 {
            refusals.record(
                IpAddr::from(host.to_be_bytes()),
                &Refusal::UnknownSender,
                Time::from_unix_ms(1),
            );
        }
        let list = refusals.list();
        assert_eq!(list.len(), MAX_SENDERS);
        assert_eq!(
            list.iter().filter(|refused| refused.logged_at.is_some()).count(),
            LINES_PER_MINUTE
        );
    }
}

//! Datagrams that get no reply: who sent them, and what the operator should do about it.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Mutex, PoisonError};

use correlator::Time;
use em_codec::radius::PacketError;
use serde::Serialize;
use tracing::warn;
use utoipa::ToSchema;

/// Source addresses can be forged without end, so both the list and the log have a limit.
const MAX_REMEMBERED: usize = 256;
const LINES_PER_MINUTE: usize = 20;
const MINUTE_MS: i64 = 60_000;

/// Why a datagram gets no reply.
pub(super) enum Refusal<'a> {
    UnknownSender,
    /// From the element of this name.
    Invalid(&'a str, PacketError),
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

/// A sender whose datagrams have been refused for one reason.
#[derive(Clone, Serialize, ToSchema)]
pub struct Refused {
    #[schema(value_type = String)]
    pub address: IpAddr,
    /// As in the `outcome` of `rks_radius_datagrams_total`.
    pub reason: &'static str,
    /// What to do about it.
    pub detail: String,
    pub count: u64,
    pub last_time: Time,
    #[serde(skip)]
    logged_at: Option<Time>,
}

#[derive(Default)]
pub struct Refusals(Mutex<State>);

#[derive(Default)]
struct State {
    senders: HashMap<(IpAddr, &'static str), Refused>,
    minute: i64,
    lines: usize,
}

impl Refusals {
    /// Logs a sender once a minute for each reason.
    pub(super) fn note(&self, address: IpAddr, refusal: &Refusal<'_>, now: Time) {
        let State { senders, minute, lines } =
            &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        if std::mem::replace(minute, now.unix_ms() / MINUTE_MS) != *minute {
            *lines = 0;
            if senders.len() >= MAX_REMEMBERED {
                senders.clear();
            }
        }
        let reason = refusal.name();
        if senders.len() >= MAX_REMEMBERED && !senders.contains_key(&(address, reason)) {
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
            warn!(reason, so_far = refused.count, "no reply to {address}: {}", refused.detail);
        }
    }

    /// The latest first.
    pub fn list(&self) -> Vec<Refused> {
        let state = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut list: Vec<_> = state.senders.values().cloned().collect();
        list.sort_by_key(|refused| std::cmp::Reverse(refused.last_time));
        list
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_forged_senders_fills_neither_memory_nor_the_log() {
        let refusals = Refusals::default();
        for host in 0..10_000u32 {
            refusals.note(
                IpAddr::from(host.to_be_bytes()),
                &Refusal::UnknownSender,
                Time::from_unix_ms(1),
            );
        }
        let list = refusals.list();
        assert_eq!(list.len(), MAX_REMEMBERED);
        assert_eq!(
            list.iter().filter(|refused| refused.logged_at.is_some()).count(),
            LINES_PER_MINUTE
        );
    }
}

//! Conversions between the product's types and PostgreSQL's.

use correlator::{EventSet, Received, Time};
use em_codec::Bcid;
use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::postgres::types::Oid;
use sqlx::postgres::{PgArgumentBuffer, PgHasArrayType, PgTypeInfo, PgValueRef};
use sqlx::{Decode, Encode, Postgres, Type};

use crate::error::{Error, Result};

pub type Connection = sqlx::PgConnection;

/// PostgreSQL's epoch, the start of the year 2000, in Unix time.
const EPOCH_MS: i64 = 946_684_800_000;
const DAY_MS: i64 = 86_400_000;

/// A `timestamptz`.
#[derive(Clone, Copy, Debug)]
pub struct At(pub Time);

impl At {
    pub fn microseconds(self) -> i64 {
        (self.0.unix_ms() - EPOCH_MS).saturating_mul(1000)
    }
}

impl From<At> for Time {
    fn from(at: At) -> Self {
        at.0
    }
}

/// A `timestamptz` that may be null, in a row that is read by name.
#[derive(sqlx::Type)]
#[sqlx(transparent, no_pg_array)]
pub struct MaybeAt(Option<At>);

impl From<MaybeAt> for Option<Time> {
    fn from(at: MaybeAt) -> Self {
        at.0.map(Time::from)
    }
}

/// A `date` in UTC.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Day(pub i32);

impl Day {
    pub fn of(time: Time) -> Self {
        Self((time.unix_ms() - EPOCH_MS).div_euclid(DAY_MS) as i32)
    }

    pub fn start(self) -> Time {
        Time::from_unix_ms(EPOCH_MS + i64::from(self.0) * DAY_MS)
    }

    /// The Monday on or before this day. Day 0 was a Saturday.
    pub fn week(self) -> Self {
        Self(self.0 - (self.0 - 2).rem_euclid(7))
    }
}

impl std::fmt::Display for Day {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        jiff::tz::Offset::UTC.to_datetime(self.start().timestamp()).date().fmt(f)
    }
}

macro_rules! stored_as {
    ($type:ty, $oid:literal, $array_oid:literal, $wire:ty, $to_wire:expr, $from_wire:expr) => {
        impl Type<Postgres> for $type {
            fn type_info() -> PgTypeInfo {
                PgTypeInfo::with_oid(Oid($oid))
            }
        }

        impl PgHasArrayType for $type {
            fn array_type_info() -> PgTypeInfo {
                PgTypeInfo::with_oid(Oid($array_oid))
            }
        }

        impl Encode<'_, Postgres> for $type {
            fn encode_by_ref(&self, buffer: &mut PgArgumentBuffer) -> Result<IsNull, BoxDynError> {
                <$wire as Encode<Postgres>>::encode($to_wire(*self), buffer)
            }
        }

        impl Decode<'_, Postgres> for $type {
            fn decode(value: PgValueRef<'_>) -> Result<Self, BoxDynError> {
                <$wire as Decode<Postgres>>::decode(value).map($from_wire)
            }
        }
    };
}

stored_as!(At, 1184, 1185, i64, At::microseconds, |us: i64| {
    At(Time::from_unix_ms(us.div_euclid(1000) + EPOCH_MS))
});
stored_as!(Day, 1082, 1182, i32, |day: Day| day.0, Day);

/// Returns the BCIDs as sorted byte strings, so that a lookup reads the index in order.
pub fn keys<'a>(bcids: impl IntoIterator<Item = &'a Bcid>) -> Vec<&'a [u8]> {
    let mut keys: Vec<_> = bcids.into_iter().map(Bcid::as_bytes).collect();
    keys.sort_unstable();
    keys
}

pub fn bcid(bytes: &[u8]) -> Result<Bcid> {
    Bcid::from_bytes(bytes).ok_or_else(|| Error::unreadable("a stored BCID is damaged"))
}

pub fn event_set(bytes: &[u8]) -> Result<EventSet> {
    EventSet::decode(bytes).ok_or_else(|| {
        Error::unreadable("stored events are damaged, or from a later release of rks")
    })
}

/// Encodes one event as an event set, because the encoding of a set has a version.
pub fn encode_one(received: &Received) -> Vec<u8> {
    let mut bytes = Vec::new();
    EventSet::from_iter([received.clone()]).encode(&mut bytes);
    bytes
}

pub fn decode_one(bytes: &[u8]) -> Result<Received> {
    event_set(bytes)?
        .iter()
        .next()
        .cloned()
        .ok_or_else(|| Error::unreadable("a stored event is missing"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn weeks_start_on_monday() {
        let week = |date: &str| Day::of(date.parse().unwrap()).week();
        assert_eq!(week("2026-12-20T23:59:59Z"), Day::of("2026-12-14".parse().unwrap()));
        assert_eq!(week("2026-12-21"), Day::of("2026-12-21".parse().unwrap()));
    }
}

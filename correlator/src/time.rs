//! Instants and lengths of time, both to the millisecond.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{Span, SpanRelativeTo, Timestamp, Unit};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use utoipa::ToSchema;

use crate::toml_file::parsed;

/// A point in time. As text it is in the format of RFC 3339, in UTC and with milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, ToSchema)]
#[schema(value_type = String, format = DateTime, example = "2026-07-01T16:00:05.250Z")]
pub struct Time(i64);

impl Time {
    /// From milliseconds since 1970.
    pub const fn from_unix_ms(ms: i64) -> Self {
        Self(ms)
    }

    /// Milliseconds since 1970.
    pub const fn unix_ms(self) -> i64 {
        self.0
    }

    /// The instant at which a clock with this offset shows `local`.
    #[inline]
    pub fn from_local(local: DateTime, offset: Offset) -> Self {
        offset.to_timestamp(local).map_or(Self(0), Self::from)
    }

    /// This instant, moved by `ms`.
    #[must_use]
    pub fn plus_ms(self, ms: i64) -> Self {
        Self(self.0.saturating_add(ms))
    }

    /// How long after `earlier` this is.
    pub fn ms_since(self, earlier: Self) -> i64 {
        self.0.saturating_sub(earlier.0)
    }

    /// The instant as a timestamp, clamped to the years -9999 to 9999.
    pub fn timestamp(self) -> Timestamp {
        Timestamp::from_millisecond(self.0).unwrap_or(if self.0 < 0 {
            Timestamp::MIN
        } else {
            Timestamp::MAX
        })
    }

    /// Passes the text form to `show`. A record has about ten times, and filling in the digits is
    /// several times faster than general formatting.
    fn with_text<T>(self, show: impl FnOnce(&str) -> T) -> T {
        let time = Offset::UTC.to_datetime(self.timestamp());
        if time.year() < 0 {
            return show(&format!("{:.3}", self.timestamp()));
        }
        let mut text = *b"0000-00-00T00:00:00.000Z";
        let mut write = |place: Range<usize>, mut number: i16| {
            for digit in text[place].iter_mut().rev() {
                (*digit, number) = (b'0' + (number % 10) as u8, number / 10);
            }
        };
        write(0..4, time.year());
        write(5..7, time.month().into());
        write(8..10, time.day().into());
        write(11..13, time.hour().into());
        write(14..16, time.minute().into());
        write(17..19, time.second().into());
        write(20..23, time.millisecond());
        show(str::from_utf8(&text).unwrap_or_default())
    }
}

impl From<Timestamp> for Time {
    fn from(timestamp: Timestamp) -> Self {
        Self(timestamp.as_millisecond())
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.with_text(|text| f.write_str(text))
    }
}

impl FromStr for Time {
    type Err = String;

    /// Takes RFC 3339, or a date alone for midnight UTC.
    fn from_str(text: &str) -> Result<Self, String> {
        let midnight = || format!("{text}T00:00:00Z").parse::<Timestamp>();
        // An unescaped `+` in a URL reaches the server as a space.
        let unescaped = || text.replace(' ', "+").parse::<Timestamp>();
        let time = text.parse().or_else(|_| midnight()).or_else(|_| unescaped()).ok();
        // No event message can carry a year before 1900, and databases refuse very early years, so
        // the time is clamped to the year 1.
        let earliest = Timestamp::constant(-62_135_596_800, 0);
        time.map(|time| time.max(earliest).into()).ok_or_else(|| {
            format!(
                "{text:?} is not a time such as 2026-07-01T16:00:00Z or a date such as 2026-07-01"
            )
        })
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.with_text(|text| serializer.serialize_str(text))
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, "a time in quotes")
    }
}

/// A length of time, written with its unit: `250ms`, `5s`, `15m`, `49h`, `7d` or `1h 30m`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Period(i64);

impl Period {
    /// A period of this many milliseconds.
    pub const fn from_ms(ms: i64) -> Self {
        Self(ms)
    }

    /// A period of this many seconds.
    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds * 1000)
    }

    /// The length in milliseconds.
    pub const fn ms(self) -> i64 {
        self.0
    }
}

impl From<Period> for std::time::Duration {
    fn from(period: Period) -> Self {
        Self::from_millis(period.0.try_into().unwrap_or(0))
    }
}

impl fmt::Display for Period {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let units = [(86_400_000, "d"), (3_600_000, "h"), (60_000, "m"), (1000, "s")];
        let whole = units.into_iter().find(|(ms, _)| self.0 != 0 && self.0 % ms == 0);
        let (ms, unit) = whole.unwrap_or((1, "ms"));
        write!(f, "{}{unit}", self.0 / ms)
    }
}

impl FromStr for Period {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const CENTURY_MS: f64 = 100.0 * 365.25 * 86_400_000.0;
        let total =
            |span: Span| span.total((Unit::Millisecond, SpanRelativeTo::days_are_24_hours()));
        match text.trim().to_lowercase().parse().and_then(total) {
            Ok(ms) if (0.0..=CENTURY_MS).contains(&ms) => Ok(Self(ms as i64)),
            _ => Err(format!("{text:?} is not a length of time such as \"5s\", \"15m\" or \"7d\"")),
        }
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        parsed(deserializer, "a length of time with its unit, in quotes, such as \"5s\"")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_always_show_milliseconds_in_utc() {
        for text in ["2026-07-01T02:00:00+02:00", "2026-07-01T02:00:00 02:00", "2026-07-01"] {
            assert_eq!(text.parse::<Time>().unwrap().to_string(), "2026-07-01T00:00:00.000Z");
        }
        assert!("2026-07-01T02:00:00".parse::<Time>().is_err(), "a time needs its zone");
    }

    #[test]
    fn every_time_is_shown_as_jiff_shows_it() {
        let mut rng = fastrand::Rng::with_seed(1);
        let random = (0..10_000).map(|_| rng.i64(..) >> rng.u32(15..32));
        for ms in
            random.chain([i64::MIN, -62_167_219_200_001, -62_167_219_200_000, -1, 0, i64::MAX])
        {
            assert_eq!(Time(ms).to_string(), format!("{:.3}", Time(ms).timestamp()));
        }
    }

    #[test]
    fn periods_need_a_unit_and_a_fixed_length() {
        let shown = |text: &str| text.parse::<Period>().map(|period| period.to_string());
        for (text, normal) in [("49h", "49h"), ("1h 30m", "90m"), ("2w", "14d"), ("0.25s", "250ms")]
        {
            assert_eq!(shown(text).as_deref(), Ok(normal));
        }
        for text in ["5", "-5s", "1 month", ""] {
            assert!(shown(text).is_err(), "{text}");
        }
    }
}

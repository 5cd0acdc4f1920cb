//! The Event_Time and Time_Zone fields. Both keep their bytes, and are interpreted on demand.

use std::fmt;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;

use crate::error::ParseError;
use crate::text::{escape, shown_as_text};

/// An element's local time, as `yyyymmddhhmmss.mmm`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventTime(pub(crate) [u8; 18]);

impl EventTime {
    /// Writes a local time, to the millisecond.
    pub fn new(time: DateTime) -> Self {
        let mut bytes = [b'.'; 18];
        let fields = [
            (0..4, time.year()),
            (4..6, time.month().into()),
            (6..8, time.day().into()),
            (8..10, time.hour().into()),
            (10..12, time.minute().into()),
            (12..14, time.second().into()),
            (15..18, time.millisecond()),
        ];
        for (place, number) in fields {
            write_digits(bytes.get_mut(place).unwrap_or_default(), number.unsigned_abs().into());
        }
        Self(bytes)
    }

    /// The local time, if such a time exists. A leap second reads as the end of its minute, and a
    /// space in place of a field's leading zero reads as that zero.
    pub fn civil(&self) -> Result<DateTime, ParseError> {
        let time = self.read().or_else(|| self.zero_padded().read());
        time.ok_or_else(|| ParseError::new(&self.0, "a time of the form yyyymmddhhmmss.mmm"))
    }

    /// The bytes as sent.
    pub fn to_bytes(self) -> [u8; 18] {
        self.0
    }

    /// Whether `bytes` start with fourteen digits, a full stop and three digits.
    pub(crate) fn is_at_start_of(bytes: &[u8]) -> bool {
        let fits =
            |(at, byte): (usize, &u8)| if at == 14 { *byte == b'.' } else { byte.is_ascii_digit() };
        let stamp = bytes.first_chunk().map(|stamp| Self(*stamp).zero_padded());
        stamp.is_some_and(|stamp| stamp.0.iter().enumerate().all(fits))
    }

    /// Replaces with zeros the spaces that a sender using `%2d` pads its fields with.
    pub(crate) fn zero_padded(mut self) -> Self {
        for field in [4..5, 6..7, 8..9, 10..11, 12..13, 15..17] {
            let leading = self.0.get_mut(field).unwrap_or_default().iter_mut();
            leading.take_while(|byte| **byte == b' ').for_each(|byte| *byte = b'0');
        }
        self
    }

    fn read(&self) -> Option<DateTime> {
        let [date_and_time @ .., _, ms1, ms2, ms3] = self.0;
        let [y1, y2, y3, y4, mo1, mo2, d1, d2, h1, h2, mi1, mi2, s1, s2] = digits(date_and_time)?;
        // The bounds leave room for any offset, so later arithmetic cannot overflow.
        let year = Some(decimal([y1, y2, y3, y4])).filter(|year| (1900..9999).contains(year))?;
        let pair = |tens, units| decimal([tens, units]) as i8;
        let (month, day) = (pair(mo1, mo2), pair(d1, d2));
        let (hour, minute, second) = (pair(h1, h2), pair(mi1, mi2), pair(s1, s2));
        let millisecond = decimal(digits([ms1, ms2, ms3])?);
        let (second, millisecond) = if second == 60 { (59, 999) } else { (second, millisecond) };
        DateTime::new(year as i16, month, day, hour, minute, second, millisecond * 1_000_000).ok()
    }
}

impl FromStr for EventTime {
    type Err = ParseError;

    /// Accepts any 18 bytes, as the decoder does.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = text.as_bytes();
        bytes.try_into().map(Self).map_err(|_| ParseError::new(bytes, "an 18-byte Event_Time"))
    }
}

impl fmt::Display for EventTime {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(&self.0))
    }
}

shown_as_text!(EventTime);

/// The Time_Zone field: a daylight-saving flag, then the offset of standard time as `±HHMMSS`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Zone(pub(crate) [u8; 8]);

impl Zone {
    /// `0+000000`.
    pub const UTC: Self = Self(*b"0+000000");

    /// Writes the field. `standard` stays the same all year.
    pub fn new(standard: Offset, daylight_saving: bool) -> Self {
        let seconds = standard.seconds().unsigned_abs();
        let mut bytes = [0; 8];
        bytes[0] = if daylight_saving { b'1' } else { b'0' };
        bytes[1] = if standard.is_negative() { b'-' } else { b'+' };
        write_digits(
            &mut bytes[2..],
            seconds / 3600 * 10_000 + seconds / 60 % 60 * 100 + seconds % 60,
        );
        Self(bytes)
    }

    /// The offset of standard time, or `None` if the field breaks its format.
    #[inline]
    pub fn standard_offset(&self) -> Option<Offset> {
        // Some senders write the flag as a number instead of a digit.
        let [b'0' | b'1' | 0 | 1, sign @ (b'+' | b'-'), rest @ ..] = self.0 else { return None };
        let [h1, h2, m1, m2, s1, s2] = digits(rest)?;
        let pair = |pair, limit| Some(decimal(pair)).filter(|number| *number < limit);
        let seconds = pair([h1, h2], 24)? * 3600 + pair([m1, m2], 60)? * 60 + pair([s1, s2], 60)?;
        Offset::from_seconds(if sign == b'-' { -seconds } else { seconds }).ok()
    }

    /// Whether daylight saving is in force. The size of the shift is not sent.
    #[inline]
    pub fn is_daylight_saving(&self) -> bool {
        matches!(self.0, [b'1' | 1, ..])
    }

    /// The bytes as sent.
    pub fn to_bytes(self) -> [u8; 8] {
        self.0
    }
}

impl FromStr for Zone {
    type Err = ParseError;

    /// Accepts any 8 bytes, as the decoder does.
    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = text.as_bytes();
        bytes.try_into().map(Self).map_err(|_| ParseError::new(bytes, "an 8-byte Time_Zone"))
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&escape(&self.0))
    }
}

shown_as_text!(Zone);

/// The values of ASCII digits, or `None` if any byte is not a digit.
#[inline]
fn digits<const N: usize>(bytes: [u8; N]) -> Option<[u8; N]> {
    let values = bytes.map(|byte| byte.wrapping_sub(b'0'));
    values.iter().all(|value| *value < 10).then_some(values)
}

#[inline]
fn decimal<const N: usize>(digits: [u8; N]) -> i32 {
    digits.iter().fold(0, |number, digit| number * 10 + i32::from(*digit))
}

fn write_digits(place: &mut [u8], mut number: u32) {
    for digit in place.iter_mut().rev() {
        *digit = b'0' + (number % 10) as u8;
        number /= 10;
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    fn civil(text: &str) -> Option<DateTime> {
        text.parse::<EventTime>().unwrap().civil().ok()
    }

    #[test]
    fn times_are_read_and_written_to_the_millisecond() {
        let time = date(2024, 2, 29).at(23, 5, 9, 7_000_000);
        assert_eq!(EventTime::new(time).to_string(), "20240229230509.007");
        assert_eq!(civil("20240229230509.007"), Some(time));
    }

    #[test]
    fn a_leap_second_ends_its_minute() {
        assert_eq!(civil("20161231235960.250"), civil("20161231235959.999"));
        assert!(civil("20161231235960.250").is_some());
    }

    #[test]
    fn a_space_may_stand_for_a_leading_zero() {
        assert_eq!(civil("2026 6 2 9 7 5.  3"), Some(date(2026, 6, 2).at(9, 7, 5, 3_000_000)));
        assert!(EventTime::is_at_start_of(b"2026 602221700.000"));
    }

    #[test]
    fn impossible_times_are_refused() {
        for text in
            ["20230229120000.000", "20241301120000.000", "00000000000000.000", "20240101120 00.000"]
        {
            assert_eq!(civil(text), None, "{text}");
        }
    }

    #[test]
    fn zones_give_the_standard_offset_all_year() {
        let newfoundland = Offset::from_seconds(-12_600).unwrap();
        let zone = Zone::new(newfoundland, true);
        assert_eq!(zone.to_string(), "1-033000");
        assert_eq!((zone.standard_offset(), zone.is_daylight_saving()), (Some(newfoundland), true));
        for text in ["0010000\0", "2+010000", "0+250000", "        "] {
            assert_eq!(text.parse::<Zone>().unwrap().standard_offset(), None, "{text}");
        }
    }
}

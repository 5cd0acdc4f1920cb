//! The Billing Correlation ID (BCID), which links the event messages of one call.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;

use crate::element::ElementId;
use crate::error::ParseError;
use crate::text::{read_from_text, shown_as_text};
use crate::time::Zone;

/// Seconds from 1900, where NTP starts, to 1970.
const NTP_TO_UNIX_S: i64 = 2_208_988_800;

/// A Billing Correlation ID (BCID): 16 bytes in the 2001 edition, and 24 bytes in later editions.
///
/// Real equipment breaks the rules for the inner fields, so a BCID is treated as an opaque key. As
/// text it is lower-case hex.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Bcid {
    bytes: [u8; 24],
    short: bool,
}

impl Bcid {
    /// Makes a BCID as an element does. Without a zone it has the 2001 layout.
    pub fn new(time: Timestamp, element: ElementId, zone: Option<Zone>, counter: u32) -> Self {
        // NTP seconds wrap in 2036.
        let seconds = (time.as_second() + NTP_TO_UNIX_S) as u32;
        let fields = (seconds.to_be_bytes().into_iter())
            .chain(element.to_bytes())
            .chain(zone.into_iter().flat_map(Zone::to_bytes))
            .chain(counter.to_be_bytes());
        Self::collect(fields, zone.is_none())
    }

    /// Takes 16 or 24 bytes.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut bcid = Self { bytes: [0; 24], short: bytes.len() == 16 };
        bcid.bytes
            .get_mut(..if bcid.short { 16 } else { 24 })
            .and_then(|field| (field.len() == bytes.len()).then(|| field.copy_from_slice(bytes)))?;
        Some(bcid)
    }

    /// The bytes as sent.
    pub fn as_bytes(&self) -> &[u8] {
        if self.short { &self.bytes[..16] } else { &self.bytes }
    }

    /// The creation time in the BCID, read in the NTP era closest to `near`. This is only a hint,
    /// because some equipment writes Unix time in the field.
    pub fn made_at(&self, near: Timestamp) -> Option<Timestamp> {
        let [a, b, c, d, ..] = self.bytes;
        let near_ntp = (near.as_second() + NTP_TO_UNIX_S) as u32;
        let ahead_s = u32::from_be_bytes([a, b, c, d]).wrapping_sub(near_ntp).cast_signed();
        Timestamp::from_second(near.as_second() + i64::from(ahead_s)).ok()
    }

    pub(crate) fn is_short(&self) -> bool {
        self.short
    }

    fn collect(source: impl Iterator<Item = u8>, short: bool) -> Self {
        let mut bytes = [0; 24];
        bytes.iter_mut().zip(source).for_each(|(slot, byte)| *slot = byte);
        Self { bytes, short }
    }
}

impl fmt::Display for Bcid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut buffer = [0; 48];
        let digits = buffer.get_mut(..self.as_bytes().len() * 2).ok_or(fmt::Error)?;
        hex::encode_to_slice(self.as_bytes(), digits).map_err(|_| fmt::Error)?;
        f.pad(str::from_utf8(digits).map_err(|_| fmt::Error)?)
    }
}

shown_as_text!(Bcid);
read_from_text!(Bcid, str::parse);

impl FromStr for Bcid {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        hex::decode(text).ok().and_then(|bytes| Self::from_bytes(&bytes)).ok_or_else(|| {
            ParseError::new(text.as_bytes(), "a BCID, which has 32 or 48 hex digits")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_is_lower_case_and_input_takes_either() {
        let bcid: Bcid = "D2D2026D30310000000000000E812333".parse().unwrap();
        assert_eq!(bcid.to_string(), "d2d2026d30310000000000000e812333");
        assert!("d2d2".parse::<Bcid>().is_err());
    }

    #[test]
    fn the_timestamp_survives_the_ntp_wrap() {
        for time in ["2012-01-31T06:02:21Z", "2040-01-01T00:00:00Z"] {
            let time: Timestamp = time.parse().unwrap();
            let bcid = Bcid::new(time, "1".parse().unwrap(), None, 9);
            assert_eq!(bcid.made_at("2030-01-01T00:00:00Z".parse().unwrap()), Some(time));
        }
    }
}

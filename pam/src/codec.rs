//! The well-known codecs. The table of ITU-T J.361 was not available, so the sizes are derived from
//! each codec's RTP payload format, by the arithmetic of J.368 clause 7.1.1.1.1.

use crate::sdp::Format;

/// A codec that sends frames of one size at one rate.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Codec {
    /// The encoding name in `a=rtpmap`. Case is ignored.
    pub name: String,
    /// If not empty, this entry applies only to formats whose `a=fmtp` has this parameter, such as
    /// `mode=20`.
    pub parameter: String,
    /// The duration of the audio in one frame.
    pub frame_ms: u32,
    /// A frame's size in the packet.
    pub frame_bytes: u32,
}

#[rustfmt::skip]
const WELL_KNOWN: [(&str, &str, u32, u32); 18] = [
    ("PCMU",    "",              1,  8),
    ("PCMA",    "",              1,  8),
    ("G722",    "",              1,  8),
    ("G726-40", "",              1,  5),
    ("G726-32", "",              1,  4),
    ("G726-24", "",              1,  3),
    ("G726-16", "",              1,  2),
    ("G728",    "",              1,  2),
    ("BV32",    "",              5, 20),
    ("BV16",    "",              5, 10),
    ("G729",    "",             10, 10),
    ("G729E",   "",             10, 15),
    ("iLBC",    "mode=20",      20, 38),
    ("iLBC",    "",             30, 50),
    // At their highest rates, 12.2 and 23.85 kbit/s.
    ("AMR",     "octet-align=1", 20, 33),
    ("AMR",     "",             20, 32),
    ("AMR-WB",  "octet-align=1", 20, 62),
    ("AMR-WB",  "",             20, 61),
];

/// The default packet time (RFC 3551 clause 4.2).
pub(crate) const DEFAULT_PTIME_MS: u32 = 20;

impl Codec {
    /// An entry for [`Policy::codecs`](crate::Policy::codecs).
    pub fn new(name: &str, parameter: &str, frame_ms: u32, frame_bytes: u32) -> Self {
        Self { name: name.to_owned(), parameter: parameter.to_owned(), frame_ms, frame_bytes }
    }

    pub(crate) fn well_known() -> Vec<Self> {
        WELL_KNOWN.map(|(name, parameter, ms, bytes)| Self::new(name, parameter, ms, bytes)).into()
    }

    pub(crate) fn matches(&self, format: &Format<'_>) -> bool {
        let has_parameter = || {
            format
                .parameters
                .split(';')
                .any(|found| found.trim().eq_ignore_ascii_case(&self.parameter))
        };
        self.name.eq_ignore_ascii_case(format.name)
            && (self.parameter.is_empty() || has_parameter())
    }

    /// A packet's payload in bytes, and the time between packets. A packet holds whole frames.
    pub(crate) fn packet(&self, ptime_ms: Option<u32>) -> (u32, u32) {
        let frame_ms = self.frame_ms.max(1);
        let frames = ptime_ms.unwrap_or(DEFAULT_PTIME_MS).div_ceil(frame_ms);
        (frames.saturating_mul(self.frame_bytes), frames * frame_ms)
    }
}

/// Whether a format carries key presses (DTMF), tones or comfort noise. Such packets replace voice
/// packets and are smaller, so they need no bandwidth of their own.
pub(crate) fn is_dtmf_or_noise(format: &Format<'_>) -> bool {
    ["telephone-event", "tone", "CN"].iter().any(|name| name.eq_ignore_ascii_case(format.name))
}

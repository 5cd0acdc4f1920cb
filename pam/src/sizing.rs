//! Derives a FlowSpec from SDP (J.368 clause 7.1.1).

use crate::codec::{self, Codec, DEFAULT_PTIME_MS};
use crate::cops::FlowSpec;
use crate::direction::Direction;
use crate::sdp::Media;

/// The maximum packet size, M, for a flow whose packet size is unknown.
const MAX_PACKET: u32 = 1522;

/// The least jitter that a CMTS grants upstream (Multimedia clause 9.3).
const UPSTREAM_SLACK_US: u32 = 800;

/// The header that a relay adds to each packet until the call is answered (J.368 clause 7.1.1.2).
const STUN_HEADER_LEN: u32 = 36;

/// T.38 guards against loss by repeating earlier packets, commonly two, in each packet.
const FAX_COPIES: f64 = 3.0;

const RTP_HEADER_LEN: u32 = 12;

/// The bandwidth that a flow needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Demand {
    /// Packets of one size at one interval, which upstream become unsolicited grants.
    Periodic { bytes: u32, period_ms: u32 },
    /// Bytes a second, in packets of about this size.
    Variable { rate: u32, bytes: u32 },
}

/// The inputs that determine the bandwidth of one direction of one flow.
pub(crate) struct Sizing<'a> {
    /// The receiver's SDP, since an SDP describes what its author can receive.
    pub media: Option<&'a Media>,
    /// The answer, if `media` is the offer. Only the formats that both name can be sent.
    pub answer: Option<&'a Media>,
    /// Max-Requested-Bandwidth, which takes precedence over `b=AS`.
    pub requested_bps: Option<u32>,
    pub codecs: &'a [Codec],
    pub is_ipv6: bool,
    pub is_wrapped_in_stun: bool,
}

impl Sizing<'_> {
    /// The least upper bound of the codecs' demands. `None` if nothing determines the flow's
    /// bandwidth.
    pub fn demand(&self) -> Option<Demand> {
        let Some(media) = self.media.filter(|media| media.is_rtp()) else {
            return self.by_bandwidth();
        };
        let mut formats = media.formats();
        formats.retain(|format| !codec::is_dtmf_or_noise(format));
        let agreed = self.answer.map(Media::formats).unwrap_or_default();
        let is_agreed =
            |name: &str| agreed.iter().any(|other| other.name.eq_ignore_ascii_case(name));
        if formats.iter().any(|format| is_agreed(format.name)) {
            formats.retain(|format| is_agreed(format.name));
        }
        let demands = formats.iter().filter_map(|format| {
            let Some(codec) = self.codecs.iter().find(|codec| codec.matches(format)) else {
                return self.by_bandwidth();
            };
            let (payload, period_ms) = codec.packet(format.ptime_ms);
            let rtp = payload.saturating_add(RTP_HEADER_LEN + media.srtp_tag_len());
            let bytes = rtp.saturating_add(self.transport_len() + self.stun_len(rtp));
            Some(Demand::Periodic { bytes, period_ms })
        });
        demands.reduce(Demand::least_upper_bound).or_else(|| self.by_bandwidth())
    }

    /// The demand according to the stated bandwidth, for codecs that are not well known.
    fn by_bandwidth(&self) -> Option<Demand> {
        let number = |start| self.media?.number::<f64>(start).filter(|value| value.is_finite());
        let stated_rate = number("a=maxprate:").filter(|rate| (0.01..=1e6).contains(rate));
        let ptime_ms = number("a=ptime:").filter(|ms| (1.0..=1000.0).contains(ms));
        let packet_rate =
            stated_rate.unwrap_or(1000.0 / ptime_ms.unwrap_or(DEFAULT_PTIME_MS.into()));
        let overhead_bps = (f64::from(self.header_len() * 8) * packet_rate).ceil();
        let from_tias = number("b=TIAS:").map(|bps| bps + overhead_bps);
        let bps = (from_tias.filter(|_| stated_rate.is_some()))
            .or(self.requested_bps.map(f64::from))
            .or(number("b=AS:").map(|kbps| kbps * 1000.0))
            .or(from_tias)
            .or(number("a=T38MaxBitRate:").map(|bps| bps * FAX_COPIES + overhead_bps))?;
        let (rate, bytes) = ((bps / 8.0).ceil() as u32, (bps / 8.0 / packet_rate).ceil() as u32);
        let stun_len =
            if rate == 0 { 0 } else { self.stun_len(bytes.saturating_sub(self.transport_len())) };
        Some(Demand::Variable {
            rate: rate.saturating_add((f64::from(stun_len) * packet_rate).ceil() as u32),
            bytes: bytes.saturating_add(stun_len),
        })
    }

    /// The total size of a packet's headers, each at its largest. An RFC 8285 extension has up to
    /// 17 bytes.
    fn header_len(&self) -> u32 {
        let rtp = self.media.filter(|media| media.is_rtp()).map_or(0, |media| {
            let extensions = match media.values("a=extmap:").take(14).count() as u32 {
                0 => 0,
                count => 4 + (17 * count).next_multiple_of(4),
            };
            RTP_HEADER_LEN + extensions + media.srtp_tag_len()
        });
        self.transport_len() + rtp
    }

    fn transport_len(&self) -> u32 {
        let ip = if self.is_ipv6 { 40 } else { 20 };
        ip + if self.media.is_some_and(Media::is_tcp) { 20 } else { 8 }
    }

    fn stun_len(&self, data_len: u32) -> u32 {
        if self.is_wrapped_in_stun { STUN_HEADER_LEN + data_len.wrapping_neg() % 4 } else { 0 }
    }
}

impl Demand {
    /// Bytes a second.
    pub fn rate(self) -> u32 {
        match self {
            Self::Periodic { bytes, period_ms } => bytes.saturating_mul(1000).div_ceil(period_ms),
            Self::Variable { rate, .. } => rate,
        }
    }

    fn bytes(self) -> u32 {
        let (Self::Periodic { bytes, .. } | Self::Variable { bytes, .. }) = self;
        bytes
    }

    /// The smallest demand that can carry either flow (J.368 clause 7.1.1.1.1). A variable flow has
    /// no period, so no common period is computed for it: treating M / r as a period would give an
    /// arbitrary common factor and an enormous rate.
    pub fn least_upper_bound(self, other: Self) -> Self {
        let bytes = self.bytes().max(other.bytes());
        match (self, other) {
            (Self::Periodic { period_ms: a, .. }, Self::Periodic { period_ms: b, .. }) => {
                Self::Periodic { bytes, period_ms: greatest_common_factor(a, b) }
            }
            _ => Self::Variable { rate: self.rate().max(other.rate()), bytes },
        }
    }

    /// Guaranteed service, for media.
    pub fn guaranteed(self, direction: Direction) -> FlowSpec {
        let (rate, bytes) = (self.rate(), self.bytes().max(1));
        FlowSpec {
            guaranteed: true,
            rate,
            bucket: bytes,
            peak_rate: rate,
            min_packet: bytes.min(MAX_PACKET),
            max_packet: match self {
                Self::Periodic { .. } => bytes.min(MAX_PACKET),
                Self::Variable { .. } => MAX_PACKET,
            },
            reserved_rate: rate,
            slack_us: if direction == Direction::Upstream { UPSTREAM_SLACK_US } else { 0 },
        }
    }
}

/// Controlled load, for bursty traffic: `rate` is reserved, and more may be sent. Guaranteed
/// service would poll at this low rate, and delay each packet for a long time.
pub(crate) fn controlled_load(rate: u32, peak_rate: u32) -> FlowSpec {
    FlowSpec {
        guaranteed: false,
        rate,
        bucket: 2 * MAX_PACKET,
        peak_rate: peak_rate.max(rate),
        // About an RTCP report, or the shortest SIP message.
        min_packet: 128,
        max_packet: MAX_PACKET,
        reserved_rate: 0,
        slack_us: 0,
    }
}

fn greatest_common_factor(a: u32, b: u32) -> u32 {
    if b == 0 { a } else { greatest_common_factor(b, a % b) }
}

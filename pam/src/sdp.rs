//! Parses the parts of the Session Description Protocol (SDP, RFC 8866) that determine a flow's
//! bandwidth and classifiers. Unknown lines are ignored.

use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

/// The maximum number of `m=` lines that are read. Each becomes an Rx media component.
pub(crate) const MAX_MEDIA: usize = 16;

/// A longer list of formats is truncated, which bounds the work of matching formats with
/// attributes.
const MAX_FORMATS: usize = 64;

/// A whole session description.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub(crate) media: Vec<Media>,
}

/// Why a text cannot be parsed as a session description.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The text has no `m=` line.
    #[error("there is no m= line")]
    NoMedia,
    /// This `m=` line, counted from 1, has no port or no transport.
    #[error("m= line {0} needs a medium, a port and a transport")]
    Malformed(usize),
    /// This `m=` line has no `c=` line, or its `c=` line has a host name instead of an address.
    #[error("m= line {0} has no c= line with an IP address")]
    NoAddress(usize),
}

/// An `m=` line, and the lines that apply to it: its own, then the session's.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Media {
    pub kind: String,
    pub port: u16,
    transport: String,
    formats: Vec<String>,
    /// The `m=` line first.
    lines: Vec<String>,
}

/// One payload format of an `m=` line.
pub(crate) struct Format<'a> {
    pub name: &'a str,
    pub parameters: &'a str,
    pub ptime_ms: Option<u32>,
}

/// An ICE candidate (RFC 8839 clause 5.1).
pub(crate) struct Candidate<'a> {
    /// 1 for RTP, 2 for RTCP.
    pub component: u8,
    pub address: SocketAddr,
    pub kind: &'a str,
    /// The candidate's rel-addr and rel-port.
    pub related: Option<SocketAddr>,
}

impl FromStr for Description {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let lines: Vec<_> = lines(text).collect();
        let mut sections = lines.chunk_by(|_, next| !next.starts_with("m=")).peekable();
        let session =
            sections.next_if(|lines| !lines.first().is_some_and(|line| line.starts_with("m=")));
        // A session's bandwidth is for all its media together.
        let is_alone = lines.iter().filter(|line| line.starts_with("m=")).count() == 1;
        let shared =
            || session.into_iter().flatten().filter(|line| is_alone || !line.starts_with("b="));
        let mut media = Vec::new();
        for (number, section) in (1..).zip(sections.take(MAX_MEDIA)) {
            let read = Media::read(section.iter().chain(shared().take(256)).copied());
            let read = read.ok_or(Error::Malformed(number))?;
            if read.port != 0 && read.address().is_none() {
                return Err(Error::NoAddress(number));
            }
            media.push(read);
        }
        if media.is_empty() { Err(Error::NoMedia) } else { Ok(Self { media }) }
    }
}

/// Splits text into lines at CR, LF, or the NUL that some senders append.
pub(crate) fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.split(['\r', '\n', '\0']).map(str::trim).filter(|line| !line.is_empty())
}

/// Keeps only the lines that determine a flow's bandwidth. In particular, the keys in `a=crypto`
/// are removed.
pub(crate) fn sizing_lines<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    const KEPT: [&str; 10] = [
        "a=T38MaxBitRate:",
        "m=",
        "b=",
        "a=rtpmap:",
        "a=fmtp:",
        "a=ptime:",
        "a=mptime:",
        "a=maxprate:",
        "a=extmap:",
        "a=crypto:",
    ];
    let mut text = String::new();
    for line in lines.filter(|line| KEPT.iter().any(|start| line.starts_with(start))) {
        let words = if line.starts_with("a=crypto:") { 2 } else { usize::MAX };
        text.push_str(&line.split_whitespace().take(words).collect::<Vec<_>>().join(" "));
        text.push('\n');
    }
    text
}

impl Media {
    /// Reads from the first `m=` line to the next.
    pub fn read<'a>(lines: impl Iterator<Item = &'a str>) -> Option<Self> {
        let mut lines = lines.skip_while(|line| !line.starts_with("m="));
        let first = lines.next()?;
        let mut words = first.strip_prefix("m=")?.split_whitespace();
        let rest = lines.take_while(|line| !line.starts_with("m="));
        Some(Self {
            kind: words.next()?.to_ascii_lowercase(),
            port: words.next()?.split('/').next()?.parse().ok()?,
            transport: words.next()?.to_ascii_uppercase(),
            formats: words.take(MAX_FORMATS).map(str::to_owned).collect(),
            lines: [first].into_iter().chain(rest).map(str::to_owned).collect(),
        })
    }

    /// The `m=` line with its `a=` and `b=` lines, as Codec-Data carries them.
    pub fn as_codec_data(&self) -> String {
        let is_carried =
            |line: &&String| ["m=", "a=", "b="].iter().any(|start| line.starts_with(start));
        self.lines.iter().filter(is_carried).flat_map(|line| [line, "\r\n"]).collect()
    }

    /// What follows `start` in each line that has it.
    pub fn values<'a>(&'a self, start: &'a str) -> impl Iterator<Item = &'a str> {
        self.lines.iter().filter_map(move |line| Some(line.strip_prefix(start)?.trim()))
    }

    /// The number that follows `start`.
    pub fn number<T: FromStr>(&self, start: &str) -> Option<T> {
        self.values(start).find_map(|value| value.split_whitespace().next()?.parse().ok())
    }

    pub fn address(&self) -> Option<IpAddr> {
        self.values("c=").next()?.split_whitespace().nth(2)?.split('/').next()?.parse().ok()
    }

    pub fn is_rtp(&self) -> bool {
        self.transport.contains("RTP/")
    }

    pub fn is_tcp(&self) -> bool {
        self.transport.starts_with("TCP")
    }

    /// The bytes that SRTP adds to a packet (RFC 4568 clause 6.2, RFC 7714 clause 14).
    pub fn srtp_tag_len(&self) -> u32 {
        let tag_len = |suite: &str| match suite {
            _ if suite.contains("_GCM") => 16,
            _ if suite.contains("SHA1_32") => 4,
            _ => 10,
        };
        let default = if self.transport.contains("SAVP") { 10 } else { 0 };
        self.values("a=crypto:").map(tag_len).max().unwrap_or(default)
    }

    /// Whether the SDP's author will send, and whether it will receive.
    pub fn sends_and_receives(&self) -> (bool, bool) {
        let stated = self.values("a=").find_map(|attribute| match attribute {
            "sendrecv" => Some((true, true)),
            "sendonly" => Some((true, false)),
            "recvonly" => Some((false, true)),
            "inactive" => Some((false, false)),
            _ => None,
        });
        let (sends, receives) = stated.unwrap_or((true, true));
        // The older way to hold a call (RFC 3264 clause 8.4).
        (sends, receives && !self.address().is_some_and(|address| address.is_unspecified()))
    }

    pub fn formats(&self) -> Vec<Format<'_>> {
        let duration =
            |text: &str| text.parse::<f64>().ok().filter(|ms| (1.0..=1000.0).contains(ms));
        let ptime = self.values("a=ptime:").find_map(duration);
        let mut each = self.values("a=mptime:").next().unwrap_or_default().split_whitespace();
        let mut formats = Vec::new();
        for number in &self.formats {
            let attribute = |start| {
                let mut pairs = self.values(start).filter_map(|value| value.split_once(' '));
                pairs.find(|(of, _)| of == number).map(|(_, rest)| rest.trim())
            };
            let mapped = attribute("a=rtpmap:").and_then(|map| map.split('/').next());
            formats.push(Format {
                name: mapped.unwrap_or_else(|| static_name(number)),
                parameters: attribute("a=fmtp:").unwrap_or_default(),
                ptime_ms: each.next().and_then(duration).or(ptime).map(|ms| ms as u32),
            });
        }
        formats
    }

    pub fn candidates(&self) -> impl Iterator<Item = Candidate<'_>> {
        self.values("a=candidate:").filter_map(|line| {
            let words: Vec<_> = line.split_whitespace().collect();
            let [_, component, _, _, address, port, extensions @ ..] = words.as_slice() else {
                return None;
            };
            let after = |names: &[&str]| {
                let mut pairs = extensions.as_chunks().0.iter();
                pairs.find(|[name, _]| names.contains(name)).map(|[_, value]| *value)
            };
            let socket = |address: &str, port: &str| {
                Some(SocketAddr::new(address.parse().ok()?, port.parse().ok()?))
            };
            let related = after(&["raddr", "rel-addr"]).zip(after(&["rport", "rel-port"]));
            Some(Candidate {
                component: component.parse().ok()?,
                address: socket(address, port)?,
                kind: after(&["typ"])?,
                related: related.and_then(|(address, port)| socket(address, port)),
            })
        })
    }
}

/// The payload types that need no `a=rtpmap` (RFC 3551 table 4).
fn static_name(number: &str) -> &str {
    match number {
        "0" => "PCMU",
        "3" => "GSM",
        "4" => "G723",
        "8" => "PCMA",
        "9" => "G722",
        "13" => "CN",
        "15" => "G728",
        "18" => "G729",
        other => other,
    }
}

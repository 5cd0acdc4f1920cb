//! The IPFilterRule of RFC 6733 clause 4.3.1.

use std::fmt;
use std::iter::Peekable;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::str::{FromStr, SplitWhitespace};

use ipnet::IpNet;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::as_text;
use crate::direction::Direction;

/// Each pair of ranges becomes a classifier, and few CMTSs take more than this in a gate.
const MAX_PORT_RANGES: usize = 8;

/// A rule such as `permit in 17 from 192.0.2.10 49170 to 198.51.100.7 30000`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Filter {
    /// False for `deny`.
    pub permits: bool,
    /// The direction that the rule's `in` or `out` states.
    pub direction: Direction,
    /// The IP protocol number. `None` for `ip`, which matches any protocol.
    pub protocol: Option<u8>,
    /// What follows `from`.
    pub source: End,
    /// What follows `to`.
    pub destination: End,
}

/// One end of a flow. The default is `any`.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct End {
    /// `None` for `any` and for `assigned`.
    pub network: Option<IpNet>,
    /// Whether the address is `assigned`, which means the subscriber's own address.
    pub is_assigned: bool,
    /// The port ranges. Empty for any port.
    pub ports: Vec<RangeInclusive<u16>>,
}

/// Why a rule cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FilterError {
    /// The rule does not follow the grammar.
    #[error("needs {0}")]
    Expected(&'static str),
    /// The rule has a feature that no classifier can express, or that Rx forbids.
    #[error("may not have {0}")]
    Forbidden(&'static str),
}

impl Filter {
    /// A rule that permits.
    pub fn new(direction: Direction, protocol: Option<u8>, source: End, destination: End) -> Self {
        Self { permits: true, direction, protocol, source, destination }
    }

    /// Checks the restrictions of TS 29.214 clause 5.3.8, except those that J.368 clause 6.1.3
    /// lifts.
    pub(crate) fn check_for_rx(&self) -> Result<(), FilterError> {
        let ends = || [&self.source, &self.destination].into_iter();
        let is_one_port = |range: &RangeInclusive<u16>| range.start() == range.end();
        match () {
            () if !self.permits => Err(FilterError::Forbidden("`deny`")),
            () if ends().any(|end| end.is_assigned) => Err(FilterError::Forbidden("`assigned`")),
            () if ends().any(|end| end.ports.len() > 1 || !end.ports.iter().all(is_one_port)) => {
                Err(FilterError::Forbidden("a list or a range of ports"))
            }
            () => Ok(()),
        }
    }

    /// The actual direction of the rule's packets. Some P-CSCFs swap `in` and `out`, so if the
    /// subscriber's address is at exactly one end, that address decides.
    pub(crate) fn direction_for(&self, subscriber: IpNet) -> Direction {
        let is_subscriber = |end: &End| {
            end.is_assigned || end.network.is_some_and(|network| subscriber.contains(&network))
        };
        match (is_subscriber(&self.source), is_subscriber(&self.destination)) {
            (true, false) => Direction::Upstream,
            (false, true) => Direction::Downstream,
            _ => self.direction,
        }
    }

    /// Whether the rule's addresses are IPv6. `None` if the rule has no address.
    pub(crate) fn is_ipv6(&self) -> Option<bool> {
        self.source.network.or(self.destination.network).map(|network| network.addr().is_ipv6())
    }
}

impl End {
    /// One address or any, and one port or any.
    pub fn new(address: Option<IpAddr>, port: Option<u16>) -> Self {
        let ports = port.map(|port| port..=port).into_iter().collect();
        Self { network: address.map(IpNet::from), is_assigned: false, ports }
    }

    fn read(words: &mut Peekable<SplitWhitespace<'_>>) -> Result<Self, FilterError> {
        let mut end = Self::default();
        match words.next().unwrap_or_default() {
            "any" => {}
            "assigned" => end.is_assigned = true,
            word if word.starts_with('!') => return Err(FilterError::Forbidden("`!`")),
            word => {
                let word = word.replace(['[', ']'], "");
                let host = || word.parse::<IpAddr>().ok().map(IpNet::from);
                let network = word.parse().ok().or_else(host);
                let network = network.ok_or(FilterError::Expected("an IP address or `any`"))?;
                end.network = Some(network.trunc()).filter(|network| !means_any(*network));
            }
        }
        let list = words.next_if(|word| word.starts_with(|c: char| c.is_ascii_digit()));
        for item in list.into_iter().flat_map(|list| list.split(',')) {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let range = first.parse().and_then(|first| Ok(first..=last.parse()?));
            let range = range.ok().filter(|range| !range.is_empty());
            end.ports.push(range.ok_or(FilterError::Expected("ports from 0 to 65535"))?);
            if end.ports.len() > MAX_PORT_RANGES {
                return Err(FilterError::Forbidden("more than 8 ports or ranges in a list"));
            }
        }
        // No packet has port 0, so senders use it to mean any port.
        end.ports.retain(|range| *range != (0..=0));
        Ok(end)
    }
}

/// Senders write zeros for an address that they do not know, and may shorten an IPv6 address to its
/// /64. Other ranges that start at zero, such as `0.0.0.0/8`, are real ranges.
fn means_any(network: IpNet) -> bool {
    network.addr().is_unspecified()
        && [0, 64, network.max_prefix_len()].contains(&network.prefix_len())
}

impl FromStr for Filter {
    type Err = FilterError;

    fn from_str(text: &str) -> Result<Self, FilterError> {
        let text = text.trim_end_matches('\0').to_ascii_lowercase();
        let mut words = text.split_whitespace().peekable();
        let permits = match words.next() {
            Some("permit") => true,
            Some("deny") => false,
            _ => return Err(FilterError::Expected("`permit` or `deny` first")),
        };
        let direction = match words.next() {
            Some("in") => Direction::Upstream,
            Some("out") => Direction::Downstream,
            _ => return Err(FilterError::Expected("`in` or `out`")),
        };
        let protocol = match words.next().unwrap_or_default() {
            "ip" => None,
            "tcp" => Some(6),
            "udp" => Some(17),
            word => match word.parse() {
                Ok(0) => None,
                Ok(number) => Some(number),
                Err(_) => return Err(FilterError::Expected("a protocol number or `ip`")),
            },
        };
        let mut end_after = |keyword: &'static str| match words.next() {
            Some(word) if word == keyword.trim_matches('`') => End::read(&mut words),
            _ => Err(FilterError::Expected(keyword)),
        };
        let (source, destination) = (end_after("`from`")?, end_after("`to`")?);
        let families = source.network.zip(destination.network);
        if families.is_some_and(|(a, b)| a.addr().is_ipv6() != b.addr().is_ipv6()) {
            return Err(FilterError::Forbidden("IPv4 at one end and IPv6 at the other"));
        }
        match words.next() {
            Some(_) => Err(FilterError::Forbidden("options")),
            None => Ok(Self { permits, direction, protocol, source, destination }),
        }
    }
}

impl fmt::Display for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.permits { "permit " } else { "deny " })?;
        f.write_str(if self.direction == Direction::Upstream { "in " } else { "out " })?;
        match self.protocol {
            Some(number) => write!(f, "{number}")?,
            None => f.write_str("ip")?,
        }
        write!(f, " from {} to {}", self.source, self.destination)
    }
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.network {
            Some(host) if host.prefix_len() == host.max_prefix_len() => {
                write!(f, "{}", host.addr())?
            }
            Some(network) => write!(f, "{network}")?,
            None => f.write_str(if self.is_assigned { "assigned" } else { "any" })?,
        }
        for (index, range) in self.ports.iter().enumerate() {
            write!(f, "{}{}", if index == 0 { ' ' } else { ',' }, range.start())?;
            if range.start() != range.end() {
                write!(f, "-{}", range.end())?;
            }
        }
        Ok(())
    }
}

impl Serialize for Filter {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        as_text::serialize(self, serializer)
    }
}

impl<'de> Deserialize<'de> for Filter {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse().map_err(|error| serde::de::Error::custom(format!("the filter {error}")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zeros_mean_any_address_unless_they_start_a_range() {
        for (written, read) in [
            ("0.0.0.0", "any"),
            ("0.0.0.0/0", "any"),
            ("::", "any"),
            ("::/64", "any"),
            ("0.0.0.0/8", "0.0.0.0/8"),
            ("10.0.0.0/1", "0.0.0.0/1"),
            ("::/96", "::/96"),
        ] {
            let filter: Filter = format!("deny in ip from any to {written}").parse().unwrap();
            assert_eq!(filter.destination.to_string(), read, "{written}");
        }
    }
}

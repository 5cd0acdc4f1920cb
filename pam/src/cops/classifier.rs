//! The three classifier objects (Multimedia clause 6.4.2.6).

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::RangeInclusive;

use em_codec::Reader;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::object::{Writer, read_address};
use crate::filter::{End, Filter};

const ANY_PORT: RangeInclusive<u16> = 0..=u16::MAX;

/// Next header 0 is in use in IPv6, so the wildcard values are above 255.
const ANY_NEXT_HEADER: u16 = 256;
const TCP_OR_UDP: u16 = 257;

/// Selects the packets that belong to a gate. Both networks are of the same address family.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of the standard")]
pub struct Classifier {
    /// `None` for any.
    pub protocol: Option<u8>,
    pub source: IpNet,
    pub source_ports: RangeInclusive<u16>,
    pub destination: IpNet,
    pub destination_ports: RangeInclusive<u16>,
    /// Higher is tried first. DOCSIS allows 64 to 191 on a dynamic flow.
    pub priority: u8,
}

/// What a Gate-Set does with a classifier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Adds a classifier with this ClassifierID, which must be new to the gate.
    Add(u16),
    /// Replaces an existing classifier.
    Replace(u16),
    /// Removes an existing classifier.
    Delete(u16),
    /// Leaves an existing classifier unchanged.
    Keep(u16),
    /// The legacy classifier of the first edition, which has no ID: each Gate-Set replaces all of a
    /// gate's classifiers.
    Legacy,
}

impl Action {
    /// The ClassifierID.
    pub fn id(self) -> Option<u16> {
        match self {
            Self::Add(id) | Self::Replace(id) | Self::Delete(id) | Self::Keep(id) => Some(id),
            Self::Legacy => None,
        }
    }
}

impl Classifier {
    /// Makes one classifier for each pair of the filter's port ranges (J.368 clause 7.1.2).
    pub(crate) fn of(filter: &Filter, subscriber: IpNet, priority: u8) -> Vec<Self> {
        let is_ipv6 = filter.is_ipv6().unwrap_or(subscriber.addr().is_ipv6());
        let any =
            if is_ipv6 { IpNet::V6(Default::default()) } else { IpNet::V4(Default::default()) };
        let own = Some(subscriber.trunc()).filter(|own| own.addr().is_ipv6() == is_ipv6);
        let network = |end: &End| end.network.or(own.filter(|_| end.is_assigned)).unwrap_or(any);
        let ranges =
            |end: &End| if end.ports.is_empty() { vec![ANY_PORT] } else { end.ports.clone() };
        let mut classifiers = Vec::new();
        for source_ports in ranges(&filter.source) {
            classifiers.extend(ranges(&filter.destination).into_iter().map(|ports| Self {
                protocol: filter.protocol,
                source: network(&filter.source),
                source_ports: source_ports.clone(),
                destination: network(&filter.destination),
                destination_ports: ports,
                priority,
            }));
        }
        classifiers
    }

    /// Whether the classifier is encoded as the IPv6 object.
    pub fn is_ipv6(&self) -> bool {
        self.source.addr().is_ipv6()
    }

    /// Whether the legacy classifier, which has no masks and no ranges, can express this
    /// classifier.
    pub fn fits_legacy(&self) -> bool {
        let is_plain = |network: IpNet| matches!(network.prefix_len(), 0 | 32);
        let is_single = |ports: &RangeInclusive<u16>| *ports == ANY_PORT || ports.len() == 1;
        !self.is_ipv6()
            && [self.source, self.destination].into_iter().all(is_plain)
            && [&self.source_ports, &self.destination_ports].into_iter().all(is_single)
    }

    pub(super) fn encode<'w>(&self, action: Action, out: &'w mut Writer) -> &'w mut Writer {
        let (source, destination) = (self.source, self.destination);
        let ports = [&self.source_ports, &self.destination_ports];
        let protocol = self.protocol.map(u16::from);
        let (id, code) = match action {
            Action::Add(id) => (id, 0),
            Action::Replace(id) => (id, 1),
            Action::Delete(id) => (id, 2),
            Action::Keep(id) => (id, 3),
            Action::Legacy => {
                return out.object((6, 1), |out| {
                    out.u16(protocol.unwrap_or(0)).u16(0);
                    out.address(source.addr()).address(destination.addr());
                    out.u16(*self.source_ports.start()).u16(*self.destination_ports.start());
                    out.bytes([self.priority, 0, 0, 0])
                });
            }
        };
        out.object((6, if self.is_ipv6() { 3 } else { 2 }), |out| {
            if self.is_ipv6() {
                let any = if ports == [&ANY_PORT; 2] { ANY_NEXT_HEADER } else { TCP_OR_UDP };
                out.u32(0).u32(0).u16(protocol.unwrap_or(any));
                out.bytes([source.prefix_len(), destination.prefix_len()]);
                out.address(source.addr()).address(destination.addr());
            } else {
                out.u16(protocol.unwrap_or(0)).u16(0);
                out.address(source.addr()).address(source.netmask());
                out.address(destination.addr()).address(destination.netmask());
            }
            for range in ports {
                out.u16(*range.start()).u16(*range.end());
            }
            let is_active = 1;
            out.u16(id).bytes([self.priority, is_active, code, 0, 0, 0])
        })
    }

    pub(super) fn decode(kind: u8, mut body: Reader<'_>) -> Option<(Action, Self)> {
        let body = &mut body;
        let (protocol, source, destination) = if kind == 3 {
            body.take(8)?;
            let (protocol, [from, to]) = (body.u16()?, body.array()?);
            let mut network =
                |length| IpNet::new(Ipv6Addr::from(body.array()?).into(), length).ok();
            (u8::try_from(protocol).ok(), network(from)?, network(to)?)
        } else {
            let (protocol, _type_of_service) = (body.u16()?, body.u16()?);
            let mut network = || {
                let address = read_address(body, false)?;
                let exact =
                    if address.is_unspecified() { address } else { Ipv4Addr::BROADCAST.into() };
                let mask: IpAddr = if kind == 1 { exact } else { read_address(body, false)? };
                IpNet::with_netmask(address, mask).ok()
            };
            (u8::try_from(protocol).ok().filter(|number| *number != 0), network()?, network()?)
        };
        let mut ports = || match (kind, body.u16()?) {
            (1, 0) => Some(ANY_PORT),
            (1, port) => Some(port..=port),
            (_, first) => Some(first..=body.u16()?),
        };
        let (source_ports, destination_ports) = (ports()?, ports()?);
        let (action, priority) = if kind == 1 {
            (Action::Legacy, body.u8()?)
        } else {
            let (id, [priority, _is_active, code]) = (body.u16()?, body.array()?);
            let actions = [Action::Add, Action::Replace, Action::Delete, Action::Keep];
            (actions.get(usize::from(code))?(id), priority)
        };
        Some((
            action,
            Self { protocol, source, source_ports, destination, destination_ports, priority },
        ))
    }
}

/// In the syntax of a filter, such as `17 from 192.0.2.10 49170 to any`.
impl fmt::Display for Classifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let end = |network: IpNet, ports: &RangeInclusive<u16>| End {
            network: Some(network).filter(|network| network.prefix_len() > 0),
            is_assigned: false,
            ports: Some(ports.clone()).filter(|ports| *ports != ANY_PORT).into_iter().collect(),
        };
        write!(
            f,
            "{} from {} to {}",
            self.protocol.map_or("ip".to_owned(), |number| number.to_string()),
            end(self.source, &self.source_ports),
            end(self.destination, &self.destination_ports)
        )
    }
}

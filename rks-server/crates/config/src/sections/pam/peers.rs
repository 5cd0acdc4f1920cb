//! `[[pam.peer]]` and `[[pam.policy_server]]`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use correlator::toml_file::{List, Mistake};
use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;

use super::values::{Transport, domain_name};
use crate::sections::elements::parse_ranges;

const COPS_PORT: u16 = 3918;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PeerEntry {
    address: Spanned<List<String>>,
    origin_host: Option<Spanned<String>>,
    port: Option<u16>,
    #[serde(default)]
    transport: Transport,
    role: Option<PeerRole>,
}

/// A peer's role on the Ru interface.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PeerRole {
    /// `rks` requests subscriber profiles from the peer.
    TlmPe,
    /// `rks` pushes its attachments to the peer.
    PdPe,
}

/// A Diameter node that may connect.
#[derive(Clone)]
pub struct Peer {
    ranges: Vec<IpNet>,
    /// The peer's Origin-Host, in lower case. `None` allows any.
    pub host: Option<String>,
    /// The address to connect to, if `rks` opens the connection.
    pub dial: Option<(SocketAddr, Transport)>,
    pub role: Option<PeerRole>,
}

impl Peer {
    pub fn has_address(&self, address: IpAddr) -> bool {
        self.ranges.iter().any(|range| range.contains(&address.to_canonical()))
    }

    pub fn may_be(&self, host: &str) -> bool {
        self.host.as_ref().is_none_or(|own| own.eq_ignore_ascii_case(host))
    }
}

pub(super) fn peers(entries: &[PeerEntry], has_ru: bool, text: &str) -> Result<Vec<Peer>, Mistake> {
    if entries.is_empty() {
        let ranges = vec![
            IpNet::new_assert(Ipv4Addr::LOCALHOST.into(), 8),
            IpAddr::V6(Ipv6Addr::LOCALHOST).into(),
        ];
        return Ok(vec![Peer { ranges, host: None, dial: None, role: None }]);
    }
    let read = |entry: &PeerEntry| {
        let mistake = |why| Mistake::at(text, entry.address.span(), why);
        let ranges = parse_ranges(&entry.address, text)?;
        let dial = entry.port.map(|port| match ranges.as_slice() {
            [one] if one.prefix_len() == one.max_prefix_len() => {
                Ok(((one.addr(), port).into(), entry.transport))
            }
            _ => Err(mistake(
                "rks connects to a peer that has a `port`, so the peer needs exactly one address",
            )),
        });
        let host = entry.origin_host.as_ref().map(|host| domain_name(host, text)).transpose()?;
        if entry.role.is_some() && (host.is_none() || !has_ru) {
            return Err(mistake(
                "a peer that has a `role` needs an `origin_host`, and a [pam.ru] section",
            ));
        }
        let host = host.map(|host| host.to_ascii_lowercase());
        Ok(Peer { dial: dial.transpose()?, ranges, host, role: entry.role })
    };
    entries.iter().map(read).collect()
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct ServerEntry {
    address: Spanned<String>,
    subscribers: Option<Spanned<List<String>>>,
    #[serde(default)]
    check_bcid: bool,
    synchronize: Option<bool>,
    #[serde(default)]
    legacy_classifiers: bool,
}

/// A policy server or a CMTS.
#[derive(Clone)]
pub struct PolicyServer {
    pub address: SocketAddr,
    pub subscribers: Vec<IpNet>,
    pub checks_bcid: bool,
    pub synchronizes: bool,
    pub has_legacy_classifiers: bool,
}

pub(super) fn policy_servers(
    entries: &[ServerEntry],
    text: &str,
) -> Result<Vec<PolicyServer>, Mistake> {
    let default = PolicyServer {
        address: (Ipv4Addr::LOCALHOST, COPS_PORT).into(),
        subscribers: vec![IpNet::V4(Default::default()), IpNet::V6(Default::default())],
        checks_bcid: false,
        synchronizes: true,
        has_legacy_classifiers: false,
    };
    let mut servers: Vec<PolicyServer> = Vec::new();
    for entry in entries {
        let mistake = |why| Mistake::at(text, entry.address.span(), why);
        let written = entry.address.get_ref().trim();
        let address =
            written.parse().or_else(|_| written.parse().map(|ip: IpAddr| (ip, COPS_PORT).into()));
        let address = address.map_err(|_| {
            mistake("`address` must be an IP address and optional port, such as \"192.0.2.9:3918\"")
        })?;
        if servers.iter().any(|server| server.address == address) {
            return Err(mistake("this policy server is listed twice"));
        }
        let subscribers =
            entry.subscribers.as_ref().map(|ranges| parse_ranges(ranges, text)).transpose()?;
        servers.push(PolicyServer {
            address,
            subscribers: subscribers.unwrap_or_else(|| default.subscribers.clone()),
            checks_bcid: entry.check_bcid,
            synchronizes: entry.synchronize.unwrap_or(true),
            has_legacy_classifiers: entry.legacy_classifiers,
        });
    }
    Ok(if servers.is_empty() { vec![default] } else { servers })
}

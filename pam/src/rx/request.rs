//! The AA-Request (AAR), with which a P-CSCF creates or modifies a session.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv6Net};

use super::component::{Component, Usage, read_priority};
use crate::diameter::{Avps, Builder, Code, Fault, Outcome};

/// The Specific-Action values with which a P-CSCF subscribes to reports of lost gates.
pub(crate) const LOSS_OF_BEARER: u32 = 2;
pub(crate) const RELEASE_OF_BEARER: u32 = 4;

/// The content of an AAR. In an AAR that modifies a session, an absent field keeps its previous
/// value.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Request {
    /// Framed-IP-Address.
    pub address: Option<Ipv4Addr>,
    /// Framed-IPv6-Prefix.
    pub prefix: Option<Ipv6Net>,
    /// AF-Application-Identifier.
    pub application: Option<String>,
    /// AF-Charging-Identifier: the IMS's ICID.
    pub icid: Option<String>,
    /// Reservation-Priority.
    pub priority: Option<u32>,
    /// Service-URN.
    pub service_urn: Option<String>,
    /// Whether SIP-Forking-Indication is SEVERAL_DIALOGUES.
    pub is_forked: bool,
    /// Specific-Action.
    pub actions: Vec<u32>,
    /// The Authorization-Lifetime that the P-CSCF would like, or else its Session-Timeout.
    pub lifetime_s: Option<u32>,
    /// Auth-Grace-Period.
    pub grace_s: Option<u32>,
    /// Media-Component-Description.
    pub components: Vec<Component>,
}

impl Request {
    /// Reads the body of an AAR.
    pub fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        let (address, prefix) = read_addresses(avps)?;
        let mut actions: Vec<_> =
            avps.every(Code::SPECIFIC_ACTION).map(|avp| avp.number()).collect::<Result<_, _>>()?;
        actions.retain(|action| [LOSS_OF_BEARER, RELEASE_OF_BEARER].contains(action));
        actions.sort_unstable();
        actions.dedup();
        // Senders use both 0 and all ones to mean no limit.
        let limit = |code| Ok(avps.number(code)?.filter(|seconds| (1..u32::MAX).contains(seconds)));
        Ok(Self {
            address,
            prefix,
            application: avps.label(Code::AF_APPLICATION_IDENTIFIER)?,
            icid: avps.label(Code::AF_CHARGING_IDENTIFIER)?,
            priority: read_priority(avps)?,
            service_urn: avps.label(Code::SERVICE_URN)?,
            is_forked: avps.number(Code::SIP_FORKING_INDICATION)? == Some(1),
            actions,
            lifetime_s: limit(Code::AUTHORIZATION_LIFETIME)?.or(limit(Code::SESSION_TIMEOUT)?),
            grace_s: limit(Code::AUTH_GRACE_PERIOD)?,
            components: (avps.every(Code::MEDIA_COMPONENT_DESCRIPTION))
                .map(|avp| Component::read(avp.members()))
                .collect::<Result<_, _>>()?,
        })
    }

    /// The body of an AAR.
    pub fn write(&self) -> Builder {
        let mut out = Builder::default();
        out.maybe_bytes(Code::AF_APPLICATION_IDENTIFIER, self.application.as_ref());
        for component in &self.components {
            out.group(Code::MEDIA_COMPONENT_DESCRIPTION, |out| component.write(out));
        }
        out.maybe_bytes(Code::AF_CHARGING_IDENTIFIER, self.icid.as_ref())
            .number(Code::SIP_FORKING_INDICATION, self.is_forked.then_some(1));
        for action in &self.actions {
            out.number(Code::SPECIFIC_ACTION, *action);
        }
        out.number(Code::RESERVATION_PRIORITY, self.priority);
        let addresses =
            [self.address.map(|address| IpAddr::V4(address).into()), self.prefix.map(IpNet::V6)];
        addresses.into_iter().flatten().for_each(|address| write_address(address, &mut out));
        out.maybe_bytes(Code::SERVICE_URN, self.service_urn.as_ref())
            .number(Code::AUTHORIZATION_LIFETIME, self.lifetime_s)
            .number(Code::AUTH_GRACE_PERIOD, self.grace_s);
        out
    }

    /// Sets Framed-IP-Address or Framed-IPv6-Prefix.
    pub fn set_subscriber(&mut self, subscriber: IpAddr) {
        match subscriber {
            IpAddr::V4(address) => self.address = Some(address),
            IpAddr::V6(address) => self.prefix = Some(address.into()),
        }
    }

    /// The error for a session that has neither Framed-IP-Address nor Framed-IPv6-Prefix.
    pub fn lacks_subscriber() -> Fault {
        Avps::missing(Code::FRAMED_IP_ADDRESS, Outcome::MISSING_AVP)
    }

    /// Whether the request only subscribes to the status of the signalling path (J.368 clause
    /// 6.2.4).
    pub fn is_bare_subscription(&self) -> bool {
        let flows = || self.components.iter().flat_map(|component| &component.flows);
        flows().next().is_some()
            && flows().all(|flow| flow.usage == Some(Usage::Signalling) && flow.filters.is_empty())
    }

    /// The highest Reservation-Priority at any level, and whether the call is an emergency. This
    /// parses as little as possible, because it runs before load shedding decides which requests
    /// are parsed in full.
    pub fn urgency(avps: Avps<'_>) -> (Option<u32>, bool) {
        fn highest(avps: Avps<'_>, depth: u8) -> Option<u32> {
            let priorities = avps.filter_map(|avp| match avp.code {
                Code::RESERVATION_PRIORITY => avp.number().ok(),
                Code::MEDIA_COMPONENT_DESCRIPTION | Code::MEDIA_SUB_COMPONENT if depth < 2 => {
                    highest(avp.members(), depth + 1)
                }
                _ => None,
            });
            priorities.max()
        }
        let urn = avps.label(Code::SERVICE_URN).ok().flatten();
        (highest(avps, 0), urn.is_some_and(|urn| is_emergency(&urn)))
    }
}

/// Whether a URN is `sos` or one of its sub-services (RFC 5031 clause 4.2). Rx omits the prefix
/// `urn:service:`, but some P-CSCFs send it.
pub(crate) fn is_emergency(urn: &str) -> bool {
    let urn = urn.trim().to_ascii_lowercase();
    urn.trim_start_matches("urn:service:").split('.').next() == Some("sos")
}

/// Framed-IP-Address and Framed-IPv6-Prefix (RFC 7155 clause 4.4.10.5).
pub(crate) fn read_addresses(avps: Avps<'_>) -> Result<(Option<Ipv4Addr>, Option<Ipv6Net>), Fault> {
    let address = avps.optional(Code::FRAMED_IP_ADDRESS)?.map(|avp| match *avp.data {
        // Some stacks send the type Address, with its family in front.
        [a, b, c, d] | [0, 1, a, b, c, d] => Ok(Ipv4Addr::new(a, b, c, d)),
        _ => Err(avp.fault(Outcome::INVALID_AVP_LENGTH, "must have four bytes")),
    });
    let prefix = avps.get(Code::FRAMED_IPV6_PREFIX).map(|avp| {
        let prefix = match *avp.data {
            [_, length @ 1..=128, ref bytes @ ..]
                if (usize::from(length).div_ceil(8)..=16).contains(&bytes.len()) =>
            {
                let mut octets = [0; 16];
                octets.iter_mut().zip(bytes).for_each(|(slot, byte)| *slot = *byte);
                Ipv6Net::new(Ipv6Addr::from(octets), length).ok()
            }
            _ => None,
        };
        prefix.ok_or_else(|| avp.invalid("must be a zero, a length from 1 to 128, and the prefix"))
    });
    Ok((address.transpose()?, prefix.transpose()?))
}

pub(crate) fn write_address(address: IpNet, out: &mut Builder) {
    match address {
        IpNet::V4(host) => out.bytes(Code::FRAMED_IP_ADDRESS, host.addr().octets()),
        IpNet::V6(prefix) => out.bytes(
            Code::FRAMED_IPV6_PREFIX,
            [&[0, prefix.prefix_len()][..], &prefix.addr().octets()].concat(),
        ),
    };
}

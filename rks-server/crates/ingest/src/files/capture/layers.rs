//! Dissects the headers of a captured packet, including tunnels, until its content is known.
//!
//! A snap length or a mirror port may truncate a packet anywhere. A truncated packet is dissected
//! as far as possible, since its first bytes usually show that it is unrelated traffic.

use std::net::{IpAddr, Ipv4Addr};

use em_codec::Reader;
use em_codec::radius::{Code, Packet};

use crate::files::item::Class;

/// A tunnel takes about six steps, and each VLAN tag or MPLS label takes one step.
const MAX_STEPS: u8 = 64;

const IPV4: u16 = 0x0800;
const ARP: u16 = 0x0806;
const ETHERNET: u16 = 0x6558;
const VLAN: u16 = 0x8100;
const IPV6: u16 = 0x86dd;
const MPLS: u16 = 0x8847;
const SERVICE_VLAN: u16 = 0x88a8;

const ESP: u8 = 50;

/// The result of dissecting a packet.
pub(super) enum Found<'a> {
    /// An Accounting-Request with CableLabs attributes, and the innermost source address.
    Request(IpAddr, Packet<'a>),
    Fragment(Fragment<'a>),
    Other(Class),
}

/// The source, the destination, IPv4's protocol, and the identification.
pub(super) type DatagramId = (IpAddr, IpAddr, u8, u32);

pub(super) struct Fragment<'a> {
    pub id: DatagramId,
    /// Where dissection resumes once the payload is reassembled.
    pub position: Position,
    pub offset: usize,
    /// The end offset according to the IP header. In a truncated packet, `bytes` ends earlier.
    pub end: usize,
    pub is_last: bool,
    pub bytes: &'a [u8],
}

/// How far a packet has been dissected.
#[derive(Clone, Copy)]
pub(super) struct Position {
    layer: Layer,
    source: IpAddr,
    destination: IpAddr,
    steps: u8,
}

impl Position {
    /// The start of a frame that has this pcap link type.
    pub fn link(link_type: u16) -> Self {
        let unspecified = Ipv4Addr::UNSPECIFIED.into();
        Self {
            layer: Layer::Link(link_type),
            source: unspecified,
            destination: unspecified,
            steps: 0,
        }
    }
}

/// The protocol of the next header.
#[derive(Clone, Copy)]
enum Layer {
    Link(u16),
    EtherType(u16),
    /// IPv4 or IPv6.
    Ip,
    IpProtocol(u8),
}

enum Step<'a> {
    Next(Layer),
    Done(Found<'a>),
}

pub(super) fn dissect(position: Position, bytes: &[u8]) -> Found<'_> {
    let mut packet = Dissector { at: position, reader: Reader::new(bytes), missing: 0 };
    while packet.at.steps < MAX_STEPS {
        packet.at.steps += 1;
        let step = match packet.at.layer {
            Layer::Link(link_type) => packet.link(link_type),
            Layer::EtherType(ether_type) => packet.ether_type(ether_type),
            Layer::Ip => packet.ip(),
            Layer::IpProtocol(protocol) => packet.ip_protocol(protocol),
        };
        match step {
            Some(Step::Next(layer)) => packet.at.layer = layer,
            Some(Step::Done(found)) => return found,
            None => {
                let reason = "a packet is malformed, or was cut by the capture's snap length";
                return Found::Other(Class::not_understood(reason));
            }
        }
    }
    Found::Other(Class::not_understood("a packet's headers are nested too deeply"))
}

/// Each method reads one header, and returns `None` if the header is short or malformed.
struct Dissector<'a> {
    at: Position,
    reader: Reader<'a>,
    /// How many bytes of the innermost IP packet were not captured.
    missing: usize,
}

impl<'a> Dissector<'a> {
    fn link(&mut self, link_type: u16) -> Option<Step<'a>> {
        match link_type {
            1 => self.skip(0, Layer::EtherType(ETHERNET)),
            // BSD's loopback, raw IP, and the two link types of Linux's `any` interface.
            0 | 108 => self.skip(4, Layer::Ip),
            12 | 14 | 101 | 228 | 229 => self.skip(0, Layer::Ip),
            113 => self.ether_type_after(14),
            276 => {
                let ether_type = self.reader.u16()?;
                self.skip(18, Layer::EtherType(ether_type))
            }
            _ => Some(not_understood(format!("link type {link_type} is unknown"))),
        }
    }

    fn ether_type(&mut self, ether_type: u16) -> Option<Step<'a>> {
        match ether_type {
            IPV4 | IPV6 => self.skip(0, Layer::Ip),
            ETHERNET => self.ether_type_after(12),
            VLAN | SERVICE_VLAN | 0x9100 | 0x9200 => self.ether_type_after(2),
            MPLS | 0x8848 => self.mpls(),
            0x8864 => self.pppoe(),
            // A value in this range is the length of an LLC frame, such as spanning tree's.
            0..0x0600 => Some(self.not_ours("link control")),
            // DEC MOP, RARP, LACP, PPPoE discovery, EAPOL, LLDP, PTP, CFM, and keepalives.
            ARP | 0x6002 | 0x8035 | 0x8809 | 0x8863 | 0x888e | 0x88cc | 0x88f7 | 0x8902
            | 0x9000 => Some(self.not_ours("link control")),
            _ => Some(not_understood(format!("EtherType {ether_type:#06x} is unknown"))),
        }
    }

    /// MPLS does not name the protocol after the last label, so this infers it: IP, or Ethernet
    /// with or without a control word.
    fn mpls(&mut self) -> Option<Step<'a>> {
        if self.reader.u32()? & 0x100 == 0 {
            return self.skip(0, Layer::EtherType(MPLS));
        }
        let rest = self.reader.rest();
        let field = |at: usize| Reader::new(rest.get(at..)?).u16();
        let is_ether_type =
            |at| field(at).is_some_and(|n| [IPV4, IPV6, ARP, VLAN, SERVICE_VLAN].contains(&n));
        let is_length =
            |at, header| field(at).is_some_and(|n| usize::from(n) + header == rest.len());
        match rest.first()? >> 4 {
            4 if is_length(2, 0) => self.skip(0, Layer::Ip),
            6 if is_length(4, 40) => self.skip(0, Layer::Ip),
            0 if is_ether_type(16) || !is_ether_type(12) => self.ether_type_after(16),
            4 | 6 if !is_ether_type(12) => self.skip(0, Layer::Ip),
            _ => self.ether_type_after(12),
        }
    }

    fn pppoe(&mut self) -> Option<Step<'a>> {
        self.reader.take(6)?;
        Some(match self.reader.u16()? {
            0x0021 | 0x0057 => Step::Next(Layer::Ip),
            0x8000.. => self.not_ours("link control"),
            protocol => not_understood(format!("PPP protocol {protocol:#06x} is unknown")),
        })
    }

    fn ip(&mut self) -> Option<Step<'a>> {
        match self.reader.rest().first()? >> 4 {
            4 => self.ipv4(),
            6 => self.ipv6(),
            _ => None,
        }
    }

    fn ipv4(&mut self) -> Option<Step<'a>> {
        let reader = &mut self.reader;
        let header_length = usize::from(reader.u16()? >> 8 & 0xf) * 4;
        let (length, id, flags) = (reader.u16()?, reader.u16()?, reader.u16()?);
        let [_, protocol, _, _] = reader.array()?;
        self.at.source = reader.array::<4>()?.into();
        self.at.destination = reader.array::<4>()?.into();
        reader.take(header_length.checked_sub(20)?)?;
        self.limit(length, header_length)?;
        let offset = usize::from(flags & 0x1fff) * 8;
        Some(self.payload(protocol, (protocol, id.into()), offset, flags & 0x2000 == 0))
    }

    fn ipv6(&mut self) -> Option<Step<'a>> {
        let reader = &mut self.reader;
        let (_, length, [protocol, _]) = (reader.u32()?, reader.u16()?, reader.array()?);
        self.at.source = reader.array::<16>()?.into();
        self.at.destination = reader.array::<16>()?.into();
        self.limit(length, 0)?;
        self.skip(0, Layer::IpProtocol(protocol))
    }

    /// Limits the reader to the IP payload. With segmentation offload, the length field is 0.
    fn limit(&mut self, length: u16, header_length: usize) -> Option<()> {
        let rest = self.reader.rest();
        let length = match length {
            0 => rest.len().min(u16::MAX.into()),
            length => usize::from(length).checked_sub(header_length)?,
        };
        self.missing = length.saturating_sub(rest.len());
        self.reader = Reader::new(rest.get(..length).unwrap_or(rest));
        Some(())
    }

    fn payload(&self, protocol: u8, id: (u8, u32), offset: usize, is_last: bool) -> Step<'a> {
        let (layer, bytes) = (Layer::IpProtocol(protocol), self.reader.rest());
        if offset == 0 && is_last {
            return Step::Next(layer);
        }
        Step::Done(Found::Fragment(Fragment {
            id: (self.at.source, self.at.destination, id.0, id.1),
            position: Position { layer, ..self.at },
            offset,
            end: offset + bytes.len() + self.missing,
            is_last,
            bytes,
        }))
    }

    fn ip_protocol(&mut self, protocol: u8) -> Option<Step<'a>> {
        match protocol {
            17 => self.udp(),
            4 | 41 => self.skip(0, Layer::Ip),
            47 => self.gre(),
            97 => self.skip(2, Layer::EtherType(ETHERNET)),
            137 => self.mpls(),
            // IPv6's options and routing headers, and IPsec's authentication header.
            0 | 43 | 60 | 51 => {
                let [next, length] = self.reader.array()?;
                let unit = if protocol == 51 { 4 } else { 8 };
                self.skip(6 + usize::from(length) * unit, Layer::IpProtocol(next))
            }
            44 => {
                let [next, _] = self.reader.array()?;
                let (field, id) = (self.reader.u16()?, self.reader.u32()?);
                Some(self.payload(next, (0, id), usize::from(field & !7), field & 1 == 0))
            }
            ESP => Some(not_understood(
                "IPsec ESP hides the content: capture the traffic after it is decrypted",
            )),
            // An ICMP error quotes a request that was sent before, so it is not searched.
            1 | 58 => Some(Step::Done(Found::Other(Class::NotOurs("ICMP")))),
            6 => Some(self.not_ours("TCP")),
            132 => Some(self.not_ours("SCTP")),
            // IGMP, RSVP, no next header, EIGRP, OSPF, PIM and VRRP.
            2 | 46 | 59 | 88 | 89 | 103 | 112 => Some(self.not_ours("routing protocols")),
            _ => Some(not_understood(format!("IP protocol {protocol} is unknown"))),
        }
    }

    fn gre(&mut self) -> Option<Step<'a>> {
        const CHECKSUM: u16 = 0x8000;
        const ROUTING: u16 = 0x4000;
        const KEY: u16 = 0x2000;
        const SEQUENCE: u16 = 0x1000;
        const VERSION: u16 = 0x0007;
        let (flags, protocol) = (self.reader.u16()?, self.reader.u16()?);
        if flags & (ROUTING | VERSION) != 0 {
            return Some(not_understood("GRE has a version or an option that is unknown"));
        }
        self.reader.take(4 * (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize)?;
        match protocol {
            // ERSPAN I has neither a sequence number nor a header. ERSPAN II has both.
            0x88be if flags & SEQUENCE == 0 => self.skip(0, Layer::EtherType(ETHERNET)),
            0x88be => self.skip(8, Layer::EtherType(ETHERNET)),
            0x22eb => self.erspan_3(),
            _ => self.skip(0, Layer::EtherType(protocol)),
        }
    }

    fn erspan_3(&mut self) -> Option<Step<'a>> {
        self.reader.take(10)?;
        let flags = self.reader.u16()?;
        let subheader = if flags & 1 == 1 { 8 } else { 0 };
        match flags >> 10 & 0x1f {
            0 => self.skip(subheader, Layer::EtherType(ETHERNET)),
            2 => self.skip(subheader, Layer::Ip),
            kind => Some(not_understood(format!("ERSPAN frame type {kind} is unknown"))),
        }
    }

    /// A tunnel is recognized by its port and first bytes, since other traffic may use the port.
    fn udp(&mut self) -> Option<Step<'a>> {
        let (_, port) = (self.reader.u16()?, self.reader.u16()?);
        let (length, _) = (usize::from(self.reader.u16()?).saturating_sub(8), self.reader.u16()?);
        let payload = self.reader.rest();
        if let Some(found) = self.radius(payload) {
            return Some(Step::Done(found));
        }
        match (port, payload) {
            // VXLAN, on its own port and on Linux's.
            (4789 | 8472, [flags, ..]) if flags & 0x08 != 0 => {
                self.skip(8, Layer::EtherType(ETHERNET))
            }
            // GENEVE, whose first byte counts its options.
            (6081, &[options @ 0..0x40, _, high, low, ..]) => {
                let protocol = u16::from_be_bytes([high, low]);
                self.skip(8 + usize::from(options) * 4, Layer::EtherType(protocol))
            }
            (37008, [1, 0 | 1, 0, 1, ..]) => self.tzsp(),
            // Behind a NAT, ESP shares this port with IKE, which starts with four zeros.
            (4500, [a, b, c, d, ..]) if a | b | c | d != 0 => self.skip(0, Layer::IpProtocol(ESP)),
            // The captured part of this truncated datagram could begin a request or a tunnel.
            (_, [] | [_] | [_, _] | [_, _, _] | [4, _, 0..=16, ..]) if payload.len() < length => {
                None
            }
            _ => Some(self.not_ours("other UDP")),
        }
    }

    fn radius(&self, payload: &'a [u8]) -> Option<Found<'a>> {
        let packet = Packet::parse(payload).ok()?;
        match packet.code() {
            // Any bytes can be read as a damaged event, so CableLabs' vendor ID is required too.
            Code::ACCOUNTING_REQUEST
                if after_cablelabs(payload).next().is_some()
                    && packet.events().next().is_some() =>
            {
                Some(Found::Request(self.at.source, packet))
            }
            Code::ACCOUNTING_REQUEST => {
                Some(Found::Other(Class::NotOurs("Accounting-Requests without event messages")))
            }
            Code::ACCOUNTING_RESPONSE => Some(Found::Other(Class::NotOurs("Accounting-Responses"))),
            _ => None,
        }
    }

    fn tzsp(&mut self) -> Option<Step<'a>> {
        const PADDING: u8 = 0;
        const END: u8 = 1;
        self.reader.take(4)?;
        loop {
            match self.reader.u8()? {
                PADDING => {}
                END => return self.skip(0, Layer::EtherType(ETHERNET)),
                _ => {
                    let length = self.reader.u8()?;
                    self.reader.take(length.into())?;
                }
            }
        }
    }

    /// Classifies the packet as unrelated traffic, unless it contains an EM_Header. That check
    /// keeps events in an unknown tunnel from being skipped silently.
    fn not_ours(&self, kind: &'static str) -> Step<'a> {
        let is_header = |rest: &[u8]| matches!(rest, [1, 61 | 62 | 78, ..] | [0, 0, 0, 1, ..]);
        if after_cablelabs(self.reader.rest()).any(is_header) {
            return not_understood(format!(
                "event messages are inside {kind}, in an unknown tunnel or a malformed request"
            ));
        }
        Step::Done(Found::Other(Class::NotOurs(kind)))
    }

    fn ether_type_after(&mut self, length: usize) -> Option<Step<'a>> {
        self.reader.take(length)?;
        Some(Step::Next(Layer::EtherType(self.reader.u16()?)))
    }

    fn skip(&mut self, length: usize, next: Layer) -> Option<Step<'a>> {
        self.reader.take(length).map(|_| Step::Next(next))
    }
}

fn not_understood<'a>(reason: impl Into<std::borrow::Cow<'static, str>>) -> Step<'a> {
    Step::Done(Found::Other(Class::not_understood(reason)))
}

/// Finds each possible start of a CableLabs vendor-specific attribute, and yields the bytes after
/// its vendor ID.
fn after_cablelabs(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    (0..bytes.len()).filter_map(|at| match bytes.get(at..)? {
        [26, _, 0, 0, 0x11, 0x8b, rest @ ..] => Some(rest),
        _ => None,
    })
}

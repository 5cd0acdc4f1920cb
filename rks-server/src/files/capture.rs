//! Accounting-Requests in pcap and pcapng captures, on any UDP port.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::io::Read;
use std::net::IpAddr;

use em_codec::Framing;
use em_codec::radius::{Code, Packet, STANDARD_SECRET};
use etherparse::defrag::IpDefragPool;
use etherparse::{EtherType, IpNumber, NetSlice, SlicedPacket, TransportSlice, UdpSlice};
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::{Failure, Item, Sink};
use crate::config::Elements;

/// Four times the longest packet that capturing tools keep by default.
const BUFFER_BYTES: usize = 1 << 20;

/// A datagram's fragments come together, so one that is this many behind will never be whole.
const FRAGMENT_WINDOW: u64 = 256;

pub(super) fn is_start(start: &[u8]) -> bool {
    const MAGICS: [u32; 3] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0x0a0d_0d0a];
    let magic = start.first_chunk().map(|bytes| u32::from_be_bytes(*bytes));
    magic.is_some_and(|magic| MAGICS.contains(&magic) || MAGICS.contains(&magic.swap_bytes()))
}

pub(super) fn read(
    input: impl Read + Send,
    senders: Option<&Elements>,
    sink: Sink<'_>,
) -> Result<(), Failure> {
    let damaged = || Failure::Truncated("the capture is cut short or damaged".to_owned());
    let mut blocks = pcap_parser::create_reader(BUFFER_BYTES, input).map_err(|_| damaged())?;
    sink(Item::Start("pcap", None))?;
    let mut capture = Capture {
        links: Vec::new(),
        fragments: IpDefragPool::new(),
        fragment_count: 0,
        senders,
        sink,
    };
    loop {
        let has_more = !blocks.reader_exhausted();
        match blocks.next() {
            Ok((length, block)) => {
                capture.block(&block)?;
                blocks.consume(length);
            }
            Err(PcapError::Eof) => return Ok(capture.give_up_fragments(0)?),
            Err(PcapError::Incomplete(_)) if has_more => blocks.refill().map_err(|_| damaged())?,
            Err(_) => return Err(damaged()),
        }
    }
}

struct Capture<'a, 's> {
    /// By interface.
    links: Vec<Linktype>,
    fragments: IpDefragPool<u64, u32>,
    fragment_count: u64,
    senders: Option<&'a Elements>,
    sink: Sink<'s>,
}

impl Capture<'_, '_> {
    fn block(&mut self, block: &PcapBlockOwned<'_>) -> anyhow::Result<()> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => self.links = vec![header.network],
            PcapBlockOwned::NG(Block::SectionHeader(_)) => self.links.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface))
                if self.links.len() < 4096 =>
            {
                self.links.push(interface.linktype);
            }
            PcapBlockOwned::Legacy(packet) => self.frame(0, packet.data, packet.origlen)?,
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => {
                self.frame(0, packet.data, packet.origlen)?
            }
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                self.frame(packet.if_id, packet.data, packet.origlen)?
            }
            PcapBlockOwned::NG(_) => {}
        }
        Ok(())
    }

    fn frame(&mut self, interface: u32, bytes: &[u8], length_on_wire: u32) -> anyhow::Result<()> {
        let after = |header: usize| bytes.get(header..).unwrap_or_default();
        let sliced = match self.links.get(interface as usize).map(|link| link.0) {
            Some(1) => SlicedPacket::from_ethernet(bytes),
            // BSD's loopback, raw IP, and the two kinds that Linux's `any` interface gives.
            Some(0 | 108) => SlicedPacket::from_ip(after(4)),
            Some(12 | 14 | 101 | 228 | 229) => SlicedPacket::from_ip(bytes),
            Some(113) => SlicedPacket::from_ether_type(ether_type(after(14)), after(16)),
            Some(276) => SlicedPacket::from_ether_type(ether_type(bytes), after(20)),
            _ => return (self.sink)(Item::Skipped("a packet has a link type that cannot be read")),
        };
        let packet = match sliced {
            Ok(packet) => packet,
            Err(_) if bytes.len() < length_on_wire as usize => {
                return (self.sink)(Item::Skipped("a packet was cut by the capture's snap length"));
            }
            Err(_) => return Ok(()),
        };
        let source = match &packet.net {
            Some(NetSlice::Ipv4(ip)) => IpAddr::from(ip.header().source_addr()),
            Some(NetSlice::Ipv6(ip)) => IpAddr::from(ip.header().source_addr()),
            _ => return Ok(()),
        };
        if let Some(TransportSlice::Udp(udp)) = &packet.transport {
            return self.datagram(source, udp.payload());
        }
        if !packet
            .ip_payload()
            .is_some_and(|payload| payload.fragmented && payload.ip_number == IpNumber::UDP)
        {
            return Ok(());
        }
        self.fragment_count += 1;
        let now = self.fragment_count;
        self.give_up_fragments(FRAGMENT_WINDOW)?;
        if let Ok(Some(whole)) = self.fragments.process_sliced_packet(&packet, now, interface) {
            UdpSlice::from_slice(&whole.payload)
                .map_or(Ok(()), |udp| self.datagram(source, udp.payload()))?;
            self.fragments.return_buf(whole);
        }
        Ok(())
    }

    fn give_up_fragments(&mut self, window: u64) -> anyhow::Result<()> {
        // The pool may ask twice about one datagram, whose stamp is its own.
        let (now, lost) = (self.fragment_count, RefCell::new(BTreeSet::new()));
        self.fragments.retain(|seen| {
            let stays = now - seen < window;
            lost.borrow_mut().extend((!stays).then_some(*seen));
            stays
        });
        let skip = |_| (self.sink)(Item::Skipped("a datagram lacks a fragment"));
        lost.into_inner().into_iter().try_for_each(skip)
    }

    /// A forged request must not be billed through its capture.
    fn datagram(&mut self, source: IpAddr, payload: &[u8]) -> anyhow::Result<()> {
        let is_request = |packet: &Packet<'_>| packet.code() == Code::ACCOUNTING_REQUEST;
        let Some(packet) = Packet::parse(payload).ok().filter(is_request) else { return Ok(()) };
        if packet.events().flatten().next().is_none() {
            return Ok(());
        }
        let secret = self.senders.map(|senders| {
            senders.sender(source).map_or(STANDARD_SECRET, |sender| sender.secret())
        });
        if secret.is_some_and(|secret| packet.verify_request(secret).is_err()) {
            let reason = format!(
                "a request from {source} does not match its secret: list the element, or use --no-verify"
            );
            return (self.sink)(Item::Skipped(&reason));
        }
        (self.sink)(Item::Events(Framing::Radius, &packet.unsigned_attributes(), Some(source)))
    }
}

fn ether_type(field: &[u8]) -> EtherType {
    EtherType(field.first_chunk().copied().map_or(0, u16::from_be_bytes))
}

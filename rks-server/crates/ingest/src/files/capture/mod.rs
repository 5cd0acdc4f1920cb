//! Finds Accounting-Requests in pcap and pcapng captures, on any UDP port.
//!
//! This file reads the capture's blocks, `layers` dissects each packet, and `fragments` reassembles
//! IP datagrams.

mod fragments;
mod layers;

use std::io::Read;
use std::net::IpAddr;

use em_codec::Framing;
use em_codec::radius::Packet;
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use self::fragments::{Added, Datagram, Reassembly};
use self::layers::{Found, Position};
use super::item::{Class, Failure, Item, Sink, Span};

pub(super) const FORMAT: &str = "pcap";

/// Four times the longest packet that capturing tools keep by default.
const BUFFER_BYTES: usize = 1 << 20;

const MAX_INTERFACES: usize = 4096;

/// The type of pcapng's obsolete Packet Block, which `pcap_parser` does not decode.
const PACKET_BLOCK: u32 = 2;

/// Decides whether a request from the given source address is authentic.
pub type Verifier<'a> = &'a dyn Fn(IpAddr, &Packet<'_>) -> bool;

/// Whether `start` is the beginning of a capture.
pub(super) fn is_start(start: &[u8]) -> bool {
    const MAGICS: [u32; 4] = [0xa1b2_c3d4, 0xa1b2_3c4d, 0xa1b2_cd34, 0x0a0d_0d0a];
    let magic = start.first_chunk().map(|bytes| u32::from_be_bytes(*bytes));
    magic.is_some_and(|magic| MAGICS.contains(&magic) || MAGICS.contains(&magic.swap_bytes()))
}

/// Passes the events of each authentic request, and the class of each packet, to `sink`.
pub fn read(
    input: impl Read + Send,
    is_authentic: Verifier<'_>,
    sink: Sink<'_>,
) -> Result<(), Failure> {
    let damaged = || Failure::Truncated("the capture is cut short or damaged".to_owned());
    let mut blocks = pcap_parser::create_reader(BUFFER_BYTES, input).map_err(|_| damaged())?;
    sink(Item::Start(FORMAT, None))?;
    let reassembly = Reassembly::default();
    let mut capture = Capture { links: Vec::new(), packets: 0, reassembly, is_authentic, sink };
    let is_complete = loop {
        let has_more = !blocks.reader_exhausted();
        match blocks.next() {
            Ok((length, block)) => {
                capture.block(&block)?;
                blocks.consume(length);
            }
            Err(PcapError::Incomplete(_)) if has_more => {
                if blocks.refill().is_err() {
                    break false;
                }
            }
            Err(error) => break matches!(error, PcapError::Eof),
        }
    };
    while let Some(datagram) = capture.reassembly.take_incomplete() {
        capture.incomplete(&datagram)?;
    }
    if is_complete { Ok(()) } else { Err(damaged()) }
}

struct Capture<'a, 's> {
    /// The link type of each interface.
    links: Vec<Linktype>,
    packets: u64,
    reassembly: Reassembly,
    is_authentic: Verifier<'a>,
    sink: Sink<'s>,
}

impl Capture<'_, '_> {
    fn block(&mut self, block: &PcapBlockOwned<'_>) -> anyhow::Result<()> {
        match block {
            PcapBlockOwned::LegacyHeader(header) => self.links = vec![header.network],
            PcapBlockOwned::NG(Block::SectionHeader(_)) => self.links.clear(),
            PcapBlockOwned::NG(Block::InterfaceDescription(interface))
                if self.links.len() < MAX_INTERFACES =>
            {
                self.links.push(interface.linktype);
            }
            PcapBlockOwned::Legacy(packet) => self.frame(0, packet.data)?,
            PcapBlockOwned::NG(Block::SimplePacket(packet)) => self.frame(0, packet.data)?,
            PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
                let unpadded = packet.data.get(..packet.caplen as usize).unwrap_or(packet.data);
                self.frame(packet.if_id, unpadded)?;
            }
            PcapBlockOwned::NG(Block::Unknown(block))
                if [block.block_type, block.block_type.swap_bytes()].contains(&PACKET_BLOCK) =>
            {
                let span = self.next_packet();
                let reason = "a packet is in an obsolete kind of block: rewrite it with editcap";
                self.count(Class::not_understood(reason), span)?;
            }
            PcapBlockOwned::NG(_) => {}
        }
        Ok(())
    }

    fn next_packet(&mut self) -> Span {
        self.packets += 1;
        Span::one(self.packets)
    }

    fn frame(&mut self, interface: u32, bytes: &[u8]) -> anyhow::Result<()> {
        let span = self.next_packet();
        match self.links.get(interface as usize) {
            // The upper bits describe a frame check sequence. They can be ignored, since the IP
            // length excludes that sequence.
            Some(link) => self.dissect(Position::link(link.0 as u16), bytes, span),
            None => self.count(Class::not_understood("a packet's interface is unknown"), span),
        }
    }

    /// The recursion is bounded, because a `Position` keeps its step count through reassembly.
    fn dissect(&mut self, position: Position, bytes: &[u8], span: Span) -> anyhow::Result<()> {
        match layers::dissect(position, bytes) {
            Found::Request(source, packet) => self.request(source, &packet, span),
            Found::Other(class) => self.count(class, span),
            Found::Fragment(fragment) => {
                let (added, evicted) = self.reassembly.add(&fragment, span);
                evicted.map_or(Ok(()), |datagram| self.incomplete(&datagram))?;
                match added {
                    Added::Waiting => Ok(()),
                    Added::Duplicate => self.count(Class::NotOurs("copies of fragments"), span),
                    Added::Complete(datagram) => {
                        self.dissect(datagram.position, &datagram.bytes, datagram.span)
                    }
                }
            }
        }
    }

    /// Counts a datagram that lacks a fragment. Its first bytes may still show that it is unrelated
    /// traffic, in which case no event is lost.
    fn incomplete(&mut self, datagram: &Datagram) -> anyhow::Result<()> {
        let class = match layers::dissect(datagram.position, &datagram.bytes) {
            Found::Other(class @ Class::NotOurs(_)) => class,
            _ => Class::not_understood(
                "a datagram lacks a fragment, as when a capture is filtered by port",
            ),
        };
        self.count(class, datagram.span)
    }

    /// Verifies the request first, so that importing a capture cannot bill a forged request.
    fn request(&mut self, source: IpAddr, packet: &Packet<'_>, span: Span) -> anyhow::Result<()> {
        if !(self.is_authentic)(source, packet) {
            let reason = format!(
                "a request from {source} does not match its secret: list the element, or use --no-verify"
            );
            return self.count(Class::not_understood(reason), span);
        }
        (self.sink)(Item::Events(Framing::Radius, &packet.unsigned_attributes(), Some(source)))?;
        self.count(Class::Read, span)
    }

    fn count(&mut self, class: Class, span: Span) -> anyhow::Result<()> {
        (self.sink)(Item::Counted(class, span))
    }
}

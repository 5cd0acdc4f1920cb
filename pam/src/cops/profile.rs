//! Traffic profiles (Multimedia clause 6.4.2.7).

use em_codec::Reader;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::object::{Writer, text};
use crate::direction::Direction;

/// The state of a gate's resources: `authorized` (allowed, with no bandwidth reserved), `reserved`
/// (bandwidth is reserved, but no packet passes) or `committed` (packets pass).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum Envelope {
    /// The flow is allowed, but no bandwidth is reserved.
    Authorized = 1,
    /// Bandwidth is reserved, but no packet passes.
    Reserved = 3,
    /// Packets pass.
    Committed = 7,
}

/// The TSpec and RSpec of RFC 2212. Sizes are in bytes and rates in bytes a second, at the IP
/// layer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct FlowSpec {
    /// True for guaranteed service, and false for controlled load.
    pub guaranteed: bool,
    /// The token bucket rate, r.
    #[schema(format = Int64)]
    pub rate: u32,
    /// The token bucket size, b.
    #[schema(format = Int64)]
    pub bucket: u32,
    /// The peak data rate, p.
    #[schema(format = Int64)]
    pub peak_rate: u32,
    /// The minimum policed unit, m.
    pub min_packet: u32,
    /// The maximum packet size, M.
    pub max_packet: u32,
    /// The reserved rate, R.
    #[schema(format = Int64)]
    pub reserved_rate: u32,
    /// The slack term, S, in microseconds.
    pub slack_us: u32,
}

/// A service flow in the terms of DOCSIS. Rates are in bits a second, with the Ethernet header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are those of the standard")]
pub struct Docsis {
    /// From 0 to 7. Priority 7 is the highest.
    pub traffic_priority: u8,
    pub sustained_bps: u32,
    pub burst: u32,
    pub reserved_bps: u32,
    pub packet_size: u16,
    /// Downstream only.
    pub peak_bps: u32,
}

/// A gate's traffic profile. The kind of profile cannot change during the gate's life.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Profile {
    /// A FlowSpec, from which the CMTS derives the service flow.
    FlowSpec(FlowSpec),
    /// A service class that is configured on the CMTS.
    ServiceClass(String),
    /// Upstream best effort, in the layout of version 4.0.
    BestEffort(Docsis),
    /// Downstream, in the layout of version 4.0.
    Downstream(Docsis),
    /// The modem drops the packets.
    UpstreamDrop,
    /// A kind of profile that is not decoded, with its S-Type.
    Other(u8),
}

const GUARANTEED: u8 = 2;
const CONTROLLED_LOAD: u8 = 5;

/// The longest Ethernet frame, which is the smallest burst size that DOCSIS allows.
const FRAME_LEN: u16 = 1522;

impl FlowSpec {
    /// The profile that a CMTS would derive from this FlowSpec (Multimedia clause 9), with a
    /// Traffic Priority added. Upstream guaranteed service is scheduled, and has no Traffic
    /// Priority.
    pub(crate) fn with_priority(self, direction: Direction, traffic_priority: u8) -> Profile {
        let packet = u64::from(self.min_packet.max(1));
        let framed = |bytes: u32, unit: u64| {
            u32::try_from((u64::from(bytes) * (packet + 18) * unit).div_ceil(packet))
                .unwrap_or(u32::MAX)
        };
        let docsis = Docsis {
            traffic_priority,
            sustained_bps: framed(if self.guaranteed { self.rate } else { self.peak_rate }, 8),
            burst: framed(self.bucket, 1).max(FRAME_LEN.into()),
            reserved_bps: framed(self.rate, 8),
            packet_size: (packet + 18) as u16,
            peak_bps: if self.guaranteed { framed(self.peak_rate, 8) } else { 0 },
        };
        match direction {
            Direction::Downstream => Profile::Downstream(docsis),
            Direction::Upstream if self.guaranteed => Profile::FlowSpec(self),
            Direction::Upstream => Profile::BestEffort(docsis),
        }
    }
}

impl Profile {
    /// The S-Type.
    pub fn kind(&self) -> u8 {
        match self {
            Self::FlowSpec(_) => 1,
            Self::ServiceClass(_) => 2,
            Self::BestEffort(_) => 3,
            Self::Downstream(_) => 8,
            Self::UpstreamDrop => 9,
            Self::Other(kind) => *kind,
        }
    }

    /// The DOCSIS Traffic Priority, if the profile carries one.
    pub fn traffic_priority(&self) -> Option<u8> {
        match self {
            Self::BestEffort(docsis) | Self::Downstream(docsis) => Some(docsis.traffic_priority),
            _ => None,
        }
    }

    /// Every envelope has the same parameters, so only one set of parameters is written.
    pub(super) fn encode<'w>(&self, envelope: Envelope, out: &'w mut Writer) -> &'w mut Writer {
        const NO_ATTRIBUTE_MASKS: [u8; 12] = [0; 12];
        const RESEQUENCING: u8 = 0;

        let service = match self {
            Self::FlowSpec(spec) if spec.guaranteed => GUARANTEED,
            Self::FlowSpec(_) => CONTROLLED_LOAD,
            _ => 0,
        };
        out.object((7, self.kind()), |out| {
            out.bytes([envelope as u8, service, 0, 0]);
            match self {
                Self::FlowSpec(spec) => {
                    let real = |value: u32| (value as f32).to_bits();
                    out.u32(real(spec.rate)).u32(real(spec.bucket)).u32(real(spec.peak_rate));
                    out.u32(spec.min_packet).u32(spec.max_packet);
                    out.u32(real(spec.reserved_rate)).u32(spec.slack_us)
                }
                Self::ServiceClass(name) => out.text(name),
                Self::BestEffort(flow) => {
                    let request_policy = 0;
                    out.bytes([flow.traffic_priority, 0, 0, 0]).u32(request_policy);
                    out.u32(flow.sustained_bps).u32(flow.burst).u32(flow.reserved_bps);
                    out.u16(flow.packet_size).u16(FRAME_LEN).bytes(NO_ATTRIBUTE_MASKS)
                }
                Self::Downstream(flow) => {
                    let latency_us = 0;
                    out.bytes([flow.traffic_priority, RESEQUENCING, 0, 0]);
                    out.u32(flow.sustained_bps).u32(flow.burst).u32(flow.reserved_bps);
                    out.u16(flow.packet_size).u16(0).u32(latency_us).u32(flow.peak_bps);
                    out.bytes(NO_ATTRIBUTE_MASKS)
                }
                Self::UpstreamDrop | Self::Other(_) => out,
            }
        })
    }

    /// Reads the first set of parameters, which is the authorized envelope's.
    pub(super) fn decode(kind: u8, mut body: Reader<'_>) -> Option<(Envelope, Self)> {
        let [bits, service, _, _] = body.array()?;
        let envelopes = [Envelope::Authorized, Envelope::Reserved, Envelope::Committed];
        let envelope = envelopes.into_iter().find(|envelope| *envelope as u8 == bits)?;
        let real = |bits: u32| f32::from_bits(bits).ceil() as u32;
        let profile = match kind {
            1 => Self::FlowSpec(FlowSpec {
                guaranteed: service == GUARANTEED,
                rate: real(body.u32()?),
                bucket: real(body.u32()?),
                peak_rate: real(body.u32()?),
                min_packet: body.u32()?,
                max_packet: body.u32()?,
                reserved_rate: real(body.u32()?),
                slack_us: body.u32()?,
            }),
            2 => Self::ServiceClass(text(body.rest())),
            3 | 8 => {
                let traffic_priority = *body.take(if kind == 3 { 8 } else { 4 })?.first()?;
                let mut flow = Docsis {
                    traffic_priority,
                    sustained_bps: body.u32()?,
                    burst: body.u32()?,
                    reserved_bps: body.u32()?,
                    packet_size: body.u16()?,
                    peak_bps: 0,
                };
                if kind == 3 {
                    return Some((envelope, Self::BestEffort(flow)));
                }
                flow.peak_bps = body.take(6).and_then(|_| body.u32()).unwrap_or(0);
                Self::Downstream(flow)
            }
            9 => Self::UpstreamDrop,
            other => Self::Other(other),
        };
        Some((envelope, profile))
    }
}

//! Gate commands and their responses (Multimedia clauses 6.4.2 and 6.4.3).

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use em_codec::{ApplicationManagerId, Bcid, Reader};
use serde::{Deserialize, Serialize};

use super::classifier::{Action, Classifier};
use super::object::{DecodeError, Writer, find, objects, read_address};
use super::profile::{Envelope, Profile};
use crate::direction::Direction;

/// The Gate Command Type. Unknown values are kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CommandType(pub u16);

#[allow(missing_docs, reason = "the names are those of the standard")]
impl CommandType {
    pub const SET: Self = Self(4);
    pub const SET_ACK: Self = Self(5);
    pub const SET_ERR: Self = Self(6);
    pub const INFO: Self = Self(7);
    pub const INFO_ACK: Self = Self(8);
    pub const INFO_ERR: Self = Self(9);
    pub const DELETE: Self = Self(10);
    pub const DELETE_ACK: Self = Self(11);
    pub const DELETE_ERR: Self = Self(12);
    pub const REPORT_STATE: Self = Self(15);
    pub const COMMAND_ERR: Self = Self(16);
    pub const PDP_CONFIG: Self = Self(17);
    pub const PDP_CONFIG_ACK: Self = Self(18);
    pub const SYNCH_REQUEST: Self = Self(20);
    pub const SYNCH_REPORT: Self = Self(21);
    pub const SYNCH_COMPLETE: Self = Self(22);
    pub const MSG_RECEIPT: Self = Self(23);
}

/// A gate command or a response, with the objects that it carries.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the objects of the standard")]
pub struct Command {
    pub kind: CommandType,
    /// The transaction identifier. It is 0 in an unsolicited message.
    pub transaction: u16,
    /// The AMIDs. Every message but PDP-Config has exactly one.
    pub managers: Vec<ApplicationManagerId>,
    pub subscriber: Option<IpAddr>,
    pub gate_id: Option<u32>,
    pub spec: Option<GateSpec>,
    pub profile: Option<(Envelope, Profile)>,
    pub classifiers: Vec<(Action, Classifier)>,
    pub events: Option<EventInfo>,
    pub opaque: Option<u64>,
    pub committed_s: Option<u32>,
    /// In units of 1,024 bytes.
    pub usage_kb: Option<u64>,
    pub error: Option<Error>,
    /// The state, and the reason for it.
    pub state: Option<(GateState, u16)>,
    pub receipt_key: Option<u32>,
}

/// The GateSpec object: a gate's properties other than its traffic profile and its classifiers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct GateSpec {
    /// Fixed for the gate's life.
    pub direction: Direction,
    /// The code point that the CMTS writes into each packet, if any.
    pub dscp: Option<u8>,
    /// The SessionClassID: a priority in bits 0 to 2, and permission to pre-empt in bit 3.
    pub session_class: u8,
    /// The timers after which the CMTS deletes the gate.
    pub timers: Timers,
}

/// A gate's timers, in seconds. 0 turns T2 or T3 off.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Timers {
    /// How long the gate may stay authorized.
    pub t1: u16,
    /// How long the gate may stay reserved.
    pub t2: u16,
    /// How long the gate may stay committed while no packets pass.
    pub t3: u16,
    /// How long the application manager has to refresh the gate after T3 expires.
    pub t4: u16,
}

/// Event Generation Info: where a gate's event messages go, and under which BCID.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EventInfo {
    /// The primary and the secondary RKS, of the same address family. Port 0 means no server.
    pub servers: [SocketAddr; 2],
    /// The gate's BCID, which has 24 bytes.
    pub bcid: Bcid,
}

/// A gate's state. Unknown values are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GateState(pub u16);

#[allow(missing_docs, reason = "the names are those of the standard")]
impl GateState {
    pub const CLOSED: Self = Self(1);
    pub const AUTHORIZED: Self = Self(2);
    pub const RESERVED: Self = Self(3);
    pub const COMMITTED: Self = Self(4);
    pub const COMMITTED_RECOVERY: Self = Self(5);
}

impl From<Envelope> for GateState {
    fn from(envelope: Envelope) -> Self {
        match envelope {
            Envelope::Authorized => Self::AUTHORIZED,
            Envelope::Reserved => Self::RESERVED,
            Envelope::Committed => Self::COMMITTED,
        }
    }
}

/// The PacketCable Error object (clause 6.4.2.14).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Error {
    /// What went wrong.
    pub code: u16,
    /// For codes 6, 7 and 17, the object's S-Num and S-Type.
    pub subcode: u16,
}

impl Error {
    /// Unknown GateID.
    pub const GATE_GONE: Self = Self { code: 2, subcode: 0 };

    /// Whether the gate that was named does not exist.
    pub fn is_gate_gone(self) -> bool {
        self.code == Self::GATE_GONE.code
    }

    /// Whether the peer refused the SubscriberID or the AMID.
    pub fn is_wrong_party(self) -> bool {
        matches!(self.code, 13 | 14)
    }

    /// Whether the peer supports only the legacy classifier.
    pub fn wants_legacy_classifier(self) -> bool {
        matches!((self.code, self.subcode), (6, 0x0601) | (7, 0x0602))
    }

    /// Whether a field had an invalid value, such as a ClassifierID that does not fit its action.
    pub fn is_bad_field(self) -> bool {
        self.code == 17
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let meaning = match self.code {
            1 => "insufficient resources",
            2 => "unknown GateID",
            6 => "a required object is missing",
            7 => "an object is invalid",
            10 => "the session class is at its limit",
            11 => "unknown service class name",
            12 => "incompatible envelopes",
            13 => "invalid SubscriberID",
            14 => "unauthorized AMID",
            15 => "too many classifiers",
            16 => "policy exception",
            17 => "a field has an invalid value",
            18 => "transport error",
            19 => "unknown command",
            _ => "see Multimedia clause 6.4.2.14",
        };
        write!(f, "error {} ({meaning})", self.code)?;
        if self.subcode == 0 { Ok(()) } else { write!(f, ", subcode {:#06x}", self.subcode) }
    }
}

/// The bits of the TOS byte that hold the DSCP.
const DSCP_MASK: u8 = 0xfc;

impl Command {
    /// A command with no objects yet.
    pub fn new(kind: CommandType) -> Self {
        Self { kind, ..Self::default() }
    }

    /// Makes a message of another kind for the same gate and the same transaction.
    pub fn about_the_same(&self, kind: CommandType) -> Self {
        let Self { transaction, subscriber, gate_id, .. } = *self;
        Self {
            transaction,
            managers: self.managers.clone(),
            subscriber,
            gate_id,
            ..Self::new(kind)
        }
    }

    /// Reads Multimedia objects, in any order. Unknown and invalid objects are skipped (clause
    /// 6.5.2).
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let objects = objects(bytes)?;
        let id = find(&objects, (1, 1)).and_then(|mut body| body.u16().zip(body.u16()));
        let (transaction, kind) = id.ok_or(DecodeError::Missing("TransactionID"))?;
        let mut command = Self { transaction, ..Self::new(CommandType(kind)) };
        for (id, body) in objects {
            command.read_object(id, body);
        }
        Ok(command)
    }

    fn read_object(&mut self, id: (u8, u8), mut body: Reader<'_>) -> Option<()> {
        match id {
            (2, 1) => self.managers.push(ApplicationManagerId::new(body.u16()?, body.u16()?)),
            (3, kind @ (1 | 2)) => self.subscriber = read_address(&mut body, kind == 2),
            (4, 1) => self.gate_id = body.u32(),
            (5, 1) => {
                let [flags, type_of_service, _mask, session_class] = body.array()?;
                self.spec = Some(GateSpec {
                    direction: if flags & 1 == 1 {
                        Direction::Upstream
                    } else {
                        Direction::Downstream
                    },
                    dscp: (flags & 2 == 2).then_some(type_of_service >> 2),
                    session_class,
                    timers: Timers {
                        t1: body.u16()?,
                        t2: body.u16()?,
                        t3: body.u16()?,
                        t4: body.u16()?,
                    },
                });
            }
            (6, kind @ 1..=3) => self.classifiers.push(Classifier::decode(kind, body)?),
            (7, kind) => self.profile = Profile::decode(kind, body),
            (8, kind @ (1 | 2)) => {
                let mut server = || {
                    let server = SocketAddr::new(read_address(&mut body, kind == 2)?, body.u16()?);
                    body.u16().map(|_| server)
                };
                let servers = [server()?, server()?];
                self.events = Some(EventInfo { servers, bcid: Bcid::from_bytes(body.take(24)?)? });
            }
            (11, 1) => self.opaque = body.u64(),
            (12, 1) => self.committed_s = body.u32(),
            (13, 1) => self.usage_kb = body.u64(),
            (14, 1) => self.error = Some(Error { code: body.u16()?, subcode: body.u16()? }),
            (15, 1) => self.state = Some((GateState(body.u16()?), body.u16()?)),
            (19, 1) => self.receipt_key = body.u32(),
            _ => {}
        }
        Some(())
    }

    pub(super) fn encode<'w>(&self, out: &'w mut Writer) -> &'w mut Writer {
        let family = |address: IpAddr| if address.is_ipv4() { 1 } else { 2 };
        out.words((1, 1), [self.transaction, self.kind.0]);
        for manager in &self.managers {
            out.words((2, 1), [manager.application_type, manager.tag]);
        }
        if let Some(address) = self.subscriber {
            out.object((3, family(address)), |out| out.address(address));
        }
        out.maybe((4, 1), self.gate_id.map(u32::to_be_bytes));
        if let Some(GateSpec { direction, dscp, session_class, timers }) = self.spec {
            let flags = u8::from(direction == Direction::Upstream) | u8::from(dscp.is_some()) << 1;
            let (value, mask) = dscp.map_or((0, 0), |dscp| (dscp << 2, DSCP_MASK));
            out.object((5, 1), |out| {
                out.bytes([flags, value, mask, session_class]);
                out.u16(timers.t1).u16(timers.t2).u16(timers.t3).u16(timers.t4)
            });
        }
        if let Some((envelope, profile)) = &self.profile {
            profile.encode(*envelope, out);
        }
        for (action, classifier) in &self.classifiers {
            classifier.encode(*action, out);
        }
        if let Some(EventInfo { servers: servers @ [primary, _], bcid }) = self.events {
            out.object((8, family(primary.ip())), |out| {
                for server in servers {
                    out.address(server.ip()).u16(server.port()).u16(0);
                }
                out.bytes(bcid.as_bytes())
            });
        }
        out.maybe((11, 1), self.opaque.map(u64::to_be_bytes));
        out.maybe((12, 1), self.committed_s.map(u32::to_be_bytes));
        out.maybe((13, 1), self.usage_kb.map(u64::to_be_bytes));
        if let Some(Error { code, subcode }) = self.error {
            out.words((14, 1), [code, subcode]);
        }
        if let Some((state, reason)) = self.state {
            out.words((15, 1), [state.0, reason]);
        }
        // Asks for standard reports of every gate, the only kind of synchronization that all peers
        // must support.
        out.maybe((18, 1), (self.kind == CommandType::SYNCH_REQUEST).then_some([0; 4]));
        out.maybe((19, 1), self.receipt_key.map(u32::to_be_bytes))
    }
}

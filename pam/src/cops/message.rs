//! COPS messages (Multimedia clause 6.4.1).

use em_codec::Reader;

use super::command::{Command, CommandType};
use super::object::{DecodeError, Object, Writer, find, objects, text};

/// The maximum length of a message in bytes. A gate with 64 IPv6 classifiers takes under 5,000.
pub const MAX_LEN: usize = 65_536;

const CLIENT_TYPE: u16 = 0x800a;

/// COPS error 4, with which a PDP refuses a version.
pub const CANNOT_PROCESS: u16 = 4;
/// COPS error 11, with which a peer closes the connection when it shuts down.
pub const SHUTTING_DOWN: u16 = 11;

/// One COPS message. The policy server or CMTS is the policy enforcement point (PEP), and the
/// application manager is the policy decision point (PDP).
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the fields are the objects of clause 6.4.1")]
pub enum Message {
    /// OPN, from the PEP. Version 0.0 means that the PEP has no other version to offer.
    Open { pep_id: String, version: (u16, u16) },
    /// CAT, from the PDP.
    Accept { keep_alive_s: u16 },
    /// REQ, from the PEP. Every later DEC and RPT repeats its handle.
    Request { handle: Vec<u8> },
    /// DEC, from the PDP.
    Decision { handle: Vec<u8>, is_solicited: bool, command: Box<Command> },
    /// RPT, from the PEP.
    Report { handle: Vec<u8>, command: Box<Command> },
    /// DRQ, from the PEP.
    Withdraw,
    /// CC, from either peer.
    Close { error: u16 },
    /// KA, from the PEP. The PDP echoes it.
    KeepAlive,
}

impl Message {
    /// Reads one whole message.
    pub fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let mut reader = Reader::new(bytes);
        let header = reader.array::<8>().filter(|[first, ..]| first >> 4 == 1);
        let [first, operation, high, low, ..] = header.ok_or(DecodeError::Header)?;
        let client_type = u16::from_be_bytes([high, low]);
        if operation == 6 && client_type != CLIENT_TYPE {
            return Err(DecodeError::ClientType(client_type));
        }
        let found = objects(reader.rest())?;
        let body = |id, name| find(&found, id).ok_or(DecodeError::Missing(name));
        let pair = |objects: &[Object<'_>], id, name| {
            let words = find(objects, id).and_then(|mut body| body.u16().zip(body.u16()));
            words.ok_or(DecodeError::Missing(name))
        };
        let handle = || Ok(body((1, 1), "Handle")?.rest().to_vec());
        let command = |id, name| Command::decode(body(id, name)?.rest()).map(Box::new);
        Ok(match operation {
            1 => Self::Request { handle: handle()? },
            2 => Self::Decision {
                handle: handle()?,
                is_solicited: first & 1 == 1,
                command: command((6, 4), "Decision Data")?,
            },
            3 => Self::Report { handle: handle()?, command: command((9, 1), "ClientSI")? },
            4 => Self::Withdraw,
            6 => Self::Open {
                pep_id: text(body((11, 1), "PEPID")?.rest()),
                version: pair(
                    &objects(body((9, 1), "ClientSI")?.rest())?,
                    (16, 1),
                    "Version Info",
                )?,
            },
            7 => Self::Accept { keep_alive_s: pair(&found, (10, 1), "KA Timer")?.1 },
            8 => Self::Close { error: pair(&found, (8, 1), "Error")?.0 },
            9 => Self::KeepAlive,
            other => return Err(DecodeError::Operation(other)),
        })
    }

    /// The message's bytes.
    pub fn encode(&self) -> Vec<u8> {
        const CONFIGURATION_REQUEST: [u16; 2] = [8, 0];
        const INSTALL: [u16; 2] = [1, 0];

        let mut out = Writer(Vec::with_capacity(256));
        let (operation, is_solicited) = match self {
            Self::Request { handle } => {
                out.object((1, 1), |out| out.bytes(handle)).words((2, 1), CONFIGURATION_REQUEST);
                (1, false)
            }
            Self::Decision { handle, is_solicited, command } => {
                out.object((1, 1), |out| out.bytes(handle)).words((2, 1), CONFIGURATION_REQUEST);
                out.words((6, 1), INSTALL).object((6, 4), |out| command.encode(out));
                (2, *is_solicited)
            }
            Self::Report { handle, command } => {
                let is_solicited = command.kind != CommandType::REPORT_STATE;
                let kind = if is_solicited { 1 + u16::from(command.error.is_some()) } else { 3 };
                out.object((1, 1), |out| out.bytes(handle)).words((12, 1), [kind, 0]);
                out.object((9, 1), |out| command.encode(out));
                (3, is_solicited)
            }
            Self::Withdraw => (4, false),
            Self::Open { pep_id, version } => {
                out.object((11, 1), |out| out.text(pep_id));
                out.object((9, 1), |out| out.words((16, 1), (*version).into()));
                (6, false)
            }
            Self::Accept { keep_alive_s } => {
                out.words((10, 1), [0, *keep_alive_s]);
                (7, false)
            }
            Self::Close { error } => {
                out.words((8, 1), [*error, 0]);
                (8, false)
            }
            Self::KeepAlive => (9, false),
        };
        let mut message = Writer(Vec::with_capacity(8 + out.0.len()));
        message.bytes([0x10 | u8::from(is_solicited), operation]);
        message.u16(if operation == 9 { 0 } else { CLIENT_TYPE });
        message.u32(8 + out.0.len() as u32).bytes(&out.0);
        message.0
    }
}

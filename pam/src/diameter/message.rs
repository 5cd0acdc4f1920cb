//! Reads the header of a Diameter message, and builds requests and answers.

use em_codec::Reader;
use serde::{Deserialize, Serialize};

use super::avp::Avps;
use super::builder::Builder;
use super::code::{Code, ITU_T};
use super::outcome::{Fault, Outcome, Reply};

/// The maximum length of a message in bytes. A call with video takes about 4,000.
pub const MAX_LEN: usize = 65_536;

/// The application of 3GPP TS 29.214.
pub const RX: u32 = 16_777_236;
/// The application of ITU-T Q.3223.
pub const RU: u32 = 16_777_262;

const REQUEST_FLAG: u8 = 0x80;
const PROXIABLE_FLAG: u8 = 0x40;
const ERROR_FLAG: u8 = 0x20;

/// The Auth-Session-State of Ru, which keeps no session state (Q.3223 clause 8.3).
const NO_STATE_MAINTAINED: u32 = 1;

/// A command code, within its application.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Command {
    /// 0 for the base protocol.
    pub application: u32,
    /// The command code.
    pub code: u32,
}

impl Command {
    /// CER and CEA.
    pub const CAPABILITIES: Self = Self { application: 0, code: 257 };
    /// DWR and DWA.
    pub const WATCHDOG: Self = Self { application: 0, code: 280 };
    /// DPR and DPA.
    pub const DISCONNECT: Self = Self { application: 0, code: 282 };
    /// AAR and AAA.
    pub const AUTHORIZE: Self = Self { application: RX, code: 265 };
    /// STR and STA.
    pub const TERMINATE: Self = Self { application: RX, code: 275 };
    /// RAR and RAA.
    pub const REAUTHORIZE: Self = Self { application: RX, code: 258 };
    /// ASR and ASA.
    pub const ABORT: Self = Self { application: RX, code: 274 };
    /// UDR and UDA.
    pub const USER_DATA: Self = Self { application: RU, code: 306 };
    /// PNR and PNA.
    pub const PUSH: Self = Self { application: RU, code: 309 };
}

/// A message, read in place.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Message<'a> {
    /// The command that the message requests or answers.
    pub command: Command,
    /// Pairs an answer with its request on one connection.
    pub hop_by_hop: u32,
    /// Stays the same when a request is retransmitted.
    pub end_to_end: u32,
    /// The body.
    pub avps: Avps<'a>,
    version: u8,
    flags: u8,
    length: usize,
}

impl<'a> Message<'a> {
    /// Reads the header of one whole message. Returns `None` if the header is incomplete, so that
    /// no answer is possible.
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let [version, ..] = reader.array::<4>()?;
        let [flags, a, b, c] = reader.array()?;
        let code = u32::from_be_bytes([0, a, b, c]);
        Some(Self {
            command: Command { application: reader.u32()?, code },
            hop_by_hop: reader.u32()?,
            end_to_end: reader.u32()?,
            avps: Avps::new(reader.rest()),
            version,
            flags,
            length: bytes.len(),
        })
    }

    /// Whether the message is a request rather than an answer.
    pub fn is_request(&self) -> bool {
        self.flags & REQUEST_FLAG != 0
    }

    /// Makes the checks that apply to every request, and returns the sender's identity.
    pub fn check(&self) -> Result<Identity, Fault> {
        if self.version != 1 {
            return Err(Fault::new(Outcome::UNSUPPORTED_VERSION, "the version must be 1"));
        }
        if !self.length.is_multiple_of(4) {
            let why = "the length must be a multiple of 4";
            return Err(Fault::new(Outcome::INVALID_MESSAGE_LENGTH, why));
        }
        if self.is_request() && self.flags & ERROR_FLAG != 0 {
            return Err(Fault::new(Outcome::INVALID_HDR_BITS, "a request may not have the E bit"));
        }
        self.avps.check(1)?;
        let name = |code| Ok::<_, Fault>(self.avps.required(code)?.name()?.to_owned());
        Ok(Identity { host: name(Code::ORIGIN_HOST)?, realm: name(Code::ORIGIN_REALM)? })
    }

    /// The Session-Id.
    pub fn session_id(&self) -> Result<&'a str, Fault> {
        self.avps.required(Code::SESSION_ID)?.name()
    }

    /// An answer's result. An answer without a result counts as DIAMETER_UNABLE_TO_COMPLY.
    pub fn outcome(&self) -> Outcome {
        read_outcome(self.avps).unwrap_or(Outcome::UNABLE_TO_COMPLY)
    }

    /// An answer's result, as an error unless it is a success.
    pub fn result(&self) -> Result<(), Fault> {
        let message = self.avps.label(Code::ERROR_MESSAGE).ok().flatten();
        match self.outcome() {
            outcome if outcome.is_success() => Ok(()),
            outcome => Err(Fault::new(outcome, message.as_deref().unwrap_or("no reason given"))),
        }
    }
}

/// Sets the Hop-by-Hop and End-to-End Identifiers of a request that [`Identity::request`] made.
pub fn stamp(request: &mut [u8], hop_by_hop: u32, end_to_end: u32) {
    let identifiers = hop_by_hop.to_be_bytes().into_iter().chain(end_to_end.to_be_bytes());
    request.iter_mut().skip(12).zip(identifiers).for_each(|(slot, byte)| *slot = byte);
}

fn encode(command: Command, flags: u8, fill: impl FnOnce(&mut Builder)) -> Vec<u8> {
    let mut out = Builder(Vec::with_capacity(512));
    let [_, a, b, c] = command.code.to_be_bytes();
    out.extend(&[1, 0, 0, 0, flags, a, b, c]).extend(&command.application.to_be_bytes());
    fill(out.extend(&[0; 8]));
    out.set_length(1, out.0.len());
    out.0
}

/// Reads the Experimental-Result, or else the Result-Code.
fn read_outcome(avps: Avps<'_>) -> Option<Outcome> {
    let number = |avps: Avps<'_>, code| avps.get(code)?.number().ok();
    let Some(group) = avps.get(Code::EXPERIMENTAL_RESULT) else {
        return Some(Outcome { code: number(avps, Code::RESULT_CODE)?, vendor: 0 });
    };
    let code = number(group.members(), Code::EXPERIMENTAL_RESULT_CODE)?;
    Some(Outcome { code, vendor: number(group.members(), Code::VENDOR_ID)? })
}

/// A Diameter node.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    /// Origin-Host.
    pub host: String,
    /// Origin-Realm.
    pub realm: String,
}

impl Identity {
    /// A request of the base protocol from this node, with identifiers of zero.
    pub fn base_request(&self, command: Command, body: &Builder) -> Vec<u8> {
        encode(command, REQUEST_FLAG, |out| _ = self.write(out).append(body))
    }

    /// A request of Rx or Ru from this node, with identifiers of zero.
    pub fn request(&self, command: Command, session: &str, to: &Self, body: &Builder) -> Vec<u8> {
        encode(command, REQUEST_FLAG | PROXIABLE_FLAG, |out| {
            name_application(out.bytes(Code::SESSION_ID, session), command.application);
            self.write(out)
                .bytes(Code::DESTINATION_HOST, &to.host)
                .bytes(Code::DESTINATION_REALM, &to.realm)
                .append(body);
        })
    }

    /// This node's answer to a request (RFC 6733 clause 6.2).
    pub fn answer(&self, request: &Message<'_>, reply: &Reply) -> Vec<u8> {
        let is_error = reply.outcome.is_protocol_error();
        let flags = request.flags & PROXIABLE_FLAG | if is_error { ERROR_FLAG } else { 0 };
        let mut answer = encode(request.command, flags, |out| {
            out.maybe_bytes(Code::SESSION_ID, request.avps.get(Code::SESSION_ID).map(|id| id.data));
            let names_application =
                request.command == Command::AUTHORIZE || request.command.application == RU;
            if names_application && !is_error {
                name_application(out, request.command.application);
            }
            reply.outcome.write(out);
            self.write(out).append(&reply.avps);
            request.avps.every(Code::PROXY_INFO).for_each(|proxy| proxy.copy_to(out));
        });
        stamp(&mut answer, request.hop_by_hop, request.end_to_end);
        answer
    }

    fn write<'b>(&self, out: &'b mut Builder) -> &'b mut Builder {
        out.bytes(Code::ORIGIN_HOST, &self.host).bytes(Code::ORIGIN_REALM, &self.realm)
    }
}

fn name_application(out: &mut Builder, application: u32) {
    match application {
        RU => {
            vendor_application(out, ITU_T, RU).number(Code::AUTH_SESSION_STATE, NO_STATE_MAINTAINED)
        }
        _ => out.number(Code::AUTH_APPLICATION_ID, application),
    };
}

pub(super) fn vendor_application(out: &mut Builder, vendor: u32, application: u32) -> &mut Builder {
    out.group(Code::VENDOR_APPLICATION_ID, |out| {
        out.number(Code::VENDOR_ID, vendor).number(Code::AUTH_APPLICATION_ID, application)
    })
}

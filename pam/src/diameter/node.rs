//! The parts of a message that say who is speaking, and in which applications.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::{
    Builder, Code, Command, ERROR_FLAG, ETSI, Fault, ITU_T, Message, Outcome, PROXIABLE_FLAG,
    REQUEST_FLAG, RU, RX, Reply, THREE_GPP,
};

/// What a relay advertises: it carries every application.
const RELAY: u32 = u32::MAX;

/// Auth-Session-State: Ru keeps none (Q.3223 clause 8.3).
const NO_STATE_MAINTAINED: u32 = 1;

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
        super::encode(command, REQUEST_FLAG, |out| _ = self.write(out).append(body))
    }

    /// A request of Rx or Ru from this node, with identifiers of zero.
    pub fn request(&self, command: Command, session: &str, to: &Self, body: &Builder) -> Vec<u8> {
        super::encode(command, REQUEST_FLAG | PROXIABLE_FLAG, |out| {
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
        let mut answer = super::encode(request.command, flags, |out| {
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
        super::stamp(&mut answer, request.hop_by_hop, request.end_to_end);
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

fn vendor_application(out: &mut Builder, vendor: u32, application: u32) -> &mut Builder {
    out.group(Code::VENDOR_APPLICATION_ID, |out| {
        out.number(Code::VENDOR_ID, vendor).number(Code::AUTH_APPLICATION_ID, application)
    })
}

/// The applications that a node speaks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Capabilities {
    /// Whether it speaks Rx.
    pub rx: bool,
    /// Whether it speaks Ru.
    pub ru: bool,
}

impl Capabilities {
    /// Rx, and perhaps Ru.
    pub fn new(ru: bool) -> Self {
        Self { rx: true, ru }
    }

    /// What these have in common with a peer's CER or CEA (RFC 6733 clause 5.3).
    pub fn shared_with(self, message: &Message<'_>) -> Result<Self, Fault> {
        let avps = message.avps;
        let nested = avps.every(Code::VENDOR_APPLICATION_ID).flat_map(|group| group.members());
        let offered: Vec<u32> = (avps.chain(nested))
            .filter(|avp| {
                [Code::AUTH_APPLICATION_ID, Code::ACCT_APPLICATION_ID].contains(&avp.code)
            })
            .filter_map(|avp| avp.number().ok())
            .collect();
        let has = |application| offered.contains(&application) || offered.contains(&RELAY);
        let shared = Self { rx: self.rx && has(RX), ru: self.ru && has(RU) };
        if !shared.rx && !shared.ru {
            let why = "the peer offers no application that is served here";
            return Err(Fault::new(Outcome::NO_COMMON_APPLICATION, why));
        }
        let security = || avps.every(Code::INBAND_SECURITY_ID);
        if security().next().is_some() && security().all(|avp| avp.number() != Ok(0)) {
            let why = "the peer insists on TLS; protect the path with IPsec";
            return Err(Fault::new(Outcome::NO_COMMON_SECURITY, why));
        }
        Ok(shared)
    }

    /// Adds the body of a CER or a CEA. There is no Origin-State-Id, since sessions outlive a restart.
    pub fn write(self, address: IpAddr, out: &mut Builder) {
        out.address(Code::HOST_IP_ADDRESS, address)
            .number(Code::VENDOR_ID, 0)
            .bytes(Code::PRODUCT_NAME, "rks")
            .number(Code::SUPPORTED_VENDOR_ID, THREE_GPP)
            .number(Code::SUPPORTED_VENDOR_ID, ETSI)
            .number(Code::SUPPORTED_VENDOR_ID, self.ru.then_some(ITU_T));
        // Some peers look only in the group, and some only outside it.
        for (is_spoken, vendor, application) in [(self.rx, THREE_GPP, RX), (self.ru, ITU_T, RU)] {
            if is_spoken {
                vendor_application(out, vendor, application)
                    .number(Code::AUTH_APPLICATION_ID, application);
            }
        }
    }
}

//! Builds and signs a RADIUS packet.

use std::net::Ipv4Addr;

use super::packet::{
    ACCT_STATUS_TYPE, Code, HEADER_LEN, MAX_PACKET_LEN, MESSAGE_AUTHENTICATOR, NAS_IP_ADDRESS,
    PROXY_STATE, Packet,
};
use super::retransmit::{RetransmitIds, RetransmitRequest};
use super::signature::{self, ZEROS};
use crate::attribute::AttributeId;
use crate::error::EncodeError;
use crate::framing::Framing;
use crate::message::EventMessage;
use crate::tlv::Layout;

/// The Acct-Status-Type of every request that carries event messages (TS 101 909-10 table 41).
const INTERIM_UPDATE: u8 = 3;

/// Builds a RADIUS packet. An addition that would exceed 4,096 bytes is refused, and leaves the
/// packet unchanged.
#[derive(Clone, Debug)]
pub struct PacketBuilder {
    code: Code,
    identifier: u8,
    /// The value of the Authenticator field while the signatures are computed.
    seed: [u8; 16],
    /// Whether the first attribute is a Message-Authenticator to fill in.
    signed: bool,
    attributes: Vec<u8>,
}

impl PacketBuilder {
    /// An Accounting-Request with its Acct-Status-Type, ready for event messages.
    pub fn accounting_request(identifier: u8) -> Self {
        let mut request = Self::new(Code::ACCOUNTING_REQUEST, identifier, ZEROS);
        request.attributes.extend([ACCT_STATUS_TYPE, 6, 0, 0, 0, INTERIM_UPDATE]);
        request
    }

    /// Like [`Self::accounting_request`], but starts with the NAS-IP-Address that PacketCable 1.5
    /// requires.
    pub fn accounting_request_from(identifier: u8, sender: Ipv4Addr) -> Self {
        let mut request = Self::accounting_request(identifier);
        request.attributes.splice(..0, [NAS_IP_ADDRESS, 6].into_iter().chain(sender.octets()));
        request
    }

    /// The Accounting-Response to a request, with its Proxy-State attributes echoed in order.
    /// Only the answer to Status-Server carries a Message-Authenticator.
    pub fn response_to(request: &Packet<'_>) -> Self {
        let mut response =
            Self::new(Code::ACCOUNTING_RESPONSE, request.identifier(), request.authenticator());
        if request.code() == Code::STATUS_SERVER {
            response.signed = true;
            response.attributes.extend([MESSAGE_AUTHENTICATOR, 18].into_iter().chain(ZEROS));
        }
        for (kind, value) in request.attributes().filter(|(kind, _)| *kind == PROXY_STATE) {
            // The attributes fitted in the request, so they fit in the response.
            let _ = response.attribute(kind, value);
        }
        response
    }

    /// Adds a plain RADIUS attribute.
    pub fn attribute(&mut self, kind: u8, value: &[u8]) -> Result<(), EncodeError> {
        self.append(|out| Layout::Narrow.encode(AttributeId(kind.into()), value, out))
    }

    /// Adds an event message.
    pub fn event(&mut self, event: &EventMessage) -> Result<(), EncodeError> {
        self.append(|out| Framing::Radius.encode(event, out))
    }

    /// Adds a request to send event messages again.
    pub fn retransmit_request(
        &mut self,
        request: &RetransmitRequest,
        ids: &RetransmitIds,
    ) -> Result<(), EncodeError> {
        self.append(|out| request.encode(ids, out))
    }

    /// The finished datagram.
    pub fn sign(self, secret: &[u8]) -> Vec<u8> {
        let mut datagram = Vec::with_capacity(HEADER_LEN + self.attributes.len());
        self.sign_into(secret, &mut datagram);
        datagram
    }

    /// Appends the finished datagram to `out`.
    pub fn sign_into(mut self, secret: &[u8], out: &mut Vec<u8>) {
        let [high, low] = ((HEADER_LEN + self.attributes.len()) as u16).to_be_bytes();
        let head = [self.code.0, self.identifier, high, low];
        if self.signed
            && let Some((before, rest)) = self.attributes.split_first_chunk_mut::<2>()
            && let Some((value, after)) = rest.split_first_chunk_mut()
        {
            *value = signature::message_authenticator(&head, &self.seed, (before, after), secret);
        }
        out.extend(head);
        out.extend(signature::authenticator(&head, &self.seed, &self.attributes, secret));
        out.extend_from_slice(&self.attributes);
    }

    fn new(code: Code, identifier: u8, seed: [u8; 16]) -> Self {
        Self { code, identifier, seed, signed: false, attributes: Vec::new() }
    }

    fn append(
        &mut self,
        write: impl FnOnce(&mut Vec<u8>) -> Result<(), EncodeError>,
    ) -> Result<(), EncodeError> {
        let start = self.attributes.len();
        let result = write(&mut self.attributes).and_then(|()| {
            let fits = HEADER_LEN + self.attributes.len() <= MAX_PACKET_LEN;
            fits.then_some(()).ok_or(EncodeError::PacketFull)
        });
        result.inspect_err(|_| self.attributes.truncate(start))
    }
}

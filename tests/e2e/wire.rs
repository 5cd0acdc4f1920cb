//! A raw RADIUS client, for tests that control each datagram.

use std::cell::Cell;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::Duration;

use em_codec::EventMessage;
use em_codec::radius::{Packet, PacketBuilder, RetransmitIds, RetransmitRequest, STANDARD_SECRET};

use crate::harness::{Rks, TIMEOUT};

pub struct Wire {
    pub socket: UdpSocket,
    pub server: SocketAddr,
    pub secret: Vec<u8>,
    identifier: Cell<u8>,
}

impl Wire {
    pub fn to(rks: &Rks) -> Self {
        Self::between("127.0.0.1", rks.radius)
    }

    /// `from` is a loopback address to send from.
    pub fn between(from: &str, server: SocketAddr) -> Self {
        let socket = UdpSocket::bind((from.parse::<IpAddr>().unwrap(), 0)).unwrap();
        Self { socket, server, secret: STANDARD_SECRET.to_vec(), identifier: Cell::new(0) }
    }

    pub fn builder(&self, events: &[EventMessage]) -> PacketBuilder {
        let mut request = PacketBuilder::accounting_request(
            self.identifier.replace(self.identifier.get().wrapping_add(1)),
        );
        events.iter().for_each(|event| request.event(event).unwrap());
        request
    }

    pub fn request(&self, events: &[EventMessage]) -> Vec<u8> {
        self.builder(events).sign(&self.secret)
    }

    pub fn post(&self, datagram: &[u8]) {
        self.socket.send_to(datagram, self.server).unwrap();
    }

    /// Returns the next datagram and its source address, or `None` after `wait`.
    pub fn listen(&self, wait: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        let mut buffer = [0; 4096];
        self.socket.set_read_timeout(Some(wait)).unwrap();
        self.socket
            .recv_from(&mut buffer)
            .ok()
            .map(|(length, from)| (buffer[..length].to_vec(), from))
    }

    pub fn answers(&self, response: &[u8], request: &[u8]) -> bool {
        let request = Packet::parse(request).unwrap().authenticator();
        Packet::parse(response).unwrap().verify_response(&request, &self.secret).is_ok()
    }

    /// Sends a request once, and returns the response, which must be the next datagram received.
    #[track_caller]
    pub fn exchange(&self, request: &[u8]) -> Vec<u8> {
        self.post(request);
        let (response, _) = self.listen(TIMEOUT).expect("no response");
        assert!(self.answers(&response, request), "the response is to another request");
        response
    }

    /// Sends events in one request, and returns the retransmit request in the response, if any.
    #[track_caller]
    pub fn send(&self, events: &[EventMessage]) -> Option<RetransmitRequest> {
        let response = self.exchange(&self.request(events));
        RetransmitRequest::find(&Packet::parse(&response).unwrap(), &RetransmitIds::default())
    }
}

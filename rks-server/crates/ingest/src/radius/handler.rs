//! Validates each datagram, and adds its journal entry and its reply to the pending batch.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use config::metrics::Metrics;
use config::{LiveSettings, Settings};
use correlator::{Source, Time};
use em_codec::Framing;
use em_codec::radius::{Code, Packet, PacketBuilder};
use store::journal_entry::{Content, Entry};

use super::batch::Batch;
use super::listener::Listener;
use super::refusals::Refusal;
use super::socket::Route;

/// Handles the datagrams of one socket. It never waits for the network or the database.
pub(super) struct RequestHandler {
    /// The index of the socket.
    socket: usize,
    settings: LiveSettings,
    listener: Arc<Listener>,
    metrics: Arc<Metrics>,
}

impl RequestHandler {
    pub fn new(
        socket: usize,
        settings: LiveSettings,
        listener: Arc<Listener>,
        metrics: Arc<Metrics>,
    ) -> Self {
        // Export each counter as zero from the start, so that an alert sees its first increase.
        Refusal::NAMES.iter().for_each(|name| drop(metrics.datagrams.with(name)));
        Self { socket, settings, listener, metrics }
    }

    pub fn handle_all<'a>(
        &self,
        datagrams: impl Iterator<Item = (&'a [u8], Route)>,
        batch: &mut Batch,
    ) {
        let settings = self.settings.borrow().clone();
        let now = config::now();
        for (datagram, route) in datagrams {
            if let Err(refusal) = self.handle(datagram, route, now, &settings, batch) {
                self.metrics.datagrams.with(refusal.name()).inc();
                self.listener.refusals.record(route.sender(), &refusal, now);
            }
        }
    }

    fn handle<'s>(
        &self,
        datagram: &[u8],
        route: Route,
        now: Time,
        settings: &'s Settings,
        batch: &mut Batch,
    ) -> Result<(), Refusal<'s>> {
        let address = route.sender();
        let sender = settings.elements.sender(address).ok_or(Refusal::UnknownSender)?;
        if batch.is_full() {
            return Err(Refusal::Overloaded);
        }
        let invalid = |error| Refusal::Invalid(sender.name(), error);
        let packet = Packet::parse(datagram).map_err(invalid)?;
        packet.verify_request(sender.secret()).map_err(invalid)?;

        let mut reply = PacketBuilder::response_to(&packet);
        // The other valid request is Status-Server, which gets a reply but has nothing to store.
        if packet.code() == Code::ACCOUNTING_REQUEST {
            self.add_journal_entry(&packet, route, now, batch);
            if let Some(request) = self.listener.retransmit_requests.take(address, &packet) {
                // Proxy-State attributes may leave no room in the reply. The gap is then requested
                // again later.
                let is_sent =
                    reply.retransmit_request(&request, &settings.retransmit.ids()).is_ok();
                self.metrics.retransmit_requests.inc_by(is_sent.into());
            }
        }
        batch.add_reply(self.socket, route, |out| reply.sign_into(sender.secret(), out));
        Ok(())
    }

    /// Adds the request's attributes to the journal row, without lawful-interception data.
    fn add_journal_entry(&self, packet: &Packet<'_>, route: Route, at: Time, batch: &mut Batch) {
        let mut attributes = packet.unsigned_attributes();
        if let Some(stripped) = Framing::Radius.strip_interception(&attributes) {
            self.metrics
                .intercepted
                .fetch_add(stripped.events + stripped.attributes, Ordering::Relaxed);
            attributes = stripped.bytes.into();
        }
        // A request that held only interception data gets no entry, because even an empty entry
        // would record when an interception took place.
        if !attributes.is_empty() {
            let (source, server) = (Source::Radius(route.sender()), Some(route.server()));
            let content = Content::Attributes(Framing::Radius);
            Entry { at, source, server, content, bytes: &attributes }.write(&mut batch.body);
        }
    }
}

//! Decides what becomes of each datagram.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use config::metrics::Metrics;
use config::{Live, Settings};
use correlator::{Source, Time};
use em_codec::Framing;
use em_codec::radius::{Code, Packet, PacketBuilder};
use store::journal_entry::{Content, Entry};

use super::Listener;
use super::batch::Batch;
use super::refusals::Refusal;
use super::socket::Route;

pub(super) struct Doorman {
    socket: usize,
    settings: Live,
    listener: Arc<Listener>,
    metrics: Arc<Metrics>,
}

impl Doorman {
    pub fn new(
        socket: usize,
        settings: Live,
        listener: Arc<Listener>,
        metrics: Arc<Metrics>,
    ) -> Self {
        // A counter that starts at zero, and not at its first event, can be alerted on.
        Refusal::NAMES.iter().for_each(|name| drop(metrics.datagrams.with(name)));
        Self { socket, settings, listener, metrics }
    }

    pub fn admit<'a>(&self, datagrams: impl Iterator<Item = (&'a [u8], Route)>, batch: &mut Batch) {
        let settings = self.settings.borrow().clone();
        let now = config::now();
        for (datagram, route) in datagrams {
            if let Err(refusal) = self.admit_one(datagram, route, now, &settings, batch) {
                self.metrics.datagrams.with(refusal.name()).inc();
                self.listener.refusals.note(route.sender(), &refusal, now);
            }
        }
    }

    fn admit_one<'s>(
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
        if packet.code() == Code::ACCOUNTING_REQUEST {
            self.journal(&packet, route, now, batch);
            if let Some(ask) = self.listener.asks.take(address, &packet) {
                // A reply that is full of Proxy-State goes without; the gap is asked for again.
                let is_sent = reply.retransmit_request(&ask, &settings.retransmit.ids()).is_ok();
                self.metrics.retransmit_requests.inc_by(is_sent.into());
            }
        }
        batch.add_reply(self.socket, route, |out| reply.sign_into(sender.secret(), out));
        Ok(())
    }

    fn journal(&self, packet: &Packet<'_>, route: Route, at: Time, batch: &mut Batch) {
        let mut attributes = packet.unsigned_attributes();
        if let Some(stripped) = Framing::Radius.strip_interception(&attributes) {
            self.metrics
                .intercepted
                .fetch_add(stripped.events + stripped.attributes, Ordering::Relaxed);
            attributes = stripped.bytes.into();
        }
        // Even an empty entry would record when an interception took place.
        if !attributes.is_empty() {
            let (source, server) = (Source::Radius(route.sender()), Some(route.server()));
            let content = Content::Attributes(Framing::Radius);
            Entry { at, source, server, content, bytes: &attributes }.write(&mut batch.body);
        }
    }
}

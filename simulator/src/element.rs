//! One network element's RADIUS client. It batches, retries, fails over, and retransmits the events
//! that a server asks for (TS 101 909-10 clauses 11.1, 14.1.2.1 and 14.1.3.2).

use std::collections::hash_map::Entry;
use std::collections::{BTreeSet, HashMap, VecDeque};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::time::Instant;

use em_codec::radius::{MAX_PACKET_LEN, Packet, PacketBuilder, RetransmitIds, RetransmitRequest};
use em_codec::{Edition, EventMessage};
use fastrand::Rng;

use crate::delivery::{Delivery, DeliveryError, Report};

/// How many of its latest events an element can send again.
const CACHE_LEN: usize = 250_000;

pub(crate) struct Element<'a> {
    settings: &'a Delivery,
    pub socket: UdpSocket,
    rng: Rng,
    /// The index of the server in use. There is no failback after a failover.
    server: usize,
    queue: VecDeque<EventMessage>,
    in_flight: HashMap<u8, Request>,
    next_identifier: u8,
    cache: VecDeque<EventMessage>,
    /// The sequence numbers that are held back until asked for.
    withheld: BTreeSet<u32>,
}

struct Request {
    datagram: Vec<u8>,
    events: Vec<EventMessage>,
    server: usize,
    sent_at: Instant,
    sends: u32,
}

impl<'a> Element<'a> {
    pub fn new(settings: &'a Delivery, seed: u64) -> io::Result<Self> {
        let socket = match settings.servers.first() {
            Some(SocketAddr::V6(_)) => UdpSocket::bind((Ipv6Addr::UNSPECIFIED, 0))?,
            _ => UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0))?,
        };
        socket.set_nonblocking(true)?;
        Ok(Self {
            settings,
            socket,
            rng: Rng::with_seed(seed),
            server: 0,
            queue: VecDeque::new(),
            in_flight: HashMap::new(),
            next_identifier: 0,
            cache: VecDeque::new(),
            withheld: BTreeSet::new(),
        })
    }

    pub fn has_room(&self) -> bool {
        self.queue.len() < 2 * self.settings.batch.max(32)
    }

    pub fn is_idle(&self) -> bool {
        self.queue.is_empty() && self.in_flight.is_empty()
    }

    pub fn withheld(&self) -> usize {
        self.withheld.len()
    }

    /// Queues a new event. Fault injection may withhold, duplicate or reorder it.
    pub fn record(&mut self, event: EventMessage, report: &mut Report) {
        report.events += 1;
        // The first event is never withheld, because a server cannot detect a gap before the first
        // number that it receives.
        if !self.cache.is_empty() && self.rng.f64() < self.settings.withhold {
            report.withheld += 1;
            self.withheld.insert(event.header.sequence);
        } else {
            let copies = 1 + usize::from(self.rng.f64() < self.settings.duplicate);
            for _ in 0..copies {
                let early =
                    if self.rng.f64() < self.settings.reorder { self.rng.usize(1..20) } else { 0 };
                self.queue.insert(self.queue.len().saturating_sub(early), event.clone());
            }
        }
        if self.cache.len() == CACHE_LEN {
            self.cache.pop_front();
        }
        self.cache.push_back(event);
    }

    /// When the traffic has ended and events are still withheld, repeats the last event. The repeat
    /// shows the server where the sequence ends, and gives it a response in which to request the
    /// missing events.
    pub fn repeat_last(&mut self) {
        if self.is_idle() && !self.withheld.is_empty() {
            self.queue.extend(self.cache.back().cloned());
        }
    }

    /// Sends what the window allows, and repeats what is overdue.
    pub fn transmit(&mut self, report: &mut Report) -> Result<(), DeliveryError> {
        let settings = self.settings;
        while !self.queue.is_empty() && self.in_flight.len() < usize::from(settings.window.max(1)) {
            while self.in_flight.contains_key(&self.next_identifier) {
                self.next_identifier = self.next_identifier.wrapping_add(1);
            }
            let request = self.next_request();
            self.in_flight.insert(self.next_identifier, request);
            self.next_identifier = self.next_identifier.wrapping_add(1);
            report.requests += 1;
        }
        let tries = settings.retries.saturating_add(1);
        let max_sends =
            tries.saturating_mul(settings.servers.len() as u32).saturating_mul(settings.rounds);
        let is_due = |request: &&mut Request| {
            request.sends == 0 || request.sent_at.elapsed() >= settings.timeout
        };
        let mut due: Vec<_> = self.in_flight.values_mut().filter(is_due).collect();
        due.sort_by_key(|request| request.sent_at);
        for request in due {
            if request.sends >= max_sends {
                return Err(DeliveryError::NoAnswer(settings.servers.clone()));
            }
            if request.sends > 0 && request.sends % tries == 0 && request.server == self.server {
                self.server = (self.server + 1) % settings.servers.len();
                report.failovers += 1;
            }
            report.retries += u64::from(request.sends > 0);
            (request.server, request.sent_at, request.sends) =
                (self.server, Instant::now(), request.sends + 1);
            match self.socket.send_to(&request.datagram, settings.servers[self.server]) {
                // A full socket buffer counts as a lost packet.
                Err(error) if error.kind() != ErrorKind::WouldBlock => return Err(error.into()),
                _ => {}
            }
        }
        Ok(())
    }

    /// Reads the responses that are waiting.
    pub fn receive(&mut self, report: &mut Report, acknowledged: &mut dyn FnMut(&EventMessage)) {
        let mut buffer = [0; MAX_PACKET_LEN];
        while let Ok(length) = self.socket.recv(&mut buffer) {
            let Ok(response) = Packet::parse(&buffer[..length]) else { continue };
            let Entry::Occupied(request) = self.in_flight.entry(response.identifier()) else {
                continue;
            };
            let verified = Packet::parse(&request.get().datagram).and_then(|sent| {
                response.verify_response(&sent.authenticator(), &self.settings.secret)
            });
            if verified.is_err() {
                continue;
            }
            for event in &request.remove().events {
                self.withheld.remove(&event.header.sequence);
                acknowledged(event);
            }
            if let Some(request) = RetransmitRequest::find(&response, &RetransmitIds::default()) {
                self.retransmit(request, report);
            }
        }
    }

    fn next_request(&mut self) -> Request {
        let mut packet = match self.queue.front().map(|event| event.header.edition()) {
            Some(Edition::Etsi2001) => PacketBuilder::accounting_request(self.next_identifier),
            _ => PacketBuilder::accounting_request_from(self.next_identifier, Ipv4Addr::LOCALHOST),
        };
        let mut events = Vec::new();
        while events.len() < self.settings.batch.max(1)
            && let Some(event) = self.queue.pop_front_if(|event| packet.event(event).is_ok())
        {
            events.push(event);
        }
        let datagram = packet.sign(&self.settings.secret);
        Request { datagram, events, server: self.server, sent_at: Instant::now(), sends: 0 }
    }

    fn retransmit(&mut self, request: RetransmitRequest, report: &mut Report) {
        let oldest = self.cache.front().map_or(0, |event| event.header.sequence);
        let (from, to) = match request {
            RetransmitRequest::Sequence(first, last) => {
                report.asked_by_sequence += 1;
                let index = |sequence: u32| i64::from(sequence.wrapping_sub(oldest).cast_signed());
                (index(first).max(0) as usize, (index(last) + 1).max(0) as usize)
            }
            RetransmitRequest::Time(start, stop) => {
                report.asked_by_time += 1;
                let from = self.cache.partition_point(|event| event.header.time < start);
                (from, self.cache.partition_point(|event| event.header.time <= stop))
            }
            _ => return,
        };
        self.queue.extend(self.cache.iter().take(to).skip(from).cloned());
    }
}

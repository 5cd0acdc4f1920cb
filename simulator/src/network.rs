//! Runs the elements until their traffic is delivered.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use em_codec::EventMessage;
use em_codec::radius::STANDARD_SECRET;
use jiff::Timestamp;
use nix::poll::{PollFd, PollFlags, poll};
use serde::Serialize;

use crate::Emission;
use crate::element::Element;

/// How the elements send.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Delivery {
    /// The primary server, then the others in order of failover.
    pub servers: Vec<SocketAddr>,
    /// The shared secret.
    pub secret: Vec<u8>,
    /// The most events in one request.
    pub batch: usize,
    /// The most unanswered requests of one element.
    pub window: u8,
    /// How long to wait for each answer.
    pub timeout: Duration,
    /// How often to repeat a request before turning to the next server.
    pub retries: u32,
    /// How often to go round the servers before giving up.
    pub rounds: u32,
    /// The share of events that are held back until a server asks for them.
    pub withhold: f64,
    /// The share that are sent twice.
    pub duplicate: f64,
    /// The share that overtake others.
    pub reorder: f64,
    /// How long to wait, at the end, for the next request for withheld events.
    pub linger: Duration,
    /// Decides which events meet those faults.
    pub seed: u64,
}

impl Delivery {
    /// No faults, and the timing of a common CMTS: one retry, after a second.
    pub fn to(servers: Vec<SocketAddr>) -> Self {
        Self {
            servers,
            secret: STANDARD_SECRET.to_vec(),
            batch: 1,
            window: 64,
            timeout: Duration::from_secs(1),
            retries: 1,
            rounds: 1,
            withhold: 0.0,
            duplicate: 0.0,
            reorder: 0.0,
            linger: Duration::from_secs(10),
            seed: 1,
        }
    }
}

/// What the elements did.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// Distinct events.
    pub events: u64,
    /// Accounting-Requests, without their repeats.
    pub requests: u64,
    /// Repeats.
    pub retries: u64,
    /// Turns to another server.
    pub failovers: u64,
    /// Events held back.
    pub withheld: u64,
    /// Those of them that were never delivered.
    pub never_asked_for: u64,
    /// Requests for missing events, by sequence number.
    pub asked_by_sequence: u64,
    /// The same, by time.
    pub asked_by_time: u64,
}

/// Why traffic was not delivered.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum DeliveryError {
    /// A request went unanswered by every server.
    #[error(
        "no answer from {0:?}: is the server running, and does it list this address with this secret?"
    )]
    NoAnswer(Vec<SocketAddr>),
    /// A socket failed.
    #[error("cannot send: {0}")]
    Socket(#[from] std::io::Error),
}

/// Sends each event when its time has come, which for past ones is at once, and returns when
/// all are acknowledged. Calls `acknowledged` for each event of each answered request.
pub fn deliver(
    traffic: impl Iterator<Item = Emission>,
    settings: &Delivery,
    mut acknowledged: impl FnMut(&EventMessage),
) -> Result<Report, DeliveryError> {
    let mut traffic = traffic.peekable();
    let mut elements = BTreeMap::new();
    let mut report = Report::default();
    let (mut withheld, mut progress_at, mut prompted_at) = (0, Instant::now(), Instant::now());
    loop {
        let now = Timestamp::now();
        while elements.values().all(Element::has_room)
            && let Some(Emission { event, .. }) = traffic.next_if(|emission| emission.at <= now)
        {
            let element = match elements.entry(event.header.element_type) {
                Entry::Occupied(known) => known.into_mut(),
                Entry::Vacant(new) => new.insert(Element::new(
                    settings,
                    settings.seed ^ u64::from(event.header.element_type.0),
                )?),
            };
            element.record(event, &mut report);
        }

        if traffic.peek().is_none() {
            let left = elements.values().map(Element::withheld).sum();
            if std::mem::replace(&mut withheld, left) != left {
                progress_at = Instant::now();
            }
            if elements.values().all(Element::is_idle)
                && (left == 0 || progress_at.elapsed() > settings.linger)
            {
                report.never_asked_for = left as u64;
                return Ok(report);
            }
            if prompted_at.elapsed() > Duration::from_millis(20) {
                elements.values_mut().for_each(Element::prompt);
                prompted_at = Instant::now();
            }
        }

        elements.values_mut().try_for_each(|element| element.transmit(&mut report))?;
        let can_go_on = elements.values().all(Element::has_room)
            && traffic.peek().is_some_and(|next| next.at <= now);
        let mut sockets: Vec<_> = elements
            .values()
            .map(|element| PollFd::new(element.socket.as_fd(), PollFlags::POLLIN))
            .collect();
        // An interrupted wait is only a short one.
        let _ = poll(&mut sockets, if can_go_on { 0u8 } else { 5 });
        elements.values_mut().for_each(|element| element.receive(&mut report, &mut acknowledged));
    }
}

/// Sends one element's events as they come, until their sender has gone.
pub(crate) fn relay(
    events: &Receiver<EventMessage>,
    settings: &Delivery,
) -> Result<(), DeliveryError> {
    let (mut element, mut report) = (Element::new(settings, settings.seed)?, Report::default());
    loop {
        if element.is_idle() {
            let Ok(event) = events.recv() else { return Ok(()) };
            element.record(event, &mut report);
        }
        while element.has_room() {
            match events.try_recv() {
                Ok(event) => element.record(event, &mut report),
                Err(TryRecvError::Empty) => break,
                Err(TryRecvError::Disconnected) => return Ok(()),
            }
        }
        element.transmit(&mut report)?;
        let _ = poll(&mut [PollFd::new(element.socket.as_fd(), PollFlags::POLLIN)], 5u8);
        element.receive(&mut report, &mut |_| {});
    }
}

//! Runs the elements until their traffic is delivered.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::os::fd::AsFd;
use std::sync::mpsc::{Receiver, TryRecvError};
use std::time::{Duration, Instant};

use em_codec::EventMessage;
use jiff::Timestamp;
use nix::poll::{PollFd, PollFlags, poll};

use crate::delivery::{Delivery, DeliveryError, Report};
use crate::element::Element;
use crate::script::Emission;

/// Sends each event at its time, or at once if that time is past, and returns when all events are
/// acknowledged. Calls `acknowledged` for each event of each answered request.
pub fn deliver(
    traffic: impl Iterator<Item = Emission>,
    settings: &Delivery,
    mut acknowledged: impl FnMut(&EventMessage),
) -> Result<Report, DeliveryError> {
    let mut traffic = traffic.peekable();
    let mut elements = BTreeMap::new();
    let mut report = Report::default();
    let (mut withheld, mut progress_at, mut repeated_at) = (0, Instant::now(), Instant::now());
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
            if repeated_at.elapsed() > Duration::from_millis(20) {
                elements.values_mut().for_each(Element::repeat_last);
                repeated_at = Instant::now();
            }
        }

        elements.values_mut().try_for_each(|element| element.transmit(&mut report))?;
        let can_go_on = elements.values().all(Element::has_room)
            && traffic.peek().is_some_and(|next| next.at <= now);
        let mut sockets: Vec<_> = elements
            .values()
            .map(|element| PollFd::new(element.socket.as_fd(), PollFlags::POLLIN))
            .collect();
        // An interrupted poll only shortens the wait, so its error is ignored.
        let _ = poll(&mut sockets, if can_go_on { 0u8 } else { 5 });
        elements.values_mut().for_each(|element| element.receive(&mut report, &mut acknowledged));
    }
}

/// Sends one element's events as they arrive on a channel, until the channel is closed.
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

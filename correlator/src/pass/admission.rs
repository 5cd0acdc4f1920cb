//! The events that reach a call, and the reasons why a call refuses one.

use std::net::SocketAddr;

use em_codec::Header;

use crate::event_set::{EventSet, Received, Source};
use crate::time::Time;
use crate::timeline::{Zones, utc_time};

/// An event on its way into a call.
pub struct Arrival {
    pub received: Received,
    pub origin: Origin,
    /// The event's place in the order of arrival within the pass.
    pub order: usize,
}

#[derive(Clone, Copy)]
pub enum Origin {
    /// The journal. For a RADIUS request, this has the address to which the request was sent.
    Journal(Option<SocketAddr>),
    /// The reject with this ID, which a replay tries to release.
    Reject(i64),
}

/// Why a call does not take a valid event.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Records of the event's time have been purged, so its call may have been billed already.
    TooOld,
    /// The call has reached the limit of an [`EventSet`].
    TooManyEvents,
}

/// An event from the journal that must be stored as a reject.
pub struct Refused {
    pub received: Received,
    pub refusal: Refusal,
    /// The address to which the event's RADIUS request was sent.
    pub server: Option<SocketAddr>,
}

/// The details that are needed to count a reject, whether a call or the validator refused the
/// event.
#[derive(Clone, Copy)]
pub struct RejectedEvent {
    /// `None` if the bytes are too damaged to have a header.
    pub header: Option<Header>,
    /// Whether the event counts in its element's sequence, so that its number is not a gap.
    pub is_in_sequence: bool,
    pub source: Source,
    /// The address to which the event's RADIUS request was sent.
    pub server: Option<SocketAddr>,
    pub at: Time,
}

/// Whether an event at `happened` may belong to a call that has been purged.
///
/// A call that still has an event from before the purge was not purged. A BCID that has only newer
/// events proves nothing, since it may have been purged and then received a late event.
pub(super) fn is_too_old(
    happened: Option<Time>,
    purged_before: Option<Time>,
    known: &EventSet,
    zones: &dyn Zones,
) -> bool {
    let is_old = |time: Option<Time>| time.is_some() && time < purged_before;
    is_old(happened) && !known.iter().any(|event| is_old(utc_time(event, zones)))
}

//! A call as it is fetched from storage, and as it is handed back.

use em_codec::Bcid;

use crate::cdr::{Cdr, Related};
use crate::event_set::EventSet;
use crate::revision::Revision;
use crate::time::Time;

/// A call that was stored with [`CallWriter::keep_open`] or [`CallWriter::park`].
pub struct OpenCall {
    pub events: EventSet,
    /// When the call's last new event arrived; see [`Waiting::heard_ms`].
    pub heard_ms: Option<i64>,
    /// Whether the rules made no record of its events.
    pub is_parked: bool,
    /// See [`Waiting::awaits_other_half`].
    pub awaits_other_half: bool,
}

/// A call's latest revision, and the events that made it.
#[derive(Clone)]
pub struct PublishedCall {
    pub events: EventSet,
    /// The revision's exact JSON.
    pub record: String,
}

/// The timer and the flags that are stored with an open call. The `_ms` times are on the service
/// clock.
#[derive(Clone, Copy, Debug)]
pub struct Waiting {
    /// When the call's last new event arrived. `None` for a closed call that has had no event
    /// since.
    pub heard_ms: Option<i64>,
    /// When to evaluate the call again. `None` for a parked call.
    pub wake_ms: Option<i64>,
    /// The time of the answer, until the call ends.
    pub talking_since: Option<Time>,
    /// Whether the call has a revision.
    pub is_published: bool,
    /// Whether the API and the console list the call as open.
    pub is_listed: bool,
    /// Whether the call was closed, and waits only because its other half gained events.
    pub awaits_other_half: bool,
}

/// Stores the calls that a pass has evaluated. Fetching a call removes it from the open calls, so
/// a call stays open only if it is written again.
pub trait CallWriter {
    /// Keeps a call open. `summary` has the fields by which it can be searched.
    fn keep_open(&mut self, summary: &Cdr, events: &EventSet, waiting: &Waiting);

    /// Keeps events of which the rules make no record, in case more arrive or the rules change.
    /// `span` is the time of the first event and of the last.
    fn park(&mut self, bcid: Bcid, span: (Time, Time), events: &EventSet, waiting: &Waiting);

    /// Appends a revision to the feed.
    fn publish(&mut self, revision: &Revision, events: &EventSet);

    /// Replaces the events of the latest revision, when new events have left the record as it was.
    fn amend(&mut self, bcid: Bcid, events: &EventSet);
}

/// Where a call's events are stored.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Location {
    /// With its latest revision.
    Published,
    Open,
    Parked,
    /// The call is not written again, so its events are only in its existing revision. Any event
    /// that the revision lacks would be lost, and the reconciliation would show the loss.
    NotRewritten,
}

/// A call that a pass is working on.
pub struct CallState {
    pub(super) bcid: Bcid,
    pub(super) events: EventSet,
    pub(super) published: Option<Box<PublishedCall>>,
    pub(super) fetched_from: Location,
    /// When its last new event arrived, on the service clock. `None` while the call is closed.
    pub(super) heard_ms: Option<i64>,
    /// Whether the call was fetched from the open calls.
    pub(super) was_open: bool,
    pub(super) has_new_events: bool,
    /// Whether a linked call has gained an event in this pass.
    pub(super) other_half_has_new_events: bool,
    /// Whether an earlier pass reopened it because a linked call had gained an event.
    pub(super) awaits_other_half: bool,
}

impl CallState {
    /// Combines what is stored of a BCID. A new call has neither part.
    pub fn new(bcid: Bcid, open: Option<OpenCall>, published: Option<PublishedCall>) -> Self {
        let fetched_from = match &open {
            Some(open) if open.is_parked => Location::Parked,
            Some(_) => Location::Open,
            None => Location::Published,
        };
        let published_events = || Some(published.as_ref()?.events.clone());
        Self {
            bcid,
            fetched_from,
            heard_ms: open.as_ref().and_then(|open| open.heard_ms),
            was_open: open.is_some(),
            has_new_events: false,
            other_half_has_new_events: false,
            awaits_other_half: open.as_ref().is_some_and(|open| open.awaits_other_half),
            events: open.map(|open| open.events).or_else(published_events).unwrap_or_default(),
            published: published.map(Box::new),
        }
    }

    pub fn bcid(&self) -> Bcid {
        self.bcid
    }

    pub fn events(&self) -> &EventSet {
        &self.events
    }

    /// Whether this pass has added an event to it.
    pub fn has_new_events(&self) -> bool {
        self.has_new_events
    }

    /// Notes that a linked call has gained an event, which can change this call's record too.
    pub fn note_new_events_in_other_half(&mut self) {
        self.other_half_has_new_events = true;
    }

    pub(super) fn is_closed(&self) -> bool {
        self.heard_ms.is_none()
    }

    /// Whether the call's latest revision was made from exactly these events.
    pub(super) fn is_as_published(&self) -> bool {
        self.published.as_ref().is_some_and(|published| published.events == self.events)
    }

    /// Whether one of its first events names `related`. A link that is stored twice does no harm,
    /// so a huge set is not searched to its end.
    pub(super) fn names(&self, related: Bcid) -> bool {
        self.events.iter().take(64).any(|known| Related::named_by(&known.event) == Some(related))
    }
}

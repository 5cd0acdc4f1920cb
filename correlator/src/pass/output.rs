//! What a pass has to store or report, besides the calls themselves.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use em_codec::{Bcid, Header, Note};

use super::reconciliation::Reconciliation;
use crate::clock_step::ClockStep;
use crate::event_set::{Received, Source};
use crate::fraud::Observation;
use crate::revision::{FeedHead, Revision};
use crate::time::Time;

pub struct Output {
    /// The end of the feed after this pass.
    pub head: FeedHead,
    pub reconciliation: Reconciliation,
    pub counters: Counters,
    /// For the elements' statistics and sequence numbers.
    pub observed: Vec<ObservedEvent>,
    /// The clock steps that were newly reported, each with its report.
    pub clock_steps: Vec<(ClockStep, Received)>,
    /// Each pair is a BCID that was named, and the call that named it.
    pub links: BTreeSet<(Bcid, Bcid)>,
    /// The listed open calls that gained an event, for the live stream.
    pub changed: Vec<Bcid>,
    /// The calls that the fraud rules must measure again.
    pub fraud_observations: Vec<Observation>,
    /// The revisions of a replay. A live pass leaves this empty.
    pub replayed: Vec<Revision>,
    /// The IDs of the rejects that a replay has released, each with the BCID of its call.
    pub released: Vec<(i64, Bcid)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EventOutcome {
    Counted,
    Duplicate,
    Rejected,
}

/// An event that takes a place in its element's sequence.
pub struct ObservedEvent {
    pub header: Header,
    pub source: Source,
    /// The address to which its RADIUS request was sent.
    pub server: Option<SocketAddr>,
    pub at: Time,
    /// The event's place in the order of arrival within the pass.
    pub order: usize,
    pub outcome: EventOutcome,
}

/// Totals for the metrics.
#[derive(Debug, Default)]
pub struct Counters {
    pub counted: u64,
    pub duplicates: u64,
    pub rejected: u64,
    /// By status.
    pub revisions: BTreeMap<&'static str, u64>,
}

impl Output {
    pub(super) fn new(head: FeedHead, reconciliation: Reconciliation) -> Self {
        Self {
            head,
            reconciliation,
            counters: Counters::default(),
            observed: Vec::new(),
            clock_steps: Vec::new(),
            links: BTreeSet::new(),
            changed: Vec::new(),
            fraud_observations: Vec::new(),
            replayed: Vec::new(),
            released: Vec::new(),
        }
    }

    /// Adds the output of a pass that has published nothing.
    pub(super) fn add(&mut self, other: Self) {
        self.reconciliation.add_all(other.reconciliation);
        self.counters.counted += other.counters.counted;
        self.counters.duplicates += other.counters.duplicates;
        self.counters.rejected += other.counters.rejected;
        self.observed.extend(other.observed);
        self.clock_steps.extend(other.clock_steps);
        self.links.extend(other.links);
        self.changed.extend(other.changed);
        self.fraud_observations.extend(other.fraud_observations);
        self.released.extend(other.released);
    }

    /// Ignores the application manager's notes, since they do not come from an element.
    pub(super) fn observe(&mut self, event: ObservedEvent) {
        if !Note::is(&event.header) {
            self.counters.count(event.outcome);
            self.observed.push(event);
        }
    }
}

impl Counters {
    pub(super) fn count(&mut self, outcome: EventOutcome) {
        *match outcome {
            EventOutcome::Counted => &mut self.counted,
            EventOutcome::Duplicate => &mut self.duplicates,
            EventOutcome::Rejected => &mut self.rejected,
        } += 1;
    }
}

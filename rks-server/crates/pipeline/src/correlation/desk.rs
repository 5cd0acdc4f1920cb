//! Adds events to their calls, and keeps count of all that a transaction does. There is no I/O here.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;

use anyhow::Result;
use config::Settings;
use correlator::cdr::Related;
use correlator::fraud::Observation;
use correlator::{ClockStep, ClockSteps, EventSet, FeedHead, Insertion, Received, Revision, Time};
use em_codec::{Bcid, Header, Note};
use store::calls::Writes;
use store::correlation::CorrelatorTransaction;
use store::reconciliation::{Account, Postings};
use store::rejects::{Reason, Reject};
use store::retention::Day;

use super::books::{self, Stored};
use super::census::{Fate, Sighting};
use super::intake;
use super::judge::Work;

#[derive(Clone, Copy)]
pub enum Purpose {
    /// `backlog_ms` is how long the oldest file that is not yet read has been here, or 0.
    Pass { backlog_ms: i64 },
    /// Every call is judged afresh, and one that was closed is closed again without a wait.
    Replay { takes_too_old: bool },
}

/// An event on its way into a call.
pub struct Arrival {
    pub received: Received,
    pub route: Route,
    pub order: usize,
}

#[derive(Clone, Copy)]
pub enum Route {
    /// With the address to which it was sent.
    Journal(Option<SocketAddr>),
    /// From the reject with this ID.
    Reject(i64),
}

/// What a transaction did.
#[derive(Default)]
pub struct Tally {
    pub counted: u64,
    pub duplicates: u64,
    pub rejected: u64,
    /// By status.
    pub revisions: BTreeMap<&'static str, u64>,
    pub has_opened_gaps: bool,
    /// The calls that changed, if there are fraud rules to put them to.
    pub observations: Vec<Observation>,
    /// The revisions that a replay made.
    pub replayed: Vec<Revision>,
    /// The rejects that now count, with their calls.
    pub released: Vec<(i64, Bcid)>,
}

pub struct Desk<'a> {
    pub settings: &'a Settings,
    pub purpose: Purpose,
    /// On the service clock.
    pub now_ms: i64,
    pub week: Day,
    purged_before: Option<Time>,
    pub head: FeedHead,
    pub postings: Postings,
    pub sightings: Vec<Sighting>,
    pub rejects: Vec<(Reject, Option<SocketAddr>)>,
    /// Newly reported, each with its report.
    pub steps: Vec<(ClockStep, Received)>,
    /// Calls in progress that gained an event.
    pub changed: Vec<Bcid>,
    /// A BCID that was named, and the call that named it.
    pub links: BTreeSet<(Bcid, Bcid)>,
    pub tally: Tally,
}

impl<'a> Desk<'a> {
    pub fn new(
        transaction: &CorrelatorTransaction<'_>,
        settings: &'a Settings,
        purpose: Purpose,
    ) -> Self {
        Self {
            settings,
            purpose,
            now_ms: transaction.clock.elapsed_ms(),
            week: transaction.week,
            purged_before: transaction.purged_before,
            head: transaction.head,
            postings: store::reconciliation::postings(transaction),
            sightings: Vec::new(),
            rejects: Vec::new(),
            steps: Vec::new(),
            changed: Vec::new(),
            links: BTreeSet::new(),
            tally: Tally::default(),
        }
    }

    pub fn count_received(&mut self, at: Time, header: Option<&Header>) {
        self.postings.post(at, Account::Received, books::weight(header));
    }

    /// A reject that is not new was held before.
    pub fn count_reject(&mut self, reject: &Reject, server: Option<SocketAddr>, is_new: bool) {
        let (fate, account) = if is_new {
            (Fate::Rejected, Account::Rejects)
        } else {
            (Fate::Duplicate, Account::Duplicates)
        };
        let (source, at) = (reject.source, reject.received_at);
        self.postings.post(at, account, books::weight(reject.header.as_ref()));
        match reject.header.filter(|_| reject.is_in_sequence) {
            Some(header) => {
                self.sight(Sighting { header, source, server, at, order: usize::MAX, fate });
            }
            None => self.tally.count(fate),
        }
    }

    /// Adds its new events to a call that has just been fetched, and gives it back if it needs
    /// judging.
    pub fn prepare(&mut self, mut work: Work, arrivals: Vec<Arrival>) -> Option<Work> {
        // The call leaves the books, and goes back in as it is stored.
        self.enter(&work, work.found, -1);
        for arrival in arrivals {
            let event = &arrival.received.event;
            let link = Related::named_by(event).filter(|related| !work.names(*related));
            let report = ClockStep::of(event).map(|step| (step, arrival.received.clone()));
            if !self.admit(&mut work, arrival) {
                continue;
            }
            (work.heard_ms, work.has_news) = (Some(self.now_ms), true);
            self.links.extend(link.map(|related| (related, work.bcid)));
            self.steps.extend(report);
        }
        if matches!(self.purpose, Purpose::Replay { .. }) {
            if work.published.is_some() && (!work.was_open || work.heard_ms.is_none()) {
                (work.heard_ms, work.was_open) = (None, false);
            }
        } else if !work.was_open && !work.has_news && !work.other_half_has_news {
            self.enter(&work, Stored::Published, 1);
            return None;
        }
        Some(work)
    }

    /// `linked` are the events of the calls that it names, and of those that name it.
    pub fn put_away(
        &mut self,
        work: &Work,
        linked: &[&EventSet],
        steps: &ClockSteps,
        writes: &mut Writes,
    ) -> Result<()> {
        let stored = self.judge(work, linked, steps, writes)?;
        self.enter(work, stored, 1);
        Ok(())
    }

    pub fn time_of(&self, received: &Received) -> Option<Time> {
        correlator::utc_time(received, &self.settings.elements)
    }

    fn enter(&mut self, work: &Work, stored: Stored, sign: i64) {
        let published = work.published.as_ref().map(|published| &published.events);
        books::enter(&mut self.postings, &work.events, published, stored, sign);
    }

    /// Says whether the event changed the call's set.
    fn admit(&mut self, work: &mut Work, Arrival { received, route, order }: Arrival) -> bool {
        let happened = self.time_of(&received);
        if self.is_too_old(happened, &work.events) {
            let detail = "records of its time have been purged, so its call may have been billed";
            self.refuse(received, route, Reason::TooOld, detail.to_owned());
            return false;
        }
        let (header, source, at) = (received.event.header, received.source, received.at);
        let weight = books::weight(Some(&header));
        let on_duplicate =
            |copy: Received| self.postings.post(copy.at, Account::Duplicates, weight);
        let (fate, is_change) = match work.events.insert_or_pass(received, on_duplicate) {
            Insertion::Full(refused) => {
                let most = EventSet::MAX_EVENTS;
                let detail = format!("its call already has {most} events, or 4 MB of them");
                self.refuse(*refused, route, Reason::TooManyEvents, detail);
                return false;
            }
            Insertion::Added => (Fate::Counted, true),
            Insertion::Replaced => (Fate::Duplicate, true),
            _ => (Fate::Duplicate, false),
        };
        if let Some(time) = happened.filter(|_| fate == Fate::Counted && !Note::is(&header)) {
            self.postings.count_event(time);
        }
        let server = match route {
            Route::Journal(server) => server,
            Route::Reject(id) => {
                self.postings.post(at, Account::Rejects, -weight);
                self.tally.released.push((id, work.bcid));
                None
            }
        };
        self.sight(Sighting { header, source, server, at, order, fate });
        is_change
    }

    /// Whether an event might be from a call that has been purged. A BCID that is on record with
    /// newer events alone may have come back after its purge.
    fn is_too_old(&self, happened: Option<Time>, known: &EventSet) -> bool {
        let is_old = |time: Option<Time>| time.is_some() && time < self.purged_before;
        !matches!(self.purpose, Purpose::Replay { takes_too_old: true })
            && is_old(happened)
            && !known.iter().any(|event| is_old(self.time_of(event)))
    }

    /// What came from a reject stays one.
    fn refuse(&mut self, received: Received, route: Route, reason: Reason, detail: String) {
        if let Route::Journal(server) = route {
            self.rejects.push((intake::reject(received, reason, detail, self.settings), server));
        }
    }

    /// The application manager is no element, and its notes are no events.
    fn sight(&mut self, sighting: Sighting) {
        if !Note::is(&sighting.header) {
            self.tally.count(sighting.fate);
            self.sightings.push(sighting);
        }
    }
}

impl Tally {
    fn count(&mut self, fate: Fate) {
        *match fate {
            Fate::Counted => &mut self.counted,
            Fate::Duplicate => &mut self.duplicates,
            Fate::Rejected => &mut self.rejected,
        } += 1;
    }
}

//! Runs passes as the server does, over storage in memory and a simulated service clock.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use correlator::numbering::Plan;
use correlator::pass::{
    Arrival, CallState, CallWriter, Checkpoint, DayCounts, OpenCall, Origin, Output, Pass, Policy,
    PublishedCall, Purpose, Refusal, RejectedEvent, Waiting,
};
use correlator::{Cdr, ClockSteps, EventSet, Received, Revision, Rules, Source, Time};
use em_codec::{Bcid, EventMessage};
use jiff::tz::TimeZone;

const LIVE: Purpose = Purpose::Live { backlog_ms: 0 };

/// The wall-clock time at which the service clock is 0: a minute before midnight.
const START: &str = "2026-07-01T23:59:00Z";

#[derive(Default)]
pub struct Tables {
    pub open: BTreeMap<Bcid, (EventSet, Waiting)>,
    pub published: BTreeMap<Bcid, PublishedCall>,
    pub feed: Vec<Cdr>,
}

impl CallWriter for Tables {
    fn keep_open(&mut self, summary: &Cdr, events: &EventSet, waiting: &Waiting) {
        self.open.insert(summary.bcid, (events.clone(), *waiting));
    }

    fn park(&mut self, bcid: Bcid, _: (Time, Time), events: &EventSet, waiting: &Waiting) {
        self.open.insert(bcid, (events.clone(), *waiting));
    }

    fn publish(&mut self, revision: &Revision, events: &EventSet) {
        let call = PublishedCall { events: events.clone(), record: revision.json.clone() };
        self.published.insert(revision.cdr.bcid, call);
        self.feed.push(revision.cdr.clone());
    }

    fn amend(&mut self, bcid: Bcid, events: &EventSet) {
        self.published.get_mut(&bcid).unwrap().events = events.clone();
    }
}

pub struct Server {
    pub rules: Rules,
    pub checkpoint: Checkpoint,
    pub tables: Tables,
    /// Pairs of calls that the test declares to be linked.
    pub halves: Vec<[Bcid; 2]>,
    pub refusals: Vec<Refusal>,
    pub days: BTreeMap<Time, DayCounts>,
    clock_steps: ClockSteps,
}

impl Server {
    pub fn new() -> Self {
        Self {
            rules: Rules::builtin(),
            checkpoint: Checkpoint::default(),
            tables: Tables::default(),
            halves: Vec::new(),
            refusals: Vec::new(),
            days: BTreeMap::new(),
            clock_steps: ClockSteps::default(),
        }
    }

    pub fn receive(&mut self, events: &[EventMessage]) -> Output {
        self.pass(LIVE, events, Origin::Journal(None), &[])
    }

    /// Moves the clock on, and runs a pass with no new events.
    pub fn wait_ms(&mut self, ms: i64) -> Output {
        self.checkpoint.now_ms += ms;
        self.receive(&[])
    }

    /// Runs a pass on the calls of `events`, the calls that are due, and `also`.
    pub fn pass(
        &mut self,
        purpose: Purpose,
        events: &[EventMessage],
        origin: Origin,
        also: &[Bcid],
    ) -> Output {
        let (rules, now_ms) = (self.rules.clone(), self.checkpoint.now_ms);
        let (zones, plans) = (&None::<TimeZone>, &None::<Plan>);
        let policy = Policy { rules: &rules, zones, plans, has_fraud_rules: true };
        let mut pass = Pass::new(policy, self.checkpoint, purpose);

        let is_due = |(_, (_, waiting)): &(_, &(_, Waiting))| {
            waiting.wake_ms.is_some_and(|wake_ms| wake_ms <= now_ms)
        };
        let due = self.tables.open.iter().filter(is_due).map(|(bcid, _)| bcid);
        let mut jobs = BTreeMap::from_iter(due.chain(also).map(|bcid| (*bcid, Vec::new())));
        let at = START.parse::<Time>().unwrap().plus_ms(now_ms);
        for (order, event) in events.iter().enumerate() {
            if let Origin::Journal(_) = origin {
                pass.count_received(at, Some(&event.header));
            }
            let source = Source::Radius(Ipv4Addr::LOCALHOST.into());
            let received = Received::new(event.clone(), source, at);
            jobs.entry(event.header.bcid).or_default().push(Arrival { received, origin, order });
        }

        let mut calls = BTreeMap::new();
        for (bcid, arrivals) in jobs {
            calls.extend(pass.add_events(self.fetch(bcid), arrivals).map(|call| (bcid, call)));
        }
        let changed = calls.values().filter(|call| call.has_new_events());
        for other in Vec::from_iter(changed.filter_map(|call| self.other_half(call.bcid()))) {
            if let Some(call) = calls.get_mut(&other) {
                call.note_new_events_in_other_half();
            } else if self.stored_events(other).is_some() {
                let mut call = self.fetch(other);
                call.note_new_events_in_other_half();
                calls.extend(pass.add_events(call, Vec::new()).map(|call| (other, call)));
            }
        }
        self.clock_steps.extend(pass.output().clock_steps.iter().map(|(step, _)| *step));
        for call in calls.values() {
            let linked = self.other_half(call.bcid()).and_then(|other| {
                calls.get(&other).map(|call| call.events().clone()).or(self.stored_events(other))
            });
            let linked = Vec::from_iter(&linked);
            let mut fork = pass.fork();
            let draft = fork.evaluate(call, &linked, &self.clock_steps, &mut self.tables).unwrap();
            pass.join(fork);
            if let Some(draft) = draft {
                pass.publish(call, draft, &mut self.tables).unwrap();
            }
        }
        self.commit(pass)
    }

    /// Makes a closed call due, as the server does with the calls around a late clock step.
    pub fn reopen(&mut self, bcid: Bcid) {
        let waiting = Waiting {
            heard_ms: None,
            wake_ms: Some(self.checkpoint.now_ms),
            talking_since: None,
            is_published: true,
            is_listed: false,
            awaits_other_half: false,
        };
        self.tables.open.insert(bcid, (self.tables.published[&bcid].events.clone(), waiting));
    }

    /// The reconciliation's columns, summed over all days.
    pub fn totals(&self) -> [i64; 6] {
        std::array::from_fn(|column| self.days.values().map(|counts| counts.0[column]).sum())
    }

    fn fetch(&mut self, bcid: Bcid) -> CallState {
        let open = self.tables.open.remove(&bcid).map(|(events, waiting)| OpenCall {
            events,
            heard_ms: waiting.heard_ms,
            is_parked: waiting.wake_ms.is_none(),
            awaits_other_half: waiting.awaits_other_half,
        });
        CallState::new(bcid, open, self.tables.published.get(&bcid).cloned())
    }

    fn other_half(&self, bcid: Bcid) -> Option<Bcid> {
        let pair = self.halves.iter().find(|pair| pair.contains(&bcid))?;
        pair.iter().copied().find(|half| *half != bcid)
    }

    fn stored_events(&self, bcid: Bcid) -> Option<EventSet> {
        let open = self.tables.open.get(&bcid).map(|(events, _)| events);
        open.or(self.tables.published.get(&bcid).map(|call| &call.events)).cloned()
    }

    fn commit(&mut self, mut pass: Pass<'_>) -> Output {
        for refused in pass.take_refused() {
            let Received { event, source, at, .. } = refused.received;
            let header = Some(event.header);
            let reject = RejectedEvent { header, is_in_sequence: false, source, server: None, at };
            pass.count_reject(reject, true);
            self.refusals.push(refused.refusal);
        }
        let output = pass.finish();
        self.checkpoint.head = output.head;
        for (day, counts) in output.reconciliation.days() {
            let stored = self.days.entry(day).or_default();
            stored.0.iter_mut().zip(counts.0).for_each(|(stored, added)| *stored += added);
        }
        output
    }
}

//! The calls that one transaction works on: fetched whole, added to, judged, and put away.
//!
//! They go in lots. Each lot needs the database and the [`Desk`] by turns, and several are under
//! way at once, so that PostgreSQL and this thread each keep a processor busy.

use std::collections::BTreeMap;

use anyhow::Result;
use correlator::{ClockStep, Received};
use em_codec::Bcid;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;
use tokio::task::yield_now;

use super::census;
use super::desk::{Arrival, Desk, Purpose, Route, Tally};
use super::intake::Intake;
use super::judge::Work;
use crate::config::Settings;
use crate::store::calls::Writes;
use crate::store::clock_steps::{self, Spans};
use crate::store::ledger::Ledger;
use crate::store::rejects::Reject;

/// Smaller lots pay for more statements, and larger ones fall out of the processor's cache.
const LOT: usize = 512;
const LOTS_AT_ONCE: usize = 4;

/// The database is attended to after so many calls, or it would run out of work.
const STRETCH: usize = 8;

/// A call to work on, and its new events in order of arrival.
type Job = (Bcid, Vec<Arrival>);

pub struct Workbench<'a, 'c> {
    ledger: &'a mut Ledger<'c>,
    desk: Desk<'a>,
    jobs: BTreeMap<Bcid, Vec<Arrival>>,
    arrivals: usize,
}

impl<'a, 'c> Workbench<'a, 'c> {
    pub fn new(ledger: &'a mut Ledger<'c>, settings: &'a Settings, purpose: Purpose) -> Self {
        let desk = Desk::new(ledger, settings, purpose);
        Self { ledger, desk, jobs: BTreeMap::new(), arrivals: 0 }
    }

    /// What the journal held.
    pub fn take_in(&mut self, intake: Intake) {
        for (received, server) in intake.events {
            self.desk.count_received(received.at, Some(&received.event.header));
            self.add(received, Route::Journal(server));
        }
        for (reject, server) in intake.rejects {
            self.desk.count_received(reject.received_at, reject.header.as_ref());
            self.desk.rejects.push((reject, server));
        }
    }

    /// Lets the reject with this ID count after all, if its call can take it.
    pub fn release(&mut self, id: i64, received: Received) {
        self.add(received, Route::Reject(id));
    }

    /// Has these calls looked at, though they have no new event.
    pub fn include(&mut self, bcids: &[Bcid]) {
        bcids.iter().for_each(|bcid| _ = self.jobs.entry(*bcid).or_default());
    }

    /// Judges every call, and writes everything.
    pub async fn finish(self) -> Result<Tally> {
        let Self { ledger, desk, jobs, .. } = self;
        let crew = Crew { ledger: Mutex::new(ledger), desk: Mutex::new(desk) };
        // A step of a clock goes first, since it bears on the other calls.
        let has_step = |(_, arrivals): &Job| {
            arrivals.iter().any(|arrival| ClockStep::of(&arrival.received.event).is_some())
        };
        let (steps, others) = jobs.into_iter().partition(has_step);
        crew.work_through(steps).await?;
        crew.work_through(others).await?;

        let (ledger, mut desk) = (crew.ledger.into_inner(), crew.desk.into_inner());
        let (rejects, servers): (Vec<Reject>, Vec<_>) = desk.rejects.drain(..).unzip();
        let are_new = ledger.hold(&rejects).await?;
        for ((reject, server), is_new) in rejects.iter().zip(servers).zip(are_new) {
            desk.count_reject(reject, server, is_new);
        }
        for (step, at) in &desk.steps {
            ledger.revisit_calls_at(step, *at).await?;
        }
        ledger.head = desk.head;
        ledger.link(&desk.links).await?;
        ledger.note_changes(&desk.changed).await?;
        ledger.post(desk.postings).await?;
        desk.tally.has_opened_gaps = census::update(ledger, &desk.sightings, desk.settings).await?;
        Ok(desk.tally)
    }

    fn add(&mut self, received: Received, route: Route) {
        let arrivals = self.jobs.entry(received.event.header.bcid).or_default();
        arrivals.push(Arrival { received, route, order: self.arrivals });
        self.arrivals += 1;
    }
}

/// What the lots share.
struct Crew<'a, 'c> {
    ledger: Mutex<&'a mut Ledger<'c>>,
    desk: Mutex<Desk<'a>>,
}

impl Crew<'_, '_> {
    async fn work_through(&self, jobs: Vec<Job>) -> Result<()> {
        let lots = stream::iter(jobs).chunks(LOT).map(Ok);
        lots.try_for_each_concurrent(LOTS_AT_ONCE, |lot| self.work_on(lot)).await
    }

    async fn work_on(&self, lot: Vec<Job>) -> Result<()> {
        let bcids: Vec<_> = lot.iter().map(|(bcid, _)| *bcid).collect();
        let taken = self.ledger.lock().await.take_calls(&bcids).await?;

        let (mut calls, mut reports) = (Vec::with_capacity(lot.len()), Vec::new());
        let mut desk = self.desk.lock().await;
        for (number, (bcid, arrivals)) in lot.into_iter().enumerate() {
            pause_at(number).await;
            let work = Work::new(bcid, taken.open(bcid)?, taken.published(bcid)?);
            calls.extend(desk.prepare(work, arrivals, &mut reports));
        }
        drop(desk);

        let spans = Spans::of(calls.iter().map(|work| &work.events));
        let mut ledger = self.ledger.lock().await;
        for (step, report) in &reports {
            ledger.add_clock_step(step, report).await?;
        }
        let steps = clock_steps::around(ledger.connection(), &spans).await?;
        drop(ledger);

        let (mut desk, mut writes) = (self.desk.lock().await, Writes::default());
        for (number, work) in calls.into_iter().enumerate() {
            pause_at(number).await;
            desk.put_away(&work, &steps, &mut writes)?;
        }
        drop(desk);
        self.ledger.lock().await.write(writes).await
    }
}

async fn pause_at(number: usize) {
    if number.is_multiple_of(STRETCH) {
        yield_now().await;
    }
}

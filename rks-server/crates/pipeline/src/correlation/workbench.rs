//! The calls that one transaction works on: fetched whole with their other halves, added to,
//! judged, and stored.
//!
//! They go in lots. Each lot needs the database and the [`Desk`] by turns, and several are under
//! way at once, so that PostgreSQL and this thread each keep a processor busy.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use anyhow::Result;
use config::Settings;
use correlator::{ClockSteps, EventSet, Received};
use em_codec::Bcid;
use futures_util::{StreamExt, TryStreamExt, stream};
use store::calls::Writes;
use store::clock_steps::{self, Spans};
use store::correlation::CorrelatorTransaction;
use store::links::{self, Links};
use store::rejects::Reject;
use tokio::sync::Mutex;
use tokio::task::yield_now;

use super::census;
use super::desk::{Arrival, Desk, Purpose, Route, Tally};
use super::intake::Intake;
use super::judge::Work;

/// Smaller lots pay for more statements, and larger ones fall out of the processor's cache.
const LOT: usize = 512;
const LOTS_AT_ONCE: usize = 4;

/// The database is attended to after so many calls, or it would run out of work.
const STRETCH: usize = 8;

/// A call to work on, and its new events in order of arrival.
type Job = (Bcid, Vec<Arrival>);

/// Every event so far of the calls that are judged, and of the calls that are linked to them.
type Sets<'a> = HashMap<Bcid, &'a EventSet>;

pub struct Workbench<'a, 'c> {
    transaction: &'a mut CorrelatorTransaction<'c>,
    desk: Desk<'a>,
    jobs: BTreeMap<Bcid, Vec<Arrival>>,
    arrivals: usize,
}

impl<'a, 'c> Workbench<'a, 'c> {
    pub fn new(
        transaction: &'a mut CorrelatorTransaction<'c>,
        settings: &'a Settings,
        purpose: Purpose,
    ) -> Self {
        let desk = Desk::new(transaction, settings, purpose);
        Self { transaction, desk, jobs: BTreeMap::new(), arrivals: 0 }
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
        let Self { transaction, desk, jobs, .. } = self;
        let crew = Crew {
            transaction: Mutex::new(transaction),
            desk: Mutex::new(desk),
            links: Mutex::default(),
        };
        let mut calls = crew.fetch(jobs.into_iter().collect(), &BTreeSet::new()).await?;
        let other_halves = crew.fetch_other_halves(&mut calls).await?;
        calls.extend(other_halves);
        crew.judge(&calls).await?;

        let (transaction, mut desk) = (crew.transaction.into_inner(), crew.desk.into_inner());
        let (rejects, servers): (Vec<Reject>, Vec<_>) = desk.rejects.drain(..).unzip();
        let are_new = store::rejects::insert(transaction, &rejects).await?;
        for ((reject, server), is_new) in rejects.iter().zip(servers).zip(are_new) {
            desk.count_reject(reject, server, is_new);
        }
        for (step, report) in &desk.steps {
            store::clock_steps::revisit_calls_at(
                transaction,
                step,
                desk.time_of(report).unwrap_or(report.at),
            )
            .await?;
        }
        transaction.head = desk.head;
        let week = transaction.week;
        links::write(transaction.connection(), week, &desk.links).await?;
        store::changes::record(transaction, &desk.changed).await?;
        store::reconciliation::add(transaction, desk.postings).await?;
        desk.tally.has_opened_gaps =
            census::update(transaction, &desk.sightings, desk.settings).await?;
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
    transaction: Mutex<&'a mut CorrelatorTransaction<'c>>,
    desk: Mutex<Desk<'a>>,
    links: Mutex<Links>,
}

impl Crew<'_, '_> {
    /// Takes calls out of the tables, adds their new events, and gives those that need judging.
    /// `other_halves` are those of them that a call with new events names, or is named by.
    async fn fetch(&self, jobs: Vec<Job>, other_halves: &BTreeSet<Bcid>) -> Result<Vec<Work>> {
        let lots = stream::iter(jobs).chunks(LOT).map(|lot| self.fetch_lot(lot, other_halves));
        lots.buffered(LOTS_AT_ONCE).try_concat().await
    }

    async fn fetch_lot(&self, lot: Vec<Job>, other_halves: &BTreeSet<Bcid>) -> Result<Vec<Work>> {
        let bcids: Vec<_> = lot.iter().map(|(bcid, _)| *bcid).collect();
        let mut transaction = self.transaction.lock().await;
        let taken = store::calls::take(&mut transaction, &bcids).await?;
        let naming = links::naming(transaction.connection(), &bcids).await?;
        drop(transaction);

        let (mut desk, mut links) = (self.desk.lock().await, self.links.lock().await);
        naming.into_iter().for_each(|(named, by)| links.add(named, by));
        let mut calls = Vec::with_capacity(lot.len());
        for (number, (bcid, arrivals)) in lot.into_iter().enumerate() {
            pause_at(number).await;
            let mut work = Work::new(bcid, taken.open(bcid)?, taken.published(bcid)?);
            work.other_half_has_news = other_halves.contains(&bcid) && !work.events.is_empty();
            calls.extend(
                desk.prepare(work, arrivals).inspect(|work| links.add_named_in(&work.events)),
            );
        }
        Ok(calls)
    }

    /// A new event can change the record of its call's other half too, so that is judged as well.
    async fn fetch_other_halves(&self, calls: &mut [Work]) -> Result<Vec<Work>> {
        let mut links = self.links.lock().await;
        self.desk.lock().await.links.iter().for_each(|(named, by)| links.add(*named, *by));
        let with_news = calls.iter().filter(|work| work.has_news);
        let mut others: BTreeSet<_> =
            with_news.flat_map(|work| links.of(work.bcid)).copied().collect();
        drop(links);
        for work in calls {
            work.other_half_has_news = others.remove(&work.bcid);
        }
        self.fetch(others.iter().map(|bcid| (*bcid, Vec::new())).collect(), &others).await
    }

    async fn judge(&self, calls: &[Work]) -> Result<()> {
        let links = self.links.lock().await;
        let mut sets: Sets<'_> = calls.iter().map(|work| (work.bcid, &work.events)).collect();
        let linked = calls.iter().flat_map(|work| links.of(work.bcid));
        let unread: Vec<_> = linked.filter(|bcid| !sets.contains_key(bcid)).copied().collect();

        let mut transaction = self.transaction.lock().await;
        let read = links::read_sets(transaction.connection(), &unread).await?;
        sets.extend(read.iter().map(|(bcid, set)| (*bcid, set)));
        for (step, report) in &self.desk.lock().await.steps {
            store::clock_steps::insert(&mut transaction, step, report).await?;
        }
        let spans = Spans::of(sets.values().copied());
        let steps = clock_steps::around(transaction.connection(), &spans).await?;
        drop(transaction);

        let lots = calls.chunks(LOT).map(|lot| self.judge_lot(lot, &links, &sets, &steps));
        stream::iter(Vec::from_iter(lots)).buffered(LOTS_AT_ONCE).try_collect().await
    }

    async fn judge_lot(
        &self,
        lot: &[Work],
        links: &Links,
        sets: &Sets<'_>,
        steps: &ClockSteps,
    ) -> Result<()> {
        let (mut desk, mut writes) = (self.desk.lock().await, Writes::default());
        for (number, work) in lot.iter().enumerate() {
            pause_at(number).await;
            let linked = links.of(work.bcid).iter().filter_map(|bcid| sets.get(bcid).copied());
            desk.put_away(work, &Vec::from_iter(linked), steps, &mut writes)?;
        }
        drop(desk);
        Ok(store::calls::write(*self.transaction.lock().await, writes).await?)
    }
}

async fn pause_at(number: usize) {
    if number.is_multiple_of(STRETCH) {
        yield_now().await;
    }
}

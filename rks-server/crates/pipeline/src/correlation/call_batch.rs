//! The calls that one transaction works on. They are fetched with their other halves, given their
//! new events, evaluated and stored.
//!
//! The calls are split into chunks. Each chunk needs the database and the [`Pass`] in turn, and
//! several chunks are under way at once, so that PostgreSQL and this thread each keep a processor
//! busy.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::SocketAddr;

use anyhow::Result;
use config::Settings;
use correlator::pass::{
    Arrival, CallState, Origin, Output, Pass, Policy, Purpose, Refusal, Refused, RejectedEvent,
};
use correlator::{ClockSteps, EventSet, Received, utc_time};
use em_codec::Bcid;
use futures_util::{StreamExt, TryStreamExt, stream};
use store::calls::{self, Writes};
use store::clock_steps::{self, Spans};
use store::correlation::CorrelatorTransaction;
use store::links::{self, Links};
use store::rejects::{self, Reason, Reject};
use store::{Day, changes, reconciliation};
use tokio::sync::Mutex;
use tokio::task::yield_now;

use crate::validator::{self, Validated};

/// Smaller chunks need more statements, and larger ones do not fit the processor's cache.
const CHUNK_CALLS: usize = 512;
const CHUNKS_AT_ONCE: usize = 4;

/// A chunk yields after this many calls, so that another chunk can send the next statement.
const YIELD_EVERY: usize = 8;

/// A call to fetch, and its new events in order of arrival.
type Job = (Bcid, Vec<Arrival>);

/// A reject, and the address to which its RADIUS request was sent.
type NewReject = (Reject, Option<SocketAddr>);

/// The events of the calls that are evaluated, and of the calls that are linked to them.
type EventSets<'a> = HashMap<Bcid, &'a EventSet>;

/// Collects the events and calls of one transaction, until [`Self::run`] processes them.
pub struct CallBatch<'a> {
    settings: &'a Settings,
    pass: Pass<'a>,
    jobs: BTreeMap<Bcid, Vec<Arrival>>,
    arrival_count: usize,
    rejects: Vec<NewReject>,
}

impl<'a> CallBatch<'a> {
    pub fn new(
        transaction: &CorrelatorTransaction<'_>,
        settings: &'a Settings,
        purpose: Purpose,
    ) -> Self {
        let policy = Policy {
            rules: &settings.rules,
            zones: &settings.elements,
            plans: &settings.elements,
            has_fraud_rules: !settings.fraud.watch.rules().is_empty(),
        };
        let pass = Pass::new(policy, transaction.checkpoint(), purpose);
        Self { settings, pass, jobs: BTreeMap::new(), arrival_count: 0, rejects: Vec::new() }
    }

    /// Adds an event to its call, or to the rejects if it failed validation. `server` is the
    /// address to which the event's RADIUS request was sent.
    pub fn add_from_journal(&mut self, event: Validated, server: Option<SocketAddr>) {
        match event {
            Ok(received) => {
                self.pass.count_received(received.at, Some(&received.event.header));
                self.add_arrival(received, Origin::Journal(server));
            }
            Err(reject) => {
                self.pass.count_received(reject.received_at, reject.header.as_ref());
                self.rejects.push((*reject, server));
            }
        }
    }

    /// Adds the event of the stored reject `id`. The reject is released if its call accepts the
    /// event.
    pub fn add_from_reject(&mut self, id: i64, received: Received) {
        self.add_arrival(received, Origin::Reject(id));
    }

    /// Adds calls to be evaluated even if they have no new event.
    pub fn add_calls(&mut self, bcids: &[Bcid]) {
        bcids.iter().for_each(|bcid| _ = self.jobs.entry(*bcid).or_default());
    }

    /// Evaluates and stores every call, with the rejects, links and counts that follow from them.
    pub async fn run(self, transaction: &mut CorrelatorTransaction<'_>) -> Result<Output> {
        let Self { settings, pass, jobs, rejects, .. } = self;
        let week = transaction.week;
        let chunks = Chunks {
            week,
            transaction: Mutex::new(transaction),
            pass: Mutex::new(pass),
            links: Mutex::default(),
        };
        let mut calls = chunks.fetch(jobs.into_iter().collect(), &BTreeSet::new()).await?;
        let other_halves = chunks.fetch_other_halves(&mut calls).await?;
        calls.extend(other_halves);
        chunks.evaluate(&calls).await?;

        let (transaction, mut pass) = (chunks.transaction.into_inner(), chunks.pass.into_inner());
        store_rejects(transaction, &mut pass, rejects, settings).await?;
        let output = pass.finish();
        for (step, report) in &output.clock_steps {
            let at = utc_time(report, &settings.elements).unwrap_or(report.at);
            clock_steps::revisit_calls_at(transaction, step, at).await?;
        }
        transaction.head = output.head;
        links::write(transaction.connection(), week, &output.links).await?;
        changes::record(transaction, &output.changed).await?;
        reconciliation::add(transaction, &output.reconciliation).await?;
        Ok(output)
    }

    fn add_arrival(&mut self, received: Received, origin: Origin) {
        let arrivals = self.jobs.entry(received.event.header.bcid).or_default();
        arrivals.push(Arrival { received, origin, order: self.arrival_count });
        self.arrival_count += 1;
    }
}

/// Stores and counts the events that failed validation, and those that their calls refused.
async fn store_rejects(
    transaction: &mut CorrelatorTransaction<'_>,
    pass: &mut Pass<'_>,
    invalid: Vec<NewReject>,
    settings: &Settings,
) -> Result<()> {
    let refused = pass.take_refused().into_iter().map(|refused| to_reject(refused, settings));
    let (all, servers): (Vec<_>, Vec<_>) = invalid.into_iter().chain(refused).unzip();
    let are_new = rejects::insert(transaction, &all).await?;
    for ((reject, server), is_new) in all.iter().zip(servers).zip(are_new) {
        let Reject { header, is_in_sequence, source, received_at: at, .. } = *reject;
        pass.count_reject(RejectedEvent { header, is_in_sequence, source, server, at }, is_new);
    }
    Ok(())
}

fn to_reject(Refused { received, refusal, server }: Refused, settings: &Settings) -> NewReject {
    let (reason, detail) = match refusal {
        Refusal::TooOld => (
            Reason::TooOld,
            "the records from the event's time have been purged, so its call may have been billed"
                .to_owned(),
        ),
        Refusal::TooManyEvents => (
            Reason::TooManyEvents,
            format!(
                "the event's call has reached the limit of {} events or 4 MB",
                EventSet::MAX_EVENTS
            ),
        ),
    };
    (validator::reject(received, reason, detail, settings), server)
}

/// The state that the chunks share. All chunks run in one task, so the mutexes only decide the
/// order in which the chunks proceed.
struct Chunks<'a, 't, 'c> {
    week: Day,
    transaction: Mutex<&'t mut CorrelatorTransaction<'c>>,
    pass: Mutex<Pass<'a>>,
    links: Mutex<Links>,
}

impl Chunks<'_, '_, '_> {
    /// Takes calls out of the tables, adds their new events, and returns those that need evaluating.
    /// `other_halves` are the calls among them that are linked to a call with new events.
    async fn fetch(&self, jobs: Vec<Job>, other_halves: &BTreeSet<Bcid>) -> Result<Vec<CallState>> {
        let chunks = stream::iter(jobs).chunks(CHUNK_CALLS);
        let fetches = chunks.map(|chunk| self.fetch_chunk(chunk, other_halves));
        fetches.buffered(CHUNKS_AT_ONCE).try_concat().await
    }

    async fn fetch_chunk(
        &self,
        chunk: Vec<Job>,
        other_halves: &BTreeSet<Bcid>,
    ) -> Result<Vec<CallState>> {
        let bcids: Vec<_> = chunk.iter().map(|(bcid, _)| *bcid).collect();
        let mut transaction = self.transaction.lock().await;
        let fetched = calls::take(&mut transaction, &bcids).await?;
        let incoming = links::incoming(transaction.connection(), &bcids).await?;
        drop(transaction);

        let (mut pass, mut links) = (self.pass.lock().await, self.links.lock().await);
        incoming.into_iter().for_each(|(named, by)| links.add(named, by));
        let mut calls = Vec::with_capacity(chunk.len());
        for (index, (bcid, arrivals)) in chunk.into_iter().enumerate() {
            yield_at(index).await;
            let mut call = fetched.call(bcid)?;
            if other_halves.contains(&bcid) && !call.events().is_empty() {
                call.note_new_events_in_other_half();
            }
            let call = pass.add_events(call, arrivals);
            calls.extend(call.inspect(|call| links.add_named_in(call.events())));
        }
        Ok(calls)
    }

    /// A new event can change the record of its call's other half, so that half is evaluated too.
    async fn fetch_other_halves(&self, calls: &mut [CallState]) -> Result<Vec<CallState>> {
        let mut links = self.links.lock().await;
        self.pass.lock().await.output().links.iter().for_each(|(named, by)| links.add(*named, *by));
        let changed = calls.iter().filter(|call| call.has_new_events());
        let mut others: BTreeSet<_> =
            changed.flat_map(|call| links.of(call.bcid())).copied().collect();
        drop(links);
        for call in calls {
            if others.remove(&call.bcid()) {
                call.note_new_events_in_other_half();
            }
        }
        self.fetch(others.iter().map(|bcid| (*bcid, Vec::new())).collect(), &others).await
    }

    /// Reads the linked calls and the clock steps that the records depend on, and then evaluates
    /// and stores `calls`.
    async fn evaluate(&self, calls: &[CallState]) -> Result<()> {
        let links = self.links.lock().await;
        let mut sets: EventSets<'_> =
            calls.iter().map(|call| (call.bcid(), call.events())).collect();
        let linked = calls.iter().flat_map(|call| links.of(call.bcid()));
        let unread: Vec<_> = linked.filter(|bcid| !sets.contains_key(bcid)).copied().collect();

        let mut transaction = self.transaction.lock().await;
        let read = links::read_sets(transaction.connection(), &unread).await?;
        sets.extend(read.iter().map(|(bcid, set)| (*bcid, set)));
        for (step, report) in &self.pass.lock().await.output().clock_steps {
            clock_steps::insert(&mut transaction, step, report).await?;
        }
        let spans = Spans::of(sets.values().copied());
        let steps = clock_steps::around(transaction.connection(), &spans).await?;
        drop(transaction);

        let chunks = calls.chunks(CHUNK_CALLS);
        let evaluations = chunks.map(|chunk| self.evaluate_chunk(chunk, &links, &sets, &steps));
        stream::iter(Vec::from_iter(evaluations)).buffered(CHUNKS_AT_ONCE).try_collect().await
    }

    async fn evaluate_chunk(
        &self,
        chunk: &[CallState],
        links: &Links,
        sets: &EventSets<'_>,
        steps: &ClockSteps,
    ) -> Result<()> {
        let (mut pass, mut writes) = (self.pass.lock().await, Writes::new(self.week));
        for (index, call) in chunk.iter().enumerate() {
            yield_at(index).await;
            let linked = links.of(call.bcid()).iter().filter_map(|bcid| sets.get(bcid).copied());
            pass.evaluate(call, &Vec::from_iter(linked), steps, &mut writes)?;
        }
        drop(pass);
        Ok(calls::write(*self.transaction.lock().await, writes).await?)
    }
}

async fn yield_at(index: usize) {
    if index.is_multiple_of(YIELD_EVERY) {
        yield_now().await;
    }
}

//! The calls that one transaction works on. They are fetched with their other halves, given their
//! new events, evaluated and stored.
//!
//! Decoding and evaluating need nothing but the calls, so they are spread over all processors in
//! chunks. Only publishing, which numbers the feed, is done by one thread.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use anyhow::Result;
use config::Settings;
use correlator::pass::{
    Arrival, CallState, Origin, Output, Pass, Policy, Purpose, Refusal, Refused, RejectedEvent,
};
use correlator::{EventSet, Received, utc_time};
use em_codec::Bcid;
use foldhash::HashMap;
use rayon::prelude::*;
use store::calls::{self, Writes};
use store::clock_steps::{self, Spans};
use store::correlation::CorrelatorTransaction;
use store::links::{self, Linked};
use store::rejects::{self, Reason, Reject};
use store::{changes, reconciliation};

use crate::validator::{self, Validated};

/// Calls that one thread works on at a time. A pass with fewer calls uses no other thread.
const CHUNK_CALLS: usize = 256;

/// A call to fetch, and its new events in order of arrival.
type Job = (Bcid, Vec<Arrival>);

/// A reject, and the address to which its RADIUS request was sent.
type NewReject = (Reject, Option<SocketAddr>);

/// A call that has to be evaluated.
struct Fetched {
    state: CallState,
    linked: Linked,
}

/// Collects the events and calls of one transaction, until [`Self::run`] processes them.
pub struct CallBatch<'a> {
    settings: &'a Settings,
    pass: Pass<'a>,
    jobs: HashMap<Bcid, Vec<Arrival>>,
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
        Self { settings, pass, jobs: HashMap::default(), arrival_count: 0, rejects: Vec::new() }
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
        let Self { settings, mut pass, jobs, rejects, .. } = self;
        let mut jobs = Vec::from_iter(jobs);
        jobs.sort_unstable_by_key(|(bcid, _)| *bcid);
        let mut calls = fetch(transaction, &mut pass, jobs, &BTreeSet::new()).await?;
        fetch_linked(transaction, &mut pass, &mut calls).await?;
        evaluate(transaction, &mut pass, calls).await?;
        store_rejects(transaction, &mut pass, rejects, settings).await?;
        let output = pass.finish();
        for (step, report) in &output.clock_steps {
            let at = utc_time(report, &settings.elements).unwrap_or(report.at);
            clock_steps::revisit_calls_at(transaction, step, at).await?;
        }
        transaction.head = output.head;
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

/// Takes calls out of storage, adds their new events, and returns those that need evaluating.
/// `other_halves` are the calls among them that are linked to a call with new events.
async fn fetch(
    transaction: &mut CorrelatorTransaction<'_>,
    pass: &mut Pass<'_>,
    mut jobs: Vec<Job>,
    other_halves: &BTreeSet<Bcid>,
) -> Result<Vec<Fetched>> {
    let stored =
        calls::take(transaction, &Vec::from_iter(jobs.iter().map(|(bcid, _)| *bcid))).await?;
    let add_events = |chunk: &mut [Job]| {
        let (mut fork, mut calls) = (pass.fork(), Vec::with_capacity(chunk.len()));
        for (bcid, arrivals) in chunk {
            let (mut state, mut linked) = stored.call(*bcid)?;
            if other_halves.contains(bcid) && !state.events().is_empty() {
                state.note_new_events_in_other_half();
            }
            if let Some(state) = fork.add_events(state, std::mem::take(arrivals)) {
                linked.add_named_in(state.events());
                calls.push(Fetched { state, linked });
            }
        }
        Ok((fork, calls))
    };
    let chunks: Vec<_> = jobs.par_chunks_mut(CHUNK_CALLS).map(add_events).collect::<Result<_>>()?;
    let mut all = Vec::with_capacity(jobs.len());
    for (fork, calls) in chunks {
        pass.join(fork);
        all.extend(calls);
    }
    Ok(all)
}

/// A new event can change the record of its call's other half, so that half is evaluated too. So is a
/// call in memory that a new event names, because such a call keeps its own list of links.
async fn fetch_linked(
    transaction: &mut CorrelatorTransaction<'_>,
    pass: &mut Pass<'_>,
    calls: &mut Vec<Fetched>,
) -> Result<()> {
    add_new_links(pass, calls);
    let changed = calls.iter().filter(|call| call.state.has_new_events());
    let mut others = BTreeSet::from_iter(changed.flat_map(|call| call.linked.iter()).copied());
    for Fetched { state, .. } in &mut *calls {
        if others.remove(&state.bcid()) {
            state.note_new_events_in_other_half();
        }
    }
    let named = pass.output().links.iter().map(|(named, _)| *named);
    let named = named.filter(|named| calls::is_in_memory(transaction, *named));
    let bcids = BTreeSet::from_iter(named.chain(others.iter().copied()));
    let jobs = bcids.into_iter().map(|bcid| (bcid, Vec::new())).collect();
    let mut linked = fetch(transaction, pass, jobs, &others).await?;
    add_new_links(pass, &mut linked);
    calls.extend(linked);
    Ok(())
}

/// Tells each call which calls have named it in this pass. `calls` must be in order of BCID.
fn add_new_links(pass: &Pass<'_>, calls: &mut [Fetched]) {
    for (named, by) in &pass.output().links {
        if let Ok(index) = calls.binary_search_by_key(named, |call| call.state.bcid()) {
            calls[index].linked.add_naming(*by);
        }
    }
}

/// Reads the linked calls and the clock steps that the records depend on, and then evaluates and
/// stores `calls`.
async fn evaluate(
    transaction: &mut CorrelatorTransaction<'_>,
    pass: &mut Pass<'_>,
    calls: Vec<Fetched>,
) -> Result<()> {
    let mut sets =
        HashMap::from_iter(calls.iter().map(|call| (call.state.bcid(), call.state.events())));
    let linked = calls.iter().flat_map(|call| call.linked.iter());
    let unread = Vec::from_iter(linked.filter(|bcid| !sets.contains_key(bcid)).copied());
    let read = calls::read_sets(transaction, &unread).await?;
    sets.extend(read.iter().map(|(bcid, set)| (*bcid, set)));
    for (step, report) in &pass.output().clock_steps {
        clock_steps::insert(transaction, step, report).await?;
    }
    let spans_of = |chunk: &[Fetched]| Spans::of(chunk.iter().map(|call| call.state.events()));
    let spans = calls.par_chunks(CHUNK_CALLS).map(spans_of).reduce(Spans::default, Spans::merge);
    let spans = spans.merge(Spans::of(read.values()));
    let steps = clock_steps::around(transaction.connection(), &spans).await?;

    let week = transaction.week;
    let evaluate_chunk = |chunk: &[Fetched]| {
        let (mut fork, mut writes) = (pass.fork(), Writes::new(week));
        let mut drafts = Vec::with_capacity(chunk.len());
        for Fetched { state, linked } in chunk {
            let others = linked.iter().filter_map(|bcid| sets.get(bcid).copied());
            writes.set_links(linked);
            drafts.push(
                fork.evaluate(state, &Vec::from_iter(others), &steps, &mut writes)?.map(Box::new),
            );
        }
        Ok((fork, writes, drafts))
    };
    let chunks: Vec<_> =
        calls.par_chunks(CHUNK_CALLS).map(evaluate_chunk).collect::<Result<_>>()?;

    let mut revisions = Writes::new(week);
    for ((fork, open, drafts), chunk) in chunks.into_iter().zip(calls.chunks(CHUNK_CALLS)) {
        pass.join(fork);
        calls::write(transaction, open).await?;
        for (call, draft) in chunk.iter().zip(drafts) {
            draft.map(|draft| pass.publish(&call.state, *draft, &mut revisions)).transpose()?;
        }
    }

    let needs_row = |(named, by): &(Bcid, Bcid)| {
        !sets.get(named).is_some_and(|named| links::is_named_in_return(named, *by))
    };
    let new_links = Vec::from_iter(pass.output().links.iter().copied().filter(needs_row));
    // Another thread frees the calls while PostgreSQL loads the revisions.
    rayon::spawn(move || drop(calls));
    calls::write(transaction, revisions).await?;
    Ok(links::write(transaction.connection(), week, &new_links).await?)
}

//! The calls that one transaction works on: fetched whole, added to, judged, and put away.

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;
use correlator::cdr::Related;
use correlator::fraud::Observation;
use correlator::{ClockStep, EventSet, Insertion, Received, Revision};
use em_codec::{Bcid, Note};
use tokio::sync::mpsc;
use tokio::task::yield_now;

use super::books::{self, Stored};
use super::census::{self, Fate, Sighting};
use super::intake::{self, Intake};
use super::judge::{Judge, Work};
use crate::config::Settings;
use crate::store::books::{Account, Postings};
use crate::store::calls::{Open, Writes};
use crate::store::clock_steps::{self, Spans};
use crate::store::ledger::Ledger;
use crate::store::rejects::Reason;

/// How many calls are written together.
const LOT: usize = 1024;

pub struct Workbench<'a, 'c> {
    ledger: &'a mut Ledger<'c>,
    settings: &'a Settings,
    /// How long the oldest file that is not yet read has been here, or 0.
    backlog_ms: i64,
    calls: HashMap<Bcid, Work>,
    writes: Writes,
    postings: Postings,
    sightings: Vec<Sighting>,
    new_steps: Vec<(ClockStep, Received)>,
    tally: Tally,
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
}

impl<'a, 'c> Workbench<'a, 'c> {
    pub fn new(ledger: &'a mut Ledger<'c>, settings: &'a Settings, backlog_ms: i64) -> Self {
        Self {
            postings: ledger.postings(),
            ledger,
            settings,
            backlog_ms,
            calls: HashMap::new(),
            writes: Writes::default(),
            sightings: Vec::new(),
            new_steps: Vec::new(),
            tally: Tally::default(),
        }
    }

    /// Adds events to their calls, and stores rejects.
    pub async fn take_in(&mut self, intake: Intake) -> Result<()> {
        let Intake { events, mut rejects } = intake;
        for (received, _) in &events {
            self.postings.post(
                received.at,
                Account::Received,
                books::weight(Some(&received.event.header)),
            );
        }
        for (reject, _) in &rejects {
            self.postings.post(
                reject.received_at,
                Account::Received,
                books::weight(reject.header.as_ref()),
            );
        }
        self.load(events.iter().map(|(received, _)| received.event.header.bcid)).await?;
        self.sightings.reserve(events.len());
        for (received, server) in events {
            if self.is_too_old(&received) {
                let detail =
                    "records of its time have been purged, so its call may have been billed"
                        .to_owned();
                rejects.push((
                    intake::reject(received, Reason::TooOld, detail, self.settings),
                    server,
                ));
                continue;
            }
            let (header, source, at) = (received.event.header, received.source, received.at);
            match self.add(received) {
                Ok(fate) => self.sight(Sighting { header, source, server, at, fate }),
                Err(refused) => {
                    let detail = format!(
                        "its call already has {} events, or 4 MB of them",
                        EventSet::MAX_EVENTS
                    );
                    rejects.push((
                        intake::reject(*refused, Reason::TooManyEvents, detail, self.settings),
                        server,
                    ));
                }
            }
        }

        let (rejects, servers): (Vec<_>, Vec<_>) = rejects.into_iter().unzip();
        let are_new = self.ledger.hold(&rejects).await?;
        for ((reject, server), is_new) in rejects.iter().zip(servers).zip(are_new) {
            let (fate, account) = if is_new {
                (Fate::Rejected, Account::Rejects)
            } else {
                (Fate::Duplicate, Account::Duplicates)
            };
            self.postings.post(reject.received_at, account, books::weight(reject.header.as_ref()));
            match reject.header.filter(|_| reject.is_in_sequence) {
                Some(header) => self.sight(Sighting {
                    header,
                    source: reject.source,
                    server,
                    at: reject.received_at,
                    fate,
                }),
                None => self.tally.count(fate),
            }
        }
        Ok(())
    }

    /// Lets a reject count after all, unless its call is full. The call must have been fetched.
    pub fn release(&mut self, received: Received) -> bool {
        let (header, source, at) = (received.event.header, received.source, received.at);
        let Ok(fate) = self.add(received) else { return false };
        self.sight(Sighting { header, source, server: None, at, fate });
        self.postings.post(at, Account::Rejects, -books::weight(Some(&header)));
        true
    }

    /// Whether an event of a call that has been fetched might be from one that has been purged.
    /// A BCID that is on record with newer events alone may have come back after its purge.
    pub fn is_too_old(&self, received: &Received) -> bool {
        let Some(before) = self.ledger.purged_before else { return false };
        let is_old = |event| {
            correlator::utc_time(event, &self.settings.elements).is_some_and(|time| time < before)
        };
        let call = self.calls.get(&received.event.header.bcid);
        is_old(received) && !call.is_some_and(|call| call.events.iter().any(is_old))
    }

    /// Fetches up to `limit` calls whose timer has run out, and says how many there were.
    pub async fn load_due(&mut self, since_ms: i64, limit: usize) -> Result<usize> {
        let due = self.ledger.take_due(since_ms, limit).await?;
        let count = due.len();
        let bcids: Vec<_> = due.iter().map(|call| call.bcid).collect();
        let published = self.adopt(due);
        self.load_published(&published).await?;
        self.strike_out(&bcids);
        Ok(count)
    }

    /// Has these calls judged afresh. One that was closed is closed again without a wait.
    pub async fn reconsider(&mut self, bcids: &[Bcid]) -> Result<()> {
        self.load(bcids.iter().copied()).await?;
        for work in self.calls.values_mut() {
            work.needs_judging = true;
            if work.published.is_some() && (!work.was_open || work.heard_ms.is_none()) {
                (work.heard_ms, work.was_open) = (None, false);
            }
        }
        Ok(())
    }

    /// Judges every call, and writes everything. `on_revision` sees each new revision.
    pub async fn finish(mut self, mut on_revision: impl FnMut(&Revision)) -> Result<Tally> {
        for (step, report) in &self.new_steps {
            self.ledger.add_clock_step(step, report).await?;
        }
        let (mut calls, untouched): (Vec<_>, Vec<_>) =
            self.calls.drain().partition(|(_, work)| work.needs_judging);
        untouched.iter().for_each(|(_, work)| {
            books::enter(&mut self.postings, &work.events, None, Stored::Published, 1)
        });
        calls.sort_unstable_by_key(|(bcid, _)| *bcid);
        let spans = Spans::of(calls.iter().map(|(_, work)| &work.events));
        let steps = clock_steps::around(self.ledger.connection(), &spans).await?;
        let mut judge = Judge {
            settings: self.settings,
            steps: &steps,
            now_ms: self.ledger.clock.elapsed_ms(),
            backlog_ms: self.backlog_ms,
            week: self.ledger.week,
            head: self.ledger.head,
            writes: self.writes,
            postings: &mut self.postings,
            tally: &mut self.tally,
        };
        // PostgreSQL stores one lot while the next is judged, which puts a second core to work.
        let (lots, mut judged) = mpsc::channel(2);
        let judging = async move {
            for (number, (bcid, work)) in (1usize..).zip(calls) {
                let stored = judge.judge(bcid, &work, &mut on_revision)?;
                books::enter(judge.postings, &work.events, work.published_events(), stored, 1);
                if number.is_multiple_of(LOT) {
                    lots.send(std::mem::take(&mut judge.writes)).await?;
                } else if number.is_multiple_of(16) {
                    yield_now().await;
                }
            }
            lots.send(judge.writes).await?;
            anyhow::Ok(judge.head)
        };
        let writing = async {
            let mut changed = Vec::new();
            while let Some(mut writes) = judged.recv().await {
                changed.append(&mut writes.changed);
                self.ledger.write(writes).await?;
            }
            self.ledger.note_changes(&changed).await
        };
        (self.ledger.head, ()) = tokio::try_join!(judging, writing)?;
        self.ledger.post(self.postings).await?;

        for (step, report) in &self.new_steps {
            let at = correlator::utc_time(report, &self.settings.elements).unwrap_or(report.at);
            self.ledger.revisit_calls_at(step, at).await?;
        }
        self.tally.has_opened_gaps =
            census::update(self.ledger, &self.sightings, self.settings).await?;
        Ok(self.tally)
    }

    /// Fetches these calls' whole sets, from wherever they are.
    pub async fn load(&mut self, bcids: impl Iterator<Item = Bcid>) -> Result<()> {
        let mut wanted = Vec::new();
        for bcid in bcids {
            self.calls.entry(bcid).or_insert_with(|| {
                wanted.push(bcid);
                Work::default()
            });
        }
        if wanted.is_empty() {
            return Ok(());
        }
        let open = self.ledger.take_open(&wanted).await?;
        let mut maybe_published = self.adopt(open);
        maybe_published.extend(wanted.iter().filter(|bcid| self.calls[bcid].events.is_empty()));
        self.load_published(&maybe_published).await?;
        self.strike_out(&wanted);
        Ok(())
    }

    /// Takes calls that have just been fetched out of the books. They go back as they are stored.
    fn strike_out(&mut self, bcids: &[Bcid]) {
        for work in bcids.iter().map(|bcid| &self.calls[bcid]) {
            books::enter(&mut self.postings, &work.events, work.published_events(), work.found, -1);
        }
    }

    /// Gives those of the calls that have a revision.
    fn adopt(&mut self, open: Vec<Open>) -> Vec<Bcid> {
        let published =
            open.iter().filter(|call| call.is_published).map(|call| call.bcid).collect();
        for Open { bcid, events, heard_ms, is_shelved, .. } in open {
            let found = if is_shelved { Stored::Shelved } else { Stored::Open };
            self.calls.insert(
                bcid,
                Work {
                    events,
                    heard_ms,
                    found,
                    was_open: true,
                    needs_judging: true,
                    ..Work::default()
                },
            );
        }
        published
    }

    async fn load_published(&mut self, bcids: &[Bcid]) -> Result<()> {
        if bcids.is_empty() {
            return Ok(());
        }
        for published in self.ledger.find_published(bcids).await? {
            let work = self.calls.entry(published.bcid).or_default();
            if work.events.is_empty() {
                work.events = published.events.clone();
            }
            work.published = Some(Box::new(published));
        }
        Ok(())
    }

    /// Hands the event back if its call is full.
    fn add(&mut self, received: Received) -> Result<Fate, Box<Received>> {
        let bcid = received.event.header.bcid;
        let related = Related::named_by(&received.event);
        let step = ClockStep::of(&received.event).map(|step| (step, received.clone()));
        let work = self.calls.entry(bcid).or_default();
        let is_new_link = related.is_some_and(|related| {
            // A link that is stored twice does no harm, so a huge set is not searched to its end.
            !work
                .events
                .iter()
                .take(64)
                .any(|known| Related::named_by(&known.event) == Some(related))
        });
        let is_event = !Note::is(&received.event.header);
        let happened =
            correlator::utc_time(&received, &self.settings.elements).filter(|_| is_event);
        let on_duplicate =
            |copy: Received| self.postings.post(copy.at, Account::Duplicates, is_event.into());
        let fate = match work.events.insert_or_pass(received, on_duplicate) {
            Insertion::Full(refused) => return Err(refused),
            Insertion::Added => {
                happened.into_iter().for_each(|time| self.postings.count_event(time));
                Fate::Counted
            }
            Insertion::Replaced => Fate::Duplicate,
            _ => return Ok(Fate::Duplicate),
        };
        (work.heard_ms, work.needs_judging) = (Some(self.ledger.clock.elapsed_ms()), true);
        work.has_news = true;
        self.new_steps.extend(step);
        if let Some(related) = related.filter(|_| is_new_link) {
            self.writes.link(bcid, related);
        }
        Ok(fate)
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

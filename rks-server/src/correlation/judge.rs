//! Decides what becomes of each call: it waits, gets a revision, or both. There is no I/O here.

use anyhow::Result;
use correlator::cdr::Status;
use correlator::fraud::Observation;
use correlator::{
    Call, ClockSteps, Context, EventSet, FeedHead, Period, Previous, Revision, Step, Time,
};
use em_codec::Bcid;

use super::books::Stored;
use super::workbench::Tally;
use crate::config::Settings;
use crate::store::books::Postings;
use crate::store::calls::{Published, Waiting, Writes};
use crate::store::retention::Day;

/// A call that has been fetched.
#[derive(Default)]
pub(super) struct Work {
    pub events: EventSet,
    /// When its last new event came. `None` if it was closed, and nothing new has come since.
    pub heard_ms: Option<i64>,
    pub has_news: bool,
    pub was_open: bool,
    pub found: Stored,
    pub published: Option<Box<Published>>,
    /// False for a closed call that has only met duplicates, and so needs nothing done.
    pub needs_judging: bool,
}

pub(super) struct Judge<'a> {
    pub settings: &'a Settings,
    pub steps: &'a ClockSteps,
    /// On the service clock.
    pub now_ms: i64,
    pub backlog_ms: i64,
    pub week: Day,
    pub head: FeedHead,
    pub writes: Writes,
    pub postings: &'a mut Postings,
    pub tally: &'a mut Tally,
}

impl Judge<'_> {
    pub fn judge(
        &mut self,
        bcid: Bcid,
        work: &Work,
        on_revision: &mut impl FnMut(&Revision),
    ) -> Result<Stored> {
        let Settings { rules, elements, fraud, .. } = self.settings;
        let previous = work.previous()?;
        let is_as_published =
            || work.published.as_ref().is_some_and(|published| published.events == work.events);
        let mut waiting = Waiting {
            heard_ms: work.heard_ms,
            wake_ms: None,
            is_published: previous.is_some(),
            is_listed: false,
            has_news: work.has_news,
        };
        let Some(call) = Call::read(&work.events, Context::new(rules, elements, self.steps)) else {
            let times = || {
                work.events.iter().filter_map(|received| correlator::utc_time(received, elements))
            };
            let span: Option<(Time, Time)> = times().min().zip(times().max());
            if let Some(span) = span.filter(|_| !is_as_published()) {
                self.writes.shelve(bcid, span, &work.events, &waiting);
                return Ok(Stored::Shelved);
            }
            return Ok(Stored::Unchanged);
        };

        // A call that a clock step brought back is not rated afresh unless the step concerns it.
        let is_revisit = work.was_open && work.heard_ms.is_none();
        if is_revisit
            && previous.as_ref().is_some_and(|previous| previous.has_times_of(call.summary()))
        {
            return Ok(Stored::Unchanged);
        }
        let now_ms = self.now_ms;
        let quiet_ms = work.heard_ms.map_or(i64::MAX, |heard_ms| now_ms - heard_ms);
        let (status, wait) = match call.step(quiet_ms) {
            // What it lacks may be in a file that came in time and is still waiting to be read.
            Step::Close(Status::Incomplete)
                if !matches!(call.step(quiet_ms - self.backlog_ms), Step::Close(_)) =>
            {
                (None, Some(Period::from_ms(quiet_ms + self.backlog_ms.clamp(500, 30_000))))
            }
            Step::Wait(quiet) => (None, Some(quiet)),
            Step::Interim(quiet) => (Some(Status::Interim), Some(quiet)),
            Step::Close(status) => (Some(status), None),
        };
        if !fraud.watch.rules().is_empty() && (work.has_news || status == Some(Status::Incomplete))
        {
            let seen = Observation::of(&call, wait.is_none(), work.heard_ms.unwrap_or(now_ms));
            self.tally.observations.extend(seen);
        }
        if let Some(quiet) = wait {
            waiting.wake_ms = Some(work.heard_ms.unwrap_or(now_ms) + quiet.ms());
            waiting.is_published |= status.is_some();
            waiting.is_listed =
                call.is_in_progress() || !previous.as_ref().is_some_and(Previous::is_final);
            self.writes.keep_open(call.summary(), &work.events, &waiting);
        }
        let Some(status) = status else { return Ok(Stored::Open) };
        match self.head.append(call.into_cdr(status), previous.as_ref())? {
            Some(revision) => {
                *self.tally.revisions.entry(status.as_str()).or_default() += 1;
                self.writes.publish(self.week, &revision, &work.events);
                let undone =
                    previous.as_ref().and_then(Previous::incomplete_since).map(|start| (start, -1));
                let done = (status == Status::Incomplete).then_some((revision.cdr.start_time, 1));
                undone
                    .into_iter()
                    .chain(done)
                    .for_each(|(start, count)| self.postings.count_incomplete(start, count));
                on_revision(&revision);
            }
            None if is_as_published() => {}
            None => self.writes.amend(bcid, &work.events),
        }
        Ok(Stored::Published)
    }
}

impl Work {
    pub fn published_events(&self) -> Option<&EventSet> {
        self.published.as_ref().map(|published| &published.events)
    }

    fn previous(&self) -> Result<Option<Previous>> {
        Ok(self
            .published
            .as_ref()
            .map(|published| Previous::parse(&published.record))
            .transpose()?)
    }
}

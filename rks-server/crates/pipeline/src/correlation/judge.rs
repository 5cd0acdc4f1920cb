//! Decides what becomes of each call: it waits, gets a revision, or both. There is no I/O here.

use anyhow::Result;
use config::Settings;
use correlator::cdr::{Related, Status};
use correlator::fraud::Observation;
use correlator::{Call, ClockSteps, EventSet, Period, Previous, Step, Time};
use em_codec::Bcid;
use store::calls::{Open, Published, Waiting, Writes};
use store::links;

use super::books::Stored;
use super::desk::{Desk, Purpose};

/// A call that has been fetched.
pub struct Work {
    pub bcid: Bcid,
    pub events: EventSet,
    /// When its last new event came. `None` if it was closed, and nothing new has come since.
    pub heard_ms: Option<i64>,
    pub has_news: bool,
    pub other_half_has_news: bool,
    /// Whether it was closed, and has been waiting since its other half had new events.
    other_half_changed: bool,
    pub was_open: bool,
    pub found: Stored,
    pub published: Option<Box<Published>>,
}

impl Desk<'_> {
    pub fn judge(
        &mut self,
        work: &Work,
        linked: &[&EventSet],
        steps: &ClockSteps,
        writes: &mut Writes,
    ) -> Result<Stored> {
        let Settings { rules, fraud, .. } = self.settings;
        let previous = work.previous()?;
        let is_as_published =
            || work.published.as_ref().is_some_and(|published| published.events == work.events);
        let mut waiting = Waiting {
            heard_ms: work.heard_ms,
            wake_ms: None,
            is_published: previous.is_some(),
            is_listed: false,
            other_half_changed: false,
        };
        let Some(call) = Call::read_joined(&work.events, linked, self.settings.context(steps))
        else {
            let times = || work.events.iter().filter_map(|received| self.time_of(received));
            let span: Option<(Time, Time)> = times().min().zip(times().max());
            if let Some(span) = span.filter(|_| !is_as_published()) {
                writes.shelve(work.bcid, span, &work.events, &waiting);
                return Ok(Stored::Shelved);
            }
            return Ok(Stored::Unchanged);
        };

        let (now_ms, is_closed) = (self.now_ms, work.heard_ms.is_none());
        // The rest of a late half is likely to follow, and should make only one revision.
        let settle_ms = rules.timers().settle.ms();
        if is_closed && work.other_half_has_news && settle_ms > 0 {
            (waiting.wake_ms, waiting.other_half_changed) = (Some(now_ms + settle_ms), true);
            writes.keep_open(call.summary(), &work.events, &waiting);
            return Ok(Stored::Open);
        }
        // A call that a clock step brought back is not rated afresh unless the step concerns it.
        let is_revisit =
            is_closed && work.was_open && !work.other_half_changed && !work.other_half_has_news;
        if is_revisit
            && !call.spans_clock_step()
            && previous.as_ref().is_some_and(|previous| previous.has_times_of(call.summary()))
        {
            return Ok(Stored::Unchanged);
        }
        let backlog_ms =
            if let Purpose::Pass { backlog_ms } = self.purpose { backlog_ms } else { 0 };
        let quiet_ms = work.heard_ms.map_or(i64::MAX, |heard_ms| now_ms - heard_ms);
        let (status, wait) = match call.step(quiet_ms) {
            // What it lacks may be in a file that came in time and is still waiting to be read.
            Step::Close(Status::Incomplete)
                if !matches!(call.step(quiet_ms - backlog_ms), Step::Close(_)) =>
            {
                (None, Some(Period::from_ms(quiet_ms + backlog_ms.clamp(500, 30_000))))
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
            writes.keep_open(call.summary(), &work.events, &waiting);
            self.changed.extend((waiting.is_listed && work.has_news).then_some(work.bcid));
        }
        let Some(status) = status else { return Ok(Stored::Open) };
        match self.head.append(call.into_cdr(status), previous.as_ref())? {
            Some(revision) => {
                *self.tally.revisions.entry(status.as_str()).or_default() += 1;
                writes.publish(self.week, &revision, &work.events);
                self.links.extend(links::to_call_id(&revision.cdr));
                let undone =
                    previous.as_ref().and_then(Previous::incomplete_since).map(|start| (start, -1));
                let done = (status == Status::Incomplete).then_some((revision.cdr.start_time, 1));
                undone
                    .into_iter()
                    .chain(done)
                    .for_each(|(start, count)| self.postings.count_incomplete(start, count));
                if matches!(self.purpose, Purpose::Replay { .. }) {
                    self.tally.replayed.push(revision);
                }
            }
            None if is_as_published() => {}
            None => writes.amend(work.bcid, &work.events),
        }
        Ok(Stored::Published)
    }
}

impl Work {
    pub fn new(bcid: Bcid, open: Option<Open>, published: Option<Published>) -> Self {
        let other_half_changed = open.as_ref().is_some_and(|open| open.other_half_changed);
        let (found, heard_ms, events) = match open {
            Some(Open { events, heard_ms, is_shelved: true, .. }) => {
                (Stored::Shelved, heard_ms, Some(events))
            }
            Some(Open { events, heard_ms, .. }) => (Stored::Open, heard_ms, Some(events)),
            None => (Stored::Published, None, None),
        };
        let was_open = events.is_some();
        let events =
            events.or_else(|| Some(published.as_ref()?.events.clone())).unwrap_or_default();
        Self {
            bcid,
            events,
            heard_ms,
            has_news: false,
            other_half_has_news: false,
            other_half_changed,
            was_open,
            found,
            published: published.map(Box::new),
        }
    }

    /// A link that is stored twice does no harm, so a huge set is not searched to its end.
    pub fn names(&self, related: Bcid) -> bool {
        self.events.iter().take(64).any(|known| Related::named_by(&known.event) == Some(related))
    }

    fn previous(&self) -> Result<Option<Previous>> {
        Ok(self
            .published
            .as_ref()
            .map(|published| Previous::parse(&published.record))
            .transpose()?)
    }
}

//! [`Pass`], which adds events to calls, evaluates the calls, and counts what it does.

use em_codec::{Bcid, Header, Note};

use super::admission::{Arrival, Origin, Refusal, Refused, RejectedEvent, is_too_old};
use super::decision::{Decision, Timing, decide};
use super::output::{EventOutcome, ObservedEvent, Output};
use super::reconciliation::{Column, Reconciliation};
use super::state::{CallState, CallWriter, Location, Waiting};
use crate::call::{Call, Context};
use crate::cdr::{Cdr, Related, Status};
use crate::clock_step::{ClockStep, ClockSteps};
use crate::event_set::{EventSet, Insertion, Received};
use crate::fraud::Observation;
use crate::numbering::Plans;
use crate::revision::{FeedHead, Previous};
use crate::rules::Rules;
use crate::time::Time;
use crate::timeline::{Zones, utc_time};
use crate::timers::Step;

/// The settings that a pass applies.
#[derive(Clone, Copy)]
pub struct Policy<'a> {
    pub rules: &'a Rules,
    pub zones: &'a (dyn Zones + Sync),
    pub plans: &'a (dyn Plans + Sync),
    pub has_fraud_rules: bool,
}

/// The stored state from which a pass starts.
#[derive(Clone, Copy, Default)]
pub struct Checkpoint {
    /// The present time on the service clock.
    pub now_ms: i64,
    pub head: FeedHead,
    /// An event from before this time may belong to a call that has been purged.
    pub purged_before: Option<Time>,
    /// The reconciliation leaves out the events that arrived before this time.
    pub reconciled_since: Option<Time>,
}

/// Whether a pass correlates new events or replays stored calls.
#[derive(Clone, Copy)]
pub enum Purpose {
    /// `backlog_ms` is how long ago the oldest file that is still unread began to arrive, or 0.
    Live { backlog_ms: i64 },
    /// Every call is evaluated again, and a call that was closed is closed again without a wait.
    Replay { accepts_too_old: bool },
}

/// A record that is ready for [`Pass::publish`].
pub struct Draft {
    cdr: Cdr,
    previous: Option<Box<Previous>>,
}

/// The work of one transaction.
pub struct Pass<'a> {
    policy: Policy<'a>,
    start: Checkpoint,
    purpose: Purpose,
    refused: Vec<Refused>,
    output: Output,
}

impl<'a> Pass<'a> {
    pub fn new(policy: Policy<'a>, start: Checkpoint, purpose: Purpose) -> Self {
        let output = Output::new(start.head, Reconciliation::new(start.reconciled_since));
        Self { policy, start, purpose, refused: Vec::new(), output }
    }

    /// Returns a pass with no output yet, which another thread can use for some of the calls. Its
    /// output is added to this pass with [`Self::join`]. Only this pass may publish.
    pub fn fork(&self) -> Self {
        Self::new(self.policy, self.start, self.purpose)
    }

    pub fn join(&mut self, fork: Self) {
        self.refused.extend(fork.refused);
        self.output.add(fork.output);
    }

    /// Counts an event that was read from the journal. Damaged bytes may have no header.
    pub fn count_received(&mut self, at: Time, header: Option<&Header>) {
        self.output.reconciliation.add(at, header, Column::Received, 1);
    }

    /// Adds new events to a call that has just been fetched. Returns the call unless it is closed
    /// and unchanged. A call that is returned must be evaluated.
    pub fn add_events(&mut self, mut call: CallState, arrivals: Vec<Arrival>) -> Option<CallState> {
        // The reconciliation subtracts the call's events from their old columns here, and adds them
        // to their new columns when the call is stored.
        self.output.reconciliation.add_call(&call, call.fetched_from, -1);
        for arrival in arrivals {
            let event = &arrival.received.event;
            let link = Related::named_by(event).filter(|related| !call.names(*related));
            let clock_step = ClockStep::of(event).map(|step| (step, arrival.received.clone()));
            if self.add_event(&mut call, arrival) {
                (call.heard_ms, call.has_new_events) = (Some(self.start.now_ms), true);
                self.output.links.extend(link.map(|related| (related, call.bcid)));
                self.output.clock_steps.extend(clock_step);
            }
        }
        if matches!(self.purpose, Purpose::Replay { .. }) {
            if call.published.is_some() && (!call.was_open || call.is_closed()) {
                (call.heard_ms, call.was_open) = (None, false);
            }
        } else if !call.was_open && !call.has_new_events && !call.other_half_has_new_events {
            self.output.reconciliation.add_call(&call, Location::Published, 1);
            return None;
        }
        Some(call)
    }

    /// Decides whether a call waits, is parked or gets a revision. A call that waits or is parked is
    /// passed to `writer`, and a record that is returned must be published. `linked` has the events of
    /// the calls that this call names, and of the calls that name it. Fails if the call's stored
    /// revision cannot be read.
    pub fn evaluate(
        &mut self,
        call: &CallState,
        linked: &[&EventSet],
        steps: &ClockSteps,
        writer: &mut impl CallWriter,
    ) -> serde_json::Result<Option<Draft>> {
        let Policy { rules, zones, plans, .. } = self.policy;
        let context = Context::new(rules, zones, steps).with_plans(plans);
        let previous = call.published.as_ref().map(|published| Previous::parse(&published.record));
        let previous = previous.transpose()?;
        let (location, cdr) = match Call::read_joined(&call.events, linked, context) {
            Some(joined) => self.apply_timers(call, joined, previous.as_ref(), writer),
            None => (self.park(call, writer), None),
        };
        self.output.reconciliation.add_call(call, location, 1);
        Ok(cdr.map(|cdr| Draft { cdr, previous: previous.map(Box::new) }))
    }

    /// Appends a revision to the feed, unless the record has the same content as the previous
    /// revision.
    pub fn publish(
        &mut self,
        call: &CallState,
        Draft { cdr, previous }: Draft,
        writer: &mut impl CallWriter,
    ) -> serde_json::Result<()> {
        let (output, previous) = (&mut self.output, previous.as_deref());
        let Some(revision) = output.head.append(cdr, previous)? else {
            if !call.is_as_published() {
                writer.amend(call.bcid, &call.events);
            }
            return Ok(());
        };
        writer.publish(&revision, &call.events);
        let cdr = &revision.cdr;
        *output.counters.revisions.entry(cdr.status.as_str()).or_default() += 1;
        output.links.extend(link_to_call_id(cdr));
        if let Some(start) = previous.and_then(Previous::incomplete_since) {
            output.reconciliation.activity_at(start).incomplete -= 1;
        }
        if cdr.status == Status::Incomplete {
            output.reconciliation.activity_at(cdr.start_time).incomplete += 1;
        }
        if matches!(self.purpose, Purpose::Replay { .. }) {
            output.replayed.push(revision);
        }
        Ok(())
    }

    /// The events that their calls have refused. The caller stores them as rejects, and then
    /// counts each with [`Self::count_reject`].
    pub fn take_refused(&mut self) -> Vec<Refused> {
        std::mem::take(&mut self.refused)
    }

    /// Counts a reject. If `is_new` is false, the same reject was stored before, and this copy
    /// counts as a duplicate.
    pub fn count_reject(&mut self, reject: RejectedEvent, is_new: bool) {
        let RejectedEvent { header, is_in_sequence, source, server, at } = reject;
        let (outcome, column) = match is_new {
            true => (EventOutcome::Rejected, Column::Rejects),
            false => (EventOutcome::Duplicate, Column::Duplicates),
        };
        self.output.reconciliation.add(at, header.as_ref(), column, 1);
        match header.filter(|_| is_in_sequence) {
            Some(header) => {
                let order = usize::MAX;
                self.output.observe(ObservedEvent { header, source, server, at, order, outcome });
            }
            None => self.output.counters.count(outcome),
        }
    }

    pub fn output(&self) -> &Output {
        &self.output
    }

    pub fn finish(self) -> Output {
        self.output
    }

    /// Returns whether the event changed the call's set.
    fn add_event(&mut self, call: &mut CallState, arrival: Arrival) -> bool {
        let Arrival { received, origin, order } = arrival;
        let happened = utc_time(&received, self.policy.zones);
        if !matches!(self.purpose, Purpose::Replay { accepts_too_old: true })
            && is_too_old(happened, self.start.purged_before, &call.events, self.policy.zones)
        {
            self.refuse(received, origin, Refusal::TooOld);
            return false;
        }
        let (header, source, at) = (received.event.header, received.source, received.at);
        let counts = &mut self.output.reconciliation;
        let on_duplicate =
            |copy: Received| counts.add(copy.at, Some(&header), Column::Duplicates, 1);
        let (outcome, is_change) = match call.events.insert_or_pass(received, on_duplicate) {
            Insertion::Added => (EventOutcome::Counted, true),
            Insertion::Replaced => (EventOutcome::Duplicate, true),
            Insertion::Duplicate => (EventOutcome::Duplicate, false),
            Insertion::Full(refused) => {
                self.refuse(*refused, origin, Refusal::TooManyEvents);
                return false;
            }
        };
        if let Some(time) =
            happened.filter(|_| outcome == EventOutcome::Counted && !Note::is(&header))
        {
            counts.activity_at(time).events += 1;
        }
        let server = match origin {
            Origin::Journal(server) => server,
            Origin::Reject(id) => {
                counts.add(at, Some(&header), Column::Rejects, -1);
                self.output.released.push((id, call.bcid));
                None
            }
        };
        self.output.observe(ObservedEvent { header, source, server, at, order, outcome });
        is_change
    }

    /// Records that a call has refused an event. An event that came from a reject stays a reject,
    /// so nothing new is stored.
    fn refuse(&mut self, received: Received, origin: Origin, refusal: Refusal) {
        if let Origin::Journal(server) = origin {
            self.refused.push(Refused { received, refusal, server });
        }
    }

    /// Keeps events of which the rules make no record, unless a revision already holds them all.
    fn park(&self, call: &CallState, writer: &mut impl CallWriter) -> Location {
        let times = || call.events.iter().filter_map(|event| utc_time(event, self.policy.zones));
        match times().min().zip(times().max()) {
            Some(span) if !call.is_as_published() => {
                writer.park(call.bcid, span, &call.events, &waiting(call, None));
                Location::Parked
            }
            _ => Location::NotRewritten,
        }
    }

    /// Keeps a call open, returns a record to publish, or does both for an interim revision. `state`
    /// is the call as it is stored, and `call` is what its events show.
    fn apply_timers(
        &mut self,
        state: &CallState,
        call: Call<'_>,
        previous: Option<&Previous>,
        writer: &mut impl CallWriter,
    ) -> (Location, Option<Cdr>) {
        let timing = Timing {
            now_ms: self.start.now_ms,
            settle: self.policy.rules.timers().settle,
            backlog_ms: if let Purpose::Live { backlog_ms } = self.purpose {
                backlog_ms
            } else {
                0
            },
        };
        let mut waiting = waiting(state, Some(call.summary()));
        let (status, wait) = match decide(state, &call, previous, timing) {
            Decision::Unchanged => return (Location::NotRewritten, None),
            Decision::AwaitOtherHalf { wake_ms } => {
                (waiting.wake_ms, waiting.awaits_other_half) = (Some(wake_ms), true);
                writer.keep_open(call.summary(), &state.events, &waiting);
                return (Location::Open, None);
            }
            Decision::Step(Step::Wait(quiet)) => (None, Some(quiet)),
            Decision::Step(Step::Interim(quiet)) => (Some(Status::Interim), Some(quiet)),
            Decision::Step(Step::Close(status)) => (Some(status), None),
        };
        let heard_ms = state.heard_ms.unwrap_or(self.start.now_ms);
        if self.policy.has_fraud_rules
            && (state.has_new_events || status == Some(Status::Incomplete))
        {
            self.output.fraud_observations.extend(Observation::of(&call, wait.is_none(), heard_ms));
        }
        if let Some(quiet) = wait {
            waiting.wake_ms = Some(heard_ms + quiet.ms());
            waiting.is_published |= status.is_some();
            waiting.is_listed = call.is_in_progress() || !previous.is_some_and(Previous::is_final);
            writer.keep_open(call.summary(), &state.events, &waiting);
            self.output
                .changed
                .extend((waiting.is_listed && state.has_new_events).then_some(state.bcid));
        }
        match status {
            Some(status) => (Location::Published, Some(call.into_cdr(status))),
            None => (Location::Open, None),
        }
    }
}

/// Returns the link that lets a search by `call_id` find a terminating half. Returns `None` if the
/// half's own events have already made that link.
pub fn link_to_call_id(cdr: &Cdr) -> Option<(Bcid, Bcid)> {
    let is_named =
        |call_id: &Bcid| cdr.related_bcids.iter().any(|related| related.bcid == *call_id);
    let call_id = cdr.call_id.filter(|call_id| *call_id != cdr.bcid && !is_named(call_id))?;
    Some((call_id, cdr.bcid))
}

/// The default state of an open call: not listed, and with no timer. The caller changes the fields
/// that differ.
fn waiting(call: &CallState, summary: Option<&Cdr>) -> Waiting {
    Waiting {
        heard_ms: call.heard_ms,
        wake_ms: None,
        talking_since: summary.and_then(|cdr| cdr.answer_time.filter(|_| cdr.ended_at().is_none())),
        is_published: call.published.is_some(),
        is_listed: false,
        awaits_other_half: false,
    }
}

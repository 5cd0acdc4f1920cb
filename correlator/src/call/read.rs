//! The entry point of correlation: [`Call`] reads a set of events and produces its CDR.

use std::sync::Arc;

use super::half::Half;
use super::join::Join;
use super::joined::Joined;
use super::summary::Summary;
use super::{auxiliary, duration, features, warnings};
use crate::cdr::{Cdr, Status};
use crate::clock_step::ClockSteps;
use crate::event_set::EventSet;
use crate::numbering::{Number, Plan, Plans};
use crate::rules::{Rules, usual_payer};
use crate::time::Time;
use crate::timeline::{Timed, Zones, timeline};
use crate::timers::{Phase, Step};

/// Everything that a record depends on, apart from the events of its call.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    rules: &'a Rules,
    zones: &'a dyn Zones,
    steps: &'a ClockSteps,
    plans: &'a dyn Plans,
}

impl<'a> Context<'a> {
    /// Combines the rules, the elements' time zones, and their clock steps around the time of the
    /// call.
    pub fn new(rules: &'a Rules, zones: &'a dyn Zones, steps: &'a ClockSteps) -> Self {
        Self { rules, zones, steps, plans: &None::<Plan> }
    }

    /// Adds the elements' numbering plans.
    #[must_use]
    pub fn with_plans(self, plans: &'a dyn Plans) -> Self {
        Self { plans, ..self }
    }

    fn events_of(&self, set: &'a EventSet) -> Vec<Timed<'a>> {
        let mut events = timeline(set, self.zones, self.steps);
        auxiliary::mark(&mut events);
        events
    }
}

/// The state of a call according to the events received so far, and how long to wait for more.
pub struct Call<'a> {
    summary: Box<Summary>,
    events: Vec<Timed<'a>>,
    /// The events of the terminating half, if this is the originating half.
    terminating_events: Vec<Timed<'a>>,
    rules: &'a Rules,
}

impl<'a> Call<'a> {
    /// Reads a set without its other half. Returns `None` if the rules make no record of the set,
    /// as for a Time_Change.
    pub fn read(set: &'a EventSet, context: Context<'a>) -> Option<Self> {
        Self::read_joined(set, &[], context)
    }

    /// Like [`Self::read`], but looks for the other half in `linked`: the sets that `set` names and
    /// the sets that name it. Linked sets that are not the other half are ignored.
    pub fn read_joined(
        set: &'a EventSet,
        linked: &[&'a EventSet],
        context: Context<'a>,
    ) -> Option<Self> {
        let events = context.events_of(set);
        let mut linked: Vec<_> = linked.iter().map(|set| context.events_of(set)).collect();
        let own = Half::read(&events)?;
        let join = Join::find(&own, linked.iter().filter_map(|events| Half::read(events)));
        let terminating = join.as_ref().and_then(Join::terminating).map(Half::bcid);
        let summary = Summary::of(Joined::new(own, join, context.plans), set, context.rules)?;

        linked.retain(|events| events.first().map(|first| first.header.bcid) == terminating);
        let terminating_events = linked.pop().unwrap_or_default();
        Some(Self { summary, events, terminating_events, rules: context.rules })
    }

    /// What to do with the call when it has received no event for `quiet_ms`.
    pub fn step(&self, quiet_ms: i64) -> Step {
        self.summary.timers.step(self.summary.phase, quiet_ms)
    }

    /// Whether the call has yet to end. This is [`Cdr::is_in_progress`], except that the events also
    /// show when a gate was deleted or the other half has ended.
    pub fn is_in_progress(&self) -> bool {
        !matches!(self.summary.phase, Phase::Ended | Phase::Complete)
    }

    /// Whether this is the called party's half of a call that has two halves.
    pub fn is_terminating_half(&self) -> bool {
        self.summary.is_terminating_half
    }

    /// Whether a clock was stepped between two of the call's events, which may have changed their
    /// order.
    pub fn spans_clock_step(&self) -> bool {
        self.events.iter().chain(&self.terminating_events).any(|event| event.correction_ms != 0)
    }

    pub(crate) fn last_event_time(&self) -> Time {
        self.events.last().map_or(self.summary.cdr.start_time, |last| last.at)
    }

    /// The calling number, the called number, and the charge number if one was reported.
    pub(crate) fn numbers(&self) -> &[Option<Arc<Number>>; 3] {
        &self.summary.numbers
    }

    /// The record without its lists of detail. It has every searchable field, and is cheaper to
    /// build than the whole record.
    pub fn summary(&self) -> &Cdr {
        &self.summary.cdr
    }

    /// Fills in the fields that a stored record of this call lacks because it was written by an
    /// earlier release, or without a numbering plan. The result is used for searching, and bills
    /// the same as the stored record.
    pub fn fill_in(&self, stored: &mut Cdr) {
        let now = self.summary();
        macro_rules! fill {
            ($($field:ident),*) => {$(
                stored.$field = stored.$field.take().or_else(|| now.$field.clone());
            )*};
        }
        if stored.is_format_1() {
            fill!(call_id, configuration, carrier_code, trunk_group, intl_code);
            stored.primary = Some(self.summary.is_primary);
            let usual = usual_payer(stored.category.as_deref(), stored.configuration);
            stored.bill_to = stored.billable.then(|| now.bill_to.unwrap_or(usual));
        }
        fill!(calling_e164, called_e164, charge_e164, called_country, called_type, jurisdiction);
    }

    /// Builds the whole record. Its position in the feed is not yet assigned.
    pub fn into_cdr(self, status: Status) -> Cdr {
        let Self { summary, events, terminating_events, rules } = self;
        let Summary { mut cdr, is_primary, .. } = *summary;
        cdr.status = status;
        if matches!(status, Status::Complete | Status::Incomplete) {
            cdr.primary = Some(is_primary);
            cdr.end_time = cdr.end_time.or(events.last().map(|last| last.at));
        } else {
            // A call in progress is not expected to have a disconnect yet.
            cdr.warnings.retain(|warning| warning.code != duration::NO_DISCONNECT);
        }
        if status == Status::Interim {
            cdr.missing.clear();
        }
        cdr.services = features::services(&events);
        cdr.queries = features::queries(&events);
        cdr.related_bcids = features::related(&events);
        cdr.media_statistics = features::media_statistics(&events);
        cdr.account_code = cdr.services.iter().find_map(|service| service.account_code.clone());
        cdr.extra = rules.extra_fields(&events, &terminating_events);
        warnings::add(&events, rules.dictionary(), &mut cdr.warnings);
        cdr
    }
}

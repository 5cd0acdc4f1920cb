//! Reads one BCID's events as a call.

mod duration;
mod features;
mod flows;
mod numbers;
mod story;
mod warnings;

use em_codec::{AttributeId, Edition, EventType};

use self::numbers::Numbers;
use self::story::Story;
use crate::cdr::{Cdr, Element, Status, owned};
use crate::rules::Facts;
use crate::timeline::{Timed, timeline};
use crate::timers::Phase;
use crate::{ClockSteps, EventSet, Rules, Step, Timers, Zones};

/// All that a record depends on besides its own events.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    rules: &'a Rules,
    zones: &'a dyn Zones,
    steps: &'a ClockSteps,
}

impl<'a> Context<'a> {
    /// The rules, the elements' zones, and their clock steps around the time of the call.
    pub fn new(rules: &'a Rules, zones: &'a dyn Zones, steps: &'a ClockSteps) -> Self {
        Self { rules, zones, steps }
    }
}

/// What a set of events says so far, and how long to wait for more.
pub struct Call<'a> {
    cdr: Cdr,
    phase: Phase,
    timers: Timers,
    events: Vec<Timed<'a>>,
    rules: &'a Rules,
}

impl<'a> Call<'a> {
    /// Reads a set. Gives `None` if the rules make no record of it, as for a Time_Change.
    pub fn read(set: &'a EventSet, context: Context<'a>) -> Option<Self> {
        let Context { rules, zones, steps } = context;
        let events = timeline(set, zones, steps);
        let mut story = Story::read(&events)?;
        let flows = flows::read(&events);

        let mut numbers = Numbers::read(&story);
        let announced =
            rules.is_announcement(&Facts::new(&story.outline(&flows), &numbers.dialled()));
        if announced {
            story.disown_answer();
            numbers = Numbers::read(&story);
        }
        let (outline, dialled) = (story.outline(&flows), numbers.dialled());
        let verdict = rules.judge(Facts::new(&outline, &dialled), &flows)?;

        let is_gate_up = verdict.kind.is_gate()
            && flows.iter().any(|flow| flow.committed_at.is_some() && flow.released_at.is_none());
        // A session that drops its video has a Policy_Delete, and goes on.
        let deletions = || {
            events
                .iter()
                .filter(|event| event.header.event_type == EventType::POLICY_DELETE)
                .count()
        };
        let is_gate_down = verdict.kind.is_gate()
            && (deletions() >= flows.len().max(1)
                || (!flows.is_empty() && flows.iter().all(|flow| flow.released_at.is_some())));
        let phase = match () {
            () if verdict.missing.is_empty() => Phase::Complete,
            () if story.is_over() || is_gate_down => Phase::Ended,
            () if story.answer.is_some() && story.has(EventType::MEDIA_ALIVE) => Phase::Alive,
            () if story.has(EventType::CALL_ANSWER) || story.has(EventType::MEDIA_ALIVE) => {
                Phase::Answered
            }
            () if is_gate_up => Phase::Answered,
            () => Phase::Unanswered,
        };

        let mut warnings = Vec::new();
        if announced && story.has(EventType::CALL_ANSWER) {
            warnings.push(warnings::announcement());
        }
        if outline.answered && outline.direction.is_none() && outline.edition != Edition::Etsi2001 {
            warnings.push(warnings::direction_unknown());
        }
        let first_text = |id| owned(events.iter().find_map(|event| event.text(id)));
        let note = set.note().unwrap_or_default();
        let cdr = Cdr {
            bcid: story.start.header.bcid,
            revision: None,
            position: None,
            digest: None,
            replaces: None,
            duration_delta_ms: None,
            billing_changed: None,
            kind: verdict.kind.name.clone(),
            status: Status::Open,
            configuration: outline.configuration,
            direction: outline.direction,
            element_type: outline.element_type,
            billable: verdict.billable,
            category: verdict.category.map(str::to_owned),
            rules_version: rules.version_shared(),
            start_time: story.start_time(),
            end_time: story.end_time(),
            answer_time: story.answer.map(|answer| answer.at),
            disconnect_time: story.disconnect.map(|disconnect| disconnect.at),
            utc_offset: format_offset(story.start.offset.seconds()),
            answered: story.answer.is_some(),
            duration_ms: duration::measure(&story, &verdict.missing, steps, &mut warnings),
            termination_cause: outline.cause,
            calling_number: owned(numbers.calling.clone()),
            called_number: owned(numbers.called.clone()),
            charge_number: owned(numbers.charge.clone()),
            routing_number: owned(numbers.routing.clone()),
            location_routing_number: owned(numbers.location_routing.clone()),
            carrier_code: owned(numbers.carrier.clone()),
            trunk_group: numbers.trunk_group.clone(),
            services: Vec::new(),
            queries: Vec::new(),
            flows,
            related_bcids: Vec::new(),
            elements: elements(&events),
            event_count: set.events().count(),
            priority: events.iter().map(|event| event.header.priority).max().unwrap_or(0),
            icid: note.icid.or_else(|| first_text(AttributeId::RELATED_ICID)),
            subscriber: features::subscriber(&events)
                .or(note.subscriber.map(|address| address.to_string())),
            reservation_priority: note.reservation_priority,
            extra: serde_json::Map::new(),
            account_code: None,
            media_statistics: Vec::new(),
            missing: verdict.missing,
            warnings,
        };
        let timers = rules.timers().with(&verdict.kind.timers);
        Some(Self { cdr, phase, timers, events, rules })
    }

    /// What to do with the call once it has been quiet for `quiet_ms`.
    pub fn step(&self, quiet_ms: i64) -> Step {
        self.timers.step(self.phase, quiet_ms)
    }

    /// Whether the call has yet to end.
    pub fn is_in_progress(&self) -> bool {
        !matches!(self.phase, Phase::Ended | Phase::Complete)
    }

    /// Whether both sides of the call share this BCID, as in 2001.
    pub(crate) fn is_whole(&self) -> bool {
        self.events.first().is_some_and(|first| first.header.edition() == Edition::Etsi2001)
    }

    pub(crate) fn last_event_time(&self) -> crate::Time {
        self.events.last().map_or(self.cdr.start_time, |last| last.at)
    }

    /// The record without its lists of detail: enough to search by, and cheaper than the whole.
    pub fn summary(&self) -> &Cdr {
        &self.cdr
    }

    /// The whole record, without a place in the feed.
    pub fn into_cdr(self, status: Status) -> Cdr {
        let Self { mut cdr, events, rules, .. } = self;
        cdr.status = status;
        if matches!(status, Status::Complete | Status::Incomplete) {
            cdr.end_time = cdr.end_time.or(events.last().map(|last| last.at));
        } else {
            // Nothing is missing from a call that goes on, so there is nothing to warn of.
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
        cdr.extra = rules.extra_fields(&events);
        warnings::add(&events, rules.dictionary(), &mut cdr.warnings);
        cdr
    }
}

fn elements(events: &[Timed<'_>]) -> Vec<Element> {
    let mut senders: Vec<_> = events.iter().map(Timed::sender).collect();
    senders.sort_by_key(|(id, element_type)| (*element_type, *id));
    senders.dedup();
    senders.into_iter().map(|(id, element_type)| Element { id, element_type }).collect()
}

fn format_offset(seconds: i32) -> String {
    let (sign, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 60);
    format!("{sign}{:02}:{:02}", minutes / 60, minutes % 60)
}

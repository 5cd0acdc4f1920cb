//! Evaluates the rules for a call, and builds its record except for the lists of detail.

use std::sync::Arc;

use em_codec::{AttributeId, EventType};

use super::attributes::owned;
use super::joined::Joined;
use super::numbers::{self, Reported};
use super::{duration, features, flows, warnings};
use crate::cdr::{BillTo, Cdr, Element, Status, Warning};
use crate::event_set::EventSet;
use crate::numbering::Number;
use crate::rules::{Facts, Rules};
use crate::time::Period;
use crate::timeline::Timed;
use crate::timers::{Phase, Timers};

pub(super) struct Summary {
    pub cdr: Cdr,
    pub phase: Phase,
    pub timers: Timers,
    pub is_terminating_half: bool,
    /// The value that `primary` will have if no more events arrive.
    pub is_primary: bool,
    /// Calling, called, and the charge number if one was reported.
    pub numbers: [Option<Arc<Number>>; 3],
}

impl Summary {
    /// The result is boxed because it is large, and is moved several times.
    pub fn of(mut call: Joined<'_>, set: &EventSet, rules: &Rules) -> Option<Box<Self>> {
        let (events, flows) = (call.own.events, flows::read(call.own.events));
        if rules.is_announcement(&call.at_answer(call.facts(&flows, &|| call.routing_number()))) {
            call = call.without_answer();
        }
        let (own, own_route) = (&call.own, &call.own_route);
        let own_trunk = own_route.trunk_group.as_ref().map(|group| group.number.as_str());
        let routing = || call.routing_number();
        let mut facts = call.facts(&flows, &routing);

        let kind = rules.kind(&call.own_half(facts, own_trunk))?;
        facts.kind = Some(&kind.name);
        facts.category = rules.category(&facts);
        let missing = rules.missing(&call.own_half(facts, own_trunk), &flows);
        let timers = rules.timers().with(&kind.timers);
        let mut warnings = call_warnings(&call, &facts);
        let duration_ms = measure(&call, &missing, &mut warnings);
        facts.has_impossible_duration =
            is_impossible(duration_ms, timers.max_duration, &mut warnings);
        let bill_to = rules.bill_to(&facts);

        let text = |reported: &Option<Reported<'_>>| Some(reported.as_ref()?.text.to_string());
        let e164 = |number: &Option<Arc<Number>>| Some(number.as_ref()?.e164()?.to_owned());
        let (parties, charge) = (&call.parties, call.charge_number());
        // PacketCable 1.5 Event Messages table 26 has a charge number only where another party
        // pays.
        let (charge_number, charge_e164) = match bill_to.filter(|_| charge.is_none()) {
            None => (text(&parties.charge), e164(&charge)),
            Some(BillTo::CalledParty) => (text(&parties.called), e164(&call.called)),
            Some(_) => (text(&parties.calling), e164(&call.calling)),
        };
        let route = if call.is_terminating_half() { own_route } else { &call.route };
        let answered = call.answered_half();
        let disconnect = own.disconnect.or_else(|| call.terminating().and(answered)?.disconnect);
        let note = set.note().unwrap_or_default();
        let first_text = |id| owned(events.iter().find_map(|event| event.text(id)));
        let mut cdr = Cdr {
            bcid: own.bcid(),
            revision: None,
            position: None,
            digest: None,
            replaces: None,
            duration_delta_ms: None,
            billing_changed: None,
            kind: kind.name.clone(),
            status: Status::Open,
            missing,
            warnings,
            configuration: facts.configuration,
            direction: facts.direction,
            element_type: facts.element_type,
            billable: bill_to.is_some(),
            category: facts.category.map(str::to_owned),
            rules_version: rules.version_shared(),
            calling_number: text(&parties.calling),
            called_number: text(&parties.called),
            charge_number,
            routing_number: text(&route.routing),
            location_routing_number: owned(route.location_routing.clone()),
            carrier_code: text(&route.carrier),
            trunk_group: route.trunk_group.clone(),
            start_time: own.start_time(),
            end_time: own.end_time(),
            answer_time: answered.and_then(|half| half.answer).map(|answer| answer.at),
            disconnect_time: disconnect.map(|disconnect| disconnect.at),
            utc_offset: format_offset(own.start.offset.seconds()),
            answered: facts.answered,
            duration_ms,
            termination_cause: facts.cause,
            services: Vec::new(),
            queries: Vec::new(),
            related_bcids: Vec::new(),
            elements: elements(events),
            event_count: set.events().count(),
            priority: events.iter().map(|event| event.header.priority).max().unwrap_or(0),
            icid: note.icid.or_else(|| first_text(AttributeId::RELATED_ICID)),
            subscriber: features::subscriber(events)
                .or(note.subscriber.map(|address| address.to_string())),
            reservation_priority: note.reservation_priority,
            extra: serde_json::Map::new(),
            account_code: None,
            media_statistics: Vec::new(),
            call_id: Some(call.call_id()),
            bill_to,
            calling_e164: e164(&call.calling),
            called_e164: e164(&call.called),
            charge_e164,
            called_country: call.called.as_deref().and_then(Number::country),
            called_type: call.called.as_deref().and_then(Number::number_type),
            jurisdiction: call.jurisdiction,
            intl_code: text(&parties.intl_code),
            dial_around_code: text(&parties.dial_around),
            jip: text(&parties.jip),
            feid: numbers::feid(own),
            billing_type: own.start.get(AttributeId::BILLING_TYPE).map(|value| value.to_string()),
            primary: None,
            flows,
        };
        let (phase, is_terminating_half) = (phase(&cdr, &call), call.is_terminating_half());
        let is_primary = !is_terminating_half || call.join.is_none();
        // The halves name each other only from the answer onwards, and a list of calls should not
        // show both halves of a ringing call.
        let is_ringing_half = is_terminating_half && phase == Phase::Unanswered;
        cdr.primary = Some(is_primary && !is_ringing_half);
        let numbers = [call.calling, call.called, charge];
        Some(Box::new(Self { cdr, phase, timers, is_terminating_half, is_primary, numbers }))
    }
}

fn call_warnings(call: &Joined<'_>, facts: &Facts<'_>) -> Vec<Warning> {
    let own = &call.own;
    let is_guess = call.join.as_ref().is_some_and(|join| join.is_guess);
    let is_unknown = facts.answered && facts.direction.is_none() && !own.is_whole_call();
    let found = [
        (own.is_announcement && own.events.iter().any(|event| event.is(EventType::CALL_ANSWER)))
            .then(warnings::announcement),
        is_unknown.then(warnings::direction_unknown),
        (is_guess && facts.answered).then(warnings::direction_guessed),
        own.events.iter().find(|event| event.has_unsure_offset).map(warnings::unsure_offset),
        own.second_call.map(warnings::second_call),
    ];
    found.into_iter().flatten().collect()
}

/// Measures the duration. The answer and the end are taken from one half, so that they usually come
/// from one clock. The record's own half is used, unless it has lost the answer or the end and the
/// terminating half has both.
fn measure(call: &Joined<'_>, missing: &[String], warnings: &mut Vec<Warning>) -> Option<i64> {
    let lacks = |name: &str| missing.iter().any(|missing| missing == name);
    if call.answered_half().is_none() {
        // If the answer was lost, the duration is unknown rather than zero.
        return (!lacks("call_answer")).then_some(0);
    }
    let own_end = duration::end(&call.own, missing.is_empty());
    let far = call.terminating().filter(|far| {
        far.answer.is_some() && (call.own.answer.is_none() || far.is_over() && !call.own.is_over())
    });
    if let Some(far) = far {
        let detail = "the duration is that of the terminating half, since this half lacks events";
        let end = duration::end(far, false)?;
        warnings.push(Warning::new("from_other_half", detail));
        return duration::measure(far, end, warnings);
    }
    let end = own_end?;
    if lacks("call_disconnect") {
        let name = end.header.event_name().unwrap_or_default();
        warnings
            .push(Warning::new(duration::NO_DISCONNECT, format!("the duration runs to {name}")));
    }
    let duration_ms = duration::measure(&call.own, end, warnings)?;
    warnings.extend(call.terminating().and_then(|far| duration::halves_differ(duration_ms, far)));
    Some(duration_ms)
}

fn is_impossible(duration_ms: Option<i64>, longest: Period, warnings: &mut Vec<Warning>) -> bool {
    let is_too_long = duration_ms > Some(longest.ms());
    if is_too_long {
        let detail = format!("the call lasts longer than {longest}, so a clock was probably wrong");
        warnings.push(Warning::new("impossible_duration", detail));
    }
    is_too_long
}

fn phase(cdr: &Cdr, call: &Joined<'_>) -> Phase {
    let (own, flows) = (&call.own, &cdr.flows);
    let is_gate_up = cdr.is_gate()
        && flows.iter().any(|flow| flow.committed_at.is_some() && flow.released_at.is_none());
    // The events show two kinds of end that the record does not. The first is the deletion of
    // every flow: a session that drops its video has one Policy_Delete, and goes on.
    let is_gate_deleted =
        cdr.is_gate() && own.all(EventType::POLICY_DELETE).count() >= flows.len().max(1);
    let has_other_ended =
        call.join.as_ref().is_some_and(|join| join.other.answer.is_some() && join.other.is_over());
    let is_answered = call.answered_half().is_some();
    match () {
        () if cdr.missing.is_empty() => Phase::Complete,
        () if !cdr.is_in_progress() || is_gate_deleted || has_other_ended => Phase::Ended,
        () if is_answered && own.has(EventType::MEDIA_ALIVE) => Phase::Alive,
        () if is_answered || is_gate_up => Phase::Answered,
        () if own.has(EventType::CALL_ANSWER) || own.has(EventType::MEDIA_ALIVE) => Phase::Answered,
        () => Phase::Unanswered,
    }
}

fn elements(events: &[Timed<'_>]) -> Vec<Element> {
    let senders = events.iter().map(Timed::sender);
    let mut elements: Vec<_> =
        senders.map(|(id, element_type)| Element { id, element_type }).collect();
    // A sender's events often follow each other, so this shortens the sort.
    elements.dedup();
    elements.sort_unstable_by_key(|element| (element.element_type, element.id));
    elements.dedup();
    elements
}

fn format_offset(seconds: i32) -> String {
    let (sign, minutes) = (if seconds < 0 { '-' } else { '+' }, seconds.abs() / 60);
    let digit = |number: i32| char::from(b'0' + (number % 10) as u8);
    let (hours, minutes) = (minutes / 60, minutes % 60);
    String::from_iter([
        sign,
        digit(hours / 10),
        digit(hours),
        ':',
        digit(minutes / 10),
        digit(minutes),
    ])
}

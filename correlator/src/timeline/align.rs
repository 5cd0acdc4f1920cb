//! Aligns each sender's clock with the controlling element's clock.
//!
//! A step may have corrected a clock or made it wrong, or both clocks may have been stepped by the
//! same amount. The events that two senders report at about the same moment of the call show which
//! case applies.

use em_codec::{ElementType, EventType};

use super::clock::Clock;
use super::timed::{Stage, TOLERANCE_MS, Timed};

/// At most this many of a clock's latest steps, and of its events in one stage, are compared.
const MAX_COMPARED: usize = 8;

/// Networks give up on a call that nobody answers within three minutes or so.
const LONGEST_RING_MS: i64 = 300_000;

/// Aligns the other clocks with the first of `clocks`, which is the controlling element's.
pub(super) fn align(events: &mut [Timed<'_>], clocks: &[Clock<'_>]) {
    let Some((reference, others)) = clocks.split_first() else { return };
    for clock in others {
        let Alignment { correction_ms, skew_ms, is_certain } = compare(events, reference, clock);
        for index in clock.members {
            let event = &mut events[*index];
            event.correction_ms = event.correction_ms.saturating_add(correction_ms);
            (event.skew_ms, event.is_unaligned) = (skew_ms, !is_certain);
        }
    }
}

#[derive(Default)]
struct Alignment {
    correction_ms: i64,
    skew_ms: i64,
    is_certain: bool,
}

fn compare(events: &[Timed<'_>], reference: &Clock<'_>, clock: &Clock<'_>) -> Alignment {
    // The clocks may agree before or after any of their steps. Agreement after all steps is tried
    // first, since most steps correct a clock.
    let mut candidates = Vec::new();
    for own_ms in latest_steps_ms(clock) {
        for correction_ms in latest_steps_ms(reference).map(|ms| ms.saturating_sub(own_ms)) {
            if !candidates.contains(&correction_ms) {
                candidates.push(correction_ms);
            }
        }
    }

    // For each pair of events: how much later this clock's corrected event is than the reference's.
    let leads_ms = |own_stage, other_stage, correction_ms| {
        of_stage(events, clock, own_stage).flat_map(move |own| {
            let at = own.true_at().plus_ms(correction_ms);
            of_stage(events, reference, other_stage).map(move |other| at.ms_since(other.true_at()))
        })
    };
    let choose = |fits: &dyn Fn(i64) -> bool| {
        let mut fitting = candidates.iter().filter(|correction_ms| fits(**correction_ms));
        let correction_ms = *fitting.next()?;
        Some(Alignment { correction_ms, skew_ms: 0, is_certain: fitting.next().is_none() })
    };
    // A sender may report a stage several times. Its first start and its last end belong to the
    // call.
    let difference = |stage| {
        let [own, other] = [clock, reference].map(|clock| {
            let times = of_stage(events, clock, stage).map(Timed::true_at);
            if stage == Stage::End { times.max() } else { times.min() }
        });
        Some(own?.ms_since(other?))
    };
    let is_small = |ms: i64| (-TOLERANCE_MS..=TOLERANCE_MS).contains(&ms);
    let agrees = |stage, correction_ms: i64| match stage {
        // An element may be slow to report the end of its signalling, so any of its end events may
        // match.
        Stage::End => leads_ms(stage, stage, correction_ms).any(is_small),
        _ => difference(stage).is_some_and(|ms| is_small(ms.saturating_add(correction_ms))),
    };
    let stages = [Stage::End, Stage::Answer, Stage::Start];
    if let Some(found) = stages.iter().find_map(|stage| choose(&|ms| agrees(*stage, ms))) {
        return found;
    }
    let differences_ms: Vec<_> = stages.into_iter().filter_map(difference).collect();
    // Slow signalling increases a difference, so the smallest difference is closest to the clock
    // skew. If the differences have opposite signs, the sender took part in only some of the call.
    if let Some(smallest_ms) = differences_ms.iter().min_by_key(|ms| ms.unsigned_abs()) {
        let is_one_way = differences_ms.iter().all(|ms| ms.signum() == smallest_ms.signum());
        let skew_ms = if is_one_way { Some(*smallest_ms) } else { difference(Stage::Start) };
        return Alignment { skew_ms: skew_ms.unwrap_or(0), ..Alignment::default() };
    }
    // The senders report no stage in common, but an answer follows the start within the longest
    // ring time.
    let rings_ms = |correction_ms| {
        let own_answer = leads_ms(Stage::Answer, Stage::Start, correction_ms);
        own_answer
            .chain(leads_ms(Stage::Start, Stage::Answer, correction_ms).map(i64::saturating_neg))
    };
    let is_certain = rings_ms(0).next().is_none() && candidates.len() == 1;
    choose(&|ms| rings_ms(ms).any(|ms| (-TOLERANCE_MS..=LONGEST_RING_MS).contains(&ms)))
        .unwrap_or(Alignment { is_certain, ..Alignment::default() })
}

fn latest_steps_ms(clock: &Clock<'_>) -> impl Iterator<Item = i64> {
    clock.later_steps_ms.iter().rev().take(MAX_COMPARED).copied()
}

fn of_stage<'e, 'a>(
    events: &'e [Timed<'a>],
    clock: &'e Clock<'_>,
    stage: Stage,
) -> impl Iterator<Item = &'e Timed<'a>> {
    let all = clock.members.iter().rev().map(|index| &events[*index]);
    // In a call that uses a service, an MGC's answer may belong to a tone or an announcement.
    let may_be_tone = stage == Stage::Answer
        && events[clock.members[0]].header.element_type == ElementType::MGC
        && events.iter().any(|event| event.is(EventType::SERVICE_INSTANCE));
    all.filter(move |event| event.stage() == Some(stage) && !may_be_tone).take(MAX_COMPARED)
}

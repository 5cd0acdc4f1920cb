//! Corrects for the steps of one sender's clock during a call. Finds where each reported step falls
//! among the sender's events, and how much of the step is only a change of UTC offset.

use std::borrow::Cow;

use em_codec::EventType;
use jiff::tz::{Offset, TimeZone};

use super::timed::{Stage, TOLERANCE_MS, Timed, precedes};
use super::zone::{self, Zones, offset_ms};
use crate::clock_step::{ClockStep, ClockSteps};
use crate::time::Time;

pub(super) struct Clock<'m> {
    /// The sender's events, by index.
    pub members: &'m [usize],
    /// For each interval between two steps, oldest first, the total of all later steps. The last
    /// entry is 0.
    pub later_steps_ms: Cow<'static, [i64]>,
    /// Whether the sender reported the change to or from summer time, which fixes the offset of
    /// each of its timestamps.
    pub has_reported_shift: bool,
}

/// A step during the call.
struct Placed {
    step: ClockStep,
    /// How many of the sender's events came before the step.
    position: usize,
    /// The part of the step that a change of UTC offset does not explain.
    residual_ms: i64,
}

impl<'m> Clock<'m> {
    /// Sets the `correction_ms` of a sender's events, assuming that its clock is correct after its
    /// last step.
    pub fn correct(
        events: &mut [Timed<'_>],
        members: &'m mut [usize],
        zones: &dyn Zones,
        steps: &ClockSteps,
    ) -> Self {
        let first = events[members[0]];
        let known = &near(steps.of(first.element_id()), events, members);
        if known.is_empty() {
            return Self {
                members,
                later_steps_ms: Cow::Borrowed(&[0]),
                has_reported_shift: false,
            };
        }
        let has_restarted = put_in_order(events, members);
        let mut own: Vec<_> = members.iter().map(|index| events[*index]).collect();
        let mut placed = place(known, &own, has_restarted);
        placed.extend(after_last(known, &own, events));
        let has_reported_shift = match zone::configured(first.received, zones) {
            Some(zone) => {
                if !known.iter().any(|step| zone::reported_shift(step, zone).is_some()) {
                    let sizes_ms = placed.iter().map(|placed| placed.residual_ms.abs());
                    let stepped_ms = sizes_ms.fold(0, i64::saturating_add);
                    for event in own.iter_mut().filter(|_| stepped_ms > 0) {
                        event.has_unsure_offset |= zone::changes_near(zone, event.at, stepped_ms);
                    }
                }
                apply_reported_shift(&mut own, &mut placed, known, zone)
            }
            None => {
                discount_header_shifts(&own, &mut placed);
                false
            }
        };

        let (mut later_steps_ms, mut correction_ms) = (vec![0], 0i64);
        for (position, (index, event)) in members.iter().zip(own).enumerate().rev() {
            while let Some(step) = placed.pop_if(|step| step.position > position) {
                correction_ms = correction_ms.saturating_add(step.residual_ms);
                later_steps_ms.push(correction_ms);
            }
            events[*index] = event;
            events[*index].correction_ms = correction_ms;
        }
        later_steps_ms.reverse();
        Self { members, later_steps_ms: later_steps_ms.into(), has_reported_shift }
    }
}

/// The steps that can affect these events. More distant steps are excluded, because whether the
/// caller supplies them is a matter of chance.
fn near(steps: &[ClockStep], events: &[Timed<'_>], members: &[usize]) -> Vec<ClockStep> {
    let readings = || members.iter().map(|index| events[*index].local());
    let span = steps.first().and_then(|_| readings().min().zip(readings().max()));
    let Some((lowest, highest)) = span else { return Vec::new() };
    let is_near = |step: &&ClockStep| {
        let (from, to) = step.local_span();
        lowest.ms_since(to).max(from.ms_since(highest)) <= ClockStep::REACH_MS
    };
    steps.iter().filter(is_near).copied().collect()
}

/// Sorts a sender's events by sequence number. If that order puts the end of the call first, the
/// sender has restarted, and the events are sorted by stage instead. Returns whether the sender has
/// restarted.
fn put_in_order(events: &[Timed<'_>], members: &mut [usize]) -> bool {
    let base = events[members[0]].header.sequence;
    members.sort_by_key(|index| events[*index].header.sequence.wrapping_sub(base).cast_signed());
    let mut staged = members.iter().map(|index| &events[*index]).filter(|e| e.stage().is_some());
    let has_restarted = staged.next().is_some_and(|first| {
        staged.any(|later| later.stage() < first.stage() && later.local() < first.local())
    });
    if has_restarted {
        let stage = |event: &Timed<'_>| event.stage().unwrap_or(Stage::Answer);
        members.sort_by_key(|index| (stage(&events[*index]), events[*index].local()));
    }
    has_restarted
}

/// The steps that lie between two of the sender's events, in order.
fn place(known: &[ClockStep], own: &[Timed<'_>], has_restarted: bool) -> Vec<Placed> {
    let role = own[0].header.element_type;
    // A combined CMS and MGC has one clock, and may report a step in either role or in both.
    let is_copy = |step: &&ClockStep| {
        step.element_type != role
            && known.iter().any(|other| other.element_type == role && other.is_same(step))
    };
    let mut unplaced: Vec<_> = known.iter().filter(|step| !is_copy(step)).copied().collect();
    unplaced.dedup_by(|a, b| a.is_same(b));

    let offsets = || own.iter().flat_map(|event| [Some(event.offset), event.alternative]).flatten();
    let shift_ms = offsets().max().zip(offsets().min());
    let shift_ms = shift_ms.map_or(0, |(most, least)| offset_ms(most) - offset_ms(least));
    let mut placed = Vec::new();
    type Find<'f> = &'f dyn Fn(&[ClockStep], &Timed<'_>, &Timed<'_>) -> Vec<ClockStep>;
    let mut take = |find: Find<'_>| {
        for (position, pair) in (1..).zip(own.windows(2)) {
            for step in find(&unplaced, &pair[0], &pair[1]) {
                unplaced.retain(|other| !other.is_same(&step));
                placed.push(Placed { step, position, residual_ms: step.adjustment_ms });
            }
        }
    };
    take(&|steps, from, to| between_by_number(steps, from, to, shift_ms));
    take(&|steps, from, to| {
        let has_other_numbers = |step: &&ClockStep| has_restarted || step.element_type != role;
        let is_between = |step: &&ClockStep| is_between_by_time(step, from.local(), to.local());
        steps.iter().filter(has_other_numbers).filter(is_between).copied().collect()
    });
    placed.sort_by_key(|step| step.position);
    placed
}

/// The steps that came after the sender's last event, while the call may still have been in
/// progress.
fn after_last(known: &[ClockStep], own: &[Timed<'_>], call: &[Timed<'_>]) -> Vec<Placed> {
    let Some(last) = own.last().filter(|last| last.stage() != Some(Stage::End)) else {
        return Vec::new();
    };
    let is_end = |event: &&Timed<'_>| {
        event.sender() != last.sender()
            && (event.stage() == Some(Stage::End) || event.is(EventType::MEDIA_ALIVE))
    };
    let Some(end) = call.iter().filter(is_end).map(|end| end.at).max() else { return Vec::new() };
    let is_during = |step: &&ClockStep| {
        step.element_type == last.header.element_type
            && precedes(last.header.sequence, step.sequence)
            && step.local.max(step.before()) >= last.local()
            && step.local.min(step.local.plus_ms(step.adjustment_ms))
                <= end.plus_ms(offset_ms(last.offset))
    };
    let mut steps: Vec<_> = known.iter().filter(is_during).copied().collect();
    steps.dedup_by(|a, b| a.is_same(b));
    // No later event can show a change of offset, so the header of the Time_Change is used.
    let mut is_daylight_saving = last.header.zone.map(|zone| zone.is_daylight_saving());
    let place = |step: ClockStep| {
        let is_shift = step.adjustment_ms % 1_800_000 == 0
            && std::mem::replace(&mut is_daylight_saving, step.is_daylight_saving)
                != step.is_daylight_saving;
        Placed {
            step,
            position: own.len(),
            residual_ms: if is_shift { 0 } else { step.adjustment_ms },
        }
    };
    steps.into_iter().map(place).collect()
}

/// The steps whose sequence numbers lie between those of two events. Their times are then checked,
/// to exclude steps from another boot of the element that used the same numbers. `shift_ms` allows
/// for an unreported change of offset.
fn between_by_number(
    known: &[ClockStep],
    from: &Timed<'_>,
    to: &Timed<'_>,
    shift_ms: i64,
) -> Vec<ClockStep> {
    let (first, last) = (from.header.sequence, to.header.sequence);
    let is_between =
        |step: &&ClockStep| precedes(first, step.sequence) && precedes(step.sequence, last);
    let mut steps: Vec<_> = known.iter().filter(is_between).copied().collect();
    steps.sort_by_key(|step| step.sequence.wrapping_sub(first));

    let slack_ms = TOLERANCE_MS + shift_ms;
    let mut ceiling = to.local();
    steps.reverse();
    steps.retain(|step| {
        let earliest = step.local.min(step.local.plus_ms(step.adjustment_ms));
        let fits = earliest.ms_since(ceiling) <= slack_ms;
        ceiling = if fits { step.before().max(ceiling) } else { ceiling };
        fits
    });
    let mut floor = from.local();
    steps.reverse();
    steps.retain(|step| {
        let fits = floor.ms_since(step.local.max(step.before())) <= slack_ms;
        let earliest = step.local.min(step.local.plus_ms(step.adjustment_ms));
        floor = if fits { earliest.min(floor) } else { floor };
        fits
    });
    steps
}

/// Whether a step lies between two local times. After a step back the clock shows the same times
/// again, so such a step counts only if the clock before the step was not past `to`, or if `to` is
/// earlier than `from`.
fn is_between_by_time(step: &ClockStep, from: Time, to: Time) -> bool {
    step.before() >= from && step.local <= to && (step.before() <= to || to < from)
}

/// Applies a reported change to or from summer time, for a sender whose headers have no zone. Its
/// timestamps have the old offset before the report and the new offset after it, whatever time they
/// show. Returns whether there was such a report.
fn apply_reported_shift(
    own: &mut [Timed<'_>],
    placed: &mut [Placed],
    known: &[ClockStep],
    zone: &TimeZone,
) -> bool {
    let residual = |step: &ClockStep| {
        let (before, after) = zone::reported_shift(step, zone)?;
        Some((step.adjustment_ms - (offset_ms(after) - offset_ms(before)), (before, after)))
    };
    // The step closest in size to the change of offset is taken as its report, even if that step
    // lies outside the call.
    let closest_ms = known.iter().filter_map(residual).map(|(ms, _)| ms.abs()).min();
    let as_shift = |step: &ClockStep| residual(step).filter(|(ms, _)| Some(ms.abs()) == closest_ms);

    let during = placed.iter_mut().find_map(|placed| {
        let (residual_ms, offsets) = as_shift(&placed.step)?;
        placed.residual_ms = residual_ms;
        Some((placed.position, offsets))
    });
    let outside = || known.iter().find_map(|step| Some((side_of(step, own)?, as_shift(step)?.1)));
    let Some((position, (before, after))) = during.or_else(outside) else { return false };
    for (index, event) in own.iter_mut().enumerate() {
        event.set_offset(if index < position { before } else { after });
        event.has_unsure_offset = false;
    }
    true
}

/// The position of a step that lies just before or just after all the sender's events, if both the
/// sequence numbers and the times allow that position.
fn side_of(step: &ClockStep, own: &[Timed<'_>]) -> Option<usize> {
    let (first, last) = (own.first()?, own.last()?);
    // The 2001 edition does not say whether the report is stamped before or after the adjustment.
    let ((lowest, highest), size_ms) = (step.local_span(), step.adjustment_ms.abs());
    let is_close = |event: &Timed<'_>| {
        (lowest.plus_ms(-size_ms / 2)..=highest.plus_ms(size_ms / 2)).contains(&event.local())
    };
    match () {
        () if step.element_type != first.header.element_type => None,
        () if precedes(step.sequence, first.header.sequence) => is_close(first).then_some(0),
        () if precedes(last.header.sequence, step.sequence) => is_close(last).then_some(own.len()),
        () => None,
    }
}

/// For a sender whose headers have a zone: subtracts each change of offset in the headers from the
/// reported step that is closest to it in size.
fn discount_header_shifts(own: &[Timed<'_>], placed: &mut [Placed]) {
    let is_whole = |placed: &&mut Placed| placed.residual_ms == placed.step.adjustment_ms;
    for pair in own.windows(2) {
        let (before, after): (Offset, Offset) = (pair[0].offset, pair[1].offset);
        let shift_ms = offset_ms(after) - offset_ms(before);
        let shifts = placed.iter_mut().filter(is_whole);
        let shifts = shifts.filter(|placed| zone::is_shift(&placed.step, before, after));
        if let Some(shift) = shifts.min_by_key(|placed| (placed.residual_ms - shift_ms).abs()) {
            shift.residual_ms -= shift_ms;
        }
    }
    // An element may number its Time_Change just after an event that already has the new time. If
    // that event is the call's first, the headers show no change of offset.
    for placed in placed.iter_mut().filter(is_whole) {
        let is_just_after =
            (0..=TOLERANCE_MS).contains(&placed.step.local.ms_since(own[0].local()));
        if is_just_after && own[0].header.zone.is_some() && placed.residual_ms.abs() == 3_600_000 {
            placed.residual_ms = 0;
        }
    }
}

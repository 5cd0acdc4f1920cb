//! Assigns each event to a counter, and reports gaps as they open, narrow and close.

use std::collections::BTreeSet;

use em_codec::ElementType;
use serde::{Deserialize, Serialize};

use super::counter::{Counter, Hole, Numbered};
use crate::time::{Period, Time};

/// The maximum number of holes kept for one element. Beyond this limit, the oldest holes are
/// abandoned as lost.
pub const MAX_HOLES: usize = 10_000;

/// Two roles at two addresses, over four reboots.
const MAX_COUNTERS: usize = 16;

/// How long a late event can still fill a hole: far longer than elements keep their files.
const REMEMBER_MS: i64 = 30 * 86_400_000;

/// The counters of one Element_ID. This is stored, so a new field needs a default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sequences {
    /// The most recently used counter is last.
    counters: Vec<Counter>,
    gaps_opened: i64,
    reboots: i64,
    /// The role in which the last reboot was detected, and when.
    last_reboot: Option<(u16, i64)>,
    #[serde(skip)]
    touched: BTreeSet<i64>,
    #[serde(skip)]
    reports: Vec<GapReport>,
}

/// A change in the state of one gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GapReport {
    /// The gap's number. Each element's gaps are numbered from 1.
    pub number: i64,
    /// The gap's new state.
    pub state: GapState,
}

/// The state of a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GapState {
    /// The gap is new, or has narrowed to this range.
    Open(Missing),
    /// Every missing event has arrived.
    Filled,
    /// The gap is no longer tracked.
    Abandoned,
    /// The gap was a false report: two counters turned out to be the same counter.
    Withdrawn,
}

/// The events that are still missing from a gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Missing {
    /// The role of the event that showed the gap.
    pub element_type: ElementType,
    /// The first missing number.
    pub first: u32,
    /// The last missing number. It is below `first` if the counter wrapped between them.
    pub last: u32,
    /// How many events are missing. Some numbers between `first` and `last` may have arrived.
    pub count: i64,
    /// The timestamps of the events on either side, on the element's clock read as if it were UTC.
    pub between: (Time, Time),
    /// Whether several roles share the counter, so that a retransmit request can go to any of them.
    pub is_shared: bool,
}

impl Sequences {
    /// Records an event that has not been seen before. The caller must filter out duplicates,
    /// because a repeated number is taken as evidence of a second counter.
    pub fn observe(&mut self, event: &Numbered, now_ms: i64) {
        let costs = self.counters.iter().enumerate();
        let best = costs.filter_map(|(index, counter)| Some((counter.cost(event)?, index))).min();
        match best {
            Some((_, index)) => {
                self.counters[index..].rotate_left(1);
                if let Some(counter) = self.counters.last_mut() {
                    self.touched.extend(counter.add(event, now_ms));
                }
            }
            None => self.start_counter(event),
        }
    }

    /// Turns the holes that are older than `gap_after` into gaps, and reports every change since
    /// the last review.
    pub fn review(&mut self, now_ms: i64, gap_after: Period) -> Vec<GapReport> {
        let is_due = |hole: &Hole| hole.gap.is_none() && now_ms - hole.noticed_ms >= gap_after.ms();
        while self.merge_two_counters(is_due) {}
        for hole in
            self.counters.iter_mut().flat_map(Counter::holes_mut).filter(|hole| is_due(hole))
        {
            self.gaps_opened += 1;
            hole.gap = Some(self.gaps_opened);
            self.touched.insert(self.gaps_opened);
        }
        self.report_touched();

        let mut ages: Vec<_> = self.holes().map(|hole| (hole.noticed_ms, hole.first)).collect();
        let excess =
            ages.len().checked_sub(MAX_HOLES + 1).map(|nth| *ages.select_nth_unstable(nth).1);
        let is_too_old = |hole: &Hole| {
            now_ms - hole.noticed_ms > REMEMBER_MS || Some((hole.noticed_ms, hole.first)) <= excess
        };
        let expired: Vec<_> =
            self.counters.iter_mut().flat_map(|counter| counter.remove_holes(is_too_old)).collect();
        self.abandon(&expired);
        std::mem::take(&mut self.reports)
    }

    /// When the next hole becomes a gap.
    pub fn next_review_ms(&self, gap_after: Period) -> Option<i64> {
        self.holes()
            .filter(|hole| hole.gap.is_none())
            .map(|hole| hole.noticed_ms + gap_after.ms())
            .min()
    }

    /// How many reboots have been detected.
    pub fn reboots(&self) -> i64 {
        self.reboots
    }

    /// The highest number of the most recently used counter.
    pub fn latest(&self) -> Option<u32> {
        self.counters.last().map(Counter::highest)
    }

    fn holes(&self) -> impl Iterator<Item = &Hole> {
        self.counters.iter().flat_map(Counter::holes)
    }

    fn start_counter(&mut self, event: &Numbered) {
        let ended = self.counters.iter_mut().map(|counter| counter.end_if_restarted_by(event));
        if ended.fold(false, |any, ended| any | ended) {
            // One reboot restarts both counters of a combined CMS and MGC.
            let this = (event.element_type, event.local_ms.unwrap_or(0));
            let is_same =
                |(role, at_ms): (u16, i64)| role != this.0 && (this.1 - at_ms).abs() < 600_000;
            self.last_reboot = Some(this).filter(|_| !self.last_reboot.is_some_and(is_same));
            self.reboots += i64::from(self.last_reboot.is_some());
        }
        self.counters.push(Counter::new(event));
        if self.counters.len() > MAX_COUNTERS {
            let oldest = self.counters.remove(0);
            self.abandon(oldest.holes());
        }
    }

    /// Merges two counters that are really the same counter, and returns whether it found such a
    /// pair. This runs before a hole becomes a gap, since the hole's numbers may be in the other
    /// counter.
    fn merge_two_counters(&mut self, is_due: impl Fn(&Hole) -> bool) -> bool {
        let counters = &self.counters;
        let with_due_holes =
            (0..counters.len()).filter(|index| counters[*index].holes().iter().any(&is_due));
        let mut pairs =
            with_due_holes.flat_map(|into| (0..counters.len()).map(move |from| (into, from)));
        let Some((into, from)) = pairs
            .find(|(into, from)| into != from && counters[*into].interleaves(&counters[*from]))
        else {
            return false;
        };
        let merged = self.counters.remove(from);
        let mistaken = merged.holes().iter().filter_map(|hole| hole.gap).collect();
        self.close(mistaken, GapState::Withdrawn);
        let into = if from < into { into - 1 } else { into };
        self.touched.extend(self.counters[into].merge(&merged));
        true
    }

    fn report_touched(&mut self) {
        let mut states: std::collections::BTreeMap<_, _> = std::mem::take(&mut self.touched)
            .into_iter()
            .map(|number| (number, GapState::Filled))
            .collect();
        for counter in &self.counters {
            for hole in counter.holes() {
                let lacking = Missing { is_shared: counter.is_shared(), ..Missing::new(hole) };
                match hole.gap.and_then(|number| states.get_mut(&number)) {
                    Some(GapState::Open(missing)) => missing.extend(&lacking),
                    Some(state) => *state = GapState::Open(lacking),
                    None => {}
                }
            }
        }
        self.reports.extend(states.into_iter().map(|(number, state)| GapReport { number, state }));
    }

    /// Stops tracking holes. A hole that is not yet a gap is first reported as a gap, so that no
    /// loss goes unreported.
    fn abandon(&mut self, holes: &[Hole]) {
        let mut abandoned = BTreeSet::new();
        for hole in holes {
            abandoned.insert(hole.gap.unwrap_or_else(|| {
                self.gaps_opened += 1;
                let state = GapState::Open(Missing::new(hole));
                self.reports.push(GapReport { number: self.gaps_opened, state });
                self.gaps_opened
            }));
        }
        // A gap that is partly abandoned can never be filled, so its other holes are abandoned too.
        if !abandoned.is_empty() {
            let is_part = |hole: &Hole| hole.gap.is_some_and(|number| abandoned.contains(&number));
            self.counters.iter_mut().for_each(|counter| drop(counter.remove_holes(is_part)));
        }
        self.close(abandoned, GapState::Abandoned);
    }

    fn close(&mut self, gaps: BTreeSet<i64>, state: GapState) {
        self.touched.retain(|number| !gaps.contains(number));
        self.reports.extend(gaps.into_iter().map(|number| GapReport { number, state }));
    }
}

impl Missing {
    fn new(hole: &Hole) -> Self {
        let (before, after) =
            (Time::from_unix_ms(hole.before_ms), Time::from_unix_ms(hole.after_ms));
        Self {
            element_type: ElementType(hole.element_type),
            first: hole.first as u32,
            last: hole.last as u32,
            count: hole.last - hole.first + 1,
            between: (before.min(after), before.max(after)),
            is_shared: false,
        }
    }

    fn extend(&mut self, later: &Self) {
        self.last = later.last;
        self.count += later.count;
        self.between = (self.between.0.min(later.between.0), self.between.1.max(later.between.1));
    }
}

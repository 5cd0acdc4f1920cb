//! Assigns each event to a counter, and reports gaps as they open, narrow and close.

use std::collections::BTreeSet;

use em_codec::ElementType;
use serde::{Deserialize, Serialize};

use super::counter::{Counter, Hole, Numbered};
use crate::time::{Period, Time};

/// The most holes remembered for one element. Past it the oldest are given up as lost.
pub const MAX_HOLES: usize = 10_000;

/// Two roles at two addresses, over four reboots.
const MAX_COUNTERS: usize = 16;

/// How long a late event can still fill a hole: far longer than elements keep their files.
const REMEMBER_MS: i64 = 30 * 86_400_000;

/// The counters of one Element_ID. This is stored, so a new field needs a default.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sequences {
    /// The one that was used last comes last.
    counters: Vec<Counter>,
    gaps_opened: i64,
    reboots: i64,
    /// The role in which it showed, and when.
    last_reboot: Option<(u16, i64)>,
    #[serde(skip)]
    touched: BTreeSet<i64>,
    #[serde(skip)]
    reports: Vec<GapReport>,
}

/// News of one gap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GapReport {
    /// Counts the element's gaps from 1.
    pub number: i64,
    /// How it stands.
    pub state: GapState,
}

/// How a gap stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GapState {
    /// It is new, or has narrowed to this.
    Open(Missing),
    /// Every event has come.
    Filled,
    /// It is no longer watched.
    Abandoned,
    /// It was a mistake: two counters turned out to be one.
    Withdrawn,
}

/// What a gap still lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Missing {
    /// The role of the event that showed the gap.
    pub element_type: ElementType,
    /// The first missing number.
    pub first: u32,
    /// The last, which is below the first if the counter wrapped between them.
    pub last: u32,
    /// How many are missing. Some between the two may have come.
    pub count: i64,
    /// The stamps of the events on either side, on the element's clock read as if it were UTC.
    pub between: (Time, Time),
    /// Whether several roles share the counter, so that any of them can be asked.
    pub is_shared: bool,
}

impl Sequences {
    /// Notes an event that has not been seen before. Duplicates must not come here: a number
    /// that comes twice is how a second counter shows itself.
    pub fn observe(&mut self, event: &Numbered, now_ms: i64) {
        let costs = self.counters.iter().enumerate();
        let best = costs.filter_map(|(index, counter)| Some((counter.cost(event)?, index))).min();
        match best {
            Some((_, index)) => {
                self.counters[index..].rotate_left(1);
                if let Some(counter) = self.counters.last_mut() {
                    self.touched.extend(counter.take(event, now_ms));
                }
            }
            None => self.start_counter(event),
        }
    }

    /// Makes gaps of the holes that are older than `gap_after`, and reports all that changed
    /// since the last review.
    pub fn review(&mut self, now_ms: i64, gap_after: Period) -> Vec<GapReport> {
        let is_ripe =
            |hole: &Hole| hole.gap.is_none() && now_ms - hole.noticed_ms >= gap_after.ms();
        while self.join_two_counters(is_ripe) {}
        for hole in
            self.counters.iter_mut().flat_map(Counter::holes_mut).filter(|hole| is_ripe(hole))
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
        let forgotten: Vec<_> =
            self.counters.iter_mut().flat_map(|counter| counter.forget(is_too_old)).collect();
        self.abandon(&forgotten);
        std::mem::take(&mut self.reports)
    }

    /// When the next hole becomes a gap.
    pub fn next_review_ms(&self, gap_after: Period) -> Option<i64> {
        self.holes()
            .filter(|hole| hole.gap.is_none())
            .map(|hole| hole.noticed_ms + gap_after.ms())
            .min()
    }

    /// How often a counter has started afresh.
    pub fn reboots(&self) -> i64 {
        self.reboots
    }

    /// The highest number of the counter that was used last.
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

    /// Before a hole is called a gap, looks whether its numbers went to another counter that is
    /// really the same one.
    fn join_two_counters(&mut self, is_ripe: impl Fn(&Hole) -> bool) -> bool {
        let counters = &self.counters;
        let holed =
            (0..counters.len()).filter(|index| counters[*index].holes().iter().any(&is_ripe));
        let mut pairs = holed.flat_map(|into| (0..counters.len()).map(move |from| (into, from)));
        let Some((into, from)) =
            pairs.find(|(into, from)| into != from && counters[*into].interlocks(&counters[*from]))
        else {
            return false;
        };
        let absorbed = self.counters.remove(from);
        let mistaken = absorbed.holes().iter().filter_map(|hole| hole.gap).collect();
        self.close(mistaken, GapState::Withdrawn);
        let into = if from < into { into - 1 } else { into };
        self.touched.extend(self.counters[into].absorb(&absorbed));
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

    /// A hole that was too young to be a gap becomes one first, so that no loss goes unreported.
    fn abandon(&mut self, holes: &[Hole]) {
        let mut given_up = BTreeSet::new();
        for hole in holes {
            given_up.insert(hole.gap.unwrap_or_else(|| {
                self.gaps_opened += 1;
                let state = GapState::Open(Missing::new(hole));
                self.reports.push(GapReport { number: self.gaps_opened, state });
                self.gaps_opened
            }));
        }
        // The rest of a gap that was given up in part can no longer make it whole.
        if !given_up.is_empty() {
            let is_part = |hole: &Hole| hole.gap.is_some_and(|number| given_up.contains(&number));
            self.counters.iter_mut().for_each(|counter| drop(counter.forget(is_part)));
        }
        self.close(given_up, GapState::Abandoned);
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

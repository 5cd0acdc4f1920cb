//! The arithmetic of the daily reconciliation.
//!
//! Each event is counted once as received, and once in the column that says where it is now. Both
//! counts are under the day of its arrival, so a day whose columns do not add up has lost an event.

use std::collections::BTreeMap;

use em_codec::{Header, Note};

use super::state::{CallState, Location};
use crate::time::Time;

const MINUTE_MS: i64 = 60_000;
const DAY_MS: i64 = 86_400_000;

/// A column of the reconciliation.
#[derive(Clone, Copy)]
pub enum Column {
    Received,
    InCdrs,
    InOpenCalls,
    Duplicates,
    Rejects,
    /// Events of which the rules make no record.
    NoCdr,
}

/// The events that arrived on one day, in the order of [`Column`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DayCounts(pub [i64; 6]);

impl DayCounts {
    pub fn get(&self, column: Column) -> i64 {
        self.0[column as usize]
    }

    /// The events that were received and are in no other column. It should be 0.
    pub fn difference(&self) -> i64 {
        let [received, accounted_for @ ..] = self.0;
        received - accounted_for.iter().sum::<i64>()
    }
}

/// What happened in one minute by the elements' clocks, for the console's charts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    pub events: i64,
    /// Calls that started in the minute and whose latest revision is incomplete.
    pub incomplete: i64,
}

/// What one pass adds to the stored counts. A count is negative where events left a column.
pub struct Reconciliation {
    /// Events that arrived earlier are in no column.
    since: Option<Time>,
    /// By the start of the day in UTC. A pass meets few days, so a list is faster than a map.
    days: Vec<(Time, DayCounts)>,
    minutes: BTreeMap<Time, Activity>,
}

impl Reconciliation {
    pub(super) fn new(since: Option<Time>) -> Self {
        Self { since, days: Vec::new(), minutes: BTreeMap::new() }
    }

    /// The days that have changed, each by its start.
    pub fn days(&self) -> impl Iterator<Item = (Time, DayCounts)> {
        self.days.iter().copied().filter(|(_, counts)| *counts != DayCounts::default())
    }

    /// The minutes that have changed, each by its start.
    pub fn minutes(&self) -> &BTreeMap<Time, Activity> {
        &self.minutes
    }

    /// Adds `count` for an event that arrived at `at`. Damaged bytes have no header, and count as
    /// an event. The application manager's notes do not count.
    pub(super) fn add(&mut self, at: Time, header: Option<&Header>, column: Column, count: i64) {
        if Some(at) < self.since || header.is_some_and(Note::is) {
            return;
        }
        self.counts_of(round_down(at, DAY_MS)).0[column as usize] += count;
    }

    pub(super) fn add_all(&mut self, other: Self) {
        for (day, DayCounts(counts)) in other.days {
            self.counts_of(day).0.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count);
        }
        for (minute, Activity { events, incomplete }) in other.minutes {
            let sums = self.activity_at(minute);
            (sums.events, sums.incomplete) = (sums.events + events, sums.incomplete + incomplete);
        }
    }

    /// Adds a call's events where they are being stored, or with a `count` of -1, subtracts them
    /// where they were fetched from.
    pub(super) fn add_call(&mut self, call: &CallState, location: Location, count: i64) {
        let published = call.published.as_ref().map(|published| &published.events);
        // `events` leaves out the notes, so `add` needs no header.
        for received in call.events.events() {
            let column = match location {
                Location::Published => Column::InCdrs,
                _ if published.is_some_and(|events| events.contains(received)) => Column::InCdrs,
                Location::Open => Column::InOpenCalls,
                Location::Parked => Column::NoCdr,
                Location::NotRewritten => continue,
            };
            self.add(received.at, None, column, count);
        }
    }

    pub(super) fn activity_at(&mut self, time: Time) -> &mut Activity {
        self.minutes.entry(round_down(time, MINUTE_MS)).or_default()
    }

    fn counts_of(&mut self, day: Time) -> &mut DayCounts {
        let index = self.days.iter().position(|(known, _)| *known == day).unwrap_or_else(|| {
            self.days.push((day, DayCounts::default()));
            self.days.len() - 1
        });
        &mut self.days[index].1
    }
}

fn round_down(time: Time, unit_ms: i64) -> Time {
    time.plus_ms(-time.unix_ms().rem_euclid(unit_ms))
}

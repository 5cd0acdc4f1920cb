//! Makes BCIDs that no other run has made or will.

use em_codec::{Bcid, ElementId, Zone};
use jiff::Timestamp;

/// Of the counter's 32 bits, these count within a run, and the others are the run's number. Two
/// BCIDs are alike only if a run makes a million in a second, or meets one 4,096 starts later.
const COUNT_BITS: u32 = 20;

pub(super) struct Bcids {
    element: ElementId,
    run: u32,
    count: u32,
    /// It never goes back, even if the clock does.
    latest: Timestamp,
}

impl Bcids {
    pub fn new(element: ElementId, run: i32) -> Self {
        // The count starts at random, since a restored database gives its run numbers out again.
        Self { element, run: run.cast_unsigned(), count: fastrand::u32(..), latest: Timestamp::MIN }
    }

    pub fn next(&mut self, now: Timestamp) -> Bcid {
        self.latest = self.latest.max(now);
        self.count = self.count.wrapping_add(1) % (1 << COUNT_BITS);
        Bcid::new(self.latest, self.element, Some(Zone::UTC), self.run << COUNT_BITS | self.count)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn runs_that_count_alike_in_one_second_differ() {
        let (element, now) = ("146".parse().unwrap(), Timestamp::UNIX_EPOCH);
        let mut runs =
            [1, 2].map(|run| Bcids { count: (1 << COUNT_BITS) - 500, ..Bcids::new(element, run) });
        let made: HashSet<_> = (0..2000).map(|index| runs[index % 2].next(now)).collect();
        assert_eq!(made.len(), 2000);
    }
}

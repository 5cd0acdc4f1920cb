//! Generates BCIDs that are unique across instances and restarts.

use em_codec::{Bcid, ElementId, Zone};
use jiff::Timestamp;

/// The low bits of a BCID's 32-bit event counter count within a run, and the high bits hold the run
/// ID. Two BCIDs can be equal only if one run generates a million in a second, or if the IDs of two
/// runs differ by a multiple of 4,096.
const COUNT_BITS: u32 = 20;

pub(crate) struct BcidGenerator {
    element: ElementId,
    run_id: u32,
    count: u32,
    /// The time in the last BCID. It never decreases, even if the clock is set back.
    latest: Timestamp,
}

impl BcidGenerator {
    pub fn new(element: ElementId, run_id: i32) -> Self {
        // The count starts at random, because a restored database reuses run IDs.
        Self {
            element,
            run_id: run_id.cast_unsigned(),
            count: fastrand::u32(..),
            latest: Timestamp::MIN,
        }
    }

    pub fn next(&mut self, now: Timestamp) -> Bcid {
        self.latest = self.latest.max(now);
        self.count = self.count.wrapping_add(1) % (1 << COUNT_BITS);
        Bcid::new(
            self.latest,
            self.element,
            Some(Zone::UTC),
            self.run_id << COUNT_BITS | self.count,
        )
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn runs_with_the_same_count_and_time_generate_different_bcids() {
        let (element, now) = ("146".parse().unwrap(), Timestamp::UNIX_EPOCH);
        let mut runs = [1, 2].map(|run| BcidGenerator {
            count: (1 << COUNT_BITS) - 500,
            ..BcidGenerator::new(element, run)
        });
        let made: HashSet<_> = (0..2000).map(|index| runs[index % 2].next(now)).collect();
        assert_eq!(made.len(), 2000);
    }
}

//! The service clock, which measures time only while the service is running.

use crate::time::Time;

/// The clock that timers run on. It follows the arrival time of the events that the correlator has
/// processed, and stops while the service is down, so neither a backlog nor an outage closes a call
/// early.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ServiceClock {
    reached: Time,
    elapsed_ms: i64,
}

impl ServiceClock {
    /// A running service advances the clock several times a second. A longer interval is an outage,
    /// and counts as only this long.
    pub const MAX_STEP_MS: i64 = 1000;

    /// Arrivals at different instances interleave by far less than this, so a larger step back
    /// means that the wall clock was set.
    const RESET_MS: i64 = 60_000;

    /// Restores a saved clock.
    pub fn new(reached: Time, elapsed_ms: i64) -> Self {
        Self { reached, elapsed_ms }
    }

    /// Advances the clock to the arrival time of an event, or to a time at which no event was
    /// waiting.
    pub fn advance(&mut self, to: Time) {
        let step_ms = to.ms_since(self.reached);
        self.elapsed_ms += step_ms.clamp(0, Self::MAX_STEP_MS);
        if !(-Self::RESET_MS..0).contains(&step_ms) {
            self.reached = to;
        }
    }

    /// The latest wall-clock time to which the clock has advanced.
    pub fn reached(&self) -> Time {
        self.reached
    }

    /// How long the service has been up, over all its runs.
    pub fn elapsed_ms(&self) -> i64 {
        self.elapsed_ms
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn elapsed_after(times_ms: &[i64]) -> i64 {
        let mut clock = ServiceClock::default();
        times_ms.iter().for_each(|ms| clock.advance(Time::from_unix_ms(*ms)));
        clock.elapsed_ms()
    }

    #[test]
    fn ten_minutes_down_count_as_one_second() {
        assert_eq!(elapsed_after(&[250, 500, 600_500, 600_750]), 1750);
    }

    #[test]
    fn interleaved_arrivals_count_once() {
        assert_eq!(elapsed_after(&[500, 300, 600, 400, 700]), 700);
    }

    #[test]
    fn setting_the_wall_clock_back_does_not_stop_the_timers() {
        assert_eq!(elapsed_after(&[500, -3_600_000, -3_599_750]), 750);
    }
}

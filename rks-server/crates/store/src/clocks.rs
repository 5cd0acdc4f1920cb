//! Determines the current time when any one clock may be wrong.
//!
//! There are three clocks: this host's, the database's, and the confirmed time. With an embedded
//! database the first two are the same clock, so only the confirmed time can show that both have
//! jumped.

use correlator::{ServiceClock, Time};

const HOUR_MS: i64 = 3_600_000;
const WEEK_MS: i64 = 168 * HOUR_MS;

/// The confirmed time, which is the service's own record of the current time. It follows the
/// database's clock except across a jump of over an hour, because such a jump can mean either an
/// outage or a wrong clock. It adopts the new time once the service has run for a week since the
/// jump.
#[derive(Clone, Copy, Debug)]
pub struct ConfirmedTime {
    pub time: Time,
    /// The service clock at the last jump.
    pub jumped_ms: i64,
}

impl ConfirmedTime {
    /// Advances the confirmed time, given two successive readings of the service clock.
    pub fn follow(&mut self, before: ServiceClock, after: ServiceClock) {
        let step_ms = after.reached().ms_since(before.reached());
        let served_ms = after.elapsed_ms() - before.elapsed_ms();
        if (step_ms - served_ms).abs() > HOUR_MS {
            // Repeated outages must not leave the confirmed time ever further behind, so each jump
            // forward confirms up to a week of the earlier jumps.
            let behind_ms = before.reached().ms_since(self.time);
            let confirmed_ms = behind_ms.min(step_ms - served_ms).clamp(0, WEEK_MS);
            self.time = self.time.plus_ms(served_ms + confirmed_ms);
            self.jumped_ms = after.elapsed_ms();
        } else if after.elapsed_ms() - self.jumped_ms >= WEEK_MS {
            self.time = after.reached();
        } else {
            self.time = self.time.plus_ms(step_ms);
        }
    }
}

/// One reading of each clock.
#[derive(Clone, Copy, Debug)]
pub struct Clocks {
    pub host: Time,
    pub database: Time,
    pub confirmed: Time,
}

impl Clocks {
    /// Reads this host's clock. A database that was never correlated has no confirmed time yet.
    pub fn read(database: Time, confirmed: Option<Time>) -> Self {
        let host = config::now();
        Self { host, database, confirmed: confirmed.unwrap_or(host.min(database)) }
    }

    /// The time that all three clocks have reached. Retention measures the age of data from it.
    pub fn earliest(&self) -> Time {
        self.host.min(self.database).min(self.confirmed)
    }

    /// The time that selects the partition for new data. A time that is too late only keeps data
    /// longer, so the result is never before the confirmed time. If the host's clock and the
    /// database's differ only slightly, as matters around midnight, the host's clock is used.
    pub fn for_new_data(&self) -> Time {
        self.host.min(self.database.plus_ms(HOUR_MS)).max(self.confirmed)
    }

    /// Whether a wall clock is behind the confirmed time, and so is probably wrong.
    pub fn has_gone_back(&self) -> bool {
        self.confirmed.ms_since(self.earliest()) > HOUR_MS
    }
}

impl std::fmt::Display for Clocks {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, database, confirmed } = self;
        write!(
            f,
            "this host's clock says {host}, the database's clock says {database}, and the confirmed time is {confirmed}"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each step is the hours that the wall clock moves, and the hours that the service runs.
    fn hours_after(steps: &[(i64, i64)]) -> i64 {
        let mut clock = ServiceClock::new(Time::from_unix_ms(0), 1000 * WEEK_MS);
        let mut confirmed = ConfirmedTime { time: clock.reached(), jumped_ms: 0 };
        for (moved, served) in steps {
            let reached = clock.reached().plus_ms(moved * HOUR_MS);
            let after = ServiceClock::new(reached, clock.elapsed_ms() + served * HOUR_MS);
            confirmed.follow(std::mem::replace(&mut clock, after), after);
        }
        confirmed.time.unix_ms() / HOUR_MS
    }

    #[test]
    fn a_clock_that_jumps_and_comes_back_has_no_effect() {
        assert_eq!(hours_after(&[(8760, 0), (5, 5)]), 5);
        assert_eq!(hours_after(&[(8760, 0), (5, 5), (-8760, 0), (8760, 0), (-8760, 0)]), 5);
        assert_eq!(hours_after(&[(-8760, 0), (5, 5), (8760, 0), (1, 1)]), 6);
    }

    #[test]
    fn a_new_time_is_taken_after_a_week_of_service() {
        assert_eq!(hours_after(&[(720, 0), (167, 167)]), 167);
        assert_eq!(hours_after(&[(720, 0), (168, 168)]), 888);
        assert_eq!(hours_after(&[(-720, 0), (168, 168)]), -552);
    }

    #[test]
    fn repeated_outages_leave_it_one_outage_behind_and_two_wrong_jumps_gain_only_a_week() {
        assert_eq!(hours_after(&[(24, 0); 60]), 59 * 24);
        assert_eq!(hours_after(&[(8760, 0), (8760, 0)]), 168);
    }
}

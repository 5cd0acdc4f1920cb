//! Medians and percentiles of measurements.

use std::time::Duration;

/// The number of runs behind a figure that is reported as a median.
pub const ROUNDS: u8 = 3;

pub fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures: Vec<_> = figures.collect();
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

/// Returns a percentile in milliseconds.
pub fn percentile(times: impl Iterator<Item = Duration>, percent: usize) -> f64 {
    let mut times: Vec<_> = times.collect();
    let index = (times.len() - 1) * percent / 100;
    times.select_nth_unstable(index).1.as_secs_f64() * 1000.0
}

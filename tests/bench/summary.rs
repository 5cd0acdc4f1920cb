//! Medians and percentiles of measurements, and the lines that show them.

use std::time::{Duration, Instant};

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

/// Times each of `count` calls.
pub fn times(count: usize, mut call: impl FnMut()) -> Vec<Duration> {
    let timed = |_| {
        let started = Instant::now();
        call();
        started.elapsed()
    };
    (0..count).map(timed).collect()
}

pub fn heading(name: &str, columns: &[&str]) {
    let columns: String = columns.iter().map(|column| format!("{column:>12}")).collect();
    println!("\n{name:<64}{columns}");
}

/// Prints a line of figures. Only small figures get decimals.
pub fn row(name: &str, figures: &[f64]) {
    let cell = |figure: &f64| format!("{figure:>12.*}", if figure.abs() < 100.0 { 2 } else { 0 });
    println!("{name:<64}{}", figures.iter().map(cell).collect::<String>());
}

/// Prints a figure, the figure that it is compared with, and their ratio.
pub fn compare(name: &str, base: f64, figure: f64) {
    row(name, &[base, figure, figure / base]);
}

/// Prints the median and the 99th percentile.
pub fn latency(name: &str, times: &[Duration]) {
    for percent in [50, 99] {
        row(&format!("{name}, p{percent}, ms"), &[percentile(times.iter().copied(), percent)]);
    }
}

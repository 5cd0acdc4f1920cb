//! Processor time, from `/proc`, and rates with the processor time that they cost.

use std::fs::read_to_string;
use std::time::Instant;

use crate::summary::{median, row};

/// `/proc` counts in hundredths of a second.
const TICK_US: f64 = 10_000.0;

/// A rate, and the processor time for each event in microseconds.
#[derive(Clone, Copy)]
pub struct Rate {
    pub per_s: f64,
    pub server_us: f64,
    pub postgres_us: f64,
    pub generator_us: f64,
}

impl Rate {
    /// Takes the median of each figure separately.
    pub fn median(rates: impl Iterator<Item = Self> + Clone) -> Self {
        let of = |figure: fn(Self) -> f64| median(rates.clone().map(figure));
        Self {
            per_s: of(|rate| rate.per_s),
            server_us: of(|rate| rate.server_us),
            postgres_us: of(|rate| rate.postgres_us),
            generator_us: of(|rate| rate.generator_us),
        }
    }

    /// The processor time of the server and PostgreSQL together.
    pub fn total_us(self) -> f64 {
        self.server_us + self.postgres_us
    }

    pub fn print(self, name: &str) {
        self.lines(name).into_iter().for_each(|(name, figure)| row(name, &[figure]));
    }

    /// Prints `base`, this rate, and their ratio.
    pub fn compare(self, name: &str, base: Self) {
        for ((name, figure), (_, base)) in self.lines(name).into_iter().zip(base.lines(name)) {
            crate::summary::compare(name, base, figure);
        }
    }

    fn lines(self, name: &str) -> [(&str, f64); 5] {
        [
            (name, self.per_s),
            ("  µs of processor time an event: the server and PostgreSQL", self.total_us()),
            ("    the server", self.server_us),
            ("    PostgreSQL", self.postgres_us),
            ("  µs of processor time an event: the generator", self.generator_us),
        ]
    }
}

/// Measures elapsed time and processor time from its start. The generator is this process.
pub struct Meter {
    server: u32,
    postmaster: u32,
    ticks: [f64; 3],
    started: Instant,
}

impl Meter {
    pub fn start(server: u32, postmaster: u32) -> Self {
        Self { server, postmaster, ticks: read(server, postmaster), started: Instant::now() }
    }

    pub fn rate(&self, events: usize) -> Rate {
        let per_s = events as f64 / self.started.elapsed().as_secs_f64();
        let ticks = read(self.server, self.postmaster);
        let [server_us, postgres_us, generator_us] =
            [0, 1, 2].map(|index| (ticks[index] - self.ticks[index]) * TICK_US / events as f64);
        Rate { per_s, server_us, postgres_us, generator_us }
    }
}

fn read(server: u32, postmaster: u32) -> [f64; 3] {
    let own = |pid| Ticks::of(pid).unwrap().own;
    [own(server), ticks_with_children(postmaster), own(std::process::id())]
}

/// The ticks of a process and of its children, including the children that have exited.
fn ticks_with_children(pid: u32) -> f64 {
    loop {
        let parent = Ticks::of(pid).unwrap();
        let children = read_to_string(format!("/proc/{pid}/task/{pid}/children")).unwrap();
        let children = children.split_whitespace().map(|child| child.parse().unwrap());
        let running: f64 = children.filter_map(Ticks::of).map(|child| child.own).sum();
        // A child that exited meanwhile may be in neither sum.
        if Ticks::of(pid).unwrap().exited_children == parent.exited_children {
            return parent.own + parent.exited_children + running;
        }
    }
}

/// User and system time, over all the threads of a process.
struct Ticks {
    own: f64,
    exited_children: f64,
}

impl Ticks {
    fn of(pid: u32) -> Option<Self> {
        let stat = read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // These are utime, stime, cutime and cstime. The name before them may contain spaces.
        let fields = stat.rsplit_once(')')?.1.split_whitespace().skip(11).take(4);
        let ticks: Vec<f64> = fields.map(|field| field.parse().unwrap()).collect();
        Some(Self { own: ticks[0] + ticks[1], exited_children: ticks[2] + ticks[3] })
    }
}

/// Returns the machine's total ticks and its steal ticks. Steal time would distort the figures.
pub fn machine_ticks() -> (f64, f64) {
    let stat = read_to_string("/proc/stat").unwrap();
    let ticks: Vec<f64> =
        stat.split_whitespace().skip(1).take(8).map(|n| n.parse().unwrap()).collect();
    (ticks.iter().sum(), ticks[7])
}

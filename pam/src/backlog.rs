//! The priority queue of requests: the order in which they are served, and which are shed under
//! overload (SCTE 173-4 clause 8.3.1).

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, VecDeque};

/// No P-CSCF has more requests than this outstanding for one session.
const MAX_JOBS_IN_LANE: usize = 16;

/// The priority of a job. Later variants, and higher numbers, are served first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Rank {
    /// An ordinary call, with its Reservation-Priority.
    Ordinary(u32),
    /// Maintenance: work that frees bandwidth, or that keeps an established call alive.
    Upkeep,
    /// A preferential call, with its Reservation-Priority.
    Preferential(u32),
    /// An emergency call.
    Emergency,
}

impl Rank {
    /// Whether the job is for an emergency or a preferential call.
    pub fn is_privileged(self) -> bool {
        self > Self::Upkeep
    }
}

/// A priority queue of jobs, with a first-in, first-out queue (a *lane*) for each session. A lane
/// runs one job at a time and in order, so an STR never overtakes its AAR. Lanes are served by
/// rank, and then oldest first.
#[derive(Debug)]
pub struct Backlog<T> {
    lanes: HashMap<String, Lane<T>>,
    /// The lanes that are waiting to be served. The last entry is served next.
    ready: BTreeMap<QueueKey, String>,
    /// The total size of the jobs in the waiting lanes.
    load: usize,
    capacity: usize,
    jobs_pushed: u64,
}

type QueueKey = (Rank, Reverse<u64>);

#[derive(Debug)]
struct Lane<T> {
    jobs: VecDeque<Job<T>>,
    /// The lane's key in `ready`. `None` while one of the lane's jobs is running.
    key: Option<QueueKey>,
}

#[derive(Debug)]
struct Job<T> {
    key: QueueKey,
    size: usize,
    work: T,
}

impl<T> Backlog<T> {
    /// A queue for jobs whose sizes add up to `capacity`. The few jobs that wait behind a running
    /// job do not count towards the capacity.
    pub fn new(capacity: usize) -> Self {
        Self { lanes: HashMap::new(), ready: BTreeMap::new(), load: 0, capacity, jobs_pushed: 0 }
    }

    /// Adds a job. Returns the jobs that are shed to make room, which may include the new job.
    pub fn push(&mut self, lane: &str, rank: Rank, size: usize, work: T) -> Vec<T> {
        self.jobs_pushed += 1;
        let job = Job { key: (rank, Reverse(self.jobs_pushed)), size, work };
        match self.lanes.get_mut(lane) {
            Some(full) if full.jobs.len() >= MAX_JOBS_IN_LANE => return vec![job.work],
            Some(Lane { jobs, key: None }) => jobs.push_back(job),
            _ => {
                let mut jobs = self.withdraw(lane).unwrap_or_default();
                jobs.push_back(job);
                self.enqueue(lane.to_owned(), jobs);
            }
        }
        let mut shed = Vec::new();
        while self.load > self.capacity
            && let Some(least) = self.ready.values().next().cloned()
        {
            shed.extend(self.withdraw(&least).into_iter().flatten().map(|job| job.work));
        }
        shed
    }

    /// Takes the next job and the name of its lane, if `is_wanted` accepts its rank. The lane is
    /// then blocked until [`Self::finish`].
    pub fn start(&mut self, is_wanted: impl Fn(Rank) -> bool) -> Option<(String, T)> {
        let name = self.ready.last_key_value().filter(|(key, _)| is_wanted(key.0))?.1.clone();
        let mut jobs = self.withdraw(&name)?;
        let first = jobs.pop_front()?;
        self.lanes.insert(name.clone(), Lane { jobs, key: None });
        Some((name, first.work))
    }

    /// Marks the lane's running job as finished, so that its next job can start.
    pub fn finish(&mut self, lane: &str) {
        if let Some((name, lane)) = self.lanes.remove_entry(lane) {
            self.enqueue(name, lane.jobs);
        }
    }

    /// How many lanes are waiting to be served.
    pub fn waiting(&self) -> usize {
        self.ready.len()
    }

    /// Queues a lane, at the priority of its most urgent job.
    fn enqueue(&mut self, name: String, jobs: VecDeque<Job<T>>) {
        let Some(key) = jobs.iter().map(|job| job.key).max() else { return };
        self.load += jobs.iter().map(|job| job.size).sum::<usize>();
        self.ready.insert(key, name.clone());
        self.lanes.insert(name, Lane { jobs, key: Some(key) });
    }

    /// Removes a waiting lane.
    fn withdraw(&mut self, name: &str) -> Option<VecDeque<Job<T>>> {
        let Lane { jobs, key } = self.lanes.remove(name)?;
        self.ready.remove(&key?);
        self.load -= jobs.iter().map(|job| job.size).sum::<usize>();
        Some(jobs)
    }
}

#[cfg(test)]
mod tests {
    use super::Rank::{Emergency, Ordinary, Preferential, Upkeep};
    use super::*;

    fn drain(backlog: &mut Backlog<&'static str>) -> Vec<&'static str> {
        std::iter::from_fn(|| {
            backlog.start(|_| true).map(|(lane, job)| (backlog.finish(&lane), job).1)
        })
        .collect()
    }

    #[test]
    fn higher_ranks_are_served_first_and_shed_last() {
        let mut backlog = Backlog::new(4);
        let mut shed = Vec::new();
        for (name, rank) in [
            ("old", Ordinary(0)),
            ("new", Ordinary(0)),
            ("three", Ordinary(3)),
            ("eleven", Preferential(11)),
            ("newest", Ordinary(0)),
            ("sos", Emergency),
            ("fifteen", Preferential(15)),
        ] {
            shed.extend(backlog.push(name, rank, 1, name));
        }
        assert_eq!(shed, ["newest", "new", "old"]);
        assert_eq!(drain(&mut backlog), ["sos", "fifteen", "eleven", "three"]);
    }

    #[test]
    fn a_session_keeps_its_order_and_runs_one_job_at_a_time() {
        let mut backlog = Backlog::new(10);
        backlog.push("b", Ordinary(5), 1, "other");
        backlog.push("a", Ordinary(0), 1, "aar");
        backlog.push("a", Upkeep, 1, "str");
        assert_eq!(backlog.start(Rank::is_privileged), None);
        assert_eq!(backlog.start(|_| true), Some(("a".to_owned(), "aar")));
        assert_eq!(drain(&mut backlog), ["other"]);
        backlog.finish("a");
        assert_eq!(drain(&mut backlog), ["str"]);
    }
}

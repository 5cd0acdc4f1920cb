//! The test cluster (two `rks` instances, a primary and its synchronous standby) and its faults.

use std::net::SocketAddr;
use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;
use nix::sys::signal::Signal;
use tempfile::TempDir;

use crate::audit::{SHORT_TIMERS, US};
use crate::harness::{Clock, DAY_S, Postgres, Proxy, Rks, free_port, wait_for};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    KillInstance,
    FreezeInstance,
    KillDatabase,
    PromoteStandby,
    CutConnections,
    StallConnections,
    /// Repeatedly cancels the statements of half the backends, and terminates a few backends.
    CancelBackends,
    /// One clock, or every clock, is briefly wrong by between a day and ten years.
    MoveClock,
    CrossMidnight,
    /// Days pass, until the oldest journal partition has been archived and dropped.
    Purge,
    FillDisk,
}

impl Fault {
    pub const ALL: [Self; 11] = [
        Self::KillInstance,
        Self::FreezeInstance,
        Self::KillDatabase,
        Self::PromoteStandby,
        Self::CutConnections,
        Self::StallConnections,
        Self::CancelBackends,
        Self::MoveClock,
        Self::CrossMidnight,
        Self::Purge,
        Self::FillDisk,
    ];
}

pub struct Cluster {
    pub instances: [Rks; 2],
    /// A proxy from each instance to each database.
    proxies: [[Proxy; 2]; 2],
    databases: [Postgres; 2],
    primary: usize,
    /// One clock for each instance, and one for both databases.
    clocks: [Clock; 3],
    /// The offset of every correct clock from the true time.
    ahead_s: i64,
    pub archive: TempDir,
}

impl Cluster {
    pub fn start(uses_tmpfs: bool) -> Self {
        let mut databases = [(); 2]
            .map(|()| Postgres::prepare(&["synchronous_standby_names=*", "wal_keep_size=256MB"]));
        databases.iter_mut().filter(|_| uses_tmpfs).for_each(Postgres::mount_disk);
        let (clocks, archive) = ([(); 3].map(|()| Clock::new()), tempfile::tempdir().unwrap());
        databases.iter_mut().for_each(|database| database.environment = clocks[2].environment());
        let [primary, standby] = &mut databases;
        primary.create();
        standby.follow(primary);
        let proxies = [(); 2].map(|()| {
            databases.each_ref().map(|database| Proxy::to(([127, 0, 0, 1], database.port).into()))
        });
        let instances = [0, 1].map(|index| {
            let urls = proxies[index]
                .each_ref()
                .map(|proxy| format!("postgres://rks@{}/postgres", proxy.address));
            // The ports must stay the same across a restart.
            let listeners = ["radius", "http", "ftp"]
                .map(|name| format!("[{name}]\nlisten = '127.0.0.1:{}'\n", free_port()));
            let user = "[[ftp.user]]\nname = 'cms'\npassword = 'secret'";
            let retention =
                format!("[retention]\nevents = '7d'\n[archive]\nfolder = {:?}\n", archive.path());
            // Under the second instance, open calls keep moving between memory and their table.
            let memory = ["", "memory = '50kB'\n"][index];
            let mut rks = Rks::prepare(&format!(
                "{SHORT_TIMERS}{memory}{US}{retention}[database]\nurl = {urls:?}\n{}{user}",
                listeners.concat()
            ));
            rks.environment = clocks[index].environment();
            rks.resume();
            rks
        });
        Self { instances, proxies, databases, primary: 0, clocks, ahead_s: 0, archive }
    }

    pub fn ftp_addresses(&self) -> [SocketAddr; 2] {
        self.instances.each_ref().map(|rks| rks.addresses["ftp"].as_str().unwrap().parse().unwrap())
    }

    pub fn wait_until_ready(&self) {
        for rks in &self.instances {
            wait_for("an instance to be ready", || {
                rks.request("GET", "/readyz", None, "").status == 200
            });
            wait_for("queries to work", || rks.try_get("/v1/status").status == 200);
        }
    }

    /// Injects a fault and then repairs it. If the leader failed, returns the failover time.
    pub fn inject_fault(&mut self, fault: Fault, rng: &mut Rng) -> Option<Duration> {
        let (victim, length, is_silent) =
            (rng.usize(..2), Duration::from_millis(rng.u64(200..3000)), rng.bool());
        match fault {
            Fault::KillInstance | Fault::FreezeInstance => {
                return self.fail_instance(fault, rng.u8(..4) > 0, length);
            }
            Fault::KillDatabase => {
                self.databases[self.primary].kill();
                sleep(length / 2);
                self.databases[self.primary].resume();
            }
            Fault::PromoteStandby => self.fail_over(is_silent),
            Fault::CutConnections => self.proxies[victim][self.primary].cut(),
            Fault::StallConnections => {
                self.proxies[victim][self.primary].stall(true);
                // The stall sometimes exceeds the timeout of a commit.
                sleep(length * 2);
                self.proxies[victim][self.primary].stall(false);
            }
            Fault::CancelBackends => {
                let started = Instant::now();
                while started.elapsed() < length / 2 {
                    let cancel = "
                        SELECT CASE WHEN random() < 0.05 THEN pg_terminate_backend(pid) ELSE pg_cancel_backend(pid) END
                        FROM pg_stat_activity WHERE application_name = 'rks' AND random() < 0.5";
                    self.databases[self.primary].sql("postgres", cancel);
                }
            }
            Fault::MoveClock => {
                let wrong = rng.choice([0..1, 1..2, 2..3, 0..3]).unwrap();
                let error_s = rng.choice([-3650, -1, 1, 365, 3650]).unwrap() * DAY_S;
                self.clocks[wrong].iter().for_each(|clock| clock.set(self.ahead_s + error_s));
                // A reload starts a retention run.
                self.instances.iter().for_each(Rks::reload);
                sleep(length / 2);
                self.advance_clocks(0);
            }
            Fault::CrossMidnight => {
                let time_of_day_s = (jiff::Timestamp::now().as_second() + self.ahead_s) % DAY_S;
                self.advance_clocks((DAY_S - 1 - time_of_day_s).max(0));
                sleep(Duration::from_millis(1500));
            }
            Fault::Purge => self.purge(),
            Fault::FillDisk => {
                self.databases[self.primary].fill_disk();
                sleep(length);
                self.databases[self.primary].free_disk();
                self.databases[self.primary].resume();
            }
        }
        None
    }

    /// Moves every clock forward, which also corrects a wrong clock.
    fn advance_clocks(&mut self, seconds: i64) {
        self.ahead_s += seconds;
        self.clocks.iter().for_each(|clock| clock.set(self.ahead_s));
    }

    fn purge(&mut self) {
        let sql =
            |cluster: &Self, query: &str| cluster.databases[cluster.primary].sql("postgres", query);
        let oldest = sql(
            self,
            "SELECT least((SELECT min(day) FROM journal_blocks), (SELECT min(day) FROM journal))",
        );
        // Retention accepts a clock jump only after another jump has followed it.
        for _ in 0..3 {
            self.advance_clocks(6 * DAY_S);
            self.wait_until_ready();
            self.instances[0].catch_up(0);
        }
        let is_gone = format!(
            "SELECT NOT EXISTS (SELECT FROM (SELECT day FROM journal_blocks UNION ALL SELECT day FROM journal) AS stored
             WHERE day = nullif('{oldest}', '')::date)"
        );
        wait_for("the purge", || {
            self.instances[0].reload();
            sleep(Duration::from_millis(300));
            sql(self, &is_gone) == "t"
        });
    }

    fn fail_instance(
        &mut self,
        fault: Fault,
        is_at_leader: bool,
        length: Duration,
    ) -> Option<Duration> {
        let leads = |rks: &Rks| rks.metric("rks_correlator_leader") == 1.0;
        self.wait_until_ready();
        wait_for("one leader", || self.instances.iter().filter(|rks| leads(rks)).count() == 1);
        let [first, second] = &mut self.instances;
        let (victim, other) =
            if leads(first) == is_at_leader { (first, second) } else { (second, first) };
        let started = Instant::now();
        match fault {
            Fault::KillInstance => drop(victim.stop(Signal::SIGKILL)),
            _ => victim.signal(Signal::SIGSTOP),
        }
        wait_for("the other instance to lead", || leads(other));
        let takeover = started.elapsed();
        sleep(length.saturating_sub(takeover));
        match fault {
            Fault::KillInstance => victim.resume(),
            _ => victim.signal(Signal::SIGCONT),
        }
        is_at_leader.then_some(takeover)
    }

    /// Promotes the standby. With `is_silent`, the old primary sends nothing, not even a TCP reset,
    /// until an instance has failed over.
    fn fail_over(&mut self, is_silent: bool) {
        let [first, second] = &mut self.databases;
        let (old, new) = if self.primary == 0 { (first, second) } else { (second, first) };
        // Like a cluster manager, promote only a synchronous standby that is streaming.
        let is_synchronous = "SELECT count(*) FROM pg_stat_replication WHERE sync_state = 'sync' AND state = 'streaming'";
        wait_for("the standby to be synchronous", || old.sql("postgres", is_synchronous) == "1");
        let failovers = |rks: &Rks| rks.log().matches("the primary database is").count();
        let before = self.instances.each_ref().map(failovers);
        self.proxies.iter().for_each(|own| own[self.primary].stall(is_silent));
        old.kill();
        assert_eq!(new.sql("postgres", "SELECT pg_promote()"), "t");
        old.follow(new);
        wait_for("an instance to fail over", || self.instances.each_ref().map(failovers) != before);
        self.proxies.iter().for_each(|own| own[self.primary].stall(false));
        self.primary = 1 - self.primary;
    }
}

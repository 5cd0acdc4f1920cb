//! Three nodes of Patroni and etcd, through a switchover and a failover under load.

use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, US, assert_billed_as_simulated, standard_calls};
use crate::billing::{Importer, assert_right};
use crate::folder::{Folder, postgres_programs};
use crate::from_manual;
use crate::harness::{
    Background, Rks, free_port, output, psql_command, run, signal, until, wait_for,
};

const NODES: [&str; 3] = ["db-a", "db-b", "db-c"];
/// The default ports of etcd (clients, then peers), Patroni and PostgreSQL.
const PORTS: [u16; 4] = [2379, 2380, 8008, 5432];

#[test]
fn billing_is_right_after_a_switchover_and_a_failover() {
    let mut cluster = Cluster::start();
    let database = cluster.localize(from_manual("[database]"));
    let instances = [(); 2].map(|()| Rks::start(&format!("{database}{SHORT_TIMERS}{US}")));
    let rks = &instances[0];
    rks.send("PUT", "/v1/consumers/all", json!({"all_revisions": true}));
    let importer = Importer::start(rks, "all");

    let profile = standard_calls(1200);
    let (acknowledged, is_over) = (AtomicU64::new(0), AtomicBool::new(false));
    // The time of the last acknowledgement, and the longest wait for one.
    let pause = Mutex::new((Instant::now(), Duration::ZERO));
    let load = || {
        let mut delivery = Delivery::to(instances.iter().map(|rks| rks.radius).collect());
        (delivery.batch, delivery.window, delivery.rounds) = (4, 8, 40);
        let paced = Traffic::new(profile.clone()).inspect(|_| {
            std::thread::sleep(Duration::from_millis(if is_over.load(Relaxed) { 0 } else { 10 }));
        });
        deliver(paced, &delivery, |_| {
            let (last, longest) = &mut *pause.lock().unwrap();
            (*longest, *last) = (last.elapsed().max(*longest), Instant::now());
            acknowledged.fetch_add(1, Relaxed);
        })
    };
    let report_after = |what: &str| {
        let before = acknowledged.load(Relaxed);
        wait_for("more acknowledgements", || acknowledged.load(Relaxed) > before + 300);
        let longest = std::mem::take(&mut pause.lock().unwrap().1);
        println!("{what}: the longest wait for an acknowledgement was {longest:.1?}");
    };
    let report = std::thread::scope(|scope| {
        let load = scope.spawn(load);
        report_after("no fault");
        cluster.switch_over();
        report_after("switchover");
        let failed = cluster.fail_over();
        report_after("failover");
        cluster.start_node(failed);
        cluster.wait_until_healthy();
        report_after("return of the old primary");
        is_over.store(true, Relaxed);
        load.join().unwrap().unwrap()
    });

    rks.drain();
    assert_eq!(rks.get("/v1/status")["events"], report.events);
    assert_billed_as_simulated(rks, &profile);
    importer.catch_up(rks);
    assert_right(&importer.read("calls"), &profile);
    assert_eq!(importer.read("withdrawn").len(), 0, "billing was sent a record that was then lost");
    println!("{} events, {} records", report.events, rks.feed().len());
}

struct Cluster {
    /// Each node's Patroni and etcd. Patroni is stopped first, and stops its PostgreSQL.
    patroni: [Option<Background>; 3],
    etcd: [Option<Background>; 3],
    ports: [[u16; 4]; 3],
    folder: Folder,
}

impl Cluster {
    fn start() -> Self {
        let mut cluster = Self {
            patroni: Default::default(),
            etcd: Default::default(),
            ports: NODES.map(|_| PORTS.map(|_| free_port())),
            folder: Folder::new(),
        };
        (0..3).for_each(|node| cluster.start_node(node));
        let primary = cluster.wait_until_healthy();
        let mut psql = psql_command(&cluster.url(primary));
        run(psql.args(from_manual("CREATE ROLE").lines().flat_map(|line| ["-c", line])));
        cluster
    }

    /// Replaces the manual's hosts and ports with ports on loopback.
    fn localize(&self, text: &str) -> String {
        let mut text = text.to_owned();
        for (name, ports) in NODES.iter().zip(self.ports) {
            for (usual, port) in PORTS.iter().zip(ports) {
                text = text.replace(&format!("{name}:{usual}"), &format!("127.0.0.1:{port}"));
            }
        }
        text.replace("192.0.2.0/24", "127.0.0.1/32")
    }

    fn start_node(&mut self, node: usize) {
        let (name, folder) = (NODES[node], &self.folder);
        let peers = NODES.map(|name| format!("{name}=http://{name}:2380")).join(",");
        let arguments = self.localize(&format!(
            "--name {name} --initial-cluster {peers} \
             --listen-peer-urls http://{name}:2380 --initial-advertise-peer-urls http://{name}:2380 \
             --listen-client-urls http://{name}:2379 --advertise-client-urls http://{name}:2379"
        ));
        let mut etcd = folder.command("etcd");
        etcd.args(arguments.split(' '));
        self.etcd[node] = Some(folder.start(&format!("{name}-etcd"), &mut etcd, Signal::SIGKILL));

        // By default, these two files are in folders that only the user `postgres` may write to.
        let own = format!(
            "\npostgresql:\n  pgpass: {}\n  parameters: {{unix_socket_directories: ''}}\n",
            folder.path(&format!("{name}.pgpass"))
        );
        let config = from_manual("bootstrap:")
            .replace(": db-a", &format!(": {name}"))
            .replace("\npostgresql:\n", &own)
            .replace("/var/lib/postgresql/rks", &folder.path(name))
            .replace("/usr/lib/postgresql/15/bin", postgres_programs().to_str().unwrap());
        let file = folder.path(&format!("{name}.yml"));
        std::fs::write(&file, self.localize(&config)).unwrap();
        self.patroni[node] =
            Some(folder.start(name, folder.command("patroni").arg(file), Signal::SIGTERM));
    }

    fn url(&self, node: usize) -> String {
        self.localize(&format!("postgres://postgres:change-me@{}:5432/postgres", NODES[node]))
    }

    /// The node that Patroni lists in this role.
    fn node(&self, role: &str) -> Option<usize> {
        let node = self.patroni.iter().position(Option::is_some)?;
        let config = ureq::Agent::config_builder().timeout_global(Some(Duration::from_secs(5)));
        let agent = config.proxy(None).build().new_agent();
        let url = self.localize(&format!("http://{}:8008/cluster", NODES[node]));
        let listed: Value = agent.get(url).call().ok()?.body_mut().read_json().ok()?;
        let member = listed["members"].as_array()?.iter().find(|member| member["role"] == role)?;
        NODES.iter().position(|name| member["name"] == *name)
    }

    /// Waits for a primary with two standbys, one of them synchronous, and returns the primary.
    fn wait_until_healthy(&self) -> usize {
        let query =
            "SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming' ORDER BY 1";
        until("a primary with two standbys", || {
            std::thread::sleep(Duration::from_millis(500));
            let primary = self.node("sync_standby").and(self.node("leader"))?;
            let states = output(psql_command(&self.url(primary)).args(["-c", query])).stdout;
            (states == b"async\nsync\n").then_some(primary)
        })
    }

    fn switch_over(&self) {
        let (old, new) = (self.wait_until_healthy(), self.node("sync_standby").unwrap());
        let mut patronictl = self.folder.command("patronictl");
        patronictl.args(["-c", "db-a.yml", "switchover", "--force", "--candidate", NODES[new]]);
        let printed = run(patronictl.env("LC_ALL", "C.UTF-8"));
        wait_for(&format!("the switchover: {printed}"), || self.node("leader") != Some(old));
        assert_eq!(self.wait_until_healthy(), new);
    }

    /// Kills every process of the primary's node, waits for the failover, and returns the killed
    /// node.
    fn fail_over(&mut self) -> usize {
        let old = self.wait_until_healthy();
        let lock = self.folder.path(&format!("{}/postmaster.pid", NODES[old]));
        let server = std::fs::read_to_string(lock).unwrap().lines().next().unwrap().to_owned();
        drop(self.patroni[old].take().unwrap().stopped_by(Signal::SIGKILL));
        signal(server.parse().unwrap(), Signal::SIGSTOP);
        let children = std::fs::read_to_string(format!("/proc/{server}/task/{server}/children"));
        for process in children.unwrap().split_whitespace().chain([server.as_str()]) {
            signal(process.parse().unwrap(), Signal::SIGKILL);
        }
        self.etcd[old] = None;
        until("another primary", || {
            std::thread::sleep(Duration::from_millis(500));
            self.node("leader").filter(|new| *new != old)
        });
        old
    }
}

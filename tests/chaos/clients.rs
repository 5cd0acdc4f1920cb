//! The elements and the billing system. Like real clients, they retry unanswered requests.

use std::net::SocketAddr;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::sleep;
use std::time::Duration;

use serde_json::{Value, json};
use simulator::{Delivery, Emission, Report, Traffic, deliver};

use crate::harness::{Rks, output, wait_for};

/// Of every eight chunks of traffic, one is sent only as files, and one both as files and over
/// RADIUS.
pub fn split_by_route(traffic: Traffic) -> (Vec<Emission>, Vec<Vec<Emission>>) {
    let (all, mut by_radius, mut by_ftp) = (traffic.collect::<Vec<_>>(), Vec::new(), Vec::new());
    for (index, chunk) in all.chunks(150).enumerate() {
        by_ftp.extend((index % 4 == 1).then(|| chunk.to_vec()));
        by_radius.extend_from_slice(if index % 8 == 1 { &[] } else { chunk });
    }
    (by_radius, by_ftp)
}

/// Slows a client down, so that its traffic lasts as long as the faults.
fn throttle(faults_ended: &AtomicBool, pause_ms: u64) {
    if !faults_ended.load(Ordering::Relaxed) {
        sleep(Duration::from_millis(pause_ms));
    }
}

pub fn send(
    traffic: Vec<Emission>,
    servers: Vec<SocketAddr>,
    seed: u64,
    faults_ended: &AtomicBool,
) -> Report {
    let mut delivery = Delivery::to(servers);
    (delivery.batch, delivery.window, delivery.timeout) = (3, 8, Duration::from_millis(300));
    // Enough retries to outlast any fault, but finite in case the cluster never recovers.
    (delivery.retries, delivery.rounds, delivery.duplicate, delivery.seed) = (1, 100, 0.01, seed);
    deliver(traffic.into_iter().inspect(|_| throttle(faults_ended, 1)), &delivery, |_| {}).unwrap()
}

/// Uploads each chunk as files over FTP, and returns the number of files.
pub fn upload(
    chunks: Vec<Vec<Emission>>,
    servers: &[SocketAddr],
    faults_ended: &AtomicBool,
) -> u64 {
    let (mut servers, mut files) = (servers.iter().cycle(), 0);
    for chunk in chunks {
        throttle(faults_ended, 700);
        let folder = tempfile::tempdir().unwrap();
        for path in
            simulator::write_files(chunk.into_iter().map(|emission| emission.event), folder.path())
                .unwrap()
        {
            wait_for("a file to be taken", || {
                let url = format!("ftp://cms:secret@{}/", servers.next().unwrap());
                let mut curl = Command::new("curl");
                output(
                    curl.args(["-s", "--noproxy", "*", "--max-time", "6", &url, "-T"]).arg(&path),
                )
                .status
                .success()
            });
            files += 1;
        }
    }
    files
}

/// A consumer that takes every revision, from either instance.
pub struct Importer {
    agent: ureq::Agent,
    /// The consumer's URL and the Authorization header for each instance.
    servers: [(String, String); 2],
    records: Vec<Value>,
}

impl Importer {
    pub fn register(instances: &[Rks; 2]) -> Self {
        instances[0].send("PUT", "/v1/consumers/bills", json!({"all_revisions": true}));
        let agent =
            ureq::Agent::config_builder().timeout_global(Some(Duration::from_secs(3))).proxy(None);
        let servers = instances.each_ref().map(|rks| {
            (format!("{}/v1/consumers/bills", rks.url), format!("Bearer {}", rks.token))
        });
        Self { agent: agent.build().into(), servers, records: Vec::new() }
    }

    pub fn follow(&mut self, is_over: &AtomicBool) {
        for server in (0..2).cycle().take_while(|_| !is_over.load(Ordering::Relaxed)) {
            let _ = self.take_page(server);
            sleep(Duration::from_millis(100));
        }
    }

    /// Asserts that the records imported during the faults equal the final feed.
    pub fn assert_has_exactly(&mut self, feed: &[Value]) {
        wait_for("the importer", || self.take_page(0).is_ok() && self.records.len() >= feed.len());
        assert!(self.records == feed, "the importer's records are not the feed's");
    }

    fn take_page(&mut self, server: usize) -> Result<(), ureq::Error> {
        let (url, token) = &self.servers[server];
        let page: Value = self
            .agent
            .get(format!("{url}/cdrs?limit=200"))
            .header("Authorization", token)
            .call()?
            .body_mut()
            .read_json()?;
        for record in page["items"].as_array().unwrap() {
            let index = record["position"].as_u64().unwrap() as usize - 1;
            assert!(index <= self.records.len(), "the feed has a hole before {record}");
            match self.records.get(index) {
                // The importer's acknowledgement was lost, so the record was sent again.
                Some(earlier) => assert_eq!(earlier, record, "a position was given out twice"),
                None => self.records.push(record.clone()),
            }
        }
        self.agent
            .post(format!("{url}/ack"))
            .header("Authorization", token)
            .send_json(json!({"position": page["next"]}))
            .map(drop)
    }
}

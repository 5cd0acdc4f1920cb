//! Session set-ups over Rx, at a steady rate and at twice the application manager's top throughput.

use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::mpsc::channel;
use std::time::{Duration, Instant};

use pam::diameter::{self, Command, Message};
use simulator::Pcscf;
use simulator::cmts::{Cmts, Equipment};

use crate::harness::{Postgres, Rks, peak_memory_mb, wait_for};
use crate::summary::percentile;

const STEADY_PER_S: f64 = 2000.0;
const SECONDS: f64 = 15.0;

/// Far more than two cores can process.
const FLOOD_PER_S: f64 = 20_000.0;

/// One call in this many is preferential.
const PREFERENTIAL_EVERY: usize = 20;

const CALL_LENGTH: Duration = Duration::from_secs(1);

/// The outcome and latency of one AAR.
#[derive(Clone, Copy)]
struct SetUp {
    is_preferential: bool,
    is_granted: bool,
    took: Duration,
}

pub fn run(postgres: &Postgres, scale: f64) {
    let mut equipment = Equipment::default();
    equipment.has_policy_server = false;
    let cmts = Cmts::start((Ipv4Addr::LOCALHOST, 0).into(), equipment).unwrap();
    let pam = format!(
        "[pam]\nlisten = '127.0.0.1:0'\n[[pam.policy_server]]\naddress = '{}'",
        cmts.address()
    );
    let rks = Rks::start(&format!("{}{pam}", postgres.config()));
    wait_for("the policy server", || cmts.connections() == 1);
    let server = rks.addresses["diameter"].as_str().unwrap().parse().unwrap();

    println!(
        "{:<26}{:>9}{:>11}{:>9}{:>9}{:>24}{:>9}",
        "Set-ups a second",
        "offered",
        "granted",
        "p50 ms",
        "p99 ms",
        "preferential refused",
        "p99 ms"
    );
    let phase = |name: &str, per_second: f64, seconds: f64| {
        let started = Instant::now();
        let all = offer(server, name, per_second, (per_second * seconds) as usize);
        let elapsed_s = (started.elapsed() - CALL_LENGTH).as_secs_f64();
        let granted = || all.iter().filter(|set_up| set_up.is_granted);
        let preferential = || all.iter().filter(|set_up| set_up.is_preferential);
        let (granted_per_s, refused) = (
            granted().count() as f64 / elapsed_s,
            preferential().filter(|set_up| !set_up.is_granted).count(),
        );
        println!(
            "{name:<26}{per_second:>9.0}{granted_per_s:>11.0}{:>9.1}{:>9.1}{:>24}{:>9.1}",
            percentile(granted().map(|set_up| set_up.took), 50),
            percentile(granted().map(|set_up| set_up.took), 99),
            format!("{refused} of {}", preferential().count()),
            percentile(preferential().map(|set_up| set_up.took), 99),
        );
        wait_for("the gates to go", || cmts.gates().is_empty());
        rks.drain();
        granted_per_s
    };
    phase("Warm-up", STEADY_PER_S / 2.0, 2.0);
    phase("Steady", STEADY_PER_S, SECONDS * scale);
    // With events on, the same two cores also send, store and correlate six events for each
    // session.
    let configure = |keys: &str| {
        rks.configure(&format!(
            "{}{}",
            postgres.config(),
            pam.replacen("[pam]", &format!("[pam]\n{keys}"), 1)
        ));
        rks.reload();
    };
    configure("rks = []");
    phase("Steady, with no events", STEADY_PER_S, SECONDS * scale);
    configure("");
    let most = phase("Flood, to find the most", FLOOD_PER_S, SECONDS * scale / 2.0);
    phase("Twice the most", 2.0 * most, SECONDS * scale);
    println!("Peak memory: {:.0} MB", peak_memory_mb(rks.process.as_ref().unwrap()));
}

/// Sends AARs on a fixed schedule (open loop), and measures latency from the scheduled time. Each
/// granted call ends a second later.
fn offer(server: SocketAddr, name: &str, per_second: f64, count: usize) -> Vec<SetUp> {
    let mut pcscf = Pcscf::connect(server, "bench.example.net").unwrap();
    let request = |index: usize| {
        let subscriber = Ipv4Addr::from(0x0a00_0000 + index as u32).into();
        let mut request = simulator::sample_call(subscriber, 49_170, false).commit().unwrap();
        (request.icid, request.priority) = (
            Some(format!("{name} {index}")),
            index.is_multiple_of(PREFERENTIAL_EVERY).then_some(12),
        );
        let session = format!("{name};{index}");
        [pcscf.authorization(&session, &request), pcscf.termination(&session)].map(|mut bytes| {
            diameter::stamp(&mut bytes, index as u32, index as u32);
            bytes
        })
    };
    let requests: Vec<_> = (0..count).map(request).collect();
    let (mut sender, (ended, endings)) = (pcscf.sender().unwrap(), channel::<(Instant, usize)>());
    let started = Instant::now();
    let due = |index: usize| started + Duration::from_secs_f64(index as f64 / per_second);

    std::thread::scope(|scope| {
        let requests = &requests;
        scope.spawn(move || {
            let (mut next, mut waiting) = (0, std::collections::VecDeque::new());
            loop {
                let (now, mut batch) = (Instant::now(), Vec::new());
                while next < count && due(next) <= now {
                    batch.extend(&requests[next][0]);
                    next += 1;
                }
                loop {
                    match endings.try_recv() {
                        Ok(ending) => waiting.push_back(ending),
                        Err(std::sync::mpsc::TryRecvError::Empty) => break,
                        Err(_) => return,
                    }
                }
                while let Some((_, index)) = waiting.pop_front_if(|(at, _)| *at <= now) {
                    batch.extend(&requests[index][1]);
                }
                sender.write_all(&batch).unwrap();
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        let (mut set_ups, mut open) = (Vec::with_capacity(count), 0);
        while set_ups.len() < count || open > 0 {
            let bytes = pcscf.next_answer().unwrap();
            let answer = Message::parse(&bytes).unwrap();
            let (index, is_granted) = (answer.hop_by_hop as usize, answer.outcome().is_success());
            if answer.command == Command::AUTHORIZE {
                set_ups.push(SetUp {
                    is_preferential: index.is_multiple_of(PREFERENTIAL_EVERY),
                    is_granted,
                    took: due(index).elapsed(),
                });
                open += usize::from(is_granted);
            } else {
                assert!(is_granted, "an STR was refused with {}", answer.outcome());
                open -= 1;
            }
            if answer.command == Command::AUTHORIZE && is_granted {
                ended.send((Instant::now() + CALL_LENGTH, index)).unwrap();
            }
        }
        drop(ended);
        set_ups
    })
}

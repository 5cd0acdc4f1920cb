//! The application manager under crashes, a database outage, and with two instances.

use std::collections::{BTreeMap, BTreeSet};
use std::io::Write;
use std::time::Duration;

use fastrand::Rng;
use nix::sys::signal::Signal;
use pam::diameter::{self, Message};
use pam::rx::{FlowStatus, Request};
use serde_json::Value;
use simulator::Pcscf;
use simulator::cmts::{Cmts, Equipment, Failure};

use super::{COMMITTED, RESERVED, answered_call, code, config, connect, start_cmts, with_status};
use crate::audit::SHORT_TIMERS;
use crate::harness::{Postgres, Proxy, Rks, until, wait_for};

/// Each gate's ID, subscriber, whether it is committed, and how many classifiers it has.
type Gates = BTreeSet<(u64, String, bool, usize)>;

fn at_the_cmts(cmts: &Cmts) -> Gates {
    let gates = cmts.gates().into_iter();
    gates
        .map(|gate| {
            (
                gate.id.into(),
                gate.subscriber.to_string(),
                gate.state == COMMITTED,
                gate.classifiers.len(),
            )
        })
        .collect()
}

fn of_the_sessions(sessions: &[Value]) -> Gates {
    let gates = sessions.iter().flat_map(|session| {
        session["gates"].as_array().unwrap().iter().map(|gate| {
            let subscriber = session["subscriber"].as_str().unwrap().to_owned();
            let classifiers = gate["classifiers"].as_array().unwrap().len();
            (
                gate["gate_id"].as_u64().unwrap(),
                subscriber,
                gate["state"] == "committed",
                classifiers,
            )
        })
    });
    gates.collect()
}

/// Returns a request that describes every flow of its call, and the number of gates that it needs.
fn random_request(rng: &mut Rng, host: u8) -> (Request, usize) {
    let has_video = rng.bool();
    let mut request =
        simulator::sample_call([192, 0, 2, host].into(), 5004, true).commit().unwrap();
    request = with_status(
        request,
        rng.choice([FlowStatus::Enabled, FlowStatus::Disabled, FlowStatus::EnabledUplink]).unwrap(),
    );
    let filter =
        |port| format!("permit in 17 from 192.0.2.{host} to 203.0.113.7 {port}").parse().unwrap();
    request.components[0].flows[0].filters.extend((1..rng.u16(1..=5)).map(filter));
    request.components[1].status =
        request.components[1].status.filter(|_| has_video).or(Some(FlowStatus::Removed));
    request.priority = rng.choice([0, 0, 0, 12]);
    (request, if has_video { 6 } else { 2 })
}

/// Sends requests without waiting for answers. The returned function collects their result codes.
fn send_together(
    pcscf: &mut Pcscf,
    requests: Vec<Vec<u8>>,
    rng: &mut Rng,
) -> impl FnOnce(&mut Pcscf) -> Vec<u32> + use<> {
    let count = requests.len();
    for (index, mut request) in (0..).zip(requests) {
        diameter::stamp(&mut request, index, rng.u32(..));
        pcscf.sender().unwrap().write_all(&request).unwrap();
    }
    move |pcscf| {
        let mut codes = vec![0; count];
        for answer in std::iter::from_fn(|| pcscf.next_answer().ok()).take(count) {
            let answer = Message::parse(&answer).unwrap();
            codes[answer.hop_by_hop as usize] = answer.outcome().code;
        }
        codes
    }
}

#[test]
fn after_random_requests_refusals_silence_and_crashes_the_cmts_holds_the_live_sessions_gates() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let mut equipment = Equipment::default();
    equipment.seed = seed;
    let (mut rng, cmts, postgres) =
        (Rng::with_seed(seed), start_cmts(equipment), Postgres::start(&[]));
    let mut rks = Rks::start(&format!(
        "{}{}",
        postgres.config(),
        config(cmts.address(), "timeout = '300ms'\nrks = []")
    ));
    let mut pcscf = connect(&rks);
    let late = Failure::Delay(Duration::from_millis(500));
    cmts.fail_at_random(&[
        (Failure::Refuse(1), 0.03),
        (Failure::Ignore, 0.01),
        (Failure::Mute, 0.01),
        (late, 0.02),
    ]);

    // What the P-CSCF knows for sure: how many gates a session has, or that it has ended.
    let (mut known, mut results) =
        (BTreeMap::<u8, Option<usize>>::new(), BTreeMap::<u32, u32>::new());
    for round in 1..=40 {
        let hosts = rng.choose_multiple(1..=30u8, 10);
        let plans: Vec<_> = hosts
            .iter()
            .map(|host| (rng.u8(..4) > 0).then(|| random_request(&mut rng, *host)))
            .collect();
        let requests = hosts.iter().zip(&plans).map(|(host, plan)| match plan {
            Some((request, _)) => pcscf.authorization(&host.to_string(), request),
            None => pcscf.termination(&host.to_string()),
        });
        let requests = requests.collect();
        let collect = send_together(&mut pcscf, requests, &mut rng);
        std::thread::sleep(Duration::from_micros(rng.u64(..8000)));
        match round % 8 {
            0 => drop(rks.stop(Signal::SIGKILL)),
            4 => cmts.hang_up(),
            _ => {}
        }
        for ((host, plan), code) in hosts.iter().zip(plans).zip(collect(&mut pcscf)) {
            *results.entry(code).or_default() += 1;
            match code {
                2001 | 5002 => drop(known.insert(*host, plan.map(|(_, gates)| gates))),
                0 => drop(known.remove(host)),
                _ => {}
            }
        }
        if rks.process.is_none() {
            rks.resume();
        }
        pcscf = connect(&rks);
    }
    assert!(
        [2001, 5002, 5012, 5063, 0].iter().all(|code| results.contains_key(code)),
        "some outcome never occurred: {results:?}"
    );

    cmts.fail_at_random(&[]);
    let sessions = until("the gates and the sessions to agree", || {
        let sessions = rks.list("/v1/pam/sessions");
        (of_the_sessions(&sessions) == at_the_cmts(&cmts)).then_some(sessions)
    });
    for (host, gates) in &known {
        let id = host.to_string();
        let session = sessions.iter().find(|session| session["session_id"] == id);
        assert_eq!(
            session.map(|session| session["gates"].as_array().unwrap().len()),
            *gates,
            "session {host}"
        );
    }
    assert!(known.values().flatten().count() >= 5, "too few sessions are left to compare");
    (1..=30).for_each(|host| assert_ne!(code(pcscf.terminate(&host.to_string())), 5012));
    wait_for("the last gates to go", || cmts.gates().is_empty());
}

#[test]
fn while_the_database_is_unavailable_emergency_and_preferential_calls_get_their_gates() {
    let (cmts, postgres) = (start_cmts(Equipment::default()), Postgres::start(&[]));
    let proxy = Proxy::to(([127, 0, 0, 1], postgres.port).into());
    let database = format!("[database]\nurl = 'postgres://rks@{}/postgres'\n", proxy.address);
    let rks =
        Rks::start(&format!("{database}{SHORT_TIMERS}{}", config(cmts.address(), "[pam.ru]")));
    let mut pcscf = connect(&rks);
    let (mut ringing, mut emergency) =
        (with_status(answered_call(2), FlowStatus::Disabled), answered_call(3));
    (ringing.priority, emergency.service_urn, emergency.icid) =
        (Some(11), Some("sos".to_owned()), Some("help".to_owned()));
    pcscf.authorize("ordinary", &answered_call(1)).unwrap();
    pcscf.authorize("preferential", &ringing).unwrap();

    proxy.stall(true);
    let bcid = pcscf.authorize("emergency", &emergency).unwrap().charges[0].bcid;
    // This AAR does not repeat the session's priority.
    pcscf.authorize("preferential", &answered_call(2)).unwrap();
    pcscf.authorize("brief", &ringing).unwrap();
    assert_eq!([pcscf.terminate("brief"), pcscf.terminate("ordinary")].map(code), [2001; 2]);
    assert_eq!(code(pcscf.authorize("another", &answered_call(4))), 3004);
    assert_eq!(cmts.gates().iter().map(|gate| gate.state).collect::<Vec<_>>(), [COMMITTED; 6]);

    proxy.cut();
    proxy.stall(false);
    wait_for("the database to catch up", || {
        let reply = rks.try_get("/v1/pam/sessions");
        let sessions = reply.json()["items"].as_array().cloned().unwrap_or_default();
        sessions.iter().map(|session| &session["session_id"]).eq(["emergency", "preferential"])
            && of_the_sessions(&sessions) == at_the_cmts(&cmts)
    });
    pcscf.terminate("emergency").unwrap();
    assert_eq!(rks.revision(bcid, 1)["icid"], "help");
}

#[test]
fn two_instances_serve_each_others_sessions_and_leave_each_others_gates_alone() {
    let (cmts, postgres) = (start_cmts(Equipment::default()), Postgres::start(&[]));
    let settings = format!("{}{}", postgres.config(), config(cmts.address(), "timeout = '2s'"));
    let instances = [Rks::start(&settings), Rks::start(&settings)];
    let [mut first, mut second] = [0, 1].map(|index| connect(&instances[index]));
    let (mut rng, mut bcids) = (Rng::with_seed(1), BTreeSet::new());
    for host in 1..=20 {
        let (session, held) =
            (host.to_string(), with_status(answered_call(host), FlowStatus::Disabled));
        // As in a P-CSCF failover, both instances get the first AAR, and they race.
        let request = first.authorization(&session, &held);
        let collect = send_together(&mut first, vec![request], &mut rng);
        let grant = second.authorize(&session, &held).unwrap();
        assert_eq!(
            (collect(&mut first), first.authorize(&session, &held).unwrap()),
            (vec![2001], grant.clone())
        );
        assert!(bcids.insert(grant.charges[0].bcid));
        std::mem::swap(&mut first, &mut second);
    }
    assert_eq!(cmts.gates().iter().map(|gate| gate.state).collect::<Vec<_>>(), [RESERVED; 40]);

    // This leaves an orphan gate. When both instances resync, they must delete only that gate.
    cmts.fail_next(pam::cops::CommandType::SET, &[None, Some(Failure::Mute)]);
    assert_eq!(code(first.authorize("orphan", &answered_call(99))), 5012);
    cmts.hang_up();
    wait_for("the orphan to go", || cmts.gates().len() == 40);
    assert_eq!(of_the_sessions(&instances[0].list("/v1/pam/sessions")), at_the_cmts(&cmts));
}

#[test]
fn an_outdated_copy_does_not_mute_an_emergency_call() {
    let (cmts, postgres) = (start_cmts(Equipment::default()), Postgres::start(&[]));
    let proxy = Proxy::to(([127, 0, 0, 1], postgres.port).into());
    let settings = config(cmts.address(), "timers.t2 = '9s'\ntimeout = '4s'");
    let first = Rks::start(&format!(
        "[database]\nurl = 'postgres://rks@{}/postgres'\n{settings}",
        proxy.address
    ));
    let second = Rks::start(&format!("{}{settings}", postgres.config()));
    let (mut to_first, mut to_second) = (connect(&first), connect(&second));
    let mut call = answered_call(1);
    call.service_urn = Some("sos".to_owned());
    to_first.authorize("call", &with_status(call.clone(), FlowStatus::Disabled)).unwrap();
    to_second.authorize("call", &call).unwrap();

    proxy.stall(true);
    assert_eq!(code(to_first.authorize("another", &answered_call(2))), 3004);
    let commands = || first.metric("rks_pam_gate_commands_total{outcome=\"done\"}");
    let before = commands();
    wait_for("the copy's refresh to fall due", || commands() >= before + 2.0);
    to_first.listen(Duration::from_millis(200)).unwrap();
    assert_eq!(cmts.gates().iter().map(|gate| gate.state).collect::<Vec<_>>(), [COMMITTED; 2]);
}

#[test]
fn an_str_that_is_shed_is_still_carried_out() {
    let mut rig = super::Rig::start("");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    // The first request is slow, so the session's queue fills up behind it.
    rig.cmts
        .fail_next(pam::cops::CommandType::SET, &[Some(Failure::Delay(Duration::from_secs(2)))]);
    let held =
        rig.pcscf.authorization("call", &with_status(answered_call(1), FlowStatus::Disabled));
    let mut requests = vec![held; 100];
    requests.push(rig.pcscf.termination("call"));
    let codes = send_together(&mut rig.pcscf, requests, &mut Rng::with_seed(1))(&mut rig.pcscf);
    assert_eq!(codes[99..], [3004, 2001]);
    rig.wait_for_no_gates();
}

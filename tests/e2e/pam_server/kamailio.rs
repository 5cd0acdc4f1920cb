//! A real P-CSCF: Kamailio's `ims_qos` with the configuration in `deploy/`, driven by SIPp.

use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::json;

use super::{Rig, diameter_address};
use crate::audit::assert_has;
use crate::harness::{Background, free_port, run, wait_for};

/// Starts Kamailio, and returns the process and its SIP address.
fn start_kamailio(rig: &Rig) -> (Background, String) {
    let proxy = format!("127.0.0.1:{}", free_port());
    let port = diameter_address(&rig.rks).port().to_string();
    rig.rks.write(
        "diameter.xml",
        include_str!("../../../deploy/kamailio/diameter.xml").replace("3868", &port),
    );
    rig.rks.write(
        "kamailio.cfg",
        include_str!("../../../deploy/kamailio/kamailio.cfg").replace("127.0.0.1:5060", &proxy),
    );
    let mut kamailio = Command::new("/usr/sbin/kamailio");
    kamailio
        .args(["-DD", "-E", "-w", ".", "-Y", ".", "-f", "kamailio.cfg"])
        .current_dir(&rig.rks.folder);
    let log = std::fs::File::options().append(true).open(rig.rks.path("log")).unwrap();
    // SIGKILL would leave Kamailio's child processes running.
    let kamailio =
        Background::start(kamailio.stdout(Stdio::null()).stderr(log)).stopped_by(Signal::SIGTERM);
    wait_for("Kamailio to connect", || rig.rks.metric("rks_pam_peers") == 2.0);
    (kamailio, proxy)
}

/// Makes a call with SIPp, and fails unless the caller's scenario succeeds.
fn call(rig: &Rig, proxy: &str, scenario: &str, number: &str) {
    let callee = format!("127.0.0.1:{}", free_port());
    let sipp = |scenario: &str, port: &str| {
        let mut sipp = Command::new("sipp");
        sipp.args([
            "-sf",
            &format!("{}/../tests/e2e/pam_server/{scenario}.xml", env!("CARGO_MANIFEST_DIR")),
        ]);
        sipp.args([
            "-i",
            "127.0.0.1",
            "-mi",
            "127.0.0.1",
            "-ci",
            "127.0.0.1",
            "-bind_local",
            "-p",
            port,
        ]);
        sipp.args(["-m", "1", "-nostdin", "-timeout", "60", "-timeout_error"])
            .current_dir(&rig.rks.folder);
        sipp
    };
    let _callee =
        Background::start(sipp("callee", &callee["127.0.0.1:".len()..]).stdout(Stdio::null()));
    run(sipp(scenario, &free_port().to_string())
        .args(["-s", number, "-key", "callee", &callee, proxy]));
}

#[test]
fn a_call_without_gates_is_hung_up_unless_it_is_an_emergency() {
    let rig = Rig::start("origin_host = 'localhost'\n[pam.ru]\nunknown_subscriber = 'deny'");
    let (_kamailio, proxy) = start_kamailio(&rig);
    call(&rig, &proxy, "refused", "5550100");
    call(&rig, &proxy, "caller", "911");
    assert_eq!(rig.rks.metric("rks_pam_answers_total{result=\"5065\"}"), 2.0);
}

#[test]
fn a_sip_call_through_kamailio_ends_as_a_cdr_under_the_pams_bcid() {
    let rig = Rig::start("origin_host = 'localhost'");
    let (_kamailio, proxy) = start_kamailio(&rig);
    call(&rig, &proxy, "caller", "5550100");
    wait_for("the gates to be released", || rig.cmts.released().len() == 2);
    let gates = rig.cmts.released();
    let classifiers: Vec<_> = gates
        .iter()
        .map(|gate| (gate.spec.direction.as_str(), gate.classifiers[0].1.to_string()))
        .collect();
    let expected = [
        ("upstream", "17 from 192.0.2.10 49170 to 198.51.100.7 30000"),
        ("downstream", "17 from 198.51.100.7 30000 to 192.0.2.10 49170"),
    ];
    assert_eq!(classifiers, expected.map(|(direction, rule)| (direction, rule.to_owned())));
    let bcid = gates[0].events.unwrap().bcid;
    assert_eq!(&bcid.as_bytes()[4..12], b"     146");
    let flows: Vec<_> = gates.iter().map(|gate| json!({"octets": gate.octets})).collect();
    rig.rks.drain();
    assert_has(
        &rig.rks.revision(bcid, 1),
        json!({"kind": "multimedia", "status": "complete", "billable": true, "subscriber": "192.0.2.10", "flows": flows}),
    );
}

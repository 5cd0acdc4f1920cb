//! `rks simulate rx`, `ims` and `cmts`, as an operator uses them.

use serde_json::json;

use super::{Rig, config, connect};
use crate::audit::assert_has;
use crate::harness::{Background, Rks, free_port, rks_command, run, run_failing};

const INVITE: &str = "INVITE sip:5550100@example.net SIP/2.0\r\nContent-Type: application/sdp\r\n\r\n\
    v=0\r\nc=IN IP4 192.0.2.10\r\nm=audio 49170 RTP/AVP 0 15\r\na=mptime:20 10\r\n";
const ANSWER: &str = "v=0\nc=IN IP4 198.51.100.7\nm=audio 30000 RTP/AVP 0\n";

#[test]
fn the_probe_prints_the_gates_and_the_bcid_and_leaves_nothing() {
    let rig = Rig::start("");
    rig.rks.write("offer", INVITE);
    rig.rks.write("answer", ANSWER);
    let call = ["simulate", "rx", "--offer", "offer", "--answer", "answer"];
    let report = rig
        .rks
        .cli(&[&call[..], &["--dialled", "*272 555 0100", "--access-prefix", "*272=11"]].concat());
    let gate =
        |state, rate| json!({"state": state, "session_class": 7, "flow_spec": {"rate": rate}});
    assert_has(
        &report["steps"],
        json!([
            {"step": "signalling", "gates": [{"usage": "signalling", "traffic_priority": 7}, {"traffic_priority": 7}]},
            {"step": "offer", "reservation_priority": 11, "gates": [gate("reserved", 20_000), gate("reserved", 20_000)]},
            {"step": "answer", "gates": [gate("committed", 10_000), gate("committed", 10_000), {"usage": "rtcp"}, {"usage": "rtcp"}]},
        ]),
    );
    assert_eq!(
        rig.rks.revision(report["steps"][2]["bcids"][0].as_str().unwrap(), 1)["reservation_priority"],
        11
    );

    let printed = run(rig.rks.command(&call).args(["--resource-priority", "ets.0, wps.2"]));
    assert!(
        printed.contains("granted at priority 13. BCID: ")
            && printed.contains("17 from 192.0.2.10 to 198.51.100.7 30000"),
        "{printed}"
    );
    rig.cmts.fail_next(
        pam::cops::CommandType::SET,
        &[None, None, Some(simulator::cmts::Failure::Refuse(1))],
    );
    assert!(
        run_failing(&mut rig.rks.command(&call))
            .contains("the AAR for the answer: refused with 5063")
    );
    assert_eq!((rig.cmts.gates(), rig.rks.list("/v1/pam/sessions")), (vec![], vec![]));
}

#[test]
fn the_simulated_cmts_and_the_simulated_calls_run_as_commands() {
    let address = ([127, 0, 0, 1], free_port()).into();
    let rks = Rks::start(&config(address, ""));
    let _cmts = Background::start(rks_command(None).args([
        "simulate",
        "cmts",
        "--refuse",
        "1",
        "--listen",
        &address.to_string(),
    ]));
    connect(&rks);
    let report = rks.cli(&["simulate", "ims", "--calls", "2", "--rate", "100", "--seed", "3"]);
    assert_eq!(report, json!({"calls": 2, "refusals": 2, "aborts": 0}));
}

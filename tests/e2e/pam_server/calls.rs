//! Calls from python-diameter, from their first AAR to their CDR.

use nix::sys::signal::Signal;
use pam::diameter::RX;
use serde_json::{Value, json};
use simulator::cmts::Equipment;

use super::python::{AAR, ASR, Python, RAR, STR, g711_call, result, success, termination};
use super::{COMMITTED, RESERVED, Rig, answered_call, connect, diameter_address};
use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Rks, run, until, wait_for};

fn python(rig: &Rig) -> Python {
    Python::connect("pcscf.ims.example.net", RX, diameter_address(&rig.rks).port())
}

fn complete_record(rks: &Rks, bcid: impl std::fmt::Display, flows: usize) -> Value {
    until("the whole record", || {
        let record = rks.try_get(&format!("/v1/cdrs/{bcid}")).json();
        (record["status"] == "complete" && record["flows"].as_array()?.len() == flows)
            .then_some(record)
    })
}

#[test]
fn a_call_is_reserved_committed_held_resumed_and_ended_and_its_bcid_fetches_its_usage() {
    let rig = Rig::start("");
    let mut pcscf = python(&rig);
    let mut first = g711_call("call;1", 3);
    first["Reservation-Priority"] = 5.into();
    let answer = pcscf.ask(AAR, first);
    assert_has(&answer, json!({"Session-Id": "call;1", "Result-Code": 2001, "IP-CAN-Type": 1}));
    let identifier = &answer["Access-Network-Charging-Identifier"];
    let bcid = identifier["Access-Network-Charging-Identifier-Value"].as_str().unwrap();
    assert_eq!((bcid.len(), bcid), (48, bcid.to_lowercase().as_str()));
    assert_eq!(rig.states(), [RESERVED; 2]);

    let ids = || rig.cmts.gates().iter().map(|gate| gate.id).collect::<Vec<_>>();
    let gates = ids();
    for (status, states) in
        [(2, [COMMITTED; 2]), (0, [COMMITTED, RESERVED]), (3, [RESERVED; 2]), (2, [COMMITTED; 2])]
    {
        let change = json!({"Media-Component-Number": 1, "Flow-Status": status});
        let answer =
            pcscf.ask(AAR, json!({"Session-Id": "call;1", "Media-Component-Description": change}));
        assert_eq!(
            (result(&answer), &answer["Access-Network-Charging-Identifier"]),
            ((2001, 0), identifier)
        );
        assert_eq!((rig.states(), ids()), (states.to_vec(), gates.clone()));
    }
    assert_has(
        &rig.rks.get(&format!("/v1/pam/sessions?bcid={bcid}"))["items"],
        json!([{
            "session_id": "call;1", "origin_host": "pcscf.ims.example.net", "subscriber": "192.0.2.10", "icid": "icid-1",
            "gates": [
                {"gate_id": gates[0], "direction": "upstream", "state": "committed", "flow_spec": {"rate": 10_000},
                 "classifiers": ["17 from 192.0.2.10 to 198.51.100.7 30000"]},
                {"gate_id": gates[1], "direction": "downstream"},
            ],
        }]),
    );
    wait_for("a second of talk", || {
        rig.cmts.gates().iter().all(|gate| gate.committed.as_secs() > 0)
    });
    assert_eq!(result(&pcscf.ask(STR, termination("call;1"))), (2001, 0));
    assert_eq!((rig.cmts.gates(), rig.rks.list("/v1/pam/sessions")), (vec![], vec![]));
    assert_eq!(result(&pcscf.ask(STR, termination("call;1"))), (5002, 0));

    let usage = rig.cmts.released().into_iter().map(|gate| {
        assert!(gate.octets >= 10_000);
        json!({"sf_id": gate.id, "octets": gate.octets, "committed_seconds": gate.committed.as_secs()})
    });
    let expected = json!({
        "kind": "multimedia", "billable": true, "warnings": [], "flows": usage.collect::<Vec<_>>(),
        "icid": "icid-1", "subscriber": "192.0.2.10", "reservation_priority": 5,
        "elements": [{"type": "cmts"}, {"type": "policy_server"}],
    });
    assert_has(&complete_record(&rig.rks, bcid, 2), expected);
    for (search, found) in [
        ("icid=icid-1", 1),
        ("subscriber=192.0.2.10", 1),
        ("reservation_priority=5", 1),
        ("min_reservation_priority=6", 0),
    ] {
        assert_eq!(rig.rks.list(&format!("/v1/cdrs?{search}")).len(), found, "{search}");
    }
}

#[test]
fn a_lost_gate_brings_an_rar_and_the_loss_of_all_an_asr() {
    let rig = Rig::start("");
    let mut pcscf = python(&rig);
    pcscf.ask(AAR, g711_call("call;1", 2));
    rig.cmts.lose(rig.cmts.gates()[0].id);
    assert_has(
        &pcscf.serve(RAR, success()),
        json!({"Session-Id": "call;1", "Destination-Host": "pcscf.ims.example.net", "Specific-Action": 4,
               "Flows": {"Media-Component-Number": 1, "Flow-Number": 1}}),
    );
    rig.cmts.lose(rig.cmts.gates()[0].id);
    assert_has(&pcscf.serve(ASR, success()), json!({"Session-Id": "call;1", "Abort-Cause": 0}));
    assert_eq!(result(&pcscf.ask(STR, termination("call;1"))), (2001, 0));
    wait_for("the receipts", || rig.cmts.receipts_owed() == 0);
}

#[test]
fn the_note_alone_names_the_subscriber_and_comes_back_from_an_archive() {
    let mut equipment = Equipment::default();
    equipment.has_policy_server = false;
    let mut rig = Rig::with(equipment, "");
    let mut request =
        simulator::sample_call("2001:db8::10".parse().unwrap(), 5004, false).commit().unwrap();
    let icid = format!("<script>'\";{}", "é".repeat(200));
    (request.icid, request.priority) = (Some("first".to_owned()), Some(2));
    let bcid = rig.pcscf.authorize("call", &request).unwrap().charges[0].bcid;
    (request.icid, request.priority) = (Some(icid.clone()), Some(3));
    rig.pcscf.authorize("call", &request).unwrap();
    rig.pcscf.terminate("call").unwrap();
    let expected = json!({"icid": icid, "subscriber": "2001:db8::10", "reservation_priority": 3, "event_count": 6});
    assert_has(&complete_record(&rig.rks, bcid, 2), expected.clone());
    assert_eq!(rig.rks.list("/v1/cdrs?subscriber=2001:DB8:0::10").len(), 1);
    assert_has(
        &rig.rks.get("/v1/elements")["items"],
        json!([{"element_id": "22501", "events": 6}]),
    );

    let folder = rig.rks.path("archive");
    run(rig.rks.command(&["archive"]).arg(&folder));
    let other = Rks::start(SHORT_TIMERS);
    run(other.command(&["import"]).arg(&folder));
    other.drain();
    assert_has(&complete_record(&other, bcid, 2), expected);
}

#[test]
fn a_bcid_that_the_policy_server_has_replaced_is_found_and_noted() {
    let mut equipment = Equipment::default();
    equipment.replaces_bcid = true;
    let mut rig = Rig::with(equipment, "# server\ncheck_bcid = true");
    let mut request = answered_call(1);
    request.icid = Some("icid-1".to_owned());
    let charges = rig.pcscf.authorize("call", &request).unwrap().charges;
    let in_use: Vec<_> = rig.cmts.gates().iter().map(|gate| gate.events.unwrap().bcid).collect();
    assert_eq!(charges.iter().map(|charge| charge.bcid).collect::<Vec<_>>(), in_use);
    assert_eq!((charges.len(), &charges[0].flows), (2, &[(1, 1)].into()));
    rig.pcscf.terminate("call").unwrap();
    assert!(in_use.iter().all(|bcid| complete_record(&rig.rks, bcid, 1)["icid"] == "icid-1"));
}

#[test]
fn a_restarted_pam_modifies_and_ends_the_sessions_from_before_the_restart() {
    let mut rig = Rig::start("");
    let call = simulator::sample_call("192.0.2.1".parse().unwrap(), 5004, false);
    let grant = rig.pcscf.authorize("call", &call.reserve()).unwrap();
    rig.rks.stop(Signal::SIGKILL);
    rig.rks.resume();
    rig.pcscf = connect(&rig.rks);
    assert_eq!(rig.pcscf.authorize("call", &call.commit().unwrap()).unwrap(), grant);
    assert_eq!(
        rig.cmts.gates().iter().map(|gate| (gate.id, gate.state)).collect::<Vec<_>>(),
        [(1, COMMITTED), (2, COMMITTED)]
    );
    assert_ne!(rig.pcscf.authorize("next", &call.reserve()).unwrap(), grant);
    rig.pcscf.terminate("call").unwrap();
    assert_eq!(rig.states(), [RESERVED; 2]);
}

#[test]
fn the_pams_notes_stay_out_of_the_reconciliation() {
    let mut rig = Rig::start("");
    let bcid = rig.pcscf.authorize("call", &answered_call(1)).unwrap().charges[0].bcid;
    rig.pcscf.terminate("call").unwrap();
    let events = &complete_record(&rig.rks, bcid, 2)["event_count"];
    let expected = json!({"received": events, "in_cdrs": events, "difference": 0});
    assert_has(&crate::audit::reconciliation(&rig.rks), expected);
}

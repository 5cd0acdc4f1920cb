//! The gates that the CMTS holds after refusals, missing replies and timer expiry.

use std::time::Duration;

use nix::sys::signal::Signal;
use pam::cops::{CommandType, Profile};
use pam::rx::{FlowStatus, Request};
use serde_json::json;
use simulator::cmts::{Equipment, Failure, HeldGate};

use super::python::{ASR, RAR};
use super::{
    COMMITTED, RESERVED, Rig, answered_call, code, config, connect, start_cmts, with_status,
};
use crate::audit::assert_has;
use crate::harness::{Proxy, Rks, wait_for};

const SET: CommandType = CommandType::SET;
const NO_RESOURCES: Option<Failure> = Some(Failure::Refuse(1));

/// The properties of each gate that a Gate-Set controls.
fn gate_settings(rig: &Rig) -> Vec<String> {
    let settings = |gate: &HeldGate| {
        format!("{:?}", (gate.id, gate.spec, gate.state, &gate.profile, &gate.classifiers))
    };
    rig.cmts.gates().iter().map(settings).collect()
}

/// A call with this many filters upstream.
fn with_filters(count: u16) -> Request {
    let mut request = answered_call(1);
    let filter =
        |port| format!("permit in 17 from 192.0.2.1 to 203.0.113.7 {port}").parse().unwrap();
    request.components[0].flows[0].filters.extend((1..count).map(filter));
    request
}

fn with_video() -> Request {
    simulator::sample_call("192.0.2.1".parse().unwrap(), 5004, true).commit().unwrap()
}

#[test]
fn an_aar_is_done_whole_or_not_at_all() {
    let mut rig = Rig::start("");
    rig.cmts.fail_next(SET, &[None, NO_RESOURCES]);
    assert_eq!(code(rig.pcscf.authorize("call", &answered_call(1))), 5063);
    assert_eq!(
        code(rig.pcscf.authorize("call", &with_filters(5))),
        5063,
        "it takes four classifiers"
    );
    assert_eq!((rig.cmts.gates(), rig.rks.list("/v1/pam/sessions")), (vec![], vec![]));

    let grant = rig.pcscf.authorize("call", &with_filters(3)).unwrap();
    let before = gate_settings(&rig);
    assert_eq!(
        (rig.pcscf.authorize("call", &with_filters(3)).unwrap(), gate_settings(&rig)),
        (grant, before.clone())
    );
    // The CMTS accepts the new audio filters, and all but one of the video gates.
    rig.cmts.fail_next(SET, &[None, None, None, NO_RESOURCES]);
    assert_eq!(
        (code(rig.pcscf.authorize("call", &with_video())), gate_settings(&rig)),
        (5063, before)
    );

    rig.pcscf.authorize("call", &with_video()).unwrap();
    assert_eq!(
        rig.cmts.gates().iter().map(|gate| gate.classifiers.len()).collect::<Vec<_>>(),
        [1; 6]
    );
    let mut without_video = with_video();
    without_video.components[1].status = Some(FlowStatus::Removed);
    rig.cmts.fail_next(CommandType::DELETE, &[Some(Failure::Refuse(127)); 6]);
    assert_eq!(code(rig.pcscf.authorize("call", &without_video)), 2001);
    assert_eq!(code(rig.pcscf.terminate("call")), 2001);
    rig.wait_for_no_gates();
}

#[test]
fn silence_and_late_acknowledgements_leave_no_gate_behind() {
    let mut equipment = Equipment::default();
    equipment.synchronizes = false;
    let late = Some(Failure::Delay(Duration::from_secs(2)));
    for (equipment, failure) in [(equipment, late), (Equipment::default(), Some(Failure::Mute))] {
        let mut rig = Rig::with(equipment, "timeout = '1s'");
        rig.cmts.fail_next(SET, &[None, failure]);
        assert_eq!(code(rig.pcscf.authorize("call", &answered_call(1))), 5012);
        rig.wait_for_no_gates();

        // The CMTS applies this change without replying, so its classifiers differ from the
        // application manager's copy.
        rig.pcscf.authorize("call", &with_filters(1)).unwrap();
        let before = gate_settings(&rig);
        rig.cmts.fail_next(SET, &[Some(Failure::Mute)]);
        assert_eq!(code(rig.pcscf.authorize("call", &with_filters(3))), 5012);
        wait_for("the gate to be restored", || {
            rig.pcscf.authorize("call", &with_filters(1)).is_ok() && gate_settings(&rig) == before
        });

        rig.cmts.fail_next(CommandType::DELETE, &[Some(Failure::Ignore)]);
        assert_eq!(code(rig.pcscf.terminate("call")), 2001);
        rig.wait_for_no_gates();
    }
}

#[test]
fn a_held_gate_is_refreshed_a_limited_number_of_times() {
    let mut rig = Rig::start("max_refreshes = 2\ntimers.t2 = '3s'");
    rig.pcscf.authorize("call", &with_status(answered_call(1), FlowStatus::Disabled)).unwrap();
    rig.wait_for_no_gates();
    assert_eq!(rig.cmts.released().iter().map(|gate| gate.sets).collect::<Vec<_>>(), [3, 3]);
    assert_eq!(rig.notifications(2), [RAR, ASR]);
}

#[test]
fn an_idle_gate_is_kept_through_t3_a_limited_number_of_times() {
    let mut rig = Rig::start("max_refreshes = 2\ntimers = { t3 = '1s', t4 = '10m' }");
    rig.cmts.set_idle(true);
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    rig.wait_for_no_gates();
    assert_eq!(rig.cmts.released().iter().map(|gate| gate.sets).collect::<Vec<_>>(), [3, 3]);
    assert_eq!(rig.notifications(2), [RAR, ASR]);
}

#[test]
fn an_abandoned_session_expires() {
    let mut rig = Rig::start("session_lifetime = '1h'");
    let mut brief = answered_call(1);
    brief.lifetime_s = Some(7200);
    assert_eq!(rig.pcscf.authorize("call", &brief).unwrap().lifetime_s, Some(3600));
    brief.lifetime_s = Some(1);
    rig.pcscf.authorize("call", &brief).unwrap();
    assert_eq!(rig.notifications(1), [ASR]);
    wait_for("the session to go", || rig.rks.list("/v1/pam/sessions").is_empty());
    assert_eq!(rig.cmts.gates(), []);
}

#[test]
fn sessions_outlive_a_cops_connection_and_not_a_reboot() {
    let mut rig = Rig::start("timeout = '2s'\nkeep_alive = '1s'");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    rig.cmts.hang_up();
    let held = with_status(answered_call(1), FlowStatus::Disabled);
    wait_for("a new connection", || code(rig.pcscf.authorize("call", &held)) == 2001);
    assert_eq!(
        rig.cmts.gates().iter().map(|gate| (gate.id, gate.state)).collect::<Vec<_>>(),
        [(1, RESERVED), (2, RESERVED)]
    );
    rig.cmts.reboot();
    assert_eq!(rig.notifications(1), [ASR]);
    wait_for("the session to be marked", || {
        rig.rks.list("/v1/pam/sessions")[0]["status"] == "aborted"
    });
}

#[test]
fn a_full_cmts_still_admits_preferential_and_emergency_calls() {
    let mut equipment = Equipment::default();
    (equipment.capacity_bps, equipment.preferential_share) = (340_000, 0.5);
    let mut rig = Rig::with(equipment, "");
    let codes =
        [1, 2, 3].map(|host| code(rig.pcscf.authorize(&host.to_string(), &answered_call(host))));
    assert_eq!(codes, [2001, 2001, 5063]);

    let (mut preferential, mut emergency) = (answered_call(3), answered_call(4));
    (preferential.priority, emergency.service_urn) = (Some(12), Some("sos.fire".to_owned()));
    rig.pcscf.authorize("3", &preferential).unwrap();
    rig.pcscf.authorize("4", &emergency).unwrap();
    let treatment: Vec<_> = rig
        .cmts
        .gates()
        .iter()
        .map(|gate| (gate.spec.session_class, gate.profile.traffic_priority()))
        .collect();
    assert_eq!(treatment[4..], [(7, None), (7, Some(7)), (15, None), (15, None)]);
}

#[test]
fn a_call_that_is_raised_to_priority_gets_a_new_downstream_gate() {
    let mut rig = Rig::start("");
    let grant = rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    let mut raise = Request::default();
    raise.priority = Some(15);
    assert_eq!(rig.pcscf.authorize("call", &raise).unwrap(), grant);
    let gates = rig.cmts.gates();
    assert_eq!(
        gates.iter().map(|gate| (gate.id, gate.spec.session_class)).collect::<Vec<_>>(),
        [(1, 7), (3, 7)]
    );
    assert!(matches!(gates[1].profile, Profile::Downstream(_)));
}

#[test]
fn the_version_and_features_are_negotiated_with_older_and_newer_equipment() {
    for (versions, agreed) in
        [(vec![(5, 0), (4, 0)], "4.0"), (vec![(5, 0)], "5.0"), (vec![(2, 0)], "2.0")]
    {
        let mut equipment = Equipment::default();
        (equipment.versions, equipment.has_legacy_classifiers, equipment.synchronizes) =
            (versions, true, false);
        let mut rig = Rig::with(equipment, "");
        assert_has(
            &rig.rks.get("/v1/pam/peers")["policy_servers"],
            json!([{"version": agreed, "synchronizes": false}]),
        );
        for mut request in [with_filters(2), with_filters(1)] {
            request.priority = Some(15);
            rig.pcscf.authorize("call", &request).unwrap();
        }
        let gates = rig.cmts.gates();
        assert_eq!(
            (rig.states(), gates[0].classifiers.len(), gates[0].classifiers[0].0),
            (vec![COMMITTED; 2], 1, None)
        );
        assert_eq!(gates[1].profile.traffic_priority().is_some(), agreed == "4.0");
    }
}

#[test]
fn the_longest_prefix_chooses_the_policy_server() {
    let [wide, narrow] = [(); 2].map(|()| start_cmts(Equipment::default()));
    let other = format!(
        "[[pam.policy_server]]\naddress = '{}'\nsubscribers = '192.0.2.0/30'",
        narrow.address()
    );
    let rks = Rks::start(&config(
        wide.address(),
        &format!("# server\nsubscribers = '192.0.2.0/25'\n{other}"),
    ));
    let mut pcscf = connect(&rks);
    let codes =
        [1, 2, 100, 200].map(|host| code(pcscf.authorize(&host.to_string(), &answered_call(host))));
    assert_eq!((codes, narrow.gates().len(), wide.gates().len()), ([2001, 2001, 2001, 5065], 4, 2));
    drop(narrow);
    assert_eq!(code(pcscf.authorize("3", &answered_call(3))), 5012);
}

#[test]
fn a_gate_id_that_is_given_out_again_is_not_the_old_sessions() {
    for synchronizes in [true, false] {
        let mut equipment = Equipment::default();
        equipment.synchronizes = synchronizes;
        // The interval between resyncs equals the timeout, so the new call arrives before the next
        // resync.
        let mut rig = Rig::with(equipment, "timeout = '3s'");
        rig.pcscf.authorize("ended", &answered_call(1)).unwrap();
        rig.pcscf.authorize("forgotten", &answered_call(1)).unwrap();
        rig.cmts.reboot();
        for session in ["new", "newer"] {
            wait_for("a new connection", || rig.pcscf.authorize(session, &with_filters(2)).is_ok());
        }
        let before = gate_settings(&rig);
        rig.pcscf.terminate("ended").unwrap();
        wait_for("the old session to be aborted", || {
            rig.rks.list("/v1/pam/sessions")[0]["status"] == "aborted"
        });
        assert_eq!((before.len(), gate_settings(&rig)), (4, before));
    }
}

#[test]
fn gates_are_known_under_another_address_of_their_server() {
    let mut rig = Rig::start("");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    let [moved, twin] = [(); 2].map(|()| Proxy::to(rig.cmts.address()));
    let twin =
        format!("timeout = '1s'\n# server\n[[pam.policy_server]]\naddress = '{}'", twin.address);
    rig.rks.stop(Signal::SIGTERM);
    rig.rks.configure(&config(moved.address, &twin));
    rig.rks.resume();
    rig.pcscf = connect(&rig.rks);
    // The deletion of this orphan gate shows that a resync has run.
    rig.cmts.fail_next(SET, &[None, Some(Failure::Mute)]);
    assert_eq!(code(rig.pcscf.authorize("orphan", &answered_call(2))), 5012);
    wait_for("the orphan to go", || rig.cmts.gates().len() <= 2);
    rig.pcscf.authorize("call", &with_status(answered_call(1), FlowStatus::Disabled)).unwrap();
    let gates = rig.cmts.gates();
    assert_eq!(
        gates.iter().map(|gate| (gate.id, gate.state)).collect::<Vec<_>>(),
        [(1, RESERVED), (2, RESERVED)]
    );
}

#[test]
fn a_refusal_that_blames_the_subscriber_loses_no_gate() {
    let mut rig = Rig::start("");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    rig.cmts.fail_next(SET, &[Some(Failure::Refuse(13)); 4]);
    assert_eq!(
        code(rig.pcscf.authorize("call", &with_status(answered_call(1), FlowStatus::Disabled))),
        5063
    );
    assert_eq!(rig.states(), [COMMITTED; 2]);
    rig.pcscf.terminate("call").unwrap();
    assert_eq!(rig.cmts.gates(), []);
}

#[test]
fn a_signalling_flow_is_removed_without_its_filters() {
    let mut rig = Rig::start("");
    let mut request =
        pam::pcscf::signalling([192, 0, 2, 1].into(), pam::End::new(None, Some(5060)), 12);
    rig.pcscf.authorize("sip", &request).unwrap();
    request.components[0].flows[0].filters.clear();
    assert_eq!(code(rig.pcscf.authorize("bare", &request)), 5012);
    rig.pcscf.authorize("sip", &with_status(request, FlowStatus::Removed)).unwrap();
    assert_eq!(rig.cmts.gates(), []);
}

#[test]
fn a_refused_change_can_end_its_session() {
    let mut rig = Rig::start("abort_on_refusal = true");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    assert_eq!(code(rig.pcscf.authorize("call", &with_filters(5))), 5063);
    assert_eq!((rig.notifications(1), rig.cmts.gates()), (vec![ASR], vec![]));
}

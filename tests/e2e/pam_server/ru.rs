//! Q.3223 clause 7.2, with python-diameter as the TLM-PE and as the PD-PE.

use pam::cops::{CommandType, Profile};
use pam::diameter::{RU, RX};
use serde_json::{Value, json};
use simulator::cmts::Failure;

use super::python::{AAR, ASR, PNR, Python, STR, UDR, g711_call, result, success, termination};
use super::{Rig, answered_call, code, config, connect, diameter_address, start_cmts};
use crate::audit::assert_has;
use crate::harness::{Postgres, Rks, free_port, run, run_failing, wait_for};

const THREE_GPP: u64 = 10_415;
const ETSI: u64 = 13_019;

fn address(host: u8) -> Value {
    json!({"Framed-IP-Address": format!("0xc00002{host:02x}"), "Address-Realm": "access.example.net"})
}

pub fn profile(host: u8, kbps: u32) -> Value {
    json!({
        "Globally-Unique-Address": address(host),
        "Logical-Access-ID": "0x0001ff",
        "QoS-Profile": {"Maximum-Allowed-Bandwidth-UL": kbps, "Maximum-Allowed-Bandwidth-DL": kbps, "Reservation-Priority": 3},
    })
}

fn release(host: u8) -> Value {
    json!({"Globally-Unique-Address": address(host), "IP-Connectivity-Status": 1})
}

fn failure(code: u64, vendor: u64) -> Value {
    json!({"Experimental-Result": {"Vendor-Id": vendor, "Experimental-Result-Code": code}})
}

fn node(rks: &Rks, host: &str, application: u32) -> Python {
    Python::connect(host, application, diameter_address(rks).port())
}

#[test]
fn at_128_kbit_s_there_is_room_for_one_call_and_a_release_ends_it() {
    let rig = Rig::start("[pam.ru]");
    let (mut tlm, mut pcscf) =
        (node(&rig.rks, "tlm.example.net", RU), node(&rig.rks, "ims.example.net", RX));
    assert_has(
        &tlm.ask(PNR, profile(10, 128)),
        json!({"Result-Code": 2001, "Auth-Session-State": 1}),
    );
    assert_eq!(result(&pcscf.ask(AAR, g711_call("first", 2))), (2001, 0));
    let refusal = pcscf.ask(AAR, g711_call("second", 2));
    assert_eq!((result(&refusal), rig.cmts.gates().len()), ((5063, THREE_GPP), 2));
    assert_has(
        &refusal["Acceptable-Service-Info"],
        json!({"Max-Requested-Bandwidth-UL": 48_000, "Max-Requested-Bandwidth-DL": 48_000}),
    );
    pcscf.ask(STR, termination("first"));
    assert_eq!(result(&pcscf.ask(AAR, g711_call("second", 2))), (2001, 0));

    // A new profile does not affect an existing call, which can still be held and resumed.
    tlm.ask(PNR, profile(10, 8));
    assert_eq!(
        [3, 2].map(|status| result(&pcscf.ask(AAR, g711_call("second", status)))),
        [(2001, 0); 2]
    );
    assert_eq!((result(&tlm.ask(PNR, release(10))), rig.cmts.gates()), ((2001, 0), vec![]));
    assert_eq!(pcscf.serve(ASR, success())["Session-Id"], "second");
    assert_eq!(result(&tlm.ask(PNR, release(10))), (5001, THREE_GPP));
}

#[test]
fn requests_that_come_together_are_admitted_one_by_one() {
    let rig = Rig::start("[pam.ru]");
    let limit = json!({"logical_access_id": "line", "qos_profiles": [{"uplink_kbps": 170}]});
    rig.rks.send("PUT", "/v1/pam/attachments/192.0.2.10", limit);
    let mut pcscf = node(&rig.rks, "ims.example.net", RX);
    (0..8).for_each(|number| pcscf.post(AAR, g711_call(&number.to_string(), 2)));
    assert_eq!((0..8).filter(|_| result(&pcscf.answer()).0 == 2001).count(), 2);
}

#[test]
fn a_missing_profile_is_pulled_and_no_profile_stops_an_emergency_call() {
    let mut rig = Rig::start("[pam.ru]\nunknown_subscriber = 'deny'");
    let mut tlm = node(&rig.rks, "tlm.example.net", RU);
    let mut pulled = |rig: &mut Rig, host: u8, reply: Value| {
        std::thread::scope(|scope| {
            let call = scope.spawn(|| code(rig.pcscf.authorize("call", &answered_call(host))));
            let expected = json!({"Globally-Unique-Address": address(host), "Destination-Host": "tlm.example.net", "Destination-Realm": "example.net", "Auth-Session-State": 1});
            assert_has(&tlm.serve(UDR, reply), expected);
            call.join().unwrap()
        })
    };
    assert_eq!(pulled(&mut rig, 1, failure(5001, THREE_GPP)), 5065);
    assert_eq!(pulled(&mut rig, 1, failure(4100, THREE_GPP)), 5065);
    let mut answer = profile(1, 64);
    answer["Result-Code"] = 2001.into();
    assert_eq!(pulled(&mut rig, 1, answer), 5063);
    assert_has(
        &rig.rks.get("/v1/pam/profiles")["items"],
        json!([{"address": "192.0.2.1", "profile": {"logical_access_id": "0x0001ff"}}]),
    );

    let codes = |rig: &mut Rig, host| {
        let (mut emergency, mut preferential) = (answered_call(host), answered_call(host));
        (emergency.service_urn, preferential.priority) = (Some("sos".to_owned()), Some(15));
        [("sos", emergency), ("ets", preferential)].map(|(session, request)| {
            let granted = code(rig.pcscf.authorize(session, &request));
            let _ = rig.pcscf.terminate(session);
            granted
        })
    };
    assert_eq!([codes(&mut rig, 1), codes(&mut rig, 2)], [[2001; 2]; 2]);
    rig.rks.configure(&config(rig.cmts.address(), "[pam.ru]\ncheck_preferential = true"));
    rig.rks.reload();
    assert_eq!(codes(&mut rig, 1), [2001, 5063]);
}

#[test]
fn an_initial_gate_setting_is_enforced_as_gates() {
    let rig = Rig::start("[pam.ru]");
    let mut tlm = node(&rig.rks, "tlm.example.net", RU);
    let mut push = |rules: &[&str]| {
        let mut push = profile(1, 128);
        push["Initial-Gate-Setting"] =
            json!({"NAS-Filter-Rule": rules, "Maximum-Allowed-Bandwidth-UL": 256});
        result(&tlm.ask(PNR, push)).0
    };
    let portal = "permit in 6 from assigned to 198.51.100.0/24 80,8000-8080";
    assert_eq!(push(&[portal, "deny in ip from any to any"]), 2001);
    let gates = rig.cmts.gates();
    let rules: Vec<_> = gates
        .iter()
        .flat_map(|gate| &gate.classifiers)
        .map(|(_, rule)| (rule.to_string(), rule.priority))
        .collect();
    let expected = [
        ("6 from 192.0.2.1 to 198.51.100.0/24 80", 127),
        ("6 from 192.0.2.1 to 198.51.100.0/24 8000-8080", 127),
        ("ip from any to any", 126),
    ];
    assert_eq!(rules, expected.map(|(rule, priority)| (rule.to_owned(), priority)));
    assert!(
        matches!((&gates[0].profile, &gates[1].profile), (Profile::FlowSpec(flow), Profile::UpstreamDrop) if flow.peak_rate == 32_000)
    );

    rig.cmts.lose(gates[0].id);
    wait_for("the gate to be set again", || rig.cmts.gates().len() == 2);
    assert_eq!((push(&[portal, "deny out ip from any to any"]), rig.cmts.gates().len()), (2002, 1));
    rig.cmts.fail_next(CommandType::SET, &[Some(Failure::Refuse(1))]);
    assert_eq!(push(&["permit out ip from any to assigned"]), 2002);
    assert_eq!(push(&["permit nothing"]), 5004);
    assert_eq!((result(&tlm.ask(PNR, release(1))).0, rig.cmts.gates()), (2001, vec![]));
}

#[test]
fn each_fault_of_a_push_or_a_question_has_its_result() {
    let (cmts, mut postgres) = (start_cmts(Default::default()), Postgres::start(&[]));
    let rks = Rks::start(&format!("{}{}", postgres.config(), config(cmts.address(), "[pam.ru]")));
    let mut peer = node(&rks, "peer.example.net", RU);
    for (host, user) in [(1, "alice"), (2, "twins"), (3, "twins")] {
        let attachment = json!({"logical_access_id": format!("line {host}"), "user_name": user});
        rks.send("PUT", &format!("/v1/pam/attachments/192.0.2.{host}"), attachment);
    }
    let by_both =
        peer.ask(UDR, json!({"Globally-Unique-Address": address(2), "User-Name": "alice"}));
    assert_has(&by_both, json!({"Result-Code": 2001, "Logical-Access-ID": "line 2"}));
    assert_has(
        &peer.ask(UDR, json!({"User-Name": "alice"})),
        json!({"Globally-Unique-Address": address(1), "Logical-Access-ID": "line 1"}),
    );
    let with_unused =
        json!({"User-Name": "alice", "Data-Reference": 0, "NAS-Port": 1, "Binding-Input-List": {}});
    assert_eq!(result(&peer.ask(UDR, with_unused)), (2001, 0));
    let mut elsewhere = address(1);
    elsewhere["Address-Realm"] = "other.example.net".into();

    for (command, request, expected, failed) in [
        (UDR, json!({}), (5005, 0), Some("Globally-Unique-Address")),
        (UDR, json!({"User-Name": "twins"}), (5012, 0), None),
        (UDR, json!({"User-Name": "nobody"}), (5001, THREE_GPP), None),
        (UDR, json!({"Globally-Unique-Address": elsewhere}), (5001, THREE_GPP), None),
        (PNR, json!({}), (5004, 0), Some("Logical-Access-ID")),
        (
            PNR,
            json!({"Globally-Unique-Address": address(9), "Logical-Access-ID": ""}),
            (5004, 0),
            Some("Logical-Access-ID"),
        ),
        (PNR, json!({"Logical-Access-ID": "line"}), (5005, 0), Some("Globally-Unique-Address")),
        (PNR, json!({"IP-Connectivity-Status": 1}), (5005, 0), Some("Globally-Unique-Address")),
        (PNR, release(9), (5001, THREE_GPP), None),
    ] {
        let answer = peer.ask(command, request.clone());
        let failed_avp = answer["Failed-AVP"]
            .as_object()
            .and_then(|avps| avps.keys().next())
            .map(String::as_str);
        assert_eq!((result(&answer), failed_avp), (expected, failed), "{request}");
    }

    let mut all_three = || {
        [(UDR, json!({"User-Name": "alice"})), (PNR, profile(9, 1)), (PNR, release(9))]
            .map(|(command, request)| result(&peer.ask(command, request)))
    };
    postgres.sql("postgres", "ALTER TABLE profiles RENAME TO damaged");
    assert_eq!(all_three(), [(5012, 0); 3]);
    postgres.crash();
    assert_eq!(all_three(), [(4100, THREE_GPP), (4001, ETSI), (4001, ETSI)]);
}

#[test]
fn attachments_are_pushed_in_order_until_the_pd_pe_takes_them() {
    let (cmts, port) = (start_cmts(Default::default()), free_port());
    let peers = format!(
        "[pam.ru]\nretry = '100ms'\n[[pam.peer]]\naddress = '127.0.0.1'\norigin_host = 'pcscf.example.net'\n\
         [[pam.peer]]\naddress = '127.0.0.1'\nport = {port}\norigin_host = 'pd.example.net'\nrole = 'pd_pe'"
    );
    let rks = Rks::start(&config(cmts.address(), &peers));
    let sheet = "Address;Logical access ID;Uplink kbps;Media types\r\n192.0.2.1;line 1;100;audio\r\n192.0.2.1;;0;video\r\n";
    let load = |sheet: &str| {
        rks.cli(&["attachments", "load", rks.write("lines.csv", sheet).to_str().unwrap()])
    };
    assert_eq!(load(sheet), json!({"created": 1, "changed": 0, "unchanged": 0}));
    assert_eq!(load(sheet), json!({"created": 0, "changed": 0, "unchanged": 1}));
    let bad = rks.write("bad.csv", "address,logical_access_id\n192.0.2.2,a\nnowhere,b\n");
    assert!(run_failing(rks.command(&["attachments", "load"]).arg(bad)).contains("line 3"));
    assert!(
        run(&mut rks.command(&["attachments", "list"])).ends_with("line 1  -     100/-, 0/-\n")
    );

    // The PD-PE starts only now, and answers the first push with a transient failure.
    let mut pd = Python::listen("pd.example.net", RU, port);
    pd.wait_until_connected();
    let push = json!({
        "Destination-Host": "pd.example.net", "Destination-Realm": "example.net", "Globally-Unique-Address": address(1), "Logical-Access-ID": "line 1",
        "Vendor-Specific-Application-Id": {"Vendor-Id": 11_502, "Auth-Application-Id": RU},
        "QoS-Profile": [{"Media-Type": 0, "Maximum-Allowed-Bandwidth-UL": 100}, {"Media-Type": 1, "Maximum-Allowed-Bandwidth-UL": 0}],
    });
    assert_has(&pd.serve(PNR, failure(4001, ETSI)), push.clone());
    let repeated = pd.serve(PNR, success());
    assert_has(&repeated, push);
    assert_eq!(
        ["Authorization-Lifetime", "Session-Timeout"].map(|avp| repeated.get(avp)),
        [None; 2]
    );

    let mut pcscf = connect(&rks);
    assert_eq!(
        ["first", "second"].map(|session| code(pcscf.authorize(session, &answered_call(1)))),
        [2001, 5063]
    );
    run(&mut rks.command(&["attachments", "release", "192.0.2.1"]));
    let reply = rks.request(
        "PUT",
        "/v1/pam/attachments/192.0.2.1",
        Some(&rks.token),
        r#"{"logical_access_id": "line 2"}"#,
    );
    assert_eq!(reply.status, 201);
    assert_has(&pd.serve(PNR, success()), release(1));
    assert_eq!(pd.serve(PNR, success())["Logical-Access-ID"], "line 2");
    wait_for("the released subscriber's gates to go", || cmts.gates().is_empty());
    wait_for("the pushes to end", || {
        // If the PUT came after the server claimed the release but before it read the profile,
        // the server sends the new profile with the release, and then again for the PUT.
        if pd.has_request() {
            assert_eq!(pd.serve(PNR, success())["Logical-Access-ID"], "line 2");
        }
        rks.sql("SELECT count(*) FROM profile_pushes") == "0"
    });
}

#[test]
fn a_silent_pd_pe_holds_up_no_other() {
    let hosts = ["mute.example.net", "pd.example.net"];
    let peers = hosts.map(|host| {
        format!("[[pam.peer]]\naddress = '127.0.0.1'\norigin_host = '{host}'\nrole = 'pd_pe'\n")
    });
    let cmts = start_cmts(Default::default());
    let rks = Rks::start(&config(cmts.address(), &format!("[pam.ru]\n{}", peers.concat())));
    let [_mute, mut pd] = hosts.map(|host| node(&rks, host, RU));
    for (host, line) in [(1, "line 1"), (2, "line 2")] {
        let path = format!("/v1/pam/attachments/192.0.2.{host}");
        rks.send("PUT", &path, json!({"logical_access_id": line}));
        assert_eq!(pd.serve(PNR, success())["Logical-Access-ID"], line);
    }
    // The first push to the silent peer still holds its lease, so that push has not timed out yet.
    let leased = "SELECT count(*) FROM profile_pushes
                  WHERE peer LIKE 'mute%' AND address = '192.0.2.1' AND due_at > now() + '10s'";
    assert_eq!(rks.sql(leased), "1");
}

#[test]
fn a_prefix_is_one_subscriber() {
    let mut rig = Rig::start("[pam.ru]\nunknown_subscriber = 'deny'");
    let limit = json!({"logical_access_id": "line", "qos_profiles": [{"downlink_kbps": 128}]});
    assert_eq!(
        rig.rks.send("PUT", "/v1/pam/attachments/2001:db8:1::5%2F56", limit)["address"],
        "2001:db8:1::/56"
    );
    let codes =
        ["2001:db8:1::1", "2001:db8:1:ff::2", "2001:db8:1:100::1"].map(|host| {
            code(rig.pcscf.authorize(
                host,
                &simulator::sample_call(host.parse().unwrap(), 5004, false).reserve(),
            ))
        });
    assert_eq!(codes, [2001, 5063, 5065]);

    let none = json!({"logical_access_id": "line", "qos_profiles": [{"downlink_kbps": 0}]});
    rig.rks.send("PUT", "/v1/pam/attachments/2001:db8:2::1", none);
    let mut wide = simulator::sample_call("2001:db8:2::1".parse().unwrap(), 5004, false).reserve();
    wide.prefix = "2001:db8:2::/64".parse().ok();
    assert_eq!(code(rig.pcscf.authorize("wide", &wide)), 5063);
}

#[test]
fn a_release_spares_the_calls_of_the_next_holder() {
    let mut rig = Rig::start("[pam.ru]");
    let (path, line) = ("/v1/pam/attachments/192.0.2.1", json!({"logical_access_id": "line"}));
    rig.rks.send("PUT", path, line.clone());
    rig.pcscf.authorize("old", &answered_call(1)).unwrap();
    wait_for("the push to end", || rig.rks.sql("SELECT count(*) FROM profile_pushes") == "0");
    rig.rks.sql("ALTER TABLE profile_pushes ALTER due_at SET DEFAULT 'infinity'");
    run(&mut rig.rks.command(&["attachments", "release", "192.0.2.1"]));
    rig.rks.send("PUT", path, line);
    rig.pcscf.authorize("new", &answered_call(1)).unwrap();
    rig.rks.sql("UPDATE profile_pushes SET due_at = now()");
    wait_for("the release to end", || rig.rks.sql("SELECT count(*) FROM profile_pushes") == "0");
    assert_eq!(rig.cmts.gates().iter().map(|gate| gate.id).collect::<Vec<_>>(), [3, 4]);
}

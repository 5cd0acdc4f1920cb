//! Checks with tshark every kind of message that the application manager and its simulators send.

use std::ops::Range;
use std::process::Command;

use nix::sys::signal::Signal;
use pam::diameter::RU;
use pam::rx::FlowStatus;
use serde_json::json;
use simulator::Pcscf;
use simulator::cmts::Equipment;

use super::python::{PNR, Python, UDR, success};
use super::{answered_call, code, config, connect, diameter_address, ru, start_cmts, with_status};
use crate::harness::{Proxy, Rks, run, wait_for};

const OUR_COPS: &str = "
Client-Close (CC) (8) | PacketCable Multimedia (32778) | (server gives up on query) (4)

Client-Close (CC) (8) | Error: Shutting down (11)

Client-Accept (CAT) (7) | KA Timer Value: 1

Keep-Alive (KA) (9) | Message Length: 8

PDP Config (17) | Application Type: 0 | Manager Tag: 146 | Application Type: 9 | Manager Tag: 146

Synch Request (20) | Application Type: 9 | Standard Report Data (0) | Full Synchronization (0)

Gate Set (4) | Application Type: 9 | (IPv4): 192.0.2.10 | Gate: Upstream | overwrite: Enabled
TOS): 0xb8 | Mask: 0xfc | Priority: 0 | (sec): 200 | (sec): 300 | (sec): 300 | (sec): 30
Envelope: 3 | Service Number: 2 | Bucket Rate: 10000 | Bucket Size: 200 | Peak Data Rate: 10000
Policed Unit: 200 | Packet Size: 200 | Rate: 10000 | Slack Term: 800
Extended Classifier | Protocol ID: 17 | address: 192.0.2.10 | mask: 255.255.255.255
address: 203.0.113.7 | Port: 0 | End: 65535 | Port: 30000 | End: 30000 | ClassifierID: 0x0001
Priority: 0x80 | Activation State: 0x01 | Action: 0x00 | PRKS IP Address: 127.0.0.1 | Port: 1
SRKS IP Address: 127.0.0.2 | Port: 2 | Element ID: 146 | Time Zone: 0+000000

Gate Set (4) | Gate Identifier: 0x00000002 | Gate: Downstream | Envelope: 7 | Slack Term: 0 | Action: 0x01

Gate Set (4) | (IPv6): 2001:db8::10 | TOS): 0xa0 | Priority: 7 | (sec): 3600 | Best Effort Service
Traffic Priority: 0x07 | Sustained Traffic Rate: 292000 | Reserved Traffic Rate: 9125
Packet Size: 146 | Concatenated Burst: 1522 | IPv6 Classifier | Next Header Type: 257
Source Prefix Length: 128 | Destination Prefix Length: 0 | Source Address: 2001:db8::10
Destination Port Start: 5060 | Destination Port End: 5060

Gate Set (4) | Downstream Service | Traffic Priority: 0x07 | Sustained Traffic Rate: 292000
Reserved Traffic Rate: 9125 | Packet Size: 146 | Latency: 0

Gate Set (4) | Priority: 7 | Preemption: 1 | Service Class Name: sos-up

Gate Set (4) | overwrite: Disabled | Upstream Drop | address: 10.0.0.0 | mask: 255.0.0.0

Gate Set (4) | (IPv4): 192.0.2.13 | Protocol ID: 17 | address: 192.0.2.13 | address: 203.0.113.7
Port: 0 | Port: 30000 | Priority: 0x80

Gate Info (7) | Application Type: 9 | (IPv4): 192.0.2.10 | Gate Identifier: 0x00000001

Gate Delete (10) | (IPv4): 192.0.2.11 | Gate Identifier: 0x00000005

Message Receipt (23) | Msg Receipt Key
";

const SIMULATORS_COPS: &str = "
Client-Open (OPN) (6) | PEP Id: simulator | Major Version Number: 4

Request (REQ) (1) | Configuration request (0x0008)

Keep-Alive (KA) (9)

PDP Config Ack (18)

Synch Report (21) | Committed (4)

Synch Complete (22)

Gate Set Ack (5) | Gate Identifier: 0x00000001

Gate Info Ack (8) | Reserved (3)

Gate Delete Ack (11) | Gate Identifier: 0x00000005

Gate Report State (15) | Gate Identifier: 0x00000001 | Closed (1)
";

const OUR_DIAMETER: &str = "
Capabilities-Exchange (257) | val=DIAMETER_SUCCESS (2001) | val=pam.example.net | val=example.net
Host-IP-Address Address: 127.0.0.1 | f=--- val=rks | val=10415 | val=13019 | val=11502
val=10415 | val=3GPP Rx (16777236) | val=11502 | val=ITU-T Ru (16777262)

Device-Watchdog (280) | val=pam.example.net

Disconnect-Peer (282) | val=REBOOTING (0)

AA (265) | val=call | val=3GPP Rx (16777236) | val=DIAMETER_SUCCESS (2001)
val=BCID… | val=DOCSIS (1) | Authorization-Lifetime: 600

AA (265) | val=second | Vendor-Id: 10415 | (5063) | Max-Requested-Bandwidth-UL: 20000

AA (265) | val=pcscf.example.net | Media-Component-Number: 1 | Flow-Number: 1
val=permit in 17 from 192.0.2.10 to 203.0.113.7 30000 | val=AUDIO (0) | val=ENABLED (2)
INDICATION_OF_RELEASE_OF_BEARER (4) | PRIORITY-THREE (3) | val=192.0.2.10

Re-Auth (258) | val=call | val=pcscf.example.net | INDICATION_OF_RELEASE_OF_BEARER (4)
Media-Component-Number: 1 | Flow-Number: 1 | val=BEARER_RELEASED (0)

Abort-Session (274) | val=call | val=pcscf.example.net | val=BEARER_RELEASED (0)

Session-Termination (275) | val=call | val=DIAMETER_SUCCESS (2001)

Push-Notification (309) | val=11502 | val=ITU-T Ru (16777262) | val=NO_STATE_MAINTAINED (1)
val=pd.example.net | 2001:db8:: | val=alice | val=port 1 | (17)
val=permit in ip from any to any | Maximum-Allowed-Bandwidth-UL: 64 | val=voice | val=VIDEO (1)
PRIORITY-FOUR (4) | Maximum-Allowed-Bandwidth-DL: 128 | Transport-Class: 2

Push-Notification (309) | 2001:db8:: | LOST (1)

Push-Notification (309) | val=NO_STATE_MAINTAINED (1) | val=DIAMETER_SUCCESS (2001)

User-Data (306) | val=pd.example.net | val=192.0.2.11

User-Data (306) | val=DIAMETER_SUCCESS (2001) | val=alice | Transport-Class: 2

User-Data (306) | val=DIAMETER_MISSING_AVP (5005) | AVP Code: 300 Globally-Unique-Address
";

/// Returns tshark's description of each message of a stream, with whitespace normalized.
fn dissect(rks: &Rks, mut stream: &[u8], length_at: Range<usize>, port: u16) -> Vec<String> {
    let mut dump = String::new();
    while !stream.is_empty() {
        let length = stream[length_at.clone()]
            .iter()
            .fold(0, |length, byte| length << 8 | usize::from(*byte));
        let bytes = stream.split_off(..length).unwrap().iter().map(|byte| format!(" {byte:02x}"));
        dump += &format!("000000{}\n", bytes.collect::<String>());
    }
    rks.write("dump", dump);
    run(Command::new("text2pcap")
        .args(["-T", &format!("40000,{port}"), "dump", "capture"])
        .current_dir(&rks.folder));
    let text = run(Command::new("tshark")
        .args(["-n", "-O", "cops,diameter", "-r", "capture"])
        .current_dir(&rks.folder));
    // A Failed-AVP shows a missing group as an empty one (RFC 6733 clause 7.5).
    let is_error = |line: &&str| {
        ["Malformed", "Expert Info", "Unknown("].iter().any(|word| line.contains(word))
    };
    assert_eq!(text.lines().filter(is_error).find(|line| !line.contains("Data is empty")), None);
    let plain = |line: &str| {
        line.split_whitespace().collect::<Vec<_>>().join(" ").replace(" :", ":") + "\n"
    };
    let tidy = |message: &str| message.lines().map(plain).collect();
    text.split("\n\n").filter(|message| !message.trim().is_empty()).map(tidy).collect()
}

/// Each paragraph of `expected` holds phrases separated by `|`, which must end lines of one message
/// in that order. Every message must contain the first phrase of some paragraph, so that no kind of
/// message goes unchecked.
#[track_caller]
fn assert_says(messages: &[String], expected: &str) {
    let phrases = |paragraph: &str| {
        paragraph.split(['|', '\n']).map(|phrase| format!("{}\n", phrase.trim())).collect()
    };
    let expected: Vec<Vec<String>> = expected.trim().split("\n\n").map(phrases).collect();
    for phrases in &expected {
        let says = |message: &String| {
            phrases
                .iter()
                .try_fold(message.as_str(), |rest, phrase| Some(rest.split_once(phrase)?.1))
                .is_some()
        };
        let alike: Vec<_> =
            messages.iter().filter(|message| message.contains(&phrases[0])).cloned().collect();
        assert!(
            messages.iter().any(says),
            "no message says {phrases:#?} among:\n{}",
            alike.join("\n")
        );
    }
    for message in messages {
        assert!(
            expected.iter().any(|phrases| message.contains(&phrases[0])),
            "nothing is expected of:\n{message}"
        );
    }
}

#[test]
fn tshark_reads_our_cops_with_the_intended_values() {
    let mut equipment = Equipment::default();
    equipment.versions = vec![(5, 0), (4, 0)];
    let cmts = start_cmts(equipment);
    let proxy = Proxy::recording(cmts.address());
    let settings = "keep_alive = '1s'\nrks = ['127.0.0.1:1', '127.0.0.2:2']\napplication_types.voice = 9\n\
                    [pam.emergency]\nupstream_service_class = 'sos-up'\n[pam.ru]\n# server\ncheck_bcid = true";
    let mut rks = Rks::start(&config(proxy.address, settings));
    let mut pcscf = connect(&rks);
    let mut ordinary = with_status(answered_call(10), FlowStatus::Disabled);
    ordinary.application = Some("voice".to_owned());
    pcscf.authorize("ordinary", &ordinary).unwrap();
    pcscf.authorize("ordinary", &answered_call(10)).unwrap();
    let subscriber = "2001:db8::10".parse().unwrap();
    pcscf
        .authorize(
            "signalling",
            &pam::pcscf::signalling(subscriber, pam::End::new(None, Some(5060)), 15),
        )
        .unwrap();
    let mut emergency = answered_call(11);
    emergency.service_urn = Some("sos".to_owned());
    pcscf.authorize("emergency", &emergency).unwrap();
    let barred = json!({"logical_access_id": "line", "initial_gates": {"filters": ["deny in ip from any to 10.0.0.0/8"]}});
    rks.send("PUT", "/v1/pam/attachments/192.0.2.12", barred);
    wait_for("the initial gate", || cmts.gates().len() == 7);
    cmts.lose(1);
    wait_for("a receipt and a keep-alive", || {
        cmts.receipts_owed() == 0
            && proxy
                .sent_by_clients()
                .windows(8)
                .any(|header| header == [0x10, 9, 0, 0, 0, 0, 0, 8])
    });
    pcscf.terminate("emergency").unwrap();
    rks.stop(Signal::SIGTERM);
    rks.configure(&config(proxy.address, "# server\nlegacy_classifiers = true"));
    rks.resume();
    connect(&rks).authorize("legacy", &answered_call(13)).unwrap();
    rks.stop(Signal::SIGTERM);

    let messages = dissect(&rks, &proxy.sent_by_clients(), 4..8, 3918);
    assert_says(&messages, OUR_COPS);
    assert_says(&dissect(&rks, &proxy.sent_by_server(), 4..8, 3918), SIMULATORS_COPS);
}

#[test]
fn tshark_reads_our_diameter_with_the_intended_values() {
    let cmts = start_cmts(Equipment::default());
    let peers = "watchdog = '1s'\n[pam.ru]\n[[pam.peer]]\naddress = '127.0.0.1'\n\
                 [[pam.peer]]\naddress = '127.0.0.1'\norigin_host = 'pd.example.net'\nrole = 'pd_pe'\n\
                 [[pam.peer]]\naddress = '127.0.0.1'\norigin_host = 'pd.example.net'\nrole = 'tlm_pe'";
    let mut rks = Rks::start(&config(cmts.address(), peers));
    let [rx, ru] = [(); 2].map(|()| Proxy::recording(diameter_address(&rks)));
    let mut node = Python::connect("pd.example.net", RU, ru.address.port());
    let attachment = json!({
        "logical_access_id": "line 1", "user_name": "alice", "physical_access_id": "port 1", "nas_port_type": 17,
        "initial_gates": {"filters": ["permit in ip from any to any"], "uplink_kbps": 64},
        "qos_profiles": [{"applications": ["voice"], "media_types": ["video"], "max_priority": 4, "downlink_kbps": 128, "transport_class": 2}],
    });
    rks.send("PUT", "/v1/pam/attachments/2001:db8::%2F56", attachment);
    node.serve(PNR, success());
    node.ask(UDR, json!({"User-Name": "alice"}));
    node.ask(UDR, json!({}));
    node.ask(PNR, ru::profile(10, 100));
    rks.send("DELETE", "/v1/pam/attachments/2001:db8::%2F56", json!({}));
    node.serve(PNR, success());
    wait_for("the initial gate to go", || cmts.gates().is_empty());

    let mut pcscf = Pcscf::connect(rx.address, "pcscf.example.net").unwrap();
    let mut call = answered_call(10);
    (call.priority, call.icid, call.lifetime_s) = (Some(3), Some("icid-1".to_owned()), Some(600));
    let bcid = pcscf.authorize("call", &call).unwrap().charges[0].bcid;
    assert_eq!(code(pcscf.authorize("second", &call)), 5063);
    for gate in cmts.gates() {
        cmts.lose(gate.id);
        wait_for("an RAR or ASR", || {
            !pcscf.listen(std::time::Duration::from_millis(20)).unwrap().is_empty()
        });
    }
    pcscf.terminate("call").unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| node.serve(UDR, json!({"Result-Code": 5012})));
        pcscf.authorize("unknown", &answered_call(11)).unwrap();
    });
    wait_for("a watchdog", || {
        pcscf.listen(std::time::Duration::from_millis(50)).unwrap();
        rx.sent_by_server().windows(4).any(|header| header == [0x80, 0, 1, 24])
    });
    rks.stop(Signal::SIGTERM);

    let sent = [rx.sent_by_server(), ru.sent_by_server(), rx.sent_by_clients()].concat();
    let messages = dissect(&rks, &sent, 1..4, 3868);
    assert_says(&messages, &OUR_DIAMETER.replace("BCID", &hex::encode(&bcid.to_string()[..36])));
}

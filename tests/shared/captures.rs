//! Messages captured from a Cisco CMTS and a Kamailio P-CSCF. The addresses in the messages are
//! only data: nothing is sent to them.

use std::io::Write;

use pam::cops::{self, Action, Command, CommandType};
use pam::diameter::Message;
use pam::rx::Request;
use simulator::Pcscf;
use simulator::cmts::{Cmts, Equipment};

use crate::harness::{Rks, wait_for};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared");

/// Each labelled message of each capture whose file name begins with `start`.
fn messages(start: &str) -> Vec<(String, Vec<u8>)> {
    let mut paths: Vec<_> = std::fs::read_dir(format!("{FOLDER}/captures"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.retain(|path| {
        path.extension() == Some("hex".as_ref())
            && path.file_name().unwrap().to_str().unwrap().starts_with(start)
    });
    paths.sort();
    let text: String =
        paths.iter().map(|path| std::fs::read_to_string(path).unwrap() + "\n").collect();
    let lines = text.lines().filter_map(|line| line.split_once('\t'));
    lines.map(|(label, digits)| (label.to_owned(), hex::decode(digits.trim()).unwrap())).collect()
}

#[test]
fn every_cops_message_decodes_as_its_label_says() {
    let (all, mut commands) = (messages("cisco-set"), Vec::new());
    for (label, bytes) in &all {
        let read = cops::Message::decode(bytes).unwrap();
        // The simulator must encode the same bytes as real equipment.
        if label.contains("-cmts-") && !label.ends_with("OPN") {
            assert_eq!(hex::encode(read.encode()), hex::encode(bytes), "{label}");
        }
        let name = match read {
            cops::Message::Open { version: (4, 0), .. } => "OPN",
            cops::Message::Accept { keep_alive_s: 30 } => "CAT",
            cops::Message::Request { .. } => "REQ",
            cops::Message::KeepAlive => "KA",
            cops::Message::Close { error: 11 } => "CC",
            cops::Message::Decision { command, .. } => (commands.push(*command), "DEC").1,
            cops::Message::Report { command, .. } => (commands.push(*command), "RPT").1,
            other => panic!("{label}: {other:?}"),
        };
        assert!(label.ends_with(name), "{label}");
    }
    let mut sets = commands.iter().filter(|command| command.kind == CommandType::SET);
    assert!(
        sets.clone()
            .all(|set| set.spec.is_some() && set.profile.is_some() && !set.classifiers.is_empty())
    );
    assert!(sets.any(|set| matches!(&set.classifiers[0], (Action::Add(_), classifier) if classifier.priority == 63)));
    assert!(
        commands
            .iter()
            .any(|command| command.error == Some(cops::Error { code: 17, subcode: 0x0602 }))
    );
    let acknowledged = commands.iter().filter(|command| command.kind == CommandType::SET_ACK);
    let ids: std::collections::BTreeSet<_> =
        acknowledged.filter_map(|command| command.gate_id).collect();
    assert_eq!((all.len(), ids), (48, [0x2e07, 0x32a9, 0x6e07].into()));

    let mut bodies: Vec<_> =
        (messages("cisco-clientsi").iter().map(|(_, bytes)| Command::decode(bytes).unwrap()))
            .map(|response| (response.kind.0, response.error.map_or(0, |error| error.code)))
            .collect();
    bodies.sort_unstable();
    assert_eq!(
        bodies,
        [(5, 0), (5, 0), (6, 1), (11, 0), (11, 0), (11, 0), (12, 2), (12, 13), (12, 13), (12, 14)]
    );
}

#[test]
fn the_standards_own_gate_set_is_written_again_byte_for_byte() {
    let reference =
        std::fs::read_to_string(format!("{FOLDER}/reference/pam-interfaces.md")).unwrap();
    let block = reference.split("```").find(|block| block.trim().starts_with("1002800a")).unwrap();
    let bytes = hex::decode(block.split_whitespace().collect::<String>()).unwrap();
    assert_eq!(cops::Message::decode(&bytes).unwrap().encode(), bytes);
}

#[test]
fn kamailios_aars_get_gates_in_the_right_directions() {
    let cmts = Cmts::start(([127, 0, 0, 1], 0).into(), Equipment::default()).unwrap();
    let rks = Rks::start(&format!(
        "[pam]\nlisten = '127.0.0.1:0'\ntimeout = '10s'\n[[pam.policy_server]]\naddress = '{}'",
        cmts.address()
    ));
    wait_for("the policy server", || {
        rks.get("/v1/pam/peers")["policy_servers"][0]["connected"] == true
    });
    let mut pcscf = Pcscf::connect(
        rks.addresses["diameter"].as_str().unwrap().parse().unwrap(),
        "pcscf.example.net",
    )
    .unwrap();
    for (label, bytes) in messages("kamailio") {
        let message = Message::parse(&bytes).unwrap();
        message.check().unwrap();
        if label.ends_with("AAA") {
            assert_eq!(message.result(), Ok(()));
            continue;
        }
        pcscf.sender().unwrap().write_all(&bytes).unwrap();
        assert_eq!(
            Message::parse(&pcscf.next_answer().unwrap()).unwrap().result(),
            Ok(()),
            "{label}"
        );
        let subscriber = Request::read(message.avps).unwrap().address.unwrap();
        let gates = cmts.gates();
        let [.., up, down] = gates.as_slice() else { panic!("{label} got no gates") };
        assert_eq!([up.spec.direction, down.spec.direction], pam::Direction::BOTH);
        let ends = [
            (up.classifiers.iter().map(|(_, rule)| rule.source)).collect::<Vec<_>>(),
            down.classifiers.iter().map(|(_, rule)| rule.destination).collect(),
        ];
        assert_eq!(ends, [[std::net::IpAddr::V4(subscriber).into(); 2]; 2], "{label}");
    }
    // Two legs of an AMR-WB call, and a registration.
    let mut rates: Vec<_> = cmts.gates().iter().map(|gate| gate.reserved_bps()).collect();
    rates.sort_unstable();
    assert_eq!(rates, [8000, 8000, 40_400, 40_400, 40_400, 40_400]);
}

//! `rks import`, and `rks decode` on the same inputs.

use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use em_codec::{AttributeId, Edition, Value as Attribute};
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{BRISK, assert_billed_as_simulated, assert_has, calls, final_records};
use crate::ftp::files_of;
use crate::harness::{FreeRadius, Rks, output, run, run_failing, signal, wait_for};
use crate::notation::Network;
use crate::wire::Wire;

fn import(rks: &Rks, path: &Path) -> Value {
    let summary = rks.cli(&["import", path.to_str().unwrap()]);
    rks.drain();
    summary
}

#[test]
fn a_detail_file_and_a_capture_of_the_same_traffic_give_the_same_records() {
    let freeradius = FreeRadius::start(include_str!("freeradius-detail.conf"), "");
    let (capture, log) = (
        freeradius.folder.path().join("capture.pcapng"),
        freeradius.folder.path().join("tshark.log"),
    );
    // This is the part of tshark that captures.
    let mut tshark = crate::harness::tool("dumpcap");
    tshark.args([
        "-i",
        "lo",
        "-B",
        "32",
        "-f",
        &format!("udp dst port {}", freeradius.address.port()),
        "-w",
        "-",
    ]);
    tshark
        .stdout(std::fs::File::create(&capture).unwrap())
        .stderr(std::fs::File::create(&log).unwrap());
    let mut tshark = tshark.stdin(Stdio::null()).spawn().unwrap();
    let wire = Wire::between("127.0.0.1", freeradius.address);
    let has_captured = |marker: &[u8]| {
        let mut request = wire.builder(&[]);
        request.attribute(32, marker).unwrap();
        wire.exchange(&request.sign(&wire.secret));
        std::fs::read(&capture).unwrap().windows(marker.len()).any(|window| window == marker)
    };
    wait_for("the capture to start", || {
        let log = std::fs::read_to_string(&log).unwrap();
        assert!(tshark.try_wait().unwrap().is_none(), "tshark cannot capture:\n{log}");
        has_captured(b"first-marker")
    });

    // Beside the simulator's: text that needs escapes, a four-byte code, and interception.
    let mut network = Network::modern();
    let mut odd = network.call("A");
    odd[0] = odd[0].clone().with(AttributeId::RELATED_ICID, Attribute::Bytes(b"a\"b\\c\nd\0e\xff"));
    odd[1] = odd[1]
        .clone()
        .with(AttributeId::DIRECTION_INDICATOR, Attribute::Bytes(&[0, 0, 0, 1]))
        .with(AttributeId(56), "TAPPED");
    let direct = Rks::start(BRISK);
    for server in [freeradius.address, direct.radius] {
        for (edition, seed) in [(Edition::Etsi2001, 1), (Edition::PacketCable15, 2)] {
            let (mut profile, mut delivery) = (calls(60), Delivery::to(vec![server]));
            (profile.edition, profile.seed, delivery.batch, delivery.retries) =
                (edition, seed, 5, 60);
            deliver(Traffic::new(profile), &delivery, |_| {}).unwrap();
        }
        Wire::between("127.0.0.1", server).send(&odd);
    }
    wait_for("the capture to catch up", || has_captured(b"last-marker"));
    signal(tshark.id(), Signal::SIGINT);
    tshark.wait().unwrap();
    direct.drain();
    assert_eq!(final_records(&direct).len(), 181);

    let legacy = freeradius.folder.path().join("capture.pcap");
    run(Command::new("editcap").args(["-F", "nsecpcap"]).args([&capture, &legacy]));
    for path in [freeradius.folder.path().join("detail"), capture.clone(), legacy] {
        let rks = Rks::start(BRISK);
        let summary = import(&rks, &path);
        assert_has(&summary, json!({"files": 1, "damaged": 0, "skipped": 0}));
        assert_eq!(final_records(&rks), final_records(&direct), "{}", path.display());
        assert!(!rks.sql("SELECT encode(body, 'escape') FROM journal").contains("TAPPED"));
        assert_eq!(
            json!(rks.cli(&["decode", path.to_str().unwrap()]).as_array().unwrap().len()),
            summary["events"]
        );
    }
}

/// A pcap of raw IP packets.
fn pcap(packets: &[Vec<u8>]) -> Vec<u8> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
    let record = |packet: &Vec<u8>| {
        [words(&[0, 0, packet.len() as u32, packet.len() as u32]), packet.clone()].concat()
    };
    [
        words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, 101]),
        packets.iter().flat_map(record).collect(),
    ]
    .concat()
}

/// A UDP datagram to port 1813, in fragments of 1,200 bytes, the last one first.
fn fragments(payload: &[u8], is_v6: bool) -> Vec<Vec<u8>> {
    let datagram =
        [&[7, 21, 7, 21][..], &(payload.len() as u16 + 8).to_be_bytes(), &[0, 0], payload].concat();
    let fragment = |(index, piece): (usize, &[u8])| {
        let (offset, has_more) =
            (index as u16 * 150, u16::from((index + 1) * 1200 < datagram.len()));
        let length = |header: u16| (piece.len() as u16 + header).to_be_bytes();
        let header = if is_v6 {
            [
                &[0x60, 0, 0, 0][..],
                &length(8),
                &[44, 64],
                &[0x20; 32],
                &[17, 0],
                &(offset << 3 | has_more).to_be_bytes(),
                &[0, 0, 0, 9],
            ]
            .concat()
        } else {
            [
                &[0x45, 0][..],
                &length(20),
                &[0, 9],
                &(has_more << 13 | offset).to_be_bytes(),
                &[64, 17, 0, 0, 192, 0, 2, 1, 192, 0, 2, 9],
            ]
            .concat()
        };
        [header, piece.to_vec()].concat()
    };
    datagram.chunks(1200).enumerate().rev().map(fragment).collect()
}

#[test]
fn fragments_are_joined_and_a_request_with_a_wrong_secret_is_skipped() {
    let (rks, mut network) = (Rks::start(BRISK), Network::modern());
    let mut wire = Wire::to(&rks);
    let mut batch = |names: std::ops::Range<u8>| {
        names.flat_map(|name| network.call(&name.to_string())).collect::<Vec<_>>()
    };
    let mut packets = [
        fragments(&wire.request(&batch(0..6)), false),
        fragments(&wire.request(&batch(6..12)), true),
    ]
    .concat();
    wire.secret = b"another".to_vec();
    packets.extend(fragments(&wire.request(&batch(12..13)), false));
    let path = rks.write("fragments.pcap", pcap(&packets));
    // tshark agrees that these are fragments, and that they join.
    let read = run(Command::new("tshark")
        .args(["-Y", "radius", "-T", "fields", "-e", "radius.code", "-r"])
        .arg(&path));
    assert_eq!((packets.len(), read.as_str()), (7, "4\n4\n4\n"));

    assert_has(&import(&rks, &path), json!({"events": 48, "skipped": 1}));
    assert_eq!(rks.feed().len(), 12);
    assert_has(
        &rks.cli(&["import", "--no-verify", "fragments.pcap"]),
        json!({"events": 52, "skipped": 0}),
    );
    rks.write("cut.pcap", &pcap(&packets)[..4000]);
    assert!(
        run_failing(&mut rks.command(&["import", "cut.pcap"]))
            .contains("cut short or damaged; the 24 events before that do count")
    );
}

#[test]
fn a_capture_obeys_its_senders_ids_and_counts_a_datagram_that_lacks_a_fragment() {
    let rks = Rks::start(&format!("{BRISK}[[element]]\naddress = \"192.0.2.1\"\nids = [777]"));
    let mut network = Network::modern();
    let events: Vec<_> = (0..3).flat_map(|name| network.call(&name.to_string())).collect();
    let packets = fragments(&Wire::to(&rks).request(&events), false);
    let lacking = rks.write("lacking.pcap", pcap(&packets[1..]));
    assert_has(&import(&rks, &lacking), json!({"events": 0, "skipped": 1}));

    import(&rks, &rks.write("whole.pcap", pcap(&packets)));
    assert_eq!((rks.list("/v1/rejects?reason=element_id").len(), rks.feed().len()), (12, 0));
}

#[test]
fn a_detail_file_that_is_cut_at_a_line_end_is_truncated_and_none_is_kept_from_ftp() {
    let rks = crate::ftp::start("");
    let mut header = Vec::new();
    Network::modern().call("A")[0].header.encode(&mut header);
    let detail = format!(
        "Wed Jul  1 12:00:00 2026\n\tCableLabs-Event-Message = 0x{}\n\tCableLabs-SDP-Upstream = \"TAPPED\"\n",
        hex::encode(header)
    );
    rks.write("detail", &detail);
    assert!(
        run_failing(&mut rks.command(&["import", "detail"]))
            .contains("cut short in its last record")
    );

    let reply = crate::ftp::Client::of(&rks, "cms", "right").store("detail", detail.as_bytes());
    assert!(reply.starts_with("550"), "{reply}");
    assert_eq!(rks.sql("SELECT count(*), count(kept), sum(events) FROM files"), "2|0|0");
}

#[test]
fn a_folder_is_imported_gzipped_or_not_and_one_bad_file_stops_no_other() {
    let (rks, profile) = (Rks::start(BRISK), calls(50));
    let files = files_of(&profile, &rks.path("in/deeper"));
    run(Command::new("gzip").arg(&files[1]));
    rks.write("in/README", "These came from the old server.");
    rks.write("in/.hidden", "");
    let done = output(&mut rks.command(&["import", "in"]));
    let (said, complained) =
        (String::from_utf8_lossy(&done.stdout), String::from_utf8_lossy(&done.stderr));
    let events = Traffic::new(profile.clone()).count();
    assert!(said.starts_with(&format!("Imported {events} events from 3 files")), "{said}");
    assert!(
        complained.starts_with("in/README: this is no event-message file")
            && complained.ends_with("1 of 4 files failed\n"),
        "{complained}"
    );
    assert!(!done.status.success());
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);

    let mut decode =
        rks.command(&["decode"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    decode
        .stdin
        .take()
        .unwrap()
        .write_all(&crate::ftp::file(3, &Network::modern().call("A")).0)
        .unwrap();
    let text = String::from_utf8(decode.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        text.starts_with("File 3 of element 11, in the 1.5 format: 4 events")
            && text.contains("call_disconnect"),
        "{text}"
    );
    assert_eq!(rks.cli(&["decode", "in/deeper"]).as_array().unwrap().len(), events);
}

//! `rks import`, and `rks decode` on the same inputs.

use std::io::Write;
use std::process::{Command, Stdio};

use em_codec::{AttributeId, Edition, Value as Attribute};
use nix::sys::signal::Signal;
use serde_json::json;
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, final_records};
use crate::harness::{FreeRadius, Rks, output, run, run_failing, signal, wait_for};
use crate::notation::Network;
use crate::support::import::{assert_says, import, import_partly};
use crate::support::{files_of, ftp, journal};
use crate::wire::Wire;

#[test]
fn a_detail_file_and_a_capture_of_the_same_traffic_give_the_same_records() {
    let freeradius = FreeRadius::start(include_str!("freeradius-detail.conf"), "");
    let (capture, log) = (
        freeradius.folder.path().join("capture.pcapng"),
        freeradius.folder.path().join("tshark.log"),
    );
    // dumpcap is the capture engine of tshark.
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

    // Cases that the simulator lacks: text that needs escapes, a four-byte code, and interception.
    let mut network = Network::modern();
    let mut odd = network.call("A");
    odd[0] = odd[0].clone().with(AttributeId::RELATED_ICID, Attribute::Bytes(b"a\"b\\c\nd\0e\xff"));
    odd[1] = odd[1]
        .clone()
        .with(AttributeId::DIRECTION_INDICATOR, Attribute::Bytes(&[0, 0, 0, 1]))
        .with(AttributeId(56), "TAPPED");
    let direct = Rks::start(SHORT_TIMERS);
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
        let rks = Rks::start(SHORT_TIMERS);
        let summary = import(&rks, &path);
        assert_has(&summary, json!({"files": 1, "damaged": 0, "skipped": 0}));
        assert_eq!(final_records(&rks), final_records(&direct), "{}", path.display());
        assert!(!journal::text(&rks).contains("TAPPED"));
        assert_eq!(
            json!(rks.cli(&["decode", path.to_str().unwrap()]).as_array().unwrap().len()),
            summary["events"]
        );
    }
}

#[test]
fn a_detail_file_that_is_cut_at_a_line_end_is_truncated_and_none_is_kept_from_ftp() {
    let rks = ftp::start("");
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

    let reply = ftp::Client::of(&rks, "cms", "right").store("detail", detail.as_bytes());
    assert!(reply.starts_with("550"), "{reply}");
    assert_eq!(rks.sql("SELECT count(*), count(kept), sum(events) FROM files"), "2|0|0");
}

#[test]
fn a_folder_is_imported_gzipped_or_not_and_one_bad_file_stops_no_other() {
    let (rks, profile) = (Rks::start(SHORT_TIMERS), calls(50));
    let files = files_of(&profile, &rks.path("in/deeper"));
    run(Command::new("gzip").arg(&files[1]));
    rks.write("in/README", "These came from the old server.");
    rks.write("in/.hidden", "");
    let done = output(&mut rks.command(&["import", "in"]));
    let (printed, stderr) =
        (String::from_utf8_lossy(&done.stdout), String::from_utf8_lossy(&done.stderr));
    let events = Traffic::new(profile.clone()).count();
    assert!(printed.starts_with(&format!("Imported {events} events from 3 files")), "{printed}");
    assert!(
        stderr.starts_with("in/README: this is no event-message file")
            && stderr.ends_with("1 of 4 files failed\n"),
        "{stderr}"
    );
    assert!(!done.status.success());
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);

    let mut decode =
        rks.command(&["decode"]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    decode.stdin.take().unwrap().write_all(&ftp::file(3, &Network::modern().call("A")).0).unwrap();
    let text = String::from_utf8(decode.wait_with_output().unwrap().stdout).unwrap();
    assert!(
        text.starts_with("File 3 of element 11, in the 1.5 format: 4 events")
            && text.contains("call_disconnect"),
        "{text}"
    );
    assert_eq!(rks.cli(&["decode", "in/deeper"]).as_array().unwrap().len(), events);
}

#[test]
fn an_event_message_file_says_why_it_has_no_event_and_its_damage_fails_the_import() {
    let rks = Rks::start(SHORT_TIMERS);
    let mut network = Network::modern();
    let tapped = network.events("T 12:00:00.000 cms call_answer event_object=1");
    let summary = import(&rks, &rks.write("tapped", ftp::file(1, &tapped).0));
    assert_says(&summary, "it holds no event: none of its messages is for accounting");

    let (mut bytes, starts) = ftp::file(2, &network.call("A"));
    bytes[starts[1]..starts[1] + 4].fill(0xee);
    let summary = import_partly(&rks, &rks.write("damaged", bytes));
    assert_has(&summary, json!({"events": 3, "damaged": 1, "failed": 0, "partial": 1}));
}

#[test]
fn decode_says_that_there_is_no_such_file() {
    for name in ["nosuchfile.pcap", "radacct/detail", "detail-20260701"] {
        let error = run_failing(crate::harness::rks_command(None).args(["decode", name]));
        assert!(error.to_lowercase().contains("no such file"), "{error}");
    }
}

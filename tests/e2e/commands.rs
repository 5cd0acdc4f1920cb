//! The command line, as people use it.

use std::path::Path;

use serde_json::{Value, json};

use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Postgres, Rks, rks_command, run, run_failing};
use crate::notation::Network;
use crate::wire::Wire;

#[test]
fn check_gives_the_line_of_each_mistake_and_quotes_no_secret() {
    let cases = [
        ("\n[radius]\nlisen = \"127.0.0.1:1\"", "line 3: unknown key `lisen`"),
        ("[http]\nlisten = \"localhost\"", "line 2: invalid socket address"),
        (
            "[correlation]\nsettle = 5",
            "line 2: invalid type: integer `5`, expected a length of time with its unit",
        ),
        (
            "[[element]]\naddress = \"192.0.2.0/33\"",
            "line 2: \"192.0.2.0/33\" is not an IP address",
        ),
        (
            "[[element]]\naddress = \"::1\"\ntime_zone = \"Europe/Bern\"",
            "line 3: \"Europe/Bern\" is not in",
        ),
        (
            "[[element]]\naddress = \"::1\"\nids = [\"123456789\"]",
            "line 3: \"123456789\" is not an Element_ID",
        ),
        (
            "[[element]]\naddress = \"::1\"\nsecret = 4242424242",
            "line 3: this value must be text in quotes",
        ),
        ("[[element]]\naddress = \"::1\"\nsecret = \"4242424242", "line 3: "),
        (
            "[[element]]\naddress = \"::1\"\n[[element]]\naddress = \"::1\"\nsecret = \"4242424242\"",
            "line 4: element 1 has this address too",
        ),
        ("\n[[element]]\nname = \"x\"", "line 2: an element needs an `address`"),
        (
            "[database]\nurl = \"mysql://rks:4242424242@db/rks\"",
            "line 2: the database URL must look like",
        ),
        ("[retransmit]\nsequence_attributes = [33, 36]", "line 2: the four retransmit attributes"),
        ("[correlation]\nrules = \"absent.toml\"", "absent.toml: No such file"),
    ];
    let folder = tempfile::tempdir().unwrap();
    for (text, words) in cases {
        std::fs::write(folder.path().join("rks.toml"), text).unwrap();
        let error = run_failing(
            rks_command(None).args(["check", "--config", "rks.toml"]).current_dir(&folder),
        );
        assert!(error.contains(words) && !error.contains("4242424242"), "{text}\n{error}");
    }
}

#[test]
fn check_takes_a_file_as_any_editor_saves_it() {
    let text = "[correlation]\r\nsettle = \"9s\" # caf\u{e9}\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let rks = Rks::prepare("");
    for bytes in [format!("\u{feff}{text}").into_bytes(), utf16] {
        rks.write("rks.toml", bytes);
        assert_eq!(rks.cli(&["check"])["settle"], "9s");
    }
    rks.write("rks.toml", b"\n# caf\xe9\n");
    assert!(run_failing(&mut rks.command(&["check"])).contains("line 2 is not UTF-8"));
}

#[test]
fn the_sample_configuration_is_valid() {
    let sample = Path::new(env!("CARGO_MANIFEST_DIR")).join("../deploy/rks.toml");
    assert!(run(rks_command(None).arg("check").arg(sample)).contains("is valid"));
}

#[test]
fn decode_takes_a_packet_its_attributes_or_a_header() {
    let rks = Rks::prepare("");
    let call = Network::modern().call("A");
    let packet = Wire::between("127.0.0.1", ([127, 0, 0, 1], 9).into()).request(&call);
    let types = |bytes: &[u8]| {
        let events = rks.cli(&["decode", &hex::encode(bytes)]);
        events
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["type"].as_str().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let all = ["signaling_start", "call_answer", "call_disconnect", "signaling_stop"];
    assert_eq!(
        (types(&packet), types(&packet[20..]), types(&packet[34..110])),
        (all.map(String::from).into(), all.map(String::from).into(), vec![all[0].into()])
    );

    let spaced: String = packet.iter().map(|byte| format!("0x{byte:02X} ")).collect();
    let text = run(rks.command(&["decode"]).arg(rks.write("packet.hex", spaced)));
    let lines: Vec<_> =
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    for line in [
        "called_party_number 2015550102",
        "call_termination_cause source 1, code 16 (normal_clearing)",
    ] {
        assert!(lines.iter().any(|found| found == line), "{text}");
    }
    for (input, words) in
        [("abc", "odd number"), ("hello", "neither hex nor a file"), ("0004ffff", "has 4 bytes")]
    {
        assert!(run_failing(&mut rks.command(&["decode", input])).contains(words), "{input}");
    }
}

#[test]
fn simulate_status_and_cdrs_find_the_local_server() {
    let rks = Rks::start(SHORT_TIMERS);
    assert!(rks.log().contains(&format!("RADIUS    {}", rks.radius)) && rks.log().contains("Try:"));
    let report = rks.cli(&[
        "simulate",
        "--calls",
        "30",
        "--edition",
        "2001",
        "--batch",
        "5",
        "--expected",
        "expected.ndjson",
    ]);
    rks.drain();
    assert_has(
        &rks.cli(&["status"]),
        json!({"events": report["events"], "position": 30, "ready": true}),
    );
    assert!(run(&mut rks.command(&["status"])).contains("22001    cmts"));

    let expected = std::fs::read_to_string(rks.path("expected.ndjson")).unwrap();
    let expected: Vec<Value> =
        expected.lines().rev().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_has(&rks.cli(&["cdrs", "--limit", "100"])["items"], json!(expected));
    let table = run(&mut rks.command(&["cdrs"]));
    assert!(
        table.lines().count() == 22
            && table.ends_with("There are more results. Raise --limit to see them.\n"),
        "{table}"
    );
    assert!(
        run(&mut rks.command(&["cdrs", expected[0]["bcid"].as_str().unwrap()]))
            .contains("signaling_stop")
    );

    let remote = || {
        let mut command = rks_command(None);
        command.args(["status", "--url", &rks.url, "--data-dir", "/nonexistent"]);
        command
    };
    assert!(run_failing(&mut remote()).contains("set RKS_TOKEN"));
    assert!(run_failing(remote().env("RKS_TOKEN", "wrong")).contains("not valid"));
    assert!(run(remote().env("RKS_TOKEN", &rks.token)).contains("30 records in the feed"));
    let refused = ["simulate", "--secret", "wrong", "--timeout", "50ms", "--retries", "0"];
    assert!(run_failing(&mut rks.command(&refused)).contains("with the same shared secret"));
}

#[test]
fn json_logs_have_nothing_but_json() {
    let mut rks = Rks::start("[log]\nformat = \"json\"");
    let taken = Rks::prepare(&format!("[radius]\nlisten = \"{}\"", rks.radius));
    assert!(
        run_failing(&mut taken.command(&["serve"]))
            .contains(&format!("cannot listen for RADIUS on {}", rks.radius))
    );
    rks.stop(nix::sys::signal::Signal::SIGTERM);
    let lines: Vec<Value> =
        rks.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(lines.iter().any(|line| line["message"] == "ready" && line["http"] == rks.url));
    assert!(run_failing(&mut rks.command(&["status"])).contains("no server is running"));
}

#[test]
fn a_database_error_ends_with_the_message_from_postgresql() {
    let postgres = Postgres::start(&[]);
    let rks = Rks::prepare(&format!("[database]\nurl = '{}'", postgres.url("absent")));
    let error = run_failing(&mut rks.command(&["serve"]));
    assert!(error.trim_end().ends_with("database \"absent\" does not exist"), "{error}");
}

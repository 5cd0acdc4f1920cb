//! The FTP server, with third-party clients and with a raw client.

use std::io::{BufRead, Write};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Command, Stdio};

use em_codec::file::FileHeader;
use em_codec::{AttributeId, Edition, Value as Attribute};
use nix::sys::signal::Signal;
use serde_json::json;
use sha2::{Digest, Sha256};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, final_records};
use crate::harness::{Rks, free_port, rks_command, run, wait_for};
use crate::notation::Network;
use crate::support::ftp::{Client, address, config, file, start};
use crate::support::{files_of, journal};
use crate::wire::Wire;

fn curl(rks: &Rks, file: &Path, options: &[&str]) -> Command {
    let mut curl = Command::new("curl");
    curl.args(["-sS", "--noproxy", "*", "-u", "cms:right", "-T"]).arg(file).args(options);
    curl.arg(format!("ftp://{}/billing/", address(rks)));
    curl
}

#[test]
fn lftp_curl_and_ftplib_upload_both_formats_both_ways_and_each_call_is_billed_once() {
    let (by_ftp, by_radius) = (start(""), Rks::start(SHORT_TIMERS));
    let port = address(&by_ftp).port().to_string();
    let mut profiles = Vec::new();
    for client in ["lftp", "curl", "ftplib"] {
        for (mode, edition) in ["passive", "active"]
            .into_iter()
            .flat_map(|mode| [(mode, Edition::Etsi2001), (mode, Edition::PacketCable15)])
        {
            let mut profile = calls(20);
            (profile.seed, profile.edition) = (profiles.len() as u64, edition);
            let files = files_of(&profile, &by_ftp.path(&profile.seed.to_string()));
            match client {
                "lftp" => {
                    let paths: Vec<_> = files.iter().map(|path| path.to_str().unwrap()).collect();
                    let settings = format!(
                        "set ftp:passive-mode {}; set xfer:use-temp-file yes; set net:max-retries 1",
                        mode == "passive"
                    );
                    let script = format!(
                        "{settings}; set cmd:fail-exit yes; open -u cms,right -p {port} 127.0.0.1; put {}; ls",
                        paths.join(" ")
                    );
                    assert!(
                        run(Command::new("lftp").args(["--norc", "-c", &script]))
                            .contains("PKT-EM")
                    );
                }
                "curl" => {
                    let options: &[_] = if mode == "active" { &["--ftp-port", "-"] } else { &[] };
                    files.iter().for_each(|file| _ = run(&mut curl(&by_ftp, file, options)));
                }
                _ => {
                    _ = run(Command::new("python3")
                        .args(["-c", include_str!("upload.py"), &port, mode])
                        .args(&files))
                }
            }
            deliver(Traffic::new(profile.clone()), &Delivery::to(vec![by_radius.radius]), |_| {})
                .unwrap();
            profiles.push((profile, files));
        }
    }
    [&by_ftp, &by_radius].into_iter().for_each(Rks::drain);
    assert_eq!(final_records(&by_ftp).len(), 360);
    assert_eq!(final_records(&by_ftp), final_records(&by_radius));

    // Send every call again, both as files and over RADIUS.
    let feed = by_ftp.feed();
    for (profile, files) in &profiles {
        files.iter().for_each(|file| _ = run(&mut curl(&by_ftp, file, &["--disable-epsv"])));
        deliver(Traffic::new(profile.clone()), &Delivery::to(vec![by_ftp.radius]), |_| {}).unwrap();
    }
    by_ftp.drain();
    assert_eq!(by_ftp.feed(), feed);

    let last = profiles.last().unwrap().1.last().unwrap();
    let bytes = std::fs::read(last).unwrap();
    let logged = json!({
        "route": "ftp", "user": "cms", "address": "127.0.0.1", "name": last.file_name().unwrap().to_str(), "outcome": "stored",
        "size": bytes.len(), "sha256": hex::encode(Sha256::digest(&bytes)), "format": "1.5", "element_id": "33001",
        "events": FileHeader::decode(&bytes).unwrap().event_count,
    });
    assert_has(&by_ftp.get("/v1/files")["items"][0], logged);
}

#[test]
fn a_truncated_file_gets_no_226_its_whole_events_count_and_the_whole_file_adds_the_rest() {
    let (rks, mut network) = (start(""), Network::modern());
    let (bytes, starts) = file(1, &[network.call("A"), network.call("B")].concat());
    let mut client = Client::of(&rks, "cms", "right");
    assert_eq!(
        client.store("a.bin", &bytes[..starts[5] + 40]),
        "426 Refused: the file is truncated: it ends in the middle of event 6"
    );
    assert!(
        client
            .store("a.bin", &bytes[..starts[6]])
            .ends_with("it ends after 6 of the 8 events that its header counts")
    );
    assert_eq!(rks.revision(network.bcid("A"), 1)["status"], "complete");
    assert!(client.say("SIZE a.bin").starts_with("550"));
    let refused = &rks.list("/v1/files?outcome=truncated")[0];
    let mut kept = rks.open(
        rks.builder("GET", &format!("/v1/files/{}/content", refused["id"]), Some(&rks.token)),
        "",
    );
    assert_eq!(kept.body_mut().read_to_vec().unwrap()[starts[0]..], bytes[starts[0]..starts[6]]);

    assert_eq!(client.store("a.bin", &bytes), "226 Stored");
    rks.drain();
    assert_has(&json!(rks.feed()), json!([{"event_count": 4}, {"event_count": 4}]));
    assert_has(&rks.get("/v1/status"), json!({"events": 8, "duplicates": 11, "rejects": 0}));
}

#[test]
fn foreign_oversized_and_converted_files_are_refused_by_name_and_kept_within_the_quota() {
    let (rks, mut network) =
        (start("max_file_size = \"1MB\"\nreview_quota = \"1500B\""), Network::modern());
    let mut client = Client::of(&rks, "cms", "right");
    assert!(
        client
            .store("notes.txt", &[b'x'; 1000])
            .starts_with("550 Refused: this is not an event-message file")
    );
    assert_eq!(client.store("empty", b""), "426 Refused: the file is empty");
    assert!(client.store("more.txt", &[b'y'; 1000]).starts_with("550"));
    assert_has(
        &json!(rks.list("/v1/files?outcome=foreign")),
        json!([{"kept_bytes": 1000}, {"kept_bytes": null, "size": 1000}]),
    );

    let large = files_of(&calls(4000), &rks.path("large"));
    let reply = client.store("large.bin", &std::fs::read(&large[1]).unwrap());
    assert_eq!(reply, "552 Refused: the file is larger than the limit of 1MB");

    // The byte 10 is a line feed. It occurs as the tenth event's sequence number, and as the event
    // count of a file of ten events.
    let events: Vec<_> = ["A", "B", "C"].into_iter().flat_map(|name| network.call(name)).collect();
    for count in [12, 10] {
        let path = rks.write("text.bin", file(1, &events[..count]).0);
        assert!(
            !crate::harness::output(&mut curl(&rks, &path, &["--use-ascii", "--crlf"]))
                .status
                .success()
        );
        let logged = &rks.get("/v1/files")["items"][0];
        assert!(
            logged["outcome"] == "line_ends"
                && logged["detail"].as_str().unwrap().contains("ASCII mode"),
            "{logged}"
        );
    }
    // The server never converts line ends, even in ASCII mode.
    client.say("TYPE A");
    assert_eq!(client.store("text.bin", &file(1, &events).0), "226 Stored");
    rks.revision(network.bcid("C"), 1);
    assert_eq!(rks.list("/v1/rejects").len(), 0);
}

#[test]
fn damage_in_a_whole_file_is_a_reject_and_interception_is_nowhere() {
    let (rks, mut network) = (start(""), Network::modern());
    let mut events = [network.call("A"), network.call("B")].concat();
    events[0] = events[0].clone().with(AttributeId(44), Attribute::Bytes(b"TAPPED"));
    events.extend(network.events("C 12:00:00.000 cms signaling_start event_object=1 called=TAPPED\nC 12:00:01.000 cms 12 called=TAPPED"));
    events.extend(network.call("D"));
    let (mut bytes, starts) = file(1, &events);
    bytes[starts[5]] = 0;
    bytes[starts[9] + 3] = 9;
    let mut client = Client::of(&rks, "cms", "right");
    assert!(client.store("cut.bin", &bytes[..starts[12]]).starts_with("426"));
    assert_eq!(
        client.store("a.bin", &bytes),
        "226 Stored: it has damage, which is held in /v1/rejects"
    );
    rks.catch_up(0);
    assert_has(&rks.get("/v1/files")["items"][0], json!({"events": 11, "damaged": 2}));
    assert_has(
        &json!(rks.list("/v1/rejects")),
        json!([{"reason": "damaged"}, {"reason": "damaged", "source": "file 1"}]),
    );
    ["A", "D"]
        .into_iter()
        .for_each(|name| assert_eq!(rks.revision(network.bcid(name), 1)["status"], "complete"));

    let everything = journal::text(&rks)
        + &rks.sql("SELECT encode(bytes, 'escape') FROM rejects UNION ALL SELECT encode(kept, 'escape') FROM files");
    assert!(everything.contains("2015550102") && !everything.contains("TAPPED"));
}

#[test]
fn a_user_sees_only_its_own_files_keeps_to_its_ids_and_writes_nowhere() {
    let (rks, mut network) = (start(""), Network::modern());
    let (mut cms, mut mgc) = (Client::of(&rks, "cms", "right"), Client::of(&rks, "mgc", "other"));
    let outside = rks.path("escaped.bin");
    assert_eq!(
        cms.store(&format!("../../../../..{}", outside.display()), &file(1, &network.call("A")).0),
        "226 Stored"
    );
    assert!(!outside.exists());
    assert_eq!((cms.names().as_str(), mgc.names().as_str()), ("escaped.bin\r\n", ""));
    for command in ["SIZE escaped.bin", "MDTM escaped.bin", "DELE escaped.bin", "SIZE /etc/passwd"]
    {
        assert!(mgc.say(command).starts_with("550"), "{command}");
    }
    assert!(mgc.say("RNFR escaped.bin").starts_with("550"));
    drop(cms.begin("RETR escaped.bin"));
    assert_eq!(cms.reply(), "550 Files cannot be fetched from here");

    assert_eq!(mgc.store("b.bin", &file(1, &network.call("B")).0), "226 Stored");
    rks.drain();
    assert_eq!((rks.feed().len(), rks.list("/v1/rejects?reason=element_id").len()), (1, 4));
    rks.configure(&config("").replace("ids = [13]", "ids = [11]"));
    rks.reload();
    assert_eq!(rks.cli(&["replay", "--from", "2026-07-01"])["released"], 4);
    assert!(cms.say(&"A".repeat(2000)).starts_with("421"));
}

#[test]
fn a_hashed_password_works_and_wrong_ones_lock_the_address_out_for_a_while() {
    let mut hasher = rks_command(None)
        .arg("password")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    hasher.stdin.take().unwrap().write_all(b"open sesame\n").unwrap();
    let hash = String::from_utf8(hasher.wait_with_output().unwrap().stdout).unwrap();
    let far = "[[ftp.user]]\nname = \"far\"\npassword = \"right\"\naddress = \"192.0.2.1\"";
    let mut rks = Rks::prepare(&config(&format!(
        "failed_logins = 3\nlockout = \"2s\"\n[[ftp.user]]\nname = \"hashed\"\npassword_hash = {:?}\n{far}",
        hash.trim()
    )));
    let mut serve = rks.command(&["serve"]);
    serve.env("RUST_LOG", "trace");
    rks.launch(serve);
    Client::of(&rks, "hashed", "open sesame");

    let mut client = Client::connect(&rks);
    assert_eq!(
        (client.say("PASV"), client.say("STOR x")),
        ("530 Log in first".into(), "530 Log in first".into())
    );
    for (user, password) in [("hashed", "guess-one"), ("nobody", "guess-two"), ("far", "right")] {
        assert_eq!(client.log_in(user, password), "530 Wrong user name or password");
    }
    assert!(Client::connect(&rks).log_in("cms", "right").starts_with("530 Too many failed logins"));
    wait_for("the lockout to end", || {
        Client::connect(&rks).log_in("cms", "right").starts_with("230")
    });
    assert!(
        ["open sesame", "guess-", hash.trim()].iter().all(|secret| !rks.log().contains(secret))
    );
}

#[test]
fn pasv_follows_its_settings_and_port_leads_back_to_the_peer_alone() {
    let port = free_port();
    let rks =
        start(&format!("passive_address = \"203.0.113.5\"\npassive_ports = [{port}, {port}]"));
    let mut client = Client::of(&rks, "cms", "right");
    assert_eq!(
        client.say("PASV"),
        format!("227 Entering Passive Mode (203,0,113,5,{},{})", port / 256, port % 256)
    );
    assert_eq!(client.store("a.bin", &file(1, &Network::modern().call("A")).0), "226 Stored");

    let third_party = TcpListener::bind("127.0.0.2:0").unwrap();
    let other = third_party.local_addr().unwrap().port();
    for command in [
        format!("PORT 127,0,0,2,{},{}", other / 256, other % 256),
        format!("EPRT |1|127.0.0.2|{other}|"),
        "PORT 127,0,0,1,0,22".into(),
    ] {
        assert!(client.say(&command).starts_with("504"), "{command}");
        assert!(client.say("STOR a.bin").starts_with("425"));
    }
    third_party.set_nonblocking(true).unwrap();
    assert!(third_party.accept().is_err());
}

#[test]
fn tls_can_be_required_and_a_failed_handshake_fails_only_its_transfer() {
    let mut rks = Rks::prepare(&config(
        "tls_certificate = \"cert.pem\"\ntls_key = \"key.pem\"\nrequire_tls = true",
    ));
    rks.make_certificate();
    rks.resume();
    assert!(Client::connect(&rks).say("USER cms").starts_with("534"));
    let profile = calls(10);
    let files = files_of(&profile, &rks.path("files"));
    run(&mut curl(
        &rks,
        &files[0],
        &["--ssl-reqd", "--cacert", rks.path("cert.pem").to_str().unwrap()],
    ));

    let script = include_str!("upload_tls.py");
    let mut python = Command::new("python3");
    let replies = run(python
        .args(["-c", script, &address(&rks).port().to_string()])
        .arg(rks.path("cert.pem"))
        .args(&files[1..]));
    assert_eq!(
        replies,
        "425 The TLS handshake on the data connection failed\n226 Stored\n226 Stored\n"
    );
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);
    assert!(!rks.log().contains("panic"));
}

#[test]
fn kill_9_in_mid_upload_loses_and_doubles_nothing() {
    let (mut rks, profile) = (start(""), calls(2500));
    let files: Vec<_> = files_of(&profile, &rks.path("files"))
        .iter()
        .map(|path| std::fs::read(path).unwrap())
        .collect();
    let mut client = Client::of(&rks, "cms", "right");
    assert_eq!(client.store("cms.bin", &files[0]), "226 Stored");
    let mut data = client.begin("STOR cmts.bin");
    data.write_all(&files[1][..files[1].len() - 1000]).unwrap();
    wait_for("part of it to be stored", || {
        rks.sql("SELECT count(*) FROM (SELECT stream FROM journal_blocks UNION SELECT stream FROM journal) AS streams") == "2"
    });
    // An upload that has stalled does not hold up RADIUS.
    Wire::to(&rks).send(&[]);
    rks.stop(Signal::SIGKILL);
    assert!(!client.0.fill_buf().is_ok_and(|reply| reply.starts_with(b"226")));

    rks.resume();
    let mut client = Client::of(&rks, "cms", "right");
    assert_eq!(client.names(), "cms.bin\r\n");
    for (name, bytes) in [("cmts.bin", &files[1]), ("mgc.bin", &files[2])] {
        assert_eq!(client.store(name, bytes), "226 Stored");
    }
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);
    assert_eq!(rks.list("/v1/files?outcome=interrupted").len(), 1);
}

#[test]
fn there_is_no_226_without_a_commit() {
    let rks = start("");
    let (mut client, bytes) =
        (Client::of(&rks, "cms", "right"), file(1, &Network::modern().call("A")).0);
    rks.sql("ALTER TABLE journal ADD CONSTRAINT full_disk CHECK (false) NOT VALID");
    assert!(client.store("a.bin", &bytes).starts_with("451 The database cannot be used"));
    rks.sql("ALTER TABLE journal DROP CONSTRAINT full_disk");
    assert_eq!(client.store("a.bin", &bytes), "226 Stored");
}

#[test]
fn files_wait_behind_live_traffic_and_go_by_priority_and_no_call_closes_meanwhile() {
    let mut rks = Rks::prepare(
        &config("")
            .replace(SHORT_TIMERS, "[correlation]\nsettle = \"0s\"\nincomplete_after = \"1s\"\n"),
    );
    rks.resume();
    let (mut network, mut client) = (Network::modern(), Client::of(&rks, "cms", "right"));
    let (wire, split) = (Wire::to(&rks), network.call("S"));
    let mut slow = client.begin("STOR slow.bin");
    wait_for("the upload to begin", || rks.get("/v1/status")["files_waiting"] == 1);
    wire.send(&split[..3]);
    rks.catch_up(1500);
    assert_eq!(rks.feed().len(), 0, "its last event is on its way");
    slow.write_all(&file(1, &split[3..]).0).unwrap();
    drop(slow);
    assert_eq!(client.reply(), "226 Stored");
    assert_has(&rks.revision(network.bcid("S"), 1), json!({"revision": 1, "status": "complete"}));

    // The correlator is blocked, so it finds both files and the live call waiting when it resumes.
    // Each file fills a whole pass.
    let holder = rks.hold_correlator();
    for (priority, seed) in [(1, 1), (4, 2)] {
        let mut profile = calls(4000);
        profile.seed = seed;
        let files = files_of(&profile, &rks.path(&seed.to_string()));
        let name = format!("PKT-EM_20260701120000_{priority}_0_11001_00000{seed}.bin");
        assert_eq!(client.store("draft", &std::fs::read(&files[0]).unwrap()), "226 Stored");
        client.say("RNFR draft");
        assert!(client.say(&format!("RNTO {name}")).starts_with("250"));
    }
    wire.send(&network.call("L"));
    drop(holder);
    rks.drain();
    let position = |bcid| rks.revision(bcid, 1)["position"].as_u64().unwrap();
    let first_of = |seed| {
        let mut profile = calls(4000);
        profile.seed = seed;
        let is_from_cms = |emission: &simulator::Emission| {
            emission.event.header.element_type == em_codec::ElementType::CMS
        };
        Traffic::new(profile).find(is_from_cms).unwrap().event.header.bcid
    };
    assert!(
        position(network.bcid("L")) < position(first_of(1))
            && position(first_of(2)) < position(first_of(1))
    );
}

#[test]
fn holes_in_a_senders_file_numbers_are_reported_until_they_are_filled() {
    let (rks, mut network) = (start(""), Network::modern());
    let mut client = Client::of(&rks, "cms", "right");
    let mut upload = |sequence: u64| {
        client.store("any name", &file(sequence, &network.call(&sequence.to_string())).0)
    };
    [7, 8, 11].into_iter().for_each(|sequence| assert_eq!(upload(sequence), "226 Stored"));
    assert_has(
        &json!(rks.list("/v1/files/gaps")),
        json!([{"element_id": "11", "first": 9, "last": 10}]),
    );
    assert!(rks.log().contains("the files numbered 9 to 10 have not arrived"));
    [10, 9].into_iter().for_each(|sequence| _ = upload(sequence));
    assert_eq!(rks.list("/v1/files/gaps").len(), 0);
}

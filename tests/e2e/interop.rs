//! Interoperability of the wire formats with radclient, curl and tshark.

use std::io::Write;
use std::net::UdpSocket;
use std::process::{Command, Stdio};
use std::time::Duration;

use em_codec::radius::{Packet, PacketBuilder, STANDARD_SECRET};
use serde_json::{Value, json};
use simulator::Traffic;

use crate::audit::{SHORT_TIMERS, assert_has, calls};
use crate::harness::{Rks, run};
use crate::support::journal;

/// An EM_Header built from the standard's table, without the codec. The 2001 edition has no time
/// zone.
fn header(
    call: u32,
    zone: &str,
    event_type: u16,
    element: (u16, &str),
    sequence: u32,
    time: &str,
    count: u16,
) -> String {
    let version: u16 = if zone.is_empty() { 1 } else { 4 };
    hex::encode(
        [
            &version.to_be_bytes()[..],
            &hex::decode(bcid(call, zone)).unwrap(),
            &event_type.to_be_bytes(),
            &element.0.to_be_bytes(),
            format!("{:>8}{zone}", element.1).as_bytes(),
            &sequence.to_be_bytes(),
            format!("20260701{time}").as_bytes(),
            &[0, 0, 0, 0, 128],
            &count.to_be_bytes(),
            &[0],
        ]
        .concat(),
    )
}

fn bcid(call: u32, zone: &str) -> String {
    format!("edef8a40{}{call:08x}", hex::encode(format!("   11001{zone}")))
}

/// A sender's type and ID, the event's type, its time, and its attributes.
type Row<'a> = ((u16, &'a str), u16, &'a str, &'a [&'a str]);

/// radclient's input for a call.
fn requests(call: u32, zone: &str, rows: &[Row<'_>]) -> String {
    let request = |(row, sequence): (&Row<'_>, u32)| {
        let (element, event_type, time, attributes) = *row;
        let header = header(
            call,
            zone,
            event_type,
            element,
            call * 100 + sequence,
            time,
            attributes.len() as u16,
        );
        let attributes: String =
            attributes.iter().map(|attribute| format!("CableLabs-{attribute}\n")).collect();
        format!(
            "Acct-Status-Type = Interim-Update\nCableLabs-Event-Message = 0x{header}\n{attributes}\n"
        )
    };
    rows.iter().zip(1..).map(request).collect()
}

/// Runs radclient, checks that it accepted every reply, and returns its output.
fn radclient(rks: &Rks, kind: &str, input: &str) -> String {
    let mut command = Command::new("radclient");
    command.args(["-x", "-t", "30", "-r", "1", &rks.radius.to_string(), kind, "0000000000000000"]);
    let mut radclient = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("run deploy/setup test");
    radclient.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = radclient.wait_with_output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}");
    text
}

#[test]
fn radclient_sends_each_configuration_and_curl_reads_the_records() {
    const CMS: (u16, &str) = (1, "11001");
    const CMTS: (u16, &str) = (2, "22001");
    const MGC: (u16, &str) = (3, "33001");
    const ORIGINATING: &str = "Direction-indicator = 1";
    const NORMAL: &str = "Call-Termination-Cause = 0x000100000010";
    const TRUNK: &str = "Trunk-Group-ID = 0x000320203432";
    let number = |role: &str, digits: &str| format!("{role}-Number = \"{digits:>20}\"");
    let (alice, bob, away) = ("2015550101", "2015550102", "3125550199");
    let (from_alice, from_away) = (number("Calling-Party", alice), number("Calling-Party", away));
    let (to_bob, to_away) = (number("Called-Party", bob), number("Called-Party", away));
    let charge = number("Charge", alice);

    #[rustfmt::skip]
    let input = [
        requests(1, "", &[
            (CMS, 1, "100000.000", &[ORIGINATING, &from_alice, &to_bob]),
            (CMTS, 7, "100004.000", &["MTA-UDP-Portnum = 4000"]),
            (CMTS, 7, "100004.100", &["MTA-UDP-Portnum = 4002"]),
            (CMS, 15, "100005.250", &[&charge]),
            (CMS, 16, "100135.750", &[NORMAL]),
            (CMTS, 8, "100135.800", &["SF-ID = 71"]),
            (CMTS, 8, "100135.900", &["SF-ID = 72"]),
            (CMS, 2, "100136.000", &[ORIGINATING]),
        ]),
        requests(2, "", &[
            (CMS, 1, "110000.000", &[ORIGINATING, &from_alice, &to_away]),
            (MGC, 13, "110000.200", &[TRUNK, "Carrier-Identification-Code = \"    0288\""]),
            (CMTS, 7, "110009.000", &["MTA-UDP-Portnum = 4000"]),
            (MGC, 15, "110010.000", &[&charge]),
            (CMS, 16, "120010.001", &[NORMAL]),
            (MGC, 14, "120010.100", &[TRUNK]),
            (CMTS, 8, "120010.150", &["SF-ID = 73"]),
            (CMS, 2, "120010.200", &[ORIGINATING]),
        ]),
        requests(3, "", &[
            (MGC, 1, "130000.000", &[ORIGINATING, &from_away, &to_bob, TRUNK]),
            (MGC, 13, "130000.100", &[TRUNK]),
            (CMTS, 7, "130005.900", &["MTA-UDP-Portnum = 4000"]),
            (CMS, 15, "130006.000", &[]),
            (MGC, 16, "130036.000", &[NORMAL]),
            (MGC, 14, "130036.100", &[TRUNK]),
            (CMTS, 8, "130036.200", &["SF-ID = 74"]),
            (MGC, 2, "130036.300", &[ORIGINATING]),
        ]),
        requests(4, "1-050000", &[
            (CMS, 1, "140000.000", &[ORIGINATING, &from_alice, &to_away]),
            (CMS, 15, "140003.000", &[&charge]),
            (CMS, 16, "140045.500", &[NORMAL]),
            (CMS, 2, "140045.600", &[NORMAL]),
        ]),
    ];
    let rks = Rks::start(SHORT_TIMERS);
    let replies = radclient(&rks, "acct", &input.concat());
    assert_eq!(replies.matches("Received Accounting-Response").count(), 28);
    rks.drain();

    let mut curl = Command::new("curl");
    curl.args([
        "-sSf",
        "--noproxy",
        "*",
        "-H",
        &format!("Authorization: Bearer {}", rks.token),
        &format!("{}/v1/cdrs", rks.url),
    ]);
    let expected = json!([
        {"bcid": bcid(4, "1-050000"), "status": "complete", "configuration": null, "utc_offset": "-04:00",
         "start_time": "2026-07-01T18:00:00.000Z", "answer_time": "2026-07-01T18:00:03.000Z", "duration_ms": 42_500},
        {"bcid": bcid(3, ""), "status": "complete", "configuration": "off_net_to_on_net", "element_type": "mgc",
         "calling_number": away, "called_number": bob, "answer_time": "2026-07-01T13:00:06.000Z", "duration_ms": 30_000},
        {"bcid": bcid(2, ""), "status": "complete", "configuration": "on_net_to_off_net", "carrier_code": "0288",
         "calling_number": alice, "called_number": away, "trunk_group": {"type": 3, "number": "42"}, "duration_ms": 3_600_001},
        {"bcid": bcid(1, ""), "status": "complete", "configuration": "on_net_to_on_net", "billable": true,
         "calling_number": alice, "called_number": bob, "charge_number": alice, "duration_ms": 90_500,
         "start_time": "2026-07-01T10:00:00.000Z", "end_time": "2026-07-01T10:01:36.000Z",
         "termination_cause": {"code": 16}},
    ]);
    assert_has(&serde_json::from_str::<Value>(&run(&mut curl)).unwrap()["items"], expected);
}

#[test]
fn radclient_accepts_the_replies_to_signed_requests_status_server_and_accounting_on() {
    let rks = Rks::start("");
    let received =
        |text: &str| text.split_once("Received Accounting-Response").unwrap().1.to_owned();
    let signed =
        radclient(&rks, "acct", "Acct-Status-Type = Accounting-On\nMessage-Authenticator = 0x00\n");
    assert!(!received(&signed).contains("Message-Authenticator"), "{signed}");
    let status = radclient(&rks, "status", "Message-Authenticator = 0x00\n");
    assert!(received(&status).contains("Message-Authenticator"), "{status}");
    assert_eq!(journal::rows(&rks).len(), 1);
}

/// Runs `rks simulate` against a bare responder, and returns the datagrams that it sent.
fn simulated_datagrams(arguments: &[&str]) -> Vec<Vec<u8>> {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let mut command = crate::harness::rks_command(None);
    command
        .args([
            "simulate",
            "--timeout",
            "60s",
            "--server",
            &socket.local_addr().unwrap().to_string(),
        ])
        .args(arguments);
    let mut simulator = command.stdout(Stdio::null()).spawn().unwrap();
    let (mut datagrams, mut buffer) = (Vec::new(), [0; 4096]);
    while simulator.try_wait().unwrap().is_none() {
        if let Ok((length, sender)) = socket.recv_from(&mut buffer) {
            let response = PacketBuilder::response_to(&Packet::parse(&buffer[..length]).unwrap());
            socket.send_to(&response.sign(STANDARD_SECRET), sender).unwrap();
            datagrams.push(buffer[..length].to_vec());
        }
    }
    assert!(simulator.wait().unwrap().success());
    datagrams
}

#[test]
fn tshark_reads_the_simulator_as_it_was_meant() {
    let folder = tempfile::tempdir().unwrap();
    let dump: String = (simulated_datagrams(&["--calls", "12", "--start", "2026-07-01T12:00:00Z"])
        .iter())
    .map(|datagram| {
        format!("0 {}\n", datagram.iter().map(|byte| format!("{byte:02x} ")).collect::<String>())
    })
    .collect();
    std::fs::write(folder.path().join("dump"), dump).unwrap();
    run(Command::new("text2pcap")
        .args(["-q", "-u", "4000,1813", "dump", "pcap"])
        .current_dir(&folder));
    let fields = [
        "packetcable_avps.emh.vid",
        "packetcable_avps.emh.emt",
        "packetcable_avps.emh.et",
        "packetcable_avps.emh.element_id",
        "packetcable_avps.emh.sn",
        "packetcable_avps.emh.event_time",
        "packetcable_avps.emh.priority",
        "packetcable_avps.emh.ac",
        "packetcable_avps.bcid.ec",
        "radius.CableLabs_Calling_Party_Number",
        "radius.CableLabs_Called_Party_Number",
        "radius.CableLabs_SF_ID",
        "packetcable_avps.ctc.cc",
        "packetcable_avps.qs.gi",
        "_ws.malformed",
    ];
    let mut tshark = Command::new("tshark");
    tshark
        .args(["-r", "pcap", "-T", "fields", "-E", "occurrence=f"])
        .args(fields.iter().flat_map(|field| ["-e", field]))
        .current_dir(&folder);
    let read = run(&mut tshark);
    let mut read: Vec<Vec<_>> = read
        .lines()
        .map(|line| line.split('\t').map(|field| field.trim().to_owned()).collect())
        .collect();

    let meant = |emission: simulator::Emission| {
        let (event, header) = (&emission.event, emission.event.header);
        let attribute =
            |id| event.get(em_codec::AttributeId(id)).map_or(Value::Null, |value| json!(value));
        let counter = u32::from_be_bytes(header.bcid.as_bytes()[20..].try_into().unwrap());
        let local =
            jiff::tz::offset(-5).to_datetime(emission.at).strftime("%Y%m%d%H%M%S%.3f").to_string();
        let values = json!([
            4,
            header.event_type.0,
            header.element_type.0,
            header.element_id,
            header.sequence,
            local,
            header.priority,
            event.attributes().count(),
            counter,
            attribute(4),
            attribute(5),
            attribute(30),
            attribute(11)["code"],
            attribute(32)["nominal_grant_interval"],
            null,
        ]);
        values
            .as_array()
            .unwrap()
            .iter()
            .map(|value| value.to_string().replace('"', "").replace("null", ""))
            .collect()
    };
    let mut meant: Vec<Vec<_>> = Traffic::new(calls(12)).map(meant).collect();
    read.sort();
    meant.sort();
    assert!(meant.len() > 100);
    assert_eq!(read, meant);
}

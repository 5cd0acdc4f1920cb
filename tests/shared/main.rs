//! Checks against third-party captures, which are in the folder `shared` beside the checkout.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

#[path = "../harness/mod.rs"]
mod harness;

mod captures;

use em_codec::radius::{PacketBuilder, STANDARD_SECRET};
use em_codec::{EventMessage, Header};
use harness::{Rks, TIMEOUT, rks_command, run};
use serde_json::{Value, json};

/// The reference quotes two headers from real equipment, each alone on its line.
fn published_headers() -> Vec<String> {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/reference/event-messages.md");
    let reference =
        std::fs::read_to_string(path).expect("the shared folder is not beside the checkout");
    let is_header = |line: &&str| line.len() == 2 * 76 && hex::decode(line).is_ok();
    reference.lines().map(str::trim).filter(is_header).map(str::to_owned).collect()
}

#[test]
fn both_published_headers_decode() {
    let fields = [
        "type",
        "edition",
        "element_type",
        "element_id",
        "sequence",
        "event_time",
        "time",
        "priority",
    ];
    let read = |header: &String| {
        let events: Value =
            serde_json::from_str(&run(rks_command(None).args(["decode", "--json", header])))
                .unwrap();
        json!(fields.map(|field| &events[0][field]))
    };
    let expected = [
        json!([
            "signaling_start",
            "1.0",
            "mgc",
            "01",
            6,
            "20120131060221.639",
            "2012-01-31T06:02:21.639Z",
            129
        ]),
        json!([
            "qos_reserve",
            "multimedia",
            "cmts",
            "2222",
            43,
            "20100614151238.023",
            "2010-06-14T14:12:38.023Z",
            128
        ]),
    ];
    assert_eq!(published_headers().iter().map(read).collect::<Vec<_>>(), expected);
}

#[test]
fn both_published_headers_become_records_with_warnings() {
    let allowed = "[[element]]\naddress = \"127.0.0.1\"\nids = [\"01\", \"2222\"]";
    let rks = Rks::start(&format!("[correlation]\nunanswered_after = \"0s\"\n{allowed}"));
    let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    let record = |published: &String| {
        let header = Header::decode(&hex::decode(published).unwrap()).unwrap();
        let mut request = PacketBuilder::accounting_request(1);
        request.event(&EventMessage::new(header)).unwrap();
        socket.send_to(&request.sign(STANDARD_SECRET), rks.radius).unwrap();
        socket.recv(&mut [0; 64]).unwrap();
        let record = rks.revision(header.bcid, 1);
        json!([
            record["kind"],
            record["status"],
            record["warnings"][0]["code"],
            record["warnings"][1]["code"]
        ])
    };
    let expected = [
        json!(["call", "incomplete", "padding", "time_zone"]),
        json!(["multimedia", "incomplete", "padding", "attribute_count"]),
    ];
    assert_eq!(published_headers().iter().map(record).collect::<Vec<_>>(), expected);
}

//! The Diameter base protocol (RFC 6733), with messages that are encoded without the `pam` crate.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use nix::sys::signal::Signal;
use pam::diameter::{self, Code, Command, Message, RX};
use serde_json::json;

use super::{Rig, answered_call, code, config, diameter_address};
use crate::audit::assert_has;
use crate::harness::{Rks, TIMEOUT, run_failing, wait_for};

const REQUEST: u8 = 0x80;

fn avp(code: u32, vendor: u32, data: &[u8]) -> Vec<u8> {
    let (flags, vendor) =
        if vendor == 0 { (0x40u32, vec![]) } else { (0xc0, vendor.to_be_bytes().to_vec()) };
    let length = 8 + vendor.len() + data.len();
    let padding = vec![0; length.next_multiple_of(4) - length];
    [&code.to_be_bytes()[..], &(flags << 24 | length as u32).to_be_bytes(), &vendor, data, &padding]
        .concat()
}

fn message(flags: u8, code: u32, application: u32, avps: &[Vec<u8>]) -> Vec<u8> {
    let body =
        [avps.concat(), avp(264, 0, b"peer.example.net"), avp(296, 0, b"example.net")].concat();
    let header =
        [1 << 24 | (20 + body.len() as u32), u32::from(flags) << 24 | code, application, 7, 8];
    [header.map(u32::to_be_bytes).concat(), body].concat()
}

fn aar(avps: &[Vec<u8>]) -> Vec<u8> {
    message(REQUEST, 265, RX, &[avp(263, 0, b"s"), avp(283, 0, b"example.net"), avps.concat()])
}

struct Raw(TcpStream);

impl Raw {
    fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        Self(stream)
    }

    /// Sends a CER for one application, and returns the result code.
    fn exchange_capabilities(&mut self, application: u32) -> u32 {
        self.result(&message(REQUEST, 257, 0, &[avp(258, 0, &application.to_be_bytes())]))
    }

    /// `None` once the server has closed the connection.
    fn receive(&mut self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; 4];
        match self.0.read_exact(&mut bytes) {
            Err(error) if error.kind() == std::io::ErrorKind::WouldBlock => panic!("nothing came"),
            read => read.ok()?,
        }
        bytes.resize(u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize, 0);
        self.0.read_exact(&mut bytes[4..]).ok().map(|()| bytes)
    }

    fn exchange(&mut self, request: &[u8]) -> Vec<u8> {
        self.0.write_all(request).unwrap();
        self.receive().unwrap()
    }

    fn result(&mut self, request: &[u8]) -> u32 {
        Message::parse(&self.exchange(request)).unwrap().outcome().code
    }
}

#[test]
fn each_fault_of_a_request_has_its_answer_and_names_its_avp() {
    let rig = Rig::start("");
    let mut peer = Raw::open(diameter_address(&rig.rks));
    assert_eq!(peer.exchange_capabilities(RX), 2001);
    let (address, number) =
        (avp(8, 0, &[192, 0, 2, 1]), |code, value: u32| avp(code, 10_415, &value.to_be_bytes()));
    let component = |avps: &[Vec<u8>]| {
        aar(&[address.clone(), avp(517, 10_415, &[number(518, 1), avps.concat()].concat())])
    };
    let flow = |avps: &[Vec<u8>]| {
        component(&[avp(519, 10_415, &[number(509, 1), avps.concat()].concat())])
    };
    let filter = |text: &str| flow(&[avp(507, 10_415, text.as_bytes())]);
    let nested = (0..9).fold(Vec::new(), |inner, _| avp(517, 10_415, &inner));
    let mut overlong = avp(8, 0, &[0; 4]);
    overlong[6] = 9;
    let mut version_2 = aar(&[]);
    version_2[0] = 2;

    for (request, outcome, failed) in [
        (message(REQUEST, 999, RX, &[]), 3001, None),
        (message(REQUEST, 272, 4, &[]), 3007, None),
        (message(REQUEST | 0x20, 265, RX, &[]), 3008, None),
        (aar(&[avp(7, 99_999, b"x")]), 5001, Some(7)),
        (component(&[number(511, 9)]), 5004, Some(511)),
        (message(REQUEST, 265, RX, &[avp(263, 0, b"a\0b")]), 5004, Some(263)),
        (aar(&[nested]), 5004, Some(517)),
        (message(REQUEST, 265, RX, &[]), 5005, Some(263)),
        (aar(&[]), 5005, Some(8)),
        (aar(&[address.clone(), avp(517, 10_415, &[])]), 5005, Some(518)),
        (aar(&[address.clone(), address.clone()]), 5009, Some(8)),
        (version_2, 5011, None),
        (flow(&[number(512, 2)]), 5012, None),
        (aar(&[overlong]), 5014, Some(8)),
        (component(&[avp(511, 10_415, &[2])]), 5014, Some(511)),
        (filter("permit in 17 from any to 192.0.2.9"), 5061, None),
        (filter("deny in 17 from any to any"), 5062, Some(507)),
        (filter("permit in 17 from any to any 1-9"), 5062, Some(507)),
        (filter("permit sideways"), 5062, Some(507)),
        // AVPs of a later 3GPP release, with the M bit set.
        (aar(&[address.clone(), avp(628, 10_415, &[]), avp(528, 10_415, b"x")]), 2001, None),
    ] {
        let bytes = peer.exchange(&request);
        let answer = Message::parse(&bytes).unwrap();
        let failed_avp = answer
            .avps
            .get(Code::FAILED_AVP)
            .map(|group| group.members().next().unwrap().code.number);
        assert_eq!((answer.outcome().code, failed_avp), (outcome, failed), "{:?}", answer.result());
        assert_eq!(
            (answer.hop_by_hop, answer.end_to_end, bytes[4] & 0x20 != 0),
            (7, 8, outcome / 1000 == 3)
        );
    }
    let proxy = avp(284, 0, &[avp(280, 0, b"relay"), avp(33, 0, b"state")].concat());
    assert!(peer.exchange(&aar(&[address, proxy.clone()])).ends_with(&proxy));

    rig.rks.configure(&config(rig.cmts.address(), "signalling_subscription = 'allow'"));
    rig.rks.reload();
    let subscription = avp(
        517,
        10_415,
        &[number(518, 0), avp(519, 10_415, &[number(509, 0), number(512, 2)].concat())].concat(),
    );
    assert_eq!((peer.result(&aar(&[subscription])), rig.cmts.gates()), (2001, vec![]));

    peer.0.write_all(&[1, 1, 0, 4]).unwrap();
    assert_eq!(peer.receive(), None, "a message of over 64 kB ends the connection");
}

#[test]
fn a_retransmission_gets_the_first_answer_and_changes_nothing() {
    let rig = Rig::start("");
    let (mut set_up, mut end) =
        (rig.pcscf.authorization("call", &answered_call(1)), rig.pcscf.termination("call"));
    diameter::stamp(&mut set_up, 1, 1);
    diameter::stamp(&mut end, 2, 2);
    let answers = |set_up: &[u8], end: &[u8]| {
        let mut peer = Raw::open(diameter_address(&rig.rks));
        peer.exchange_capabilities(RX);
        [peer.exchange(set_up), peer.exchange(end)]
    };
    let first = answers(&set_up, &end);
    (set_up[4], end[4]) = (set_up[4] | 0x10, end[4] | 0x10);
    assert_eq!((answers(&set_up, &end), rig.cmts.released().len()), (first, 2));
}

#[test]
fn only_listed_peers_with_a_common_application_are_let_in() {
    let peers = "[[pam.peer]]\naddress = '127.0.0.1'\norigin_host = 'PCSCF.example.net'";
    let mut rig = Rig::start(peers);
    let address = diameter_address(&rig.rks);
    let mut unlisted = Raw::open(address);
    assert_eq!((unlisted.exchange_capabilities(RX), unlisted.receive()), (3010, None));
    wait_for("the refusal to be listed", || {
        rig.rks.get("/v1/pam/peers")["diameter"][1].is_object()
    });
    assert_has(
        &rig.rks.get("/v1/pam/peers")["diameter"],
        json!([{"origin_host": "pcscf.example.net", "connected": true}, {"origin_host": "peer.example.net", "connected": false}]),
    );

    rig.rks.configure(&config(rig.cmts.address(), &peers.replace("PCSCF", "peer")));
    rig.rks.reload();
    wait_for("the first to be dropped", || {
        rig.pcscf.listen(std::time::Duration::from_millis(10)).is_err()
    });
    assert_eq!(
        [4, u32::MAX].map(|application| Raw::open(address).exchange_capabilities(application)),
        [5010, 2001]
    );
    let mut without_cer = Raw::open(address);
    without_cer.0.write_all(&aar(&[])).unwrap();
    assert_eq!(without_cer.receive(), None);
}

#[test]
fn the_watchdog_ends_a_silent_connection_and_either_side_may_disconnect() {
    let mut rig = Rig::start("watchdog = '1s'");
    let open = || {
        let mut peer = Raw::open(diameter_address(&rig.rks));
        peer.exchange_capabilities(RX);
        peer
    };
    let command =
        |bytes: Option<Vec<u8>>| bytes.map(|bytes| Message::parse(&bytes).unwrap().command);
    let mut peer = open();
    assert_eq!(
        (peer.result(&message(REQUEST, 280, 0, &[])), command(peer.receive())),
        (2001, Some(Command::WATCHDOG))
    );
    peer.0.write_all(&message(0, 280, 0, &[])).unwrap();
    assert_eq!([command(peer.receive()), command(peer.receive())], [Some(Command::WATCHDOG), None]);

    let mut peer = open();
    assert_eq!((peer.result(&message(REQUEST, 282, 0, &[])), peer.receive()), (2001, None));
    let mut peer = open();
    assert!(rig.rks.stop(Signal::SIGTERM).success());
    assert_eq!(command(peer.receive()), Some(Command::DISCONNECT));
}

#[test]
fn notices_go_to_a_peers_newest_connection() {
    let mut rig = Rig::start("");
    rig.pcscf.authorize("call", &answered_call(1)).unwrap();
    let _old = std::mem::replace(&mut rig.pcscf, super::connect(&rig.rks));
    rig.cmts.lose(1);
    assert_eq!((rig.notifications(1), code(rig.pcscf.terminate("call"))), (vec![258], 2001));
}

#[test]
fn sctp_is_served_or_its_lack_is_named() {
    let cmts = super::start_cmts(Default::default());
    let mut rks = Rks::prepare(&config(cmts.address(), "transport = 'sctp'"));
    let sctp = || {
        socket2::Socket::new(
            socket2::Domain::IPV4,
            socket2::Type::STREAM,
            Some(socket2::Protocol::SCTP),
        )
    };
    match sctp() {
        Ok(socket) => {
            rks.resume();
            socket.connect(&diameter_address(&rks).into()).unwrap();
            assert_eq!(Raw(socket.into()).exchange_capabilities(RX), 2001);
        }
        Err(_) => {
            assert!(run_failing(&mut rks.command(&["serve"])).contains("this kernel has no SCTP"))
        }
    }
}

#[test]
fn a_mistake_in_the_section_is_named_with_its_line() {
    for (keys, error) in [
        ("element_id = 'cms'", "a number from 0 to 99999"),
        ("rks = ['192.0.2.1:1813', '[::1]:1813']", "both IPv4 or both IPv6"),
        ("timers.t2 = '1500ms'", "whole seconds"),
        ("dscp.audio = 184", "from 0 to 63"),
        ("dscp.voice = 46", "unknown variant `voice`"),
        ("priority = [{ reservation_priority = [15, 11] }]", "the lowest and the highest"),
        (
            "priority = [{ reservation_priority = [1, 5] }, { reservation_priority = 5 }]",
            "overlaps",
        ),
        ("emergency = { traffic_priority = 8 }", "from 0 to 7"),
        ("peer = [{ address = '192.0.2.0/24', port = 3868 }]", "exactly one address"),
        ("peer = [{ address = '192.0.2.1', role = 'tlm_pe' }]", "needs an `origin_host`"),
        ("policy_server = [{ address = 'cmts.example.net' }]", "must be an IP address"),
        ("origin_hots = 'a'", "unknown key `origin_hots`"),
    ] {
        let printed = run_failing(&mut Rks::prepare(&format!("[pam]\n{keys}")).command(&["check"]));
        assert!(printed.contains("line 3: ") && printed.contains(error), "{keys}: {printed}");
    }
}

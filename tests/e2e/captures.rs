//! Packet captures as mirror ports deliver them. tshark confirms that each capture is built
//! correctly.

use std::path::Path;
use std::process::Command;

use serde_json::json;

use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Rks, output, run, run_failing};
use crate::notation::Network;
use crate::support::import::{assert_says, counts, import, import_partly};
use crate::wire::Wire;

const ETHERNET: u32 = 1;
const RAW_IP: u32 = 101;

/// The last address bytes of the element that sends requests and of the switch that mirrors them.
const ELEMENT: u8 = 1;
const SWITCH: u8 = 77;

fn pcap(link_type: u32, packets: &[Vec<u8>]) -> Vec<u8> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<_>>();
    let record = |packet: &Vec<u8>| {
        [words(&[0, 0, packet.len() as u32, packet.len() as u32]), packet.clone()].concat()
    };
    let header = words(&[0xa1b2_c3d4, 0x0002_0004, 0, 0, 65_535, link_type]);
    [header, packets.iter().flat_map(record).collect()].concat()
}

/// Puts headers, written in hex, before a payload.
fn with(headers: &str, payload: &[u8]) -> Vec<u8> {
    [&hex::decode(headers.replace(' ', "")).unwrap(), payload].concat()
}

fn ethernet(ether_type: &str, payload: &[u8]) -> Vec<u8> {
    with(&format!("00005e005301 00005e005302 {ether_type}"), payload)
}

/// An IPv4 packet from 192.0.2.`host`.
fn ipv4(host: u8, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let length = payload.len() + 20;
    with(
        &format!("4500{length:04x} 00090000 40{protocol:02x}0000 c00002{host:02x} c0000209"),
        payload,
    )
}

fn ipv6(protocol: u8, payload: &[u8]) -> Vec<u8> {
    let (length, address) = (payload.len(), format!("20010db8{:024x}", 1));
    with(&format!("60000000 {length:04x}{protocol:02x}40 {address} {address}"), payload)
}

fn udp(port: u16, payload: &[u8]) -> Vec<u8> {
    with(&format!("c001{port:04x} {:04x}0000", payload.len() + 8), payload)
}

fn tcp(payload: &[u8]) -> Vec<u8> {
    with("c0010016 00000001 00000001 5018ffff 00000000", payload)
}

/// Splits a datagram into IP fragments of 1,200 bytes, in reverse order.
fn fragments(protocol: u8, datagram: &[u8], is_v6: bool) -> Vec<Vec<u8>> {
    let fragment = |(index, piece): (usize, &[u8])| {
        let (offset, more) = (index as u16 * 150, u16::from((index + 1) * 1200 < datagram.len()));
        if is_v6 {
            let header = format!("{protocol:02x}00{:04x} 00000009", offset << 3 | more);
            return ipv6(44, &with(&header, piece));
        }
        let mut packet = ipv4(ELEMENT, protocol, piece);
        packet[6..8].copy_from_slice(&(more << 13 | offset).to_be_bytes());
        packet
    };
    datagram.chunks(1200).enumerate().rev().map(fragment).collect()
}

/// One field of each packet that matches a display filter.
fn tshark(path: &Path, filter: &str, field: &str) -> Vec<String> {
    let mut command = Command::new("tshark");
    let text = run(command.args(["-Y", filter, "-T", "fields", "-e", field, "-r"]).arg(path));
    text.lines().map(str::to_owned).collect()
}

/// Makes an Ethernet frame of an IPv4 packet.
type Encapsulation = fn(&[u8]) -> Vec<u8>;

fn tunnel(protocol: u8, payload: &[u8]) -> Vec<u8> {
    ethernet("0800", &ipv4(SWITCH, protocol, payload))
}

fn frame(ip: &[u8]) -> Vec<u8> {
    ethernet("0800", ip)
}

fn erspan_2(ip: &[u8]) -> Vec<u8> {
    with("100088be 00000001 10010001 00000000", &frame(ip))
}

fn vxlan(frame: &[u8]) -> Vec<u8> {
    tunnel(17, &udp(4789, &with("08000000 00002a00", frame)))
}

/// Each encapsulation, with the protocols that tshark must find outside the request.
const TUNNELS: &[(&str, Encapsulation)] = &[
    ("gre:erspan:eth", |ip| tunnel(47, &with("000088be", &frame(ip)))),
    ("gre:erspan:eth", |ip| tunnel(47, &erspan_2(ip))),
    ("ipv6:gre:erspan:eth", |ip| ethernet("86dd", &ipv6(47, &erspan_2(ip)))),
    // ERSPAN III: plain, with a platform-specific subheader, and with no Ethernet header. tshark
    // 4.0 does not decode the payload of the last form.
    ("gre:erspan:eth", |ip| {
        tunnel(47, &with("100022eb 00000001 20010001 00000000 00000000", &frame(ip)))
    }),
    ("gre:erspan:eth", |ip| {
        tunnel(47, &with("000022eb 20010001 00000000 00000001 0c000000 00000000", &frame(ip)))
    }),
    ("gre:erspan:data", |ip| tunnel(47, &with("000022eb 20010001 00000000 00000800", ip))),
    ("gre:ip", |ip| tunnel(47, &with("00000800", ip))),
    ("gre:ip", |ip| tunnel(47, &with("b0000800 00000000 0000002a 00000001", ip))),
    ("gre:eth", |ip| tunnel(47, &with("20006558 00002a00", &frame(ip)))),
    ("gre:mpls:ip", |ip| tunnel(47, &with("00008847 00064140", ip))),
    ("ip:ip", |ip| tunnel(4, ip)),
    ("ipv6:ip", |ip| ethernet("86dd", &ipv6(4, ip))),
    ("ip:ipv6:ipv6.dstopts:ip", |ip| tunnel(41, &ipv6(60, &with("04000104 00000000", ip)))),
    ("ah:ip", |ip| tunnel(51, &with(&format!("04040000 00000100 00000001 {:024}", 0), ip))),
    ("etherip:eth", |ip| tunnel(97, &with("3000", &frame(ip)))),
    ("vxlan:eth", |ip| vxlan(&frame(ip))),
    ("geneve:eth", |ip| {
        tunnel(17, &udp(6081, &with("02006558 00002a00 ffff0101 00000000", &frame(ip))))
    }),
    ("tzsp:eth", |ip| tunnel(17, &udp(37008, &with("01000001 00 0a01c0 01", &frame(ip))))),
    ("mpls:ip", |ip| ethernet("8847 00064040 00065140", ip)),
    ("mpls:pwethheuristic:pwethcw:eth", |ip| ethernet("8847 00064140 00000000", &frame(ip))),
    ("mpls:pwethheuristic:pwethnocw:eth", |ip| ethernet("8847 00064140", &frame(ip))),
    ("ieee8021ad:ethertype:vlan", |ip| {
        ethernet("88a8 0001 8100 0002 8100 0003 8100 0004 9100 0005 0800", ip)
    }),
    ("pppoes:ppp:ip", |ip| ethernet(&format!("8864 11000001 {:04x} 0021", ip.len() + 2), ip)),
    ("vxlan:eth:ethertype:ip:gre:erspan", |ip| vxlan(&tunnel(47, &erspan_2(ip)))),
    // A frame check sequence follows the packet.
    ("erspan:eth", |ip| tunnel(47, &erspan_2(&[ip, &[0xaa; 4]].concat()))),
];

#[test]
fn requests_are_read_inside_every_tunnel_and_checked_against_their_own_sender() {
    let rks = Rks::start(&format!(
        "{SHORT_TIMERS}[[element]]\naddress = \"192.0.2.1\"\nsecret = \"inner\""
    ));
    let (mut network, mut wire) = (Network::modern(), Wire::to(&rks));
    wire.secret = b"inner".to_vec();
    let wrap = |(name, (_, wrap)): (usize, &(&str, Encapsulation))| {
        wrap(&ipv4(ELEMENT, 17, &udp(1813, &wire.request(&network.call(&name.to_string())))))
    };
    let frames: Vec<_> = TUNNELS.iter().enumerate().map(wrap).collect();
    let path = rks.write("mirror.pcap", pcap(ETHERNET, &frames));
    let seen = tshark(&path, "frame", "frame.protocols");
    assert_eq!(seen.len(), TUNNELS.len());
    for (seen, (protocols, _)) in seen.iter().zip(TUNNELS) {
        let is_whole = seen.contains("udp:radius") || protocols.ends_with(":data");
        let path = protocols.trim_end_matches(":data");
        assert!(seen.contains(path) && is_whole, "{protocols}: {seen}");
    }

    let summary = import(&rks, &path);
    assert_eq!(counts(&summary), [TUNNELS.len(), 0, 0]);
    assert_has(&summary, json!({"events": 4 * TUNNELS.len(), "items": [{"detail": null}]}));
    assert_eq!(rks.feed().len(), TUNNELS.len());
    assert_eq!(rks.cli(&["decode", "mirror.pcap"]).as_array().unwrap().len(), 4 * TUNNELS.len());

    // Wherever the snap length truncates a request, the request is not counted as other traffic.
    let cut = frames.iter().flat_map(|frame| (0..frame.len() - 4).map(|end| frame[..end].to_vec()));
    let cut: Vec<_> = cut.collect();
    let summary = import_partly(&rks, &rks.write("cut.pcap", pcap(ETHERNET, &cut)));
    assert_eq!(counts(&summary), [0, 0, cut.len()], "{summary}");
    assert_says(&summary, "snap length");
}

#[test]
fn fragments_are_joined_when_captured_twice_and_inside_or_outside_a_tunnel() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let events: Vec<_> = (0..6).flat_map(|name| network.call(&name.to_string())).collect();
    let datagram = udp(1813, &Wire::to(&rks).request(&events));
    let [v4, v6] = [false, true].map(|is_v6| fragments(17, &datagram, is_v6));
    assert_eq!(v4.len(), 3);
    let doubled = |packets: &[Vec<u8>]| -> Vec<_> {
        packets.iter().flat_map(|packet| [packet.clone(), packet.clone()]).collect()
    };
    let inside: Vec<_> = v4.iter().map(|inner| ipv4(SWITCH, 47, &erspan_2(inner))).collect();
    let outside = fragments(47, &erspan_2(&ipv4(ELEMENT, 17, &datagram)), false);
    // The tunnel's header makes two of the fragments too long, so they are fragmented again.
    let both = v4.iter().flat_map(|inner| fragments(47, &erspan_2(inner), true)).collect();
    for (name, packets, copies) in [
        ("each twice", doubled(&v4), 3),
        ("each twice in IPv6", doubled(&v6), 3),
        ("all twice", [v4.clone(), v4.clone()].concat(), 3),
        ("inside", doubled(&inside), 3),
        ("outside", doubled(&outside), 3),
        ("both", both, 0),
    ] {
        let path = rks.write("fragments.pcap", pcap(RAW_IP, &packets));
        assert!(!tshark(&path, "radius.code == 4", "frame.number").is_empty(), "{name}");
        let summary = import(&rks, &path);
        assert_eq!(counts(&summary), [packets.len() - copies, copies, 0], "{name}");
        assert_has(&summary, json!({"events": 24, "items": [{"detail": null}]}));
    }
    assert_eq!(rks.feed().len(), 6);
}

#[test]
fn a_capture_of_other_traffic_says_what_it_holds_and_does_not_fail() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, call) = (Wire::to(&rks), Network::modern().call("A"));
    let request = ipv4(ELEMENT, 17, &udp(1813, &wire.request(&call)));
    let frames = [
        ethernet("0806 00010800 06040001", &[0; 20]),
        tunnel(6, &tcp(b"SSH-2.0-x")),
        // Truncation and lost fragments are no error in traffic that is not RADIUS accounting.
        tunnel(6, &tcp(&[7; 900]))[..96].to_vec(),
        frame(&fragments(17, &udp(5060, &[b'v'; 2000]), false)[1]),
        tunnel(17, &udp(4789, &[0x80; 172])),
        tunnel(1, &with("03030000 00000000", &request)),
        tunnel(17, &udp(1813, &wire.request(&[]))),
        tunnel(17, &udp(1813, &with("05000014", &[0; 16]))),
    ];
    let path = rks.write("other.pcap", pcap(ETHERNET, &frames));
    assert_eq!(tshark(&path, "arp or tcp or icmp", "frame.number"), ["1", "2", "3", "6"]);
    let why = "holds no event: its packets are link control (1), TCP (2), other UDP (2), ICMP (1), \
               Accounting-Requests without event messages (1), Accounting-Responses (1)\n";
    let done = output(&mut rks.command(&["import", "other.pcap"]));
    assert!(done.status.success());
    assert_eq!(String::from_utf8_lossy(&done.stderr), format!("other.pcap: it {why}"));
    let printed = String::from_utf8_lossy(&done.stdout);
    assert!(
        printed.ends_with("Packets: 0 read, 8 without event messages, 0 not understood.\n"),
        "{printed}"
    );
    assert!(run_failing(&mut rks.command(&["decode", "other.pcap"])).contains(why));

    let summary = import(&rks, &rks.write("empty.pcap", pcap(ETHERNET, &[])));
    assert_says(&summary, "it holds no event: it has no packets");
}

#[test]
fn what_may_hide_a_request_is_named_and_fails_the_import_and_the_rest_is_read() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let [lost, good] = ["A", "B"].map(|name| wire.request(&network.call(name)));
    let ip = ipv4(ELEMENT, 17, &udp(1813, &lost));
    let nested = (0..100).fold(ip.clone(), |inner, _| ipv4(SWITCH, 4, &inner));
    let cases = [
        (tunnel(50, &[9; 200]), "IPsec ESP hides the content"),
        (ethernet("88e5", &[9; 200]), "EtherType 0x88e5 is unknown"),
        (tunnel(115, &ip), "IP protocol 115 is unknown"),
        (tunnel(47, &with("3001880b", &ip)), "GRE has a version"),
        (tunnel(17, &udp(9999, &with("08000000 00002a00", &frame(&ip)))), "inside other UDP"),
        (tunnel(6, &tcp(&lost)), "inside TCP"),
        (frame(&nested), "nested too deeply (packet 7)"),
    ];
    let mut frames: Vec<_> = cases.iter().map(|(frame, _)| frame.clone()).collect();
    frames.push(frame(&ipv4(ELEMENT, 17, &udp(1813, &good))));
    let summary = import_partly(&rks, &rks.write("odd.pcap", pcap(ETHERNET, &frames)));
    rks.drain();
    assert_eq!((counts(&summary), rks.feed().len()), ([1, 0, 7], 1));
    assert_says(&summary, "7 of 8 packets not understood");
    cases.iter().for_each(|(_, reason)| assert_says(&summary, reason));
    assert_has(&rks.list("/v1/files")[0], json!({"skipped": 7, "events": 4}));
    assert!(
        run_failing(&mut rks.command(&["decode", "odd.pcap"])).contains("packet 3: IP protocol")
    );

    let summary = import_partly(&rks, &rks.write("radio.pcap", pcap(127, &frames)));
    assert_says(&summary, "link type 127 is unknown (packet 1 and 7 more)");

    // A request whose only event is damaged becomes a reject, as it does over RADIUS.
    let mut request = wire.builder(&[]);
    request.attribute(26, &with("0000118b 0106", b"oops")).unwrap();
    let damaged = ipv4(ELEMENT, 17, &udp(1813, &request.sign(&wire.secret)));
    let summary = import_partly(&rks, &rks.write("damaged.pcap", pcap(RAW_IP, &[damaged])));
    assert_has(&summary, json!({"events": 0, "damaged": 1}));
    assert_eq!(rks.list("/v1/rejects?reason=damaged").len(), 1);
}

#[test]
fn fragments_are_joined_and_a_request_with_a_wrong_secret_is_skipped() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let mut wire = Wire::to(&rks);
    let mut batch = |names: std::ops::Range<u8>| {
        names.flat_map(|name| network.call(&name.to_string())).collect::<Vec<_>>()
    };
    let mut packets = [
        fragments(17, &udp(1813, &wire.request(&batch(0..6))), false),
        fragments(17, &udp(1813, &wire.request(&batch(6..12))), true),
    ]
    .concat();
    wire.secret = b"another".to_vec();
    packets.extend(fragments(17, &udp(1813, &wire.request(&batch(12..13))), false));
    let path = rks.write("fragments.pcap", pcap(RAW_IP, &packets));
    // tshark confirms that these are fragments, and reassembles them.
    let read = run(Command::new("tshark")
        .args(["-Y", "radius", "-T", "fields", "-e", "radius.code", "-r"])
        .arg(&path));
    assert_eq!((packets.len(), read.as_str()), (7, "4\n4\n4\n"));

    assert_has(&import_partly(&rks, &path), json!({"events": 48, "skipped": 1}));
    rks.drain();
    assert_eq!(rks.feed().len(), 12);
    assert_has(
        &rks.cli(&["import", "--no-verify", "fragments.pcap"]),
        json!({"events": 52, "skipped": 0}),
    );
    rks.write("cut.pcap", &pcap(RAW_IP, &packets)[..4000]);
    assert!(
        run_failing(&mut rks.command(&["import", "cut.pcap"]))
            .contains("cut short or damaged; the 24 events before that do count")
    );
}

#[test]
fn a_capture_obeys_its_senders_ids_and_counts_a_datagram_that_lacks_a_fragment() {
    let rks =
        Rks::start(&format!("{SHORT_TIMERS}[[element]]\naddress = \"192.0.2.1\"\nids = [777]"));
    let mut network = Network::modern();
    let events: Vec<_> = (0..3).flat_map(|name| network.call(&name.to_string())).collect();
    let packets = fragments(17, &udp(1813, &Wire::to(&rks).request(&events)), false);
    let lacking = rks.write("lacking.pcap", pcap(RAW_IP, &packets[1..]));
    assert_has(&import_partly(&rks, &lacking), json!({"events": 0, "skipped": 1}));

    import(&rks, &rks.write("whole.pcap", pcap(RAW_IP, &packets)));
    assert_eq!((rks.list("/v1/rejects?reason=element_id").len(), rks.feed().len()), (12, 0));
}

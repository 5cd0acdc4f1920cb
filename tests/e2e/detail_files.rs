//! `detail` files as each version of FreeRADIUS writes them, and as operators keep them.
//! `imports.rs` has a file that a real FreeRADIUS 3 wrote.

use em_codec::{Attribute, AttributeId, EventMessage, Framing, Value as Typed};
use serde_json::{Value, json};

use crate::audit::{SHORT_TIMERS, assert_has, final_records};
use crate::harness::{Rks, run_failing};
use crate::notation::Network;
use crate::support::import::{assert_says, counts, import, import_partly};
use crate::support::journal;
use crate::wire::Wire;

const DATE: &str = "Wed Jul  1 12:00:00 2026";

#[derive(Clone, Copy, Debug)]
enum Version {
    V2,
    /// Single quotes, with the escapes of double quotes.
    V3_0_0,
    /// Single quotes, with only the quote and the backslash escaped.
    V3_0_8,
    V3,
    V4,
    V4Nested,
    V4NestedOverLines,
}

use Version::*;

/// A terminating half, with text that needs escapes, a named value, and an unknown attribute.
fn call(name: &str) -> Vec<EventMessage> {
    let mut events = Network::modern().events(&format!(
        "{name} 12:00:00.000 cms signaling_start side=terminating calling=2015550101 called=2015550102 routing=2015550102 billing_type=flat
         {name} 12:00:05.000 cms call_answer charge=2015550101
         {name} 12:01:05.000 cms call_disconnect cause=16
         {name} 12:01:05.100 cms signaling_stop cause=16"
    ));
    events[0] = events[0].clone().with(AttributeId::MTA_ENDPOINT_NAME, "o'b \"a\", {b} = \\");
    events
}

/// FreeRADIUS's name for the attribute, if its dictionary describes the value, and the value.
fn pair(version: Version, attribute: Attribute<'_>) -> (Option<&'static str>, String) {
    let octets = format!("0x{}", hex::encode(attribute.bytes));
    let text = String::from_utf8_lossy(attribute.bytes).replace('\\', "\\\\");
    let escaped = text.replace('"', "\\\"").replace('\r', "\\r").replace('\n', "\\n");
    let string = match version {
        V3_0_0 => format!("'{escaped}'"),
        V3_0_8 => format!("'{}'", text.replace('\'', "\\'")),
        _ => format!("\"{escaped}\""),
    };
    match (attribute.id.0, attribute.bytes) {
        (3, _) => (Some("MTA-Endpoint-Name"), string),
        (4, _) => (Some("Calling-Party-Number"), string),
        (5, _) => (Some("Called-Party-Number"), string),
        (11, _) => (Some("Call-Termination-Cause"), octets),
        (16, _) => (Some("Charge-Number"), string),
        (25, _) => (Some("Routing-Number"), string),
        (39, _) => (Some("SDP-Upstream"), string),
        (50, [0, 0, 0, 1]) => {
            let mark = if matches!(version, V4 | V4Nested | V4NestedOverLines) { "::" } else { "" };
            (Some("Flow-Direction"), format!("{mark}Upstream"))
        }
        _ => (None, octets),
    }
}

fn record(version: Version, header: &str, events: &[EventMessage]) -> String {
    let mut pairs = Vec::new();
    for event in events {
        let mut bytes = Vec::new();
        event.header.encode(&mut bytes);
        pairs.push((1, (Some("Event-Message"), format!("0x{}", hex::encode(bytes)))));
        pairs.extend(event.attributes().map(|each| (each.id.0, pair(version, each))));
    }
    let pairs = pairs.into_iter().map(|(id, (name, value))| {
        let name = match (version, name) {
            (V2 | V3_0_0 | V3_0_8 | V3, Some(name)) => format!("CableLabs-{name}"),
            (V2, None) => format!("CableLabs-Attr-{id}"),
            (V3_0_0 | V3_0_8 | V3, None) => format!("Attr-26.4491.{id}"),
            (V4, Some(name)) => format!("Vendor-Specific.CableLabs.{name}"),
            (V4, None) if id == 37 => "raw.Vendor-Specific.CableLabs.Direction-indicator".into(),
            (V4, None) => format!("raw.Vendor-Specific.CableLabs.{id}"),
            (_, Some(name)) => name.to_owned(),
            (_, None) => format!("raw.{id}"),
        };
        format!("{name} = {value}")
    });
    let pairs: Vec<_> = pairs.collect();
    let body = match version {
        V4Nested => format!(
            "Vendor-Specific = {{ Cisco = {{ AVPair = \"a=}}\" }}, CableLabs = {{ {} }} }}",
            pairs.join(", ")
        ),
        V4NestedOverLines => format!(
            "Vendor-Specific {{\n\t\tCableLabs {{\n\t\t\t{}\n\t\t}}\n\t}}",
            pairs.join("\n\t\t\t")
        ),
        _ => pairs.join("\n\t"),
    };
    let source = if matches!(version, V2 | V3_0_0 | V3_0_8 | V3) {
        "Packet-Src-IP-Address"
    } else {
        "Net.Src.IP"
    };
    format!("{header}\n\t{source} = 192.0.2.1\n\t{body}\n\tTimestamp = 1782907200\n\n")
}

/// A detail file with two events in each record.
fn detail(version: Version, header: &str, events: &[EventMessage]) -> String {
    events.chunks(2).map(|events| record(version, header, events)).collect()
}

fn warnings(record: &Value) -> Vec<&str> {
    let all = record["warnings"].as_array().unwrap();
    all.iter().map(|warning| warning["code"].as_str().unwrap()).collect()
}

#[test]
fn every_version_gives_the_record_that_radius_gives() {
    let (rks, direct) = (Rks::start(SHORT_TIMERS), Rks::start(SHORT_TIMERS));
    let versions = [V2, V3_0_0, V3_0_8, V3, V4, V4Nested, V4NestedOverLines];
    for (index, version) in versions.into_iter().enumerate() {
        let mut events = call(&index.to_string());
        // Version 3.0.8 does not escape the line ends in this interception attribute.
        events[1] = (events[1].clone().with(AttributeId(39), "v=0\r\n\r\ns=TAPPED\r\n"))
            .with(AttributeId::FLOW_DIRECTION, Typed::Bytes(&[0, 0, 0, 1]));
        Wire::to(&direct).send(&events);
        let text = detail(version, DATE, &events);
        let summary = import(&rks, &rks.write("detail", &text));
        assert_has(&summary, json!({"events": 4, "skipped": 0, "items": [{"detail": null}]}));
        assert_eq!(counts(&summary).iter().sum::<usize>(), text.lines().count(), "{version:?}");
    }
    direct.drain();
    let records = final_records(&rks);
    assert_eq!((records.len(), &records), (versions.len(), &final_records(&direct)));
    for record in records.values() {
        assert_has(record, json!({"calling_number": "2015550101", "direction": "terminating"}));
    }
    assert!(!journal::text(&rks).contains("TAPPED"));
}

#[test]
fn the_senders_address_is_read_in_every_version() {
    let rks =
        Rks::start(&format!("{SHORT_TIMERS}[[element]]\naddress = \"192.0.2.1\"\nids = [777]"));
    for (version, name) in [(V2, "A"), (V4, "B")] {
        import(&rks, &rks.write("detail", detail(version, DATE, &call(name))));
    }
    assert_eq!((rks.list("/v1/rejects?reason=element_id").len(), rks.feed().len()), (8, 0));
}

#[test]
fn any_header_encoding_and_line_end_gives_the_same_events() {
    let (rks, events) = (Rks::start(SHORT_TIMERS), call("A"));
    let mut wire = Vec::new();
    events.iter().for_each(|event| Framing::Radius.encode(event, &mut wire).unwrap());
    let expected = rks.cli(&["decode", &hex::encode(wire)]);
    let plain = detail(V3, DATE, &events);
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
        text.encode_utf16().flat_map(unit).collect()
    };
    let windows = format!("\u{feff}{}", plain.replace('\n', "\r\n"));
    let headers = ["1782907200", "n=7;when=2026-07-01 12:00:00", " 1 Jul", "id = 7", "", "📞"];
    let mut files: Vec<Vec<u8>> = headers.map(|header| detail(V3, header, &events).into()).into();
    files.extend([
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows.replace(DATE, "📞"), u16::to_be_bytes),
        utf16(&plain, u16::to_le_bytes),
        windows.into(),
        plain.replace('\n', "\r").into(),
        plain.replace('\n', "\r\r\n").into(),
        plain.replace("\n\n", "\n").into(),
        plain.replace('\t', "    ").into(),
        plain.replace('\t', "").into(),
        plain.trim_end().into(),
    ]);
    for (index, file) in files.iter().enumerate() {
        rks.write("detail", file);
        assert_eq!(rks.cli(&["decode", "detail"]), expected, "file {index}");
        let summary = rks.cli(&["import", "detail"]);
        assert_eq!((counts(&summary)[0], &summary["events"]), (13, &json!(4)), "file {index}");
    }
}

#[test]
fn a_file_that_starts_inside_a_record_gives_its_whole_events() {
    let rks = Rks::start(SHORT_TIMERS);
    let text = detail(V3, DATE, &[call("A"), call("B")].concat());
    let from = |words: &str| rks.write("detail", &text[text.find(words).unwrap()..]);
    // The remainder of the first record holds no event attribute.
    for start in ["\tTimestamp", "stamp", "907200"] {
        from(start);
        assert_has(&rks.cli(&["import", "detail"]), json!({"events": 6, "skipped": 0}));
    }
    for (start, orphans) in [("\tCableLabs-Routing", 3), ("5550102", 3), ("abs-Event-Message", 7)] {
        let summary = import_partly(&rks, &from(start));
        assert_has(&summary, json!({"events": 7, "skipped": orphans, "damaged": 0}));
        assert_says(&summary, "before the start of the file");
    }
    let record = rks.revision(Network::modern().bcid("B"), 1);
    assert_has(&record, json!({"duration_ms": 60_000, "warnings": []}));
}

#[test]
fn an_unreadable_line_gives_a_warning_until_an_intact_copy_comes() {
    let rks = Rks::start(SHORT_TIMERS);
    let long = format!("\tCableLabs-Charge-Number = \"{}\"\n", "9".repeat(70_000));
    let direction = "\tAttr-26.4491.37 = 0x0002\n";
    let unreadable = [
        "\tAttr-26.4491.37 = 0x00zz\n",
        "\tCableLabs-Direction-indicator = Sideways\n",
        "\tCableLabs-Direction = 0x0002\n",
        "\tVendor-Specific.CableLabs.Direction = 2\n",
        "\tCableLabs-Direction-indic\n",
        "\tCableLabs-Charge-Number = '20155\n",
        "\tCableLabs-Charge-Number = 2015550101\n",
        "\t????\n",
        &long,
    ];
    for (index, line) in unreadable.into_iter().enumerate() {
        let (name, mut events) = (index.to_string(), call(&index.to_string()));
        // Removing this interception attribute corrects the header's attribute count, so the count
        // no longer reveals the unreadable line.
        events[0] = events[0].clone().with(AttributeId(39), "TAPPED");
        let intact = detail(V3, DATE, &events);
        let broken = rks.write("broken", intact.replace(direction, line));
        let record = || {
            rks.drain();
            final_records(&rks)[&Network::modern().bcid(&name).to_string()].clone()
        };

        let summary = import_partly(&rks, &broken);
        assert_has(&summary, json!({"events": 4, "skipped": 1}));
        assert_says(&summary, "(line 4)");
        assert!(warnings(&record()).contains(&"possible_error"), "{}", record());
        assert_eq!(record()["calling_number"], "2015550101");

        import(&rks, &rks.write("intact", intact));
        import_partly(&rks, &broken);
        assert_has(&record(), json!({"direction": "terminating", "warnings": []}));
    }
}

#[test]
fn the_attributes_of_an_unreadable_header_join_no_other_event_and_are_not_kept() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let events = network.events(
        "A 12:00:00.000 cms signaling_stop cause=16
         T 12:00:00.000 cms call_answer charge=TAPPED event_object=1",
    );
    let text = detail(V3, DATE, &events);
    let (before, after) = text.rsplit_once("CableLabs-Event-Message = 0x").unwrap();
    for header in ["CableLabs-Event-Message = 0xz", "PacketCable-Header = 0x", "CableLabs-Ev"] {
        let summary = import_partly(&rks, &rks.write("detail", format!("{before}{header}{after}")));
        assert_has(&summary, json!({"events": 1, "skipped": 2}));
    }
    assert!(!journal::text(&rks).contains("TAPPED"));
}

#[test]
fn a_file_without_events_says_why_and_one_that_is_cut_keeps_its_whole_events() {
    let rks = Rks::start(SHORT_TIMERS);
    let other = format!("{DATE}\n\tUser-Name = \"a\"\n\tAttr-26 = 0x000000090103ff\n\n");
    let summary = import(&rks, &rks.write("detail", other));
    assert_says(&summary, "no event: its lines are headers (1), other attributes (2), blank (1)");

    let text = detail(V3, DATE, &call("A"));
    rks.write("detail", &text[..text.rfind("\n\tTimestamp").unwrap() - 2]);
    let error = run_failing(&mut rks.command(&["import", "detail"]));
    assert!(error.contains("last record; the 3 events before that do count"), "{error}");
}

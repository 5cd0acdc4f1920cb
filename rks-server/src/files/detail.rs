//! FreeRADIUS `detail` files: a date, a line for each attribute, and a blank line.
//!
//! Each line is turned back into the bytes that were on the wire.

use std::io::{BufRead, BufReader, Read};
use std::net::IpAddr;

use em_codec::Framing;

use super::{Failure, Item, Sink};

/// An attribute of 253 bytes, each written as four.
const MAX_LINE: u64 = 4096;

/// Far more than one packet holds.
const MAX_RECORD: usize = 1 << 16;

/// Where the sender's address may be written, the most trustworthy first.
const ADDRESS_NAMES: [&str; 4] =
    ["Packet-Src-IP-Address", "Packet-Src-IPv6-Address", "Client-IP-Address", "NAS-IP-Address"];

/// FreeRADIUS's names, after `CableLabs-`, and what it calls the values of those that it takes
/// for integers. Interception attributes are here so that they are known for what they are.
#[rustfmt::skip]
const DICTIONARY: &[(u8, &str, &[&str])] = &[
    (1, "Event-Message", &[]), (3, "MTA-Endpoint-Name", &[]), (4, "Calling-Party-Number", &[]),
    (5, "Called-Party-Number", &[]), (6, "Database-ID", &[]),
    (7, "Query-Type", &["Reserved", "Toll-Free-Number", "LNP-Number", "Calling-Name"]),
    (9, "Returned-Number", &[]), (11, "Call-Termination-Cause", &[]), (13, "Related-Call-Billing-Crl-ID", &[]),
    (14, "First-Call-Calling-Party-Num", &[]), (15, "Second-Call-Calling-Party-Num", &[]),
    (16, "Charge-Number", &[]), (17, "Forwarded-Number", &[]), (18, "Service-Name", &[]), (20, "Intl-Code", &[]),
    (21, "Dial-Around-Code", &[]), (22, "Location-Routing-Number", &[]), (23, "Carrier-Identification-Code", &[]),
    (24, "Trunk-Group-ID", &[]), (25, "Routing-Number", &[]), (26, "MTA-UDP-Portnum", &[]), (29, "Channel-State", &[]),
    (30, "SF-ID", &[]), (31, "Error-Description", &[]), (32, "QoS-Descriptor", &[]),
    (37, "Direction-indicator", &["Undefined", "Originating", "Terminating"]),
    (38, "Time-Adjustment", &[]), (39, "SDP-Upstream", &[]), (40, "SDP-Downstream", &[]), (41, "User-Input", &[]),
    (42, "Translation-Input", &[]), (43, "Redirected-From-Info", &[]), (44, "Electronic-Surveillance-Ind", &[]),
    (45, "Redirected-From-Party-Number", &[]), (46, "Redirected-To-Party-Number", &[]),
    (47, "El-Surveillance-DF-Security", &[]), (48, "CCC-ID", &[]), (49, "Financial-Entity-ID", &[]),
    (50, "Flow-Direction", &["Reserved", "Upstream", "Downstream"]),
    (51, "Signal-Type", &[]), (52, "Alerting-Signal", &[]), (53, "Subject-Audible-Signal", &[]),
    (54, "Terminal-Display-Info", &[]), (55, "Switch-Hook-Flash", &[]), (56, "Dialed-Digits", &[]),
    (57, "Misc-Signaling-Information", &[]),
    (61, "AM-Opaque-Data", &["Reserved-0", "Dial", "Stutter", "Ring", "Reorder", "Busy", "Confirmation", "Reserved-7", "Message", "Off"]),
    (62, "Subscriber-ID", &[]), (63, "Volume-Usage-Limit", &[]), (64, "Gate-Usage-Info", &[]),
    (65, "Element-Requesting-QoS", &["Client", "Policy-Server", "Embedded-Client"]),
    (66, "QoS-Release-Reason", &["?", "Gate", "Inactivity", "CM-Failure", "Pre-Empted", "RSVP", "CM-Request", "Admitted"]),
    (67, "Policy-Denied-Reason", &["?", "Policy", "Insufficient", "Unknown", "Unauthorized", "Undefined", "Incompatible"]),
    (68, "Policy-Deleted-Reason", &["?", "Application", "CMTS"]),
    (69, "Policy-Update-Reason", &["?", "Traffic", "Classifier", "Volume", "Time", "Opaque", "Multiple"]),
    (70, "Policy-Decision-Status", &["?", "Policy-Approved", "Policy-Denied"]),
    (71, "Application-Manager-ID", &[]), (72, "Time-Usage-Limit", &[]), (73, "Gate-Time-Info", &[]),
    (80, "Account-Code", &[]), (81, "Authorization-Code", &[]),
];

const CABLELABS: [u8; 4] = 4491u32.to_be_bytes();

pub(super) fn is_start(start: &[u8]) -> bool {
    let text = String::from_utf8_lossy(start.get(..1024).unwrap_or(start));
    let mut lines = text.lines().filter(|line| !line.trim().is_empty());
    let is_attribute = |line: &str| line.starts_with(['\t', ' ']) && line.contains(" = ");
    lines.next().is_some_and(|date| date.matches(':').count() >= 2 && !date.contains('='))
        && lines.next().is_some_and(is_attribute)
}

pub(super) fn read(input: impl Read, sink: Sink<'_>) -> Result<(), Failure> {
    sink(Item::Start("detail", None))?;
    let (mut input, mut line, mut record) = (BufReader::new(input), Vec::new(), Record::default());
    for number in 1u64.. {
        line.clear();
        if input.by_ref().take(MAX_LINE).read_until(b'\n', &mut line)? == 0 {
            break;
        }
        if !line.ends_with(b"\n") || record.attributes.len() > MAX_RECORD {
            return Err(Failure::Truncated(format!(
                "the file is cut short or damaged at line {number}"
            )));
        }
        if line.trim_ascii().is_empty() || !line[0].is_ascii_whitespace() {
            record.finish(sink)?;
        } else if record.add(line.trim_ascii()).is_none() {
            sink(Item::Skipped(&format!(
                "the CableLabs attribute on line {number} cannot be read"
            )))?;
        }
    }
    // A blank line ends a record. Without one, only the last event's own count shows a cut.
    let last = Framing::Radius.events(&record.attributes).flatten().last();
    if last.is_some_and(|event| event.attributes().count() < event.header.attribute_count.into()) {
        return Err(Failure::Truncated("the file is cut short in its last record".to_owned()));
    }
    Ok(record.finish(sink)?)
}

#[derive(Default)]
struct Record {
    attributes: Vec<u8>,
    /// With its place in [`ADDRESS_NAMES`].
    address: Option<(usize, IpAddr)>,
}

impl Record {
    /// Gives `None` for a line that is CableLabs' and makes no sense.
    fn add(&mut self, line: &[u8]) -> Option<()> {
        let Some(equals) = line.iter().position(|byte| *byte == b'=') else { return Some(()) };
        let (name, value) =
            (String::from_utf8_lossy(line[..equals].trim_ascii()), line[equals + 1..].trim_ascii());
        let numbered = ["Attr-26.4491.", "Vendor-4491-Attr-"]
            .iter()
            .find_map(|prefix| name.strip_prefix(prefix));
        let (id, names) = match (name.strip_prefix("CableLabs-"), numbered) {
            (Some(short), _) => {
                let (id, _, names) =
                    DICTIONARY.iter().find(|(_, known, _)| known.eq_ignore_ascii_case(short))?;
                (*id, *names)
            }
            (_, Some(number)) => (number.parse().ok()?, &[][..]),
            // What FreeRADIUS could not take apart, such as a four-byte type.
            _ if ["Attr-26", "Vendor-Specific"].contains(&&*name) => {
                return self.push(&bytes_of(value, &[])?);
            }
            _ => {
                let rank = ADDRESS_NAMES.iter().position(|known| *known == name);
                let found = rank.zip(String::from_utf8_lossy(value).parse().ok());
                self.address = self.address.into_iter().chain(found).min();
                return Some(());
            }
        };
        match bytes_of(value, names) {
            Some(bytes) => self.push(
                &[&CABLELABS[..], &[id, u8::try_from(bytes.len() + 2).ok()?], &bytes].concat(),
            ),
            // An empty one stands in, so that a header that is lost does not join two events.
            None => self
                .push(&[&CABLELABS[..], &[id, 2]].concat())
                .filter(|()| em_codec::AttributeId(id.into()).is_interception()),
        }
    }

    fn push(&mut self, vendor_specific: &[u8]) -> Option<()> {
        self.attributes.extend([26, u8::try_from(vendor_specific.len() + 2).ok()?]);
        self.attributes.extend_from_slice(vendor_specific);
        Some(())
    }

    fn finish(&mut self, sink: Sink<'_>) -> anyhow::Result<()> {
        let Self { attributes, address } = std::mem::take(self);
        if attributes.is_empty() {
            return Ok(());
        }
        sink(Item::Events(Framing::Radius, &attributes, address.map(|(_, address)| address)))
    }
}

/// FreeRADIUS writes a value as an integer only if it had four bytes. `names` are the starts of
/// the words for 0, 1, 2 and so on.
fn bytes_of(value: &[u8], names: &[&str]) -> Option<Vec<u8>> {
    if let Some(digits) = value.strip_prefix(b"0x") {
        return hex::decode(digits).ok();
    }
    if let Some(quoted) = value.strip_prefix(b"\"") {
        return unescape(quoted.strip_suffix(b"\"")?);
    }
    let word = str::from_utf8(value).ok()?;
    let named = || names.iter().position(|start| word.starts_with(start)).map(|index| index as u32);
    let number = word.parse().ok().or_else(named).or((word == "Other").then_some(127))?;
    Some(number.to_be_bytes().to_vec())
}

fn unescape(mut text: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match text {
            [] => return Some(bytes),
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [b'\\', b'n', rest @ ..] => (b'\n', rest),
            [b'\\', b'r', rest @ ..] => (b'\r', rest),
            [b'\\', b't', rest @ ..] => (b'\t', rest),
            [b'\\'] => return None,
            [b'\\', byte, rest @ ..] | [byte, rest @ ..] => (*byte, rest),
        };
        bytes.push(byte);
        text = rest;
    }
}

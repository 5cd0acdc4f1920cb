//! Turns FreeRADIUS's names and values back into the bytes that were on the wire.

use std::net::IpAddr;

use em_codec::{AttributeId, Format, Header};

use super::syntax::Value;

/// The attributes that may hold the sender's address, the most trustworthy first.
const ADDRESS_NAMES: [&str; 6] = [
    "net.src.ip",
    "packet-src-ip-address",
    "packet-src-ipv6-address",
    "client-ip-address",
    "nas-ip-address",
    "nas-ipv6-address",
];

/// Each attribute's number, its FreeRADIUS name without `CableLabs-`, and the names of its values
/// if FreeRADIUS treats it as an integer. Interception attributes are listed so that they can be
/// recognized and removed.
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

/// What one name and its value mean to a record keeping server.
pub(super) enum Attribute {
    /// A whole vendor-specific attribute of CableLabs.
    CableLabs(Vec<u8>),
    /// The sender's address, with its index in `ADDRESS_NAMES`. The lowest is the most trustworthy.
    Address(usize, IpAddr),
    Unrelated,
    Unreadable(Unreadable),
}

/// Whether an unreadable attribute was an EM_Header, as far as that is known.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Unreadable {
    Header,
    NotHeader,
    Unknown,
}

/// `name` is in lower case, with FreeRADIUS 4's groups joined by full stops.
pub(super) fn look_up(name: &str, value: &Value<'_>) -> Attribute {
    // FreeRADIUS 4 adds `raw` to an attribute that does not fit its dictionary.
    let path: Vec<_> = name.split('.').filter(|part| *part != "raw").collect();
    let short = match path[..] {
        // An attribute that FreeRADIUS could not decode, such as one with a four-byte type.
        ["vendor-specific" | "attr-26" | "26"] => return undecoded(&[], value),
        ["vendor-specific" | "attr-26" | "26", "cablelabs" | "4491"] => {
            return undecoded(&CABLELABS, value);
        }
        ["vendor-specific" | "attr-26" | "26", "cablelabs" | "4491", short]
        | ["cablelabs", short] => Some(short),
        [flat] => flat.strip_prefix("cablelabs-").or_else(|| flat.strip_prefix("vendor-4491-")),
        _ => None,
    };
    if let Some((id, names)) = short.and_then(entry) {
        return known(id, names, value);
    }
    // With a custom dictionary the name is unknown, so only the value can reveal an EM_Header.
    let header = octets(value).and_then(|bytes| Header::decode(&bytes).ok());
    if header.is_some_and(|header| header.time.civil().is_ok()) {
        return Attribute::Unreadable(Unreadable::Header);
    }
    if short.is_some() || name.contains("cablelabs") || path.contains(&"4491") {
        return Attribute::Unreadable(Unreadable::Unknown);
    }
    let rank = ADDRESS_NAMES.iter().position(|known| *known == name);
    let address = rank.and_then(|rank| Some((rank, text(value)?.parse().ok()?)));
    address.map_or(Attribute::Unrelated, |(rank, address)| Attribute::Address(rank, address))
}

fn entry(short: &str) -> Option<(u8, &'static [&'static str])> {
    if let Ok(id) = short.strip_prefix("attr-").unwrap_or(short).parse() {
        return Some((id, &[]));
    }
    let (id, _, names) = DICTIONARY.iter().find(|(_, name, _)| name.eq_ignore_ascii_case(short))?;
    Some((*id, names))
}

fn known(number: u8, names: &[&str], value: &Value<'_>) -> Attribute {
    let id = AttributeId(number.into());
    // An interception attribute needs no value. It is emitted only so that its removal also lowers
    // the attribute count in the EM_Header.
    let bytes = if id.is_interception() { Some(Vec::new()) } else { bytes_of(id, names, value) };
    let attribute = bytes.and_then(|bytes| {
        let length = u8::try_from(bytes.len() + 2).ok()?;
        vendor_specific(&[&CABLELABS[..], &[number, length], &bytes].concat())
    });
    let loss =
        if id == AttributeId::EM_HEADER { Unreadable::Header } else { Unreadable::NotHeader };
    attribute.unwrap_or(Attribute::Unreadable(loss))
}

fn undecoded(vendor: &[u8], value: &Value<'_>) -> Attribute {
    let attribute = octets(value).and_then(|bytes| match [vendor, &bytes].concat() {
        whole if whole.starts_with(&CABLELABS) => vendor_specific(&whole),
        _ => Some(Attribute::Unrelated),
    });
    attribute.unwrap_or(Attribute::Unreadable(Unreadable::Unknown))
}

fn vendor_specific(value: &[u8]) -> Option<Attribute> {
    let length = u8::try_from(value.len() + 2).ok()?;
    Some(Attribute::CableLabs([&[26, length], value].concat()))
}

/// FreeRADIUS writes a value as an integer only if it had four bytes. `names` holds prefixes of
/// the names of the values 0, 1, 2 and so on.
fn bytes_of(id: AttributeId, names: &[&str], value: &Value<'_>) -> Option<Vec<u8>> {
    let is_integer = matches!(
        id.format(),
        Format::Unsigned(_) | Format::Code(_) | Format::Address | Format::UnsignedOrBytes
    );
    match value {
        Value::Bare([b'0', b'x', ..]) => octets(value),
        Value::Quoted(bytes) if !is_integer => Some(bytes.clone()),
        _ if is_integer => {
            let word = text(value)?.trim_start_matches("::");
            let named = names.iter().position(|start| word.starts_with(start));
            let other = (word == "Other" && !names.is_empty()).then_some(127);
            let number: u32 = word.parse().ok().or(named.map(|index| index as u32)).or(other)?;
            Some(number.to_be_bytes().to_vec())
        }
        _ => None,
    }
}

fn octets(value: &Value<'_>) -> Option<Vec<u8>> {
    let Value::Bare([b'0', b'x', digits @ ..]) = value else { return None };
    hex::decode(digits).ok()
}

fn text<'a>(value: &'a Value<'_>) -> Option<&'a str> {
    match value {
        Value::Bare(bytes) => str::from_utf8(bytes).ok(),
        Value::Quoted(bytes) => str::from_utf8(bytes).ok(),
    }
}

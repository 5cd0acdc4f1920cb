//! Attribute values that have several fields.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize};

use crate::reader::{Reader, unsigned};
use crate::text;

/// Why a call or a service ended (TS 101 909-10 table 34).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct TerminationCause {
    /// The list that the code comes from: 1 for call causes, 2 for a service's completion code.
    pub source: u16,
    /// Under source 1, codes below 1,000 are the causes of ITU-T Q.850.
    pub code: u32,
    /// The code's name in snake case, if it is known.
    pub name: Option<&'static str>,
}

impl TerminationCause {
    /// A cause, named if its code is known.
    pub fn new(source: u16, code: u32) -> Self {
        let name = match (source, code) {
            (1, _) => q850_name(code),
            (2, 3) => Some("invalid_authorization_code"),
            _ => None,
        };
        Self { source, code, name }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let cause = Self::new(reader.u16()?, reader.u32()?);
        reader.is_empty().then_some(cause)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.source.to_be_bytes());
        out.extend(self.code.to_be_bytes());
    }
}

/// The name is derived from the code, and is not deserialized.
impl<'de> Deserialize<'de> for TerminationCause {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Codes {
            source: u16,
            code: u32,
        }
        Codes::deserialize(deserializer).map(|Codes { source, code }| Self::new(source, code))
    }
}

impl fmt::Display for TerminationCause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "source {}, code {}", self.source, self.code)?;
        self.name.map_or(Ok(()), |name| write!(f, " ({name})"))
    }
}

fn q850_name(code: u32) -> Option<&'static str> {
    Some(match code {
        1 => "unallocated_number",
        2 => "no_route_to_transit_network",
        3 => "no_route_to_destination",
        16 => "normal_clearing",
        17 => "user_busy",
        18 => "no_user_responding",
        19 => "no_answer",
        20 => "subscriber_absent",
        21 => "call_rejected",
        22 => "number_changed",
        27 => "destination_out_of_order",
        28 => "invalid_number_format",
        29 => "facility_rejected",
        31 => "normal_unspecified",
        34 => "no_circuit_available",
        38 => "network_out_of_order",
        41 => "temporary_failure",
        42 => "switching_equipment_congestion",
        44 => "requested_circuit_unavailable",
        47 => "resource_unavailable",
        49 => "qos_unavailable",
        50 => "facility_not_subscribed",
        57 => "bearer_not_authorized",
        58 => "bearer_unavailable",
        63 => "service_unavailable",
        65 => "bearer_not_implemented",
        69 => "facility_not_implemented",
        79 => "service_not_implemented",
        81 => "invalid_call_reference",
        88 => "incompatible_destination",
        95 => "invalid_message",
        96 => "mandatory_element_missing",
        97 => "unknown_message_type",
        100 => "invalid_element_contents",
        102 => "timer_expiry",
        111 => "protocol_error",
        127 => "interworking",
        _ => return None,
    })
}

/// A group of trunks to the telephone network (TS 101 909-10 table 35).
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TrunkGroup {
    /// The signalling: 1 MF, 3 direct SS7, 4 and 6 through a tandem, 9 unspecified.
    #[serde(rename = "type")]
    pub trunk_type: u16,
    /// Up to four digits.
    pub number: String,
}

impl TrunkGroup {
    /// A trunk group.
    pub fn new(trunk_type: u16, number: &str) -> Self {
        Self { trunk_type, number: number.to_owned() }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let trunk_type = reader.u16()?;
        let field = reader.rest();
        let number = if text::trim(field).iter().all(text::is_printable) {
            text::unpad(field).into_owned()
        } else {
            // Wireshark reads this field as an integer, and so may a sender tested against it.
            unsigned(field)?.to_string()
        };
        Some(Self { trunk_type, number })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.trunk_type.to_be_bytes());
        text::pad(self.number.as_bytes(), 4, out);
    }
}

impl fmt::Display for TrunkGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} (type {})", self.number, self.trunk_type)
    }
}

/// A Financial Entity ID: the operator with whom a call is settled.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Feid {
    /// Up to eight bytes that the operator defines; empty if they are all NUL.
    pub prefix: String,
    /// The operator's domain name.
    pub domain: String,
}

impl Feid {
    /// A FEID with the default prefix.
    pub fn new(domain: &str) -> Self {
        Self { prefix: String::new(), domain: domain.to_owned() }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (prefix, domain) = bytes.split_at_checked(8)?;
        Some(Self { prefix: text::unpad(prefix).into(), domain: text::unpad(domain).into() })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(std::iter::repeat_n(0, 8usize.saturating_sub(self.prefix.len())));
        out.extend(self.prefix.bytes().take(8).chain(self.domain.bytes()));
    }
}

impl fmt::Display for Feid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.prefix.as_str() {
            "" => f.write_str(&self.domain),
            prefix => write!(f, "{} (prefix {prefix})", self.domain),
        }
    }
}

/// The application manager that asked for a Multimedia gate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct ApplicationManagerId {
    /// The kind of application, as the operator numbers them.
    pub application_type: u16,
    /// The tag that identifies the application manager.
    pub tag: u16,
}

impl ApplicationManagerId {
    /// An application manager's ID.
    pub fn new(application_type: u16, tag: u16) -> Self {
        Self { application_type, tag }
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let id = Self::new(reader.u16()?, reader.u16()?);
        reader.is_empty().then_some(id)
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.extend(self.application_type.to_be_bytes());
        out.extend(self.tag.to_be_bytes());
    }
}

impl fmt::Display for ApplicationManagerId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "application type {}, tag {}", self.application_type, self.tag)
    }
}

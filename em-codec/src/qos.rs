//! The QoS_Descriptor attribute (TS 101 909-10 clause 11.5; Multimedia tables 20 and 21).

use std::collections::BTreeMap;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer};
use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::edition::Edition;
use crate::reader::Reader;
use crate::text;

/// The two lowest bits of the mask hold the state. Each bit above announces one parameter.
const FIRST_PARAMETER_BIT: usize = 2;

#[rustfmt::skip]
const PARAMETERS: [&str; 30] = [
    "scheduling_type", "nominal_grant_interval", "tolerated_grant_jitter", "grants_per_interval",
    "unsolicited_grant_size", "traffic_priority", "maximum_sustained_rate",
    "maximum_traffic_burst", "minimum_reserved_rate", "minimum_packet_size",
    "maximum_concatenated_burst", "request_transmission_policy", "nominal_polling_interval",
    "tolerated_poll_jitter", "tos_overwrite", "maximum_downstream_latency",
    "downstream_peak_rate", "provisioned_attribute_mask", "required_attribute_mask",
    "forbidden_attribute_mask", "attribute_aggregation_rule_mask", "upstream_peak_rate",
    "minimum_buffer", "target_buffer", "maximum_buffer",
    "bit_27", "bit_28", "bit_29", "bit_30", "bit_31",
];

/// The quality of service (QoS) that a flow was granted.
///
/// A 2001 descriptor is decoded as in J.112 annex B (DOCSIS), because nothing on the wire
/// identifies annex A.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct QosDescriptor {
    mask: u32,
    service_class: String,
    values: Vec<u32>,
    is_2001: bool,
}

impl QosDescriptor {
    /// A descriptor with no parameters. `state` is 1 for reserved and 3 for reserved and active.
    pub fn new(edition: Edition, state: u8, service_class: &str) -> Self {
        Self {
            mask: u32::from(state & 0b11),
            service_class: service_class.to_owned(),
            values: Vec::new(),
            is_2001: edition == Edition::Etsi2001,
        }
    }

    /// Sets a parameter. Returns `None` if this edition has no parameter of that name.
    pub fn with(mut self, name: &str, value: u32) -> Option<Self> {
        let bit = (FIRST_PARAMETER_BIT..32).find(|bit| self.parameter_name(*bit) == name)?;
        let index = self.bits().take_while(|set| *set < bit).count();
        match self.values.get_mut(index) {
            Some(old) if self.mask & 1 << bit != 0 => *old = value,
            _ => self.values.insert(index, value),
        }
        self.mask |= 1 << bit;
        Some(self)
    }

    /// `reserved`, `active`, `reserved_and_active` or `unknown`.
    pub fn state(&self) -> &'static str {
        match self.mask & 0b11 {
            1 => "reserved",
            2 => "active",
            3 => "reserved_and_active",
            _ => "unknown",
        }
    }

    /// The name of the service profile.
    pub fn service_class(&self) -> &str {
        &self.service_class
    }

    /// The parameters that are present, by name.
    pub fn parameters(&self) -> impl Iterator<Item = (&'static str, u32)> {
        self.bits().map(|bit| self.parameter_name(bit)).zip(self.values.iter().copied())
    }

    /// The mask gives the number of parameters, so the remaining bytes are the service class name:
    /// 4 bytes in the 2001 edition, and 16 in later editions.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader::new(bytes);
        let mask = reader.u32()?;
        let count = (mask >> FIRST_PARAMETER_BIT).count_ones() as usize;
        let name_len =
            reader.rest().len().checked_sub(4 * count).filter(|n| matches!(n, 4 | 16))?;
        let service_class = text::unpad(reader.take(name_len)?).into_owned();
        let values = reader.rest().as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        Some(Self { mask, service_class, values, is_2001: name_len == 4 })
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let width = if self.is_2001 { 4 } else { 16 };
        let name = self.service_class.as_bytes();
        out.extend(self.mask.to_be_bytes());
        text::pad(name.get(..width).unwrap_or(name), width, out);
        out.extend(self.values.iter().flat_map(|value| value.to_be_bytes()));
    }

    fn bits(&self) -> impl Iterator<Item = usize> {
        (FIRST_PARAMETER_BIT..32).filter(|bit| self.mask & 1 << bit != 0)
    }

    fn parameter_name(&self, bit: usize) -> &'static str {
        match bit {
            9 if self.is_2001 => "sustained_traffic_rate",
            10 if self.is_2001 => "maximum_traffic_burst",
            11 if self.is_2001 => "minimum_reserved_rate",
            _ => PARAMETERS.get(bit - FIRST_PARAMETER_BIT).copied().unwrap_or_default(),
        }
    }
}

impl Serialize for QosDescriptor {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        map.serialize_entry("state", self.state())?;
        map.serialize_entry("service_class", &self.service_class)?;
        self.parameters().try_for_each(|(name, value)| map.serialize_entry(name, &value))?;
        map.end()
    }
}

/// The JSON does not name the edition, so a descriptor is read as 2001 only if its parameters
/// require that.
impl<'de> Deserialize<'de> for QosDescriptor {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(serde::Deserialize)]
        struct Shown {
            state: String,
            service_class: String,
            #[serde(flatten)]
            parameters: BTreeMap<String, u32>,
        }
        let Shown { state, service_class, parameters } = Shown::deserialize(deserializer)?;
        let as_edition = |edition| {
            let mut states = (0..4).map(|bits| Self::new(edition, bits, &service_class));
            let plain = states.find(|plain| plain.state() == state)?;
            parameters.iter().try_fold(plain, |qos, (name, value)| qos.with(name, *value))
        };
        let found = as_edition(Edition::PacketCable15).or_else(|| as_edition(Edition::Etsi2001));
        found.ok_or_else(|| de::Error::custom("a QoS descriptor has an unknown state or parameter"))
    }
}

impl fmt::Display for QosDescriptor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, class \"{}\"", self.state(), self.service_class)?;
        self.parameters().try_for_each(|(name, value)| write!(f, ", {name} {value}"))
    }
}

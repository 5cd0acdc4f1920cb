//! The profile of an attached subscriber (Q.3223 clause 7.1.2).

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::diameter::{Avp, Avps, Builder, Code, Fault, Outcome};
use crate::filter::{Filter, FilterError};
use crate::rx::{self, MediaType};

/// The first byte of a stored profile.
const VERSION: u8 = 1;

/// The maximum number of items in any list of a profile.
const MAX_ITEMS: usize = 32;

/// The maximum length in bytes of any text in a profile.
const MAX_TEXT_LEN: usize = 253;

/// A subscriber's access line, and the limits on the subscriber's traffic.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = SubscriberProfile)]
#[non_exhaustive]
pub struct Profile {
    /// The identifier of the access line, such as a DHCP circuit ID. A value that is not text is
    /// written as `0x` followed by hex digits.
    pub logical_access_id: String,
    /// The subscriber's user name.
    pub user_name: Option<String>,
    /// The identifier of the port on the access node.
    pub physical_access_id: Option<String>,
    /// The NAS-Port-Type. 17 is cable.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub nas_port_type: Option<u32>,
    /// The Aggregation-Network-Type. 1 is ATM, and 2 is Ethernet.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub aggregation_network_type: Option<u32>,
    /// The gates that are set for the subscriber without an Rx session.
    pub initial_gates: Option<InitialGates>,
    /// The limits on the subscriber's sessions. If the list is empty, there is no limit.
    #[serde(default)]
    pub qos_profiles: Vec<QosProfile>,
}

/// The Initial-Gate-Setting: the traffic that a subscriber may send and receive without an Rx
/// session.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct InitialGates {
    /// IP filter rules. The first rule that matches a packet applies.
    pub filters: Vec<String>,
    /// The upstream limit in kbit/s. Null for no limit.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub uplink_kbps: Option<u32>,
    /// The downstream limit in kbit/s. Null for no limit.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub downlink_kbps: Option<u32>,
}

/// A limit on some of a subscriber's flows.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct QosProfile {
    /// The AF-Application-Identifiers to which the limit applies. An empty list matches every
    /// application.
    pub applications: Vec<String>,
    /// The media types to which the limit applies. An empty list matches every type.
    pub media_types: Vec<MediaType>,
    /// The highest Reservation-Priority that is allowed. Null for no limit.
    #[schema(maximum = 15)]
    pub max_priority: Option<u32>,
    /// The upstream limit in kbit/s at the IP layer, for all the subscriber's sessions together.
    /// Null for no limit.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub uplink_kbps: Option<u32>,
    /// The downstream limit, measured in the same way as `uplink_kbps`.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub downlink_kbps: Option<u32>,
    /// An index that the operator defines. It is stored and passed on, and has no other effect.
    #[schema(format = Int64, maximum = 4_294_967_295u32)]
    pub transport_class: Option<u32>,
}

impl Profile {
    /// The stored form.
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![VERSION];
        // Writing these types to memory cannot fail.
        let _ = serde_json::to_writer(&mut bytes, self);
        bytes
    }

    /// Reads the stored form. Returns `None` if the bytes are corrupt, or come from a later
    /// release.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        serde_json::from_slice(bytes.strip_prefix(&[VERSION])?).ok()
    }

    /// Checks a profile that an operator has written, and names the field that is wrong.
    pub fn check(&self) -> Result<(), String> {
        let filters = || self.initial_gates.iter().flat_map(|gates| &gates.filters);
        let applications = self.qos_profiles.iter().flat_map(|limit| &limit.applications);
        let texts = ([("logical_access_id", &self.logical_access_id)].into_iter())
            .chain(self.user_name.iter().map(|text| ("user_name", text)))
            .chain(self.physical_access_id.iter().map(|text| ("physical_access_id", text)))
            .chain(applications.clone().map(|text| ("applications", text)))
            .chain(filters().map(|text| ("filters", text)));
        for (field, text) in texts {
            if !(1..=MAX_TEXT_LEN).contains(&text.len()) || text.contains(char::is_control) {
                return Err(format!(
                    "`{field}` must be 1 to {MAX_TEXT_LEN} bytes of printable text"
                ));
            }
        }
        for text in filters() {
            text.parse::<Filter>().map_err(|error| format!("the filter {text:?} {error}"))?;
        }
        let media = self.qos_profiles.iter().map(|limit| limit.media_types.len());
        let counts = [self.qos_profiles.len(), filters().count(), applications.count()];
        if counts.into_iter().chain(media).any(|count| count > MAX_ITEMS) {
            return Err(format!("a list may have at most {MAX_ITEMS} items"));
        }
        if self.initial_gates.is_some() && filters().next().is_none() {
            return Err("`initial_gates` needs at least one of `filters`".to_owned());
        }
        if self.qos_profiles.iter().any(|limit| limit.max_priority > Some(15)) {
            return Err("`max_priority` is above 15".to_owned());
        }
        Ok(())
    }

    /// Reads the body of a PNR or a UDA.
    pub fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        // Clause 7.2.2.3 requires this result for a missing Logical-Access-Id, and not
        // DIAMETER_MISSING_AVP.
        let line = avps.optional(Code::LOGICAL_ACCESS_ID)?;
        let line =
            line.ok_or_else(|| Avps::missing(Code::LOGICAL_ACCESS_ID, Outcome::INVALID_AVP_VALUE))?;
        if !(1..=MAX_TEXT_LEN).contains(&line.data.len()) {
            return Err(line.invalid("must have 1 to 253 bytes"));
        }
        let as_text = line.name().ok().filter(|text| !text.starts_with("0x"));
        let network = avps.optional(Code::ACCESS_NETWORK_TYPE)?.map(|group| group.members());
        let in_network = |code| network.map_or(Ok(None), |members| members.number(code));
        let initial = avps.optional(Code::INITIAL_GATE_SETTING)?;
        Ok(Self {
            logical_access_id: as_text
                .map_or_else(|| format!("0x{}", hex::encode(line.data)), str::to_owned),
            user_name: avps.label(Code::USER_NAME)?,
            physical_access_id: avps.label(Code::PHYSICAL_ACCESS_ID)?,
            nas_port_type: in_network(Code::NAS_PORT_TYPE)?,
            aggregation_network_type: in_network(Code::AGGREGATION_NETWORK_TYPE)?,
            initial_gates: initial.map(|group| InitialGates::read(group.members())).transpose()?,
            qos_profiles: list(avps, Code::QOS_PROFILE, |group| QosProfile::read(group.members()))?,
        })
    }

    pub(super) fn write(&self, out: &mut Builder) {
        let line = &self.logical_access_id;
        let binary = line.strip_prefix("0x").and_then(|digits| hex::decode(digits).ok());
        let binary = binary.filter(|bytes| !bytes.is_empty());
        out.maybe_bytes(Code::USER_NAME, self.user_name.as_ref())
            .bytes(Code::LOGICAL_ACCESS_ID, binary.as_deref().unwrap_or(line.as_bytes()))
            .maybe_bytes(Code::PHYSICAL_ACCESS_ID, self.physical_access_id.as_ref());
        if self.nas_port_type.or(self.aggregation_network_type).is_some() {
            const CABLE: u32 = 17;
            out.group(Code::ACCESS_NETWORK_TYPE, |out| {
                out.number(Code::NAS_PORT_TYPE, self.nas_port_type.unwrap_or(CABLE))
                    .number(Code::AGGREGATION_NETWORK_TYPE, self.aggregation_network_type)
            });
        }
        if let Some(gates) = &self.initial_gates {
            out.group(Code::INITIAL_GATE_SETTING, |out| {
                (gates.filters.iter().fold(out, |out, rule| out.bytes(Code::NAS_FILTER_RULE, rule)))
                    .number(Code::MAX_ALLOWED_BANDWIDTH_UL, gates.uplink_kbps)
                    .number(Code::MAX_ALLOWED_BANDWIDTH_DL, gates.downlink_kbps)
            });
        }
        for limit in &self.qos_profiles {
            out.group(Code::QOS_PROFILE, |out| limit.write(out));
        }
    }
}

impl InitialGates {
    fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        let filters = list(avps, Code::NAS_FILTER_RULE, |avp| {
            let text = avp.label()?;
            // A well-formed rule that cannot be enforced is a limited success, not an error.
            match text.parse::<Filter>() {
                Err(error @ FilterError::Expected(_)) => Err(avp.invalid(&error.to_string())),
                _ => Ok(text),
            }
        })?;
        if filters.is_empty() {
            return Err(Avps::missing(Code::NAS_FILTER_RULE, Outcome::MISSING_AVP));
        }
        Ok(Self {
            filters,
            uplink_kbps: avps.number(Code::MAX_ALLOWED_BANDWIDTH_UL)?,
            downlink_kbps: avps.number(Code::MAX_ALLOWED_BANDWIDTH_DL)?,
        })
    }
}

impl QosProfile {
    fn read(avps: Avps<'_>) -> Result<Self, Fault> {
        Ok(Self {
            applications: list(avps, Code::APPLICATION_CLASS_ID, |avp| avp.label())?,
            media_types: list(avps, Code::MEDIA_TYPE, |avp| {
                avp.number().map(MediaType::from_number)
            })?,
            max_priority: rx::read_priority(avps)?,
            uplink_kbps: avps.number(Code::MAX_ALLOWED_BANDWIDTH_UL)?,
            downlink_kbps: avps.number(Code::MAX_ALLOWED_BANDWIDTH_DL)?,
            transport_class: avps.number(Code::TRANSPORT_CLASS)?,
        })
    }

    fn write<'b>(&self, out: &'b mut Builder) -> &'b mut Builder {
        for application in &self.applications {
            out.bytes(Code::APPLICATION_CLASS_ID, application);
        }
        for medium in &self.media_types {
            out.number(Code::MEDIA_TYPE, medium.number());
        }
        out.number(Code::RESERVATION_PRIORITY, self.max_priority)
            .number(Code::MAX_ALLOWED_BANDWIDTH_UL, self.uplink_kbps)
            .number(Code::MAX_ALLOWED_BANDWIDTH_DL, self.downlink_kbps)
            .number(Code::TRANSPORT_CLASS, self.transport_class)
    }
}

fn list<T>(
    avps: Avps<'_>,
    code: Code,
    read: impl Fn(Avp<'_>) -> Result<T, Fault>,
) -> Result<Vec<T>, Fault> {
    match avps.every(code).nth(MAX_ITEMS) {
        Some(surplus) => Err(surplus.fault(Outcome::AVP_TOO_OFTEN, "occurs more than 32 times")),
        None => avps.every(code).map(read).collect(),
    }
}

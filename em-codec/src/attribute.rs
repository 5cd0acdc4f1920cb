//! The table of attributes. Decoding, encoding, JSON and display are all derived from it.
//!
//! Sources: TS 101 909-10 table 30, PacketCable 1.5 Event Messages table 37, Multimedia table 16.

use std::fmt;

use crate::value::Format::{self, *};

/// The number of an attribute. Unknown numbers are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct AttributeId(pub u32);

macro_rules! attributes {
    ($($number:literal $constant:ident $name:literal $format:expr,)*) => {
        impl AttributeId {
            $(#[doc = concat!("`", $name, "`")] pub const $constant: Self = Self($number);)*

            /// The name in snake case, if the attribute is known.
            pub fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($number => Some($name),)*
                    _ => None,
                }
            }

            /// The attribute that has this name.
            pub fn from_name(name: &str) -> Option<Self> {
                match name {
                    $($name => Some(Self::$constant),)*
                    _ => None,
                }
            }

            /// How the value is laid out. An unknown attribute is [`Format::Bytes`].
            #[inline]
            pub fn format(self) -> Format {
                match self.0 {
                    $($number => $format,)*
                    _ => Bytes,
                }
            }
        }
    };
}

attributes! {
     1 EM_HEADER                        "em_header"                        Bytes,
     3 MTA_ENDPOINT_NAME                "mta_endpoint_name"                Text,
     4 CALLING_PARTY_NUMBER             "calling_party_number"             Padded(20),
     5 CALLED_PARTY_NUMBER              "called_party_number"              Padded(20),
     6 DATABASE_ID                      "database_id"                      Text,
     7 QUERY_TYPE                       "query_type"                       Code(QUERY_TYPES),
     9 RETURNED_NUMBER                  "returned_number"                  Padded(20),
    11 CALL_TERMINATION_CAUSE           "call_termination_cause"           TerminationCause,
    13 RELATED_BCID                     "related_call_billing_correlation_id" Bcid,
    14 FIRST_CALL_CALLING_PARTY_NUMBER  "first_call_calling_party_number"  Padded(20),
    15 SECOND_CALL_CALLING_PARTY_NUMBER "second_call_calling_party_number" Padded(20),
    16 CHARGE_NUMBER                    "charge_number"                    Padded(20),
    17 FORWARDED_NUMBER                 "forwarded_number"                 Padded(20),
    18 SERVICE_NAME                     "service_name"                     Padded(32),
    20 INTL_CODE                        "intl_code"                        Padded(4),
    21 DIAL_AROUND_CODE                 "dial_around_code"                 Padded(8),
    22 LOCATION_ROUTING_NUMBER          "location_routing_number"          Padded(20),
    23 CARRIER_IDENTIFICATION_CODE      "carrier_identification_code"      Padded(8),
    24 TRUNK_GROUP_ID                   "trunk_group_id"                   TrunkGroup,
    25 ROUTING_NUMBER                   "routing_number"                   Padded(20),
    26 MTA_UDP_PORTNUM                  "mta_udp_portnum"                  Unsigned(4),
    30 SF_ID                            "sf_id"                            Unsigned(4),
    31 ERROR_DESCRIPTION                "error_description"                Padded(32),
    32 QOS_DESCRIPTOR                   "qos_descriptor"                   QosDescriptor,
    37 DIRECTION_INDICATOR              "direction_indicator"              Code(DIRECTIONS),
    38 TIME_ADJUSTMENT                  "time_adjustment"                  Signed,
    49 FEID                             "feid"                             Feid,
    50 FLOW_DIRECTION                   "flow_direction"                   Code(FLOW_DIRECTIONS),
    61 AM_OPAQUE_DATA                   "am_opaque_data"                   Unsigned(8),
    62 SUBSCRIBER_ID                    "subscriber_id"                    Address,
    63 VOLUME_USAGE_LIMIT               "volume_usage_limit"               Unsigned(8),
    64 GATE_USAGE_INFO                  "gate_usage_info"                  Unsigned(8),
    65 ELEMENT_REQUESTING_QOS           "element_requesting_qos"           Code(REQUESTERS),
    66 QOS_RELEASE_REASON               "qos_release_reason"               Code(RELEASE_REASONS),
    // Two conflicting code lists are in use under one version, so this attribute stays a number.
    67 POLICY_DENIED_REASON             "policy_denied_reason"             Unsigned(2),
    68 POLICY_DELETED_REASON            "policy_deleted_reason"            Code(DELETE_REASONS),
    69 POLICY_UPDATE_REASON             "policy_update_reason"             Code(UPDATE_REASONS),
    70 POLICY_DECISION_STATUS           "policy_decision_status"           Code(DECISIONS),
    71 APPLICATION_MANAGER_ID           "application_manager_id"           ApplicationManagerId,
    72 TIME_USAGE_LIMIT                 "time_usage_limit"                 Unsigned(4),
    73 GATE_TIME_INFO                   "gate_time_info"                   Unsigned(4),
    74 IPV6_SUBSCRIBER_ID               "ipv6_subscriber_id"               Address,
    75 USER_ID                          "user_id"                          Text,
    // Multimedia numbers this pair 76 and 77 in its table 16, and 77 and 78 in its table 15.
    76 MULTICAST_CLASSIFIER             "multicast_classifier"             Bytes,
    77 CLASSIFIER_OR_SHARED_RESOURCE_ID "classifier_or_shared_resource_id" UnsignedOrBytes,
    78 SHARED_RESOURCE_ID               "shared_resource_id"               Unsigned(4),
    80 ACCOUNT_CODE                     "account_code"                     Padded(24),
    81 AUTHORIZATION_CODE               "authorization_code"               Padded(24),
    82 JURISDICTION_INFORMATION_PARAMETER "jurisdiction_information_parameter" Padded(6),
    83 CALLED_PARTY_NP_SOURCE           "called_party_np_source"           Unsigned(2),
    84 CALLING_PARTY_NP_SOURCE          "calling_party_np_source"          Unsigned(2),
    85 PORTED_IN_CALLING_NUMBER         "ported_in_calling_number"         Code(NO_YES),
    86 PORTED_IN_CALLED_NUMBER          "ported_in_called_number"          Code(NO_YES),
    87 BILLING_TYPE                     "billing_type"                     Code(BILLING_TYPES),
    93 RTCP_DATA                        "rtcp_data"                        Text,
    94 LOCAL_XR_BLOCK                   "local_xr_block"                   Text,
    95 REMOTE_XR_BLOCK                  "remote_xr_block"                  Text,
    98 RELATED_ICID                     "related_icid"                     Text,
}

type Names = &'static [(u16, &'static str)];

const QUERY_TYPES: Names = &[(1, "toll_free"), (2, "number_portability"), (3, "calling_name")];
const DIRECTIONS: Names = &[(0, "undefined"), (1, "originating"), (2, "terminating")];
const FLOW_DIRECTIONS: Names = &[(1, "upstream"), (2, "downstream")];
const REQUESTERS: Names = &[(0, "client"), (1, "policy_server"), (2, "embedded_client")];
const DELETE_REASONS: Names = &[(1, "application_manager"), (2, "cmts"), (127, "other")];
const DECISIONS: Names = &[(1, "approved"), (2, "denied")];
const NO_YES: Names = &[(0, "no"), (1, "yes")];
const BILLING_TYPES: Names = &[(1, "measured"), (3, "flat")];
const RELEASE_REASONS: Names = &[
    (1, "closed_by_policy_server"),
    (2, "idle_timer"),
    (3, "modem_failure"),
    (4, "preempted"),
    (5, "rsvp_teardown"),
    (6, "modem_request"),
    (7, "admitted_timer"),
    (127, "other"),
];
const UPDATE_REASONS: Names = &[
    (1, "traffic_profile"),
    (2, "classifier"),
    (3, "volume_limit"),
    (4, "time_limit"),
    (5, "opaque_data"),
    (6, "several"),
    (7, "shared_resource_id"),
    (127, "other"),
];

impl AttributeId {
    /// Whether the attribute exists only for lawful interception.
    pub fn is_interception(self) -> bool {
        matches!(self.0, 29 | 39..=48 | 51..=57 | 88..=92 | 96 | 97)
    }

    /// Whether a long value may be split across adjacent attributes. Repeats of any other attribute
    /// are separate values.
    pub(crate) fn is_splittable(self) -> bool {
        matches!(self.0, 39 | 40 | 93..=95)
    }
}

/// The name, or `attribute_N` if there is none.
impl fmt::Display for AttributeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => f.pad(name),
            None => f.pad(&format!("attribute_{}", self.0)),
        }
    }
}

//! The table of AVPs.
//!
//! Sources: RFC 6733 clause 4.5, RFC 7155, 3GPP TS 29.214 clause 5.3, ITU-T Q.3223 clause 9.3.

use std::fmt;

/// The vendor of Rx.
pub const THREE_GPP: u32 = 10_415;
/// The vendor of Reservation-Priority, and of Ru's AVPs.
pub const ETSI: u32 = 13_019;
/// The vendor of Ru.
pub const ITU_T: u32 = 11_502;

/// The code and vendor that identify an AVP. Unknown codes are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Code {
    /// The AVP code.
    pub number: u32,
    /// 0 for the IETF.
    pub vendor: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Number,
    Octets,
    Group,
}

macro_rules! avps {
    ($($vendor:tt $number:literal $constant:ident $name:literal $format:ident $mandatory:literal,)*) => {
        impl Code {
            $(#[doc = $name] pub const $constant: Self = Self { number: $number, vendor: $vendor };)*

            /// The name, the format, and whether a sender sets the M bit.
            fn entry(self) -> Option<(&'static str, Format, bool)> {
                match self {
                    $(Self::$constant => Some(($name, Format::$format, $mandatory)),)*
                    _ => None,
                }
            }
        }
    };
}

avps! {
    0            1 USER_NAME                   "User-Name"                      Octets true,
    0            8 FRAMED_IP_ADDRESS           "Framed-IP-Address"              Octets true,
    0           27 SESSION_TIMEOUT             "Session-Timeout"                Number true,
    0           61 NAS_PORT_TYPE               "NAS-Port-Type"                  Number true,
    0           97 FRAMED_IPV6_PREFIX          "Framed-IPv6-Prefix"             Octets true,
    0          257 HOST_IP_ADDRESS             "Host-IP-Address"                Octets true,
    0          258 AUTH_APPLICATION_ID         "Auth-Application-Id"            Number true,
    0          259 ACCT_APPLICATION_ID         "Acct-Application-Id"            Number true,
    0          260 VENDOR_APPLICATION_ID       "Vendor-Specific-Application-Id" Group  true,
    0          263 SESSION_ID                  "Session-Id"                     Octets true,
    0          264 ORIGIN_HOST                 "Origin-Host"                    Octets true,
    0          265 SUPPORTED_VENDOR_ID         "Supported-Vendor-Id"            Number true,
    0          266 VENDOR_ID                   "Vendor-Id"                      Number true,
    0          268 RESULT_CODE                 "Result-Code"                    Number true,
    0          269 PRODUCT_NAME                "Product-Name"                   Octets false,
    0          273 DISCONNECT_CAUSE            "Disconnect-Cause"               Number true,
    0          276 AUTH_GRACE_PERIOD           "Auth-Grace-Period"              Number true,
    0          277 AUTH_SESSION_STATE          "Auth-Session-State"             Number true,
    0          279 FAILED_AVP                  "Failed-AVP"                     Octets true,
    0          281 ERROR_MESSAGE               "Error-Message"                  Octets false,
    0          282 ROUTE_RECORD                "Route-Record"                   Octets true,
    0          283 DESTINATION_REALM           "Destination-Realm"              Octets true,
    0          284 PROXY_INFO                  "Proxy-Info"                     Group  true,
    0          285 RE_AUTH_REQUEST_TYPE        "Re-Auth-Request-Type"           Number true,
    0          291 AUTHORIZATION_LIFETIME      "Authorization-Lifetime"         Number true,
    0          293 DESTINATION_HOST            "Destination-Host"               Octets true,
    0          295 TERMINATION_CAUSE           "Termination-Cause"              Number true,
    0          296 ORIGIN_REALM                "Origin-Realm"                   Octets true,
    0          297 EXPERIMENTAL_RESULT         "Experimental-Result"            Group  true,
    0          298 EXPERIMENTAL_RESULT_CODE    "Experimental-Result-Code"       Number true,
    0          299 INBAND_SECURITY_ID          "Inband-Security-Id"             Number true,
    0          400 NAS_FILTER_RULE             "NAS-Filter-Rule"                Octets true,
    0          443 SUBSCRIPTION_ID             "Subscription-Id"                Group  true,
    0          444 SUBSCRIPTION_ID_DATA        "Subscription-Id-Data"           Octets true,
    0          450 SUBSCRIPTION_ID_TYPE        "Subscription-Id-Type"           Number true,
    THREE_GPP  500 ABORT_CAUSE                 "Abort-Cause"                    Number true,
    THREE_GPP  502 CHARGING_IDENTIFIER         "Access-Network-Charging-Identifier" Group true,
    THREE_GPP  503 CHARGING_IDENTIFIER_VALUE   "Access-Network-Charging-Identifier-Value" Octets true,
    THREE_GPP  504 AF_APPLICATION_IDENTIFIER   "AF-Application-Identifier"      Octets true,
    THREE_GPP  505 AF_CHARGING_IDENTIFIER      "AF-Charging-Identifier"         Octets true,
    THREE_GPP  507 FLOW_DESCRIPTION            "Flow-Description"               Octets true,
    THREE_GPP  509 FLOW_NUMBER                 "Flow-Number"                    Number true,
    THREE_GPP  510 FLOWS                       "Flows"                          Group  true,
    THREE_GPP  511 FLOW_STATUS                 "Flow-Status"                    Number true,
    THREE_GPP  512 FLOW_USAGE                  "Flow-Usage"                     Number true,
    THREE_GPP  513 SPECIFIC_ACTION             "Specific-Action"                Number true,
    THREE_GPP  515 MAX_REQUESTED_BANDWIDTH_DL  "Max-Requested-Bandwidth-DL"     Number true,
    THREE_GPP  516 MAX_REQUESTED_BANDWIDTH_UL  "Max-Requested-Bandwidth-UL"     Number true,
    THREE_GPP  517 MEDIA_COMPONENT_DESCRIPTION "Media-Component-Description"    Group  true,
    THREE_GPP  518 MEDIA_COMPONENT_NUMBER      "Media-Component-Number"         Number true,
    THREE_GPP  519 MEDIA_SUB_COMPONENT         "Media-Sub-Component"            Group  true,
    THREE_GPP  520 MEDIA_TYPE                  "Media-Type"                     Number true,
    THREE_GPP  521 RR_BANDWIDTH                "RR-Bandwidth"                   Number true,
    THREE_GPP  522 RS_BANDWIDTH                "RS-Bandwidth"                   Number true,
    THREE_GPP  523 SIP_FORKING_INDICATION      "SIP-Forking-Indication"         Number true,
    THREE_GPP  524 CODEC_DATA                  "Codec-Data"                     Octets true,
    THREE_GPP  525 SERVICE_URN                 "Service-URN"                    Octets true,
    THREE_GPP  526 ACCEPTABLE_SERVICE_INFO     "Acceptable-Service-Info"        Group  true,
    THREE_GPP 1027 IP_CAN_TYPE                 "IP-CAN-Type"                    Number true,
    ETSI       300 GLOBALLY_UNIQUE_ADDRESS     "Globally-Unique-Address"        Group  true,
    ETSI       301 ADDRESS_REALM               "Address-Realm"                  Octets true,
    ETSI       302 LOGICAL_ACCESS_ID           "Logical-Access-Id"              Octets false,
    ETSI       303 INITIAL_GATE_SETTING        "Initial-Gate-Setting"           Group  false,
    ETSI       304 QOS_PROFILE                 "QoS-Profile"                    Group  false,
    ETSI       305 IP_CONNECTIVITY_STATUS      "IP-Connectivity-Status"         Number false,
    ETSI       306 ACCESS_NETWORK_TYPE         "Access-Network-Type"            Group  false,
    ETSI       307 AGGREGATION_NETWORK_TYPE    "Aggregation-Network-Type"       Number false,
    ETSI       308 MAX_ALLOWED_BANDWIDTH_UL    "Maximum-Allowed-Bandwidth-UL"   Number false,
    ETSI       309 MAX_ALLOWED_BANDWIDTH_DL    "Maximum-Allowed-Bandwidth-DL"   Number false,
    ETSI       311 TRANSPORT_CLASS             "Transport-Class"                Number false,
    ETSI       312 APPLICATION_CLASS_ID        "Application-Class-ID"           Octets false,
    ETSI       313 PHYSICAL_ACCESS_ID          "Physical-Access-ID"             Octets false,
    ETSI       458 RESERVATION_PRIORITY        "Reservation-Priority"           Number false,
}

impl Code {
    pub(super) fn format(self) -> Format {
        self.entry().map_or(Format::Octets, |(_, format, _)| format)
    }

    pub(super) fn is_mandatory(self) -> bool {
        self.entry().is_some_and(|(_, _, is_mandatory)| is_mandatory)
    }

    /// Whether a standards body could have assigned this code. Later releases of the standards add
    /// AVPs with the M bit, and refusing those AVPs would fail every call.
    pub(super) fn is_standard(self) -> bool {
        match self.vendor {
            0 => self.number < 1024,
            vendor => [THREE_GPP, ETSI, ITU_T].contains(&vendor),
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.entry() {
            Some((name, ..)) => f.write_str(name),
            None => write!(f, "AVP {} of vendor {}", self.number, self.vendor),
        }
    }
}

pub(super) const VENDOR_FLAG: u8 = 0x80;
pub(super) const MANDATORY_FLAG: u8 = 0x40;

//! The types of event message (PacketCable 1.5 Event Messages table 14; Multimedia clause 7.4).

use crate::edition::Edition;

/// What an event message reports. Unknown numbers are kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EventType(pub u16);

macro_rules! event_types {
    ($($number:literal $constant:ident $name:literal,)*) => {
        impl EventType {
            $(#[doc = concat!("`", $name, "`")] pub const $constant: Self = Self($number);)*

            const ALL: &[Self] = &[$(Self::$constant),*];

            fn later_name(self) -> Option<&'static str> {
                match self.0 {
                    $($number => Some($name),)*
                    _ => None,
                }
            }
        }
    };
}

event_types! {
     1 SIGNALING_START                    "signaling_start",
     2 SIGNALING_STOP                     "signaling_stop",
     3 DATABASE_QUERY                     "database_query",
     4 INTELLIGENT_PERIPHERAL_USAGE_START "intelligent_peripheral_usage_start",
     5 INTELLIGENT_PERIPHERAL_USAGE_STOP  "intelligent_peripheral_usage_stop",
     6 SERVICE_INSTANCE                   "service_instance",
     7 QOS_RESERVE                        "qos_reserve",
     8 QOS_RELEASE                        "qos_release",
     9 SERVICE_ACTIVATION                 "service_activation",
    10 SERVICE_DEACTIVATION               "service_deactivation",
    13 INTERCONNECT_START                 "interconnect_start",
    14 INTERCONNECT_STOP                  "interconnect_stop",
    15 CALL_ANSWER                        "call_answer",
    16 CALL_DISCONNECT                    "call_disconnect",
    17 TIME_CHANGE                        "time_change",
    19 QOS_COMMIT                         "qos_commit",
    20 MEDIA_ALIVE                        "media_alive",
    22 MEDIA_STATISTICS                   "media_statistics",
    31 POLICY_REQUEST                     "policy_request",
    32 POLICY_DELETE                      "policy_delete",
    33 POLICY_UPDATE                      "policy_update",
}

impl EventType {
    /// The name in snake case. The three QoS types had other names, and meanings, in 2001.
    pub fn name(self, edition: Edition) -> Option<&'static str> {
        match (edition, self) {
            (Edition::Etsi2001, Self::QOS_RESERVE) => Some("qos_start"),
            (Edition::Etsi2001, Self::QOS_RELEASE) => Some("qos_stop"),
            (Edition::Etsi2001, Self::QOS_COMMIT) => Some("qos_change"),
            _ => self.later_name(),
        }
    }

    /// The type that has this name in any edition.
    pub fn from_name(name: &str) -> Option<Self> {
        let is_named = |known: &Self| {
            [known.later_name(), known.name(Edition::Etsi2001)].contains(&Some(name))
        };
        Self::ALL.iter().copied().find(is_named)
    }

    /// Whether the type exists only for lawful interception: Media_Report, Signal_Instance,
    /// Conference_Party_Change, Surveillance_Stop and Redirection.
    pub fn is_interception(self) -> bool {
        matches!(self.0, 11 | 12 | 21 | 23 | 24)
    }
}

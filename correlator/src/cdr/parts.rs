//! The values that a record's fields hold.

use em_codec::{Bcid, ElementId, ElementType, QosDescriptor, TerminationCause};
use serde::{Deserialize, Deserializer, Serialize};
use utoipa::ToSchema;

use crate::time::Time;
use crate::words::words;

words! {
    /// The status of a record: `open` before the record is published, `interim` while the call is
    /// in progress, `complete` if every required event has arrived, or `incomplete` if the wait for
    /// the missing events has timed out.
    Status {
        /// Not published yet.
        Open "open",
        /// The call is in progress, and the record has its duration so far.
        Interim "interim",
        /// Every required event has arrived.
        Complete "complete",
        /// The wait has timed out, and `missing` lists the events that did not arrive.
        Incomplete "incomplete",
    }
}

words! {
    /// Whether each party to a call is on the cable network (TS 101 909-10 clause 9.1).
    Configuration {
        /// Between two cable subscribers.
        OnNetToOnNet "on_net_to_on_net",
        /// Out to the telephone network.
        OnNetToOffNet "on_net_to_off_net",
        /// In from the telephone network.
        OffNetToOnNet "off_net_to_on_net",
    }
}

words! {
    /// The caller's side of a call (`originating`), or the called party's side (`terminating`).
    Direction {
        /// The caller's side.
        Originating "originating",
        /// The called party's side.
        Terminating "terminating",
    }
}

words! {
    /// Whether a service was used (`instance`), switched on (`activation`) or switched off
    /// (`deactivation`).
    Action {
        /// The service was used.
        Instance "instance",
        /// The service was switched on.
        Activation "activation",
        /// The service was switched off.
        Deactivation "deactivation",
    }
}

words! {
    /// How another leg is related to this leg.
    Relation {
        /// The other half of the same call.
        OtherHalf "other_half",
        /// The call that was forwarded to make this leg.
        ForwardedFrom "forwarded_from",
        /// The call that was in progress when this call came in.
        WaitedFor "waited_for",
        /// The call that this call was joined to.
        ThreeWayWith "three_way_with",
        /// Named by another event or service.
        Related "related",
    }
}

words! {
    /// Who is charged for a billable record.
    BillTo {
        /// The subscriber who made the call, or whoever the charge number names.
        Subscriber "subscriber",
        /// The network that the call came in from.
        Carrier "carrier",
        /// The owner of a freephone number.
        CalledParty "called_party",
    }
}

/// An anomaly found in a record's events.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Warning {
    /// A stable, machine-readable name for the kind of anomaly.
    pub code: &'static str,
    /// A human-readable description.
    pub detail: String,
}

impl Warning {
    #[rustfmt::skip]
    const CODES: [&str; 21] = [
        "known_error", "possible_error", "missing_attribute", "attribute_count", "padding",
        "integer_width", "escaped_text", "unreadable_value", "time_zone", "repeated_hour",
        "clock_step", "clock_skew", "negative_duration", "impossible_duration", "no_disconnect",
        "direction_unknown", "announcement", "several_calls", "from_other_half", "halves_differ",
        "unknown",
    ];

    pub(crate) fn new(code: &'static str, detail: impl Into<String>) -> Self {
        debug_assert!(Self::CODES.contains(&code), "{code} could not be read back");
        Self { code, detail: detail.into() }
    }
}

/// A code from a later release reads as `unknown`.
impl<'de> Deserialize<'de> for Warning {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        struct Stored {
            code: String,
            detail: String,
        }
        let Stored { code, detail } = Stored::deserialize(deserializer)?;
        let known = Self::CODES.into_iter().find(|known| *known == code);
        Ok(Self { code: known.unwrap_or("unknown"), detail })
    }
}

/// The use, activation or deactivation of a feature.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Service {
    /// The service's name as the element spells it, such as `Call_Forward`.
    pub name: Option<String>,
    /// Whether the service was used, switched on or switched off.
    pub action: Action,
    /// The time of the event.
    pub time: Time,
    /// The number of the subscriber who has the service.
    pub charge_number: Option<String>,
    /// On a forwarded leg, the original caller.
    pub calling_number: Option<String>,
    /// The called number.
    pub called_number: Option<String>,
    /// The number to which a returned or repeated call was routed.
    pub routing_number: Option<String>,
    /// The number to which calls will be forwarded.
    pub forwarded_number: Option<String>,
    /// In call waiting, the first caller.
    pub first_calling_number: Option<String>,
    /// In call waiting, the second caller.
    pub second_calling_number: Option<String>,
    /// The account to charge.
    pub account_code: Option<String>,
    /// The authorization code that the caller entered to lift a call restriction.
    pub authorization_code: Option<String>,
    /// The cause for which a call was blocked, or the completion code of the service.
    #[schema(value_type = Option<schema::TerminationCause>)]
    pub termination_cause: Option<TerminationCause>,
}

/// One look-up in a database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Query {
    /// The database's name.
    pub database: Option<String>,
    /// `toll_free`, `number_portability`, `calling_name`, or the number of any other query type.
    #[serde(rename = "type")]
    pub query_type: Option<String>,
    /// The number that was looked up.
    pub number: Option<String>,
    /// The numbers that the database returned.
    pub returned_numbers: Vec<String>,
}

/// One service flow on the access network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Flow {
    /// The Element_ID of the CMTS that provided the flow.
    #[schema(value_type = String)]
    pub element_id: ElementId,
    /// The service flow ID that the CMTS assigned.
    pub sf_id: Option<u64>,
    /// `upstream` or `downstream`. Null in the 2001 edition, where one flow covers both directions.
    #[serde(deserialize_with = "flow_direction")]
    #[schema(value_type = Option<String>)]
    pub direction: Option<Word>,
    /// When resources were first reserved for the flow.
    pub reserved_at: Option<Time>,
    /// When the flow's resources were first committed.
    pub committed_at: Option<Time>,
    /// When the flow's resources were released.
    pub released_at: Option<Time>,
    /// The number of octets that a Multimedia gate carried.
    pub octets: Option<u64>,
    /// The total number of seconds for which a Multimedia gate was committed.
    pub committed_seconds: Option<u64>,
    /// The last QoS_Descriptor: `state`, `service_class`, and each parameter by name.
    #[schema(value_type = Option<Object>)]
    pub qos: Option<QosDescriptor>,
}

/// An alias that stops serde from trying to borrow the text from its input.
type Word = &'static str;

fn flow_direction<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Word>, D::Error> {
    let text = Option::<String>::deserialize(deserializer)?;
    Ok(["upstream", "downstream"].into_iter().find(|known| Some(*known) == text.as_deref()))
}

/// A related call leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Related {
    /// The leg's BCID.
    #[schema(value_type = String)]
    pub bcid: Bcid,
    /// How the leg is related to this record's leg.
    pub relation: Relation,
}

/// A network element that sent events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct Element {
    /// The element's Element_ID.
    #[schema(value_type = String)]
    pub id: ElementId,
    /// `cms`, `mgc`, `cmts` or `policy_server`.
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub element_type: ElementType,
}

/// One Media_Statistics event. The reports are the gateway's own text, such as `PS=1245, PL=10`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[non_exhaustive]
pub struct MediaStatistics {
    /// The Element_ID of the element that sent the report.
    #[schema(value_type = String)]
    pub element_id: ElementId,
    /// The time of the report.
    pub time: Time,
    /// The RTCP report: packet counts, loss, jitter and delay.
    pub rtcp: Option<String>,
    /// The RTCP extended report (XR) on voice quality at the local end.
    pub local_xr: Option<String>,
    /// The RTCP extended report (XR) on voice quality at the remote end.
    pub remote_xr: Option<String>,
}

/// OpenAPI schemas for the types of `em_codec` that a record contains.
#[allow(dead_code, reason = "only their schemas are used")]
pub(super) mod schema {
    /// A group of trunks to the telephone network.
    #[derive(utoipa::ToSchema)]
    #[schema(as = TrunkGroup)]
    pub struct TrunkGroup {
        /// The Trunk_Type, as reported.
        r#type: u16,
        /// The trunk group number, of up to four digits.
        number: String,
    }

    /// A Financial Entity ID, which identifies an operator for settlement.
    #[derive(utoipa::ToSchema)]
    #[schema(as = Feid)]
    pub struct Feid {
        /// Up to eight bytes that the operator defines.
        prefix: String,
        /// The operator's domain name.
        domain: String,
    }

    /// The cause for which a call or a service ended.
    #[derive(utoipa::ToSchema)]
    #[schema(as = TerminationCause)]
    pub struct TerminationCause {
        /// The list that `code` comes from: 1 for call causes, or 2 for a service's completion
        /// codes.
        source: u16,
        /// The cause code. If `source` is 1, the codes below 1,000 are those of ITU-T Q.850.
        #[schema(format = Int64)]
        code: u32,
        /// The name of the cause. Null if the code is not known.
        name: Option<String>,
    }
}

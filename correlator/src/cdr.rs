//! The call detail record. Fields are only ever added, at the end.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use em_codec::{Bcid, ElementId, ElementType, QosDescriptor, TerminationCause, TrunkGroup};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Digest, Time};

/// One revision of the record of a call, a service activation or a Multimedia gate.
/// An unknown value is null.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Cdr {
    /// The Billing Correlation ID, in lower-case hex.
    #[schema(value_type = String)]
    pub bcid: Bcid,
    /// Counts from 1. Each revision is the whole record so far. Null while the call is open.
    pub revision: Option<i32>,
    /// The place in the feed.
    pub position: Option<i64>,
    /// Chains this record to all before it in the feed.
    #[schema(value_type = Option<String>)]
    pub digest: Option<Digest>,
    /// The previous revision's position.
    pub replaces: Option<i64>,
    /// The change in duration since the previous revision; in the first, the whole duration.
    pub duration_delta_ms: Option<i64>,
    /// False if only detail such as `event_count` changed.
    pub billing_changed: Option<bool>,
    /// `call`, `service`, `multimedia`, or a kind from the operator's rules.
    #[schema(value_type = String)]
    #[serde(serialize_with = "shared")]
    pub kind: Arc<str>,
    /// Whether the record is final and whole.
    pub status: Status,
    /// The events that the rules require and that have not come.
    pub missing: Vec<String>,
    /// What was odd about the events.
    pub warnings: Vec<Warning>,
    /// Null unless this BCID's own events show it.
    pub configuration: Option<Configuration>,
    /// The side of the call that this record is for.
    pub direction: Option<Direction>,
    /// What controlled the call: `cms`, `mgc`, `cmts` or `policy_server`.
    #[schema(value_type = String)]
    pub element_type: ElementType,
    /// Whether the rules say to bill it.
    pub billable: bool,
    /// `emergency`, `freephone`, `operator`, `short_code`, `voicemail`, or the operator's own.
    pub category: Option<String>,
    /// The rules that made this revision.
    #[schema(value_type = String)]
    #[serde(serialize_with = "shared")]
    pub rules_version: Arc<str>,
    /// The caller. On a forwarded leg, the subscriber who forwarded it.
    pub calling_number: Option<String>,
    /// The number that was dialled.
    pub called_number: Option<String>,
    /// Who pays.
    pub charge_number: Option<String>,
    /// The called number after translation.
    pub routing_number: Option<String>,
    /// The switch that serves a ported number.
    pub location_routing_number: Option<String>,
    /// The carrier that took the call.
    pub carrier_code: Option<String>,
    /// The trunks that carried the call.
    #[schema(value_type = Option<schema::TrunkGroup>)]
    pub trunk_group: Option<TrunkGroup>,
    /// Signaling_Start, or else the first event.
    pub start_time: Time,
    /// Signaling_Stop, or else the last event. Null while the call goes on.
    pub end_time: Option<Time>,
    /// Call_Answer.
    pub answer_time: Option<Time>,
    /// Call_Disconnect.
    pub disconnect_time: Option<Time>,
    /// The controlling element's offset at the start, such as `-04:00`.
    pub utc_offset: String,
    /// Whether the called party answered.
    pub answered: bool,
    /// From answer to disconnect, corrected for clock steps. 0 if unanswered.
    pub duration_ms: Option<i64>,
    /// Why the call ended.
    #[schema(value_type = Option<schema::TerminationCause>)]
    pub termination_cause: Option<TerminationCause>,
    /// The features that were used, switched on or switched off.
    pub services: Vec<Service>,
    /// The databases that were asked.
    pub queries: Vec<Query>,
    /// The bandwidth that the access network gave.
    pub flows: Vec<Flow>,
    /// The other legs that this one's events name.
    pub related_bcids: Vec<Related>,
    /// The senders.
    pub elements: Vec<Element>,
    /// How many distinct events there are.
    pub event_count: usize,
    /// The highest Priority in their headers.
    pub priority: u8,
    /// The IMS charging identifier.
    pub icid: Option<String>,
    /// The subscriber's IP address, or else user ID.
    pub subscriber: Option<String>,
    /// The priority with which an application manager reserved the gate.
    pub reservation_priority: Option<u32>,
    /// The fields that the operator's rules add.
    #[schema(value_type = Object)]
    pub extra: serde_json::Map<String, serde_json::Value>,
    /// The account to which the caller charged the call.
    pub account_code: Option<String>,
    /// What the gateways reported of the call's quality.
    pub media_statistics: Vec<MediaStatistics>,
}

fn shared<S: serde::Serializer>(text: &Arc<str>, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(text)
}

/// Declares a set of words, which read the same in JSON, TOML and SQL. The OpenAPI derive would
/// not see a word that came as a `literal`.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident $word:tt,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
        #[non_exhaustive]
        pub enum $name {
            $($(#[$variant_doc])* #[serde(rename = $word)] $variant,)*
        }

        impl $name {
            /// The word.
            pub fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(self.as_str())
            }
        }
    };
}

words! {
    /// Whether a record is final and whole.
    Status {
        /// Not published yet.
        Open "open",
        /// The call goes on, and this is its duration so far.
        Interim "interim",
        /// Every required event has come.
        Complete "complete",
        /// The wait is over, and `missing` says what never came.
        Incomplete "incomplete",
    }
}

words! {
    /// Where a call's ends are (TS 101 909-10 clause 9.1).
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
    /// A side of a call.
    Direction {
        /// The caller's.
        Originating "originating",
        /// The called party's.
        Terminating "terminating",
    }
}

words! {
    /// What was done with a service.
    Action {
        /// It was used.
        Instance "instance",
        /// It was switched on.
        Activation "activation",
        /// It was switched off.
        Deactivation "deactivation",
    }
}

words! {
    /// How another leg stands to this one.
    Relation {
        /// The far side of the same call.
        OtherHalf "other_half",
        /// The call that was forwarded as this one.
        ForwardedFrom "forwarded_from",
        /// The call that was up when this one came in.
        WaitedFor "waited_for",
        /// The call that this one was joined to.
        ThreeWayWith "three_way_with",
        /// Named by another event or service.
        Related "related",
    }
}

/// Something odd about a record's events.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Warning {
    /// A stable name for its kind.
    pub code: &'static str,
    /// The particulars, for people.
    pub detail: String,
}

/// The use, activation or deactivation of a feature.
#[derive(Clone, Debug, PartialEq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Service {
    /// As the element spells it, such as `Call_Forward`.
    pub name: Option<String>,
    /// What was done.
    pub action: Action,
    /// When.
    pub time: Time,
    /// The subscriber whose service it is.
    pub charge_number: Option<String>,
    /// On a forwarded leg, the original caller.
    pub calling_number: Option<String>,
    /// The party called.
    pub called_number: Option<String>,
    /// Where a returned or repeated call went.
    pub routing_number: Option<String>,
    /// Where calls will be forwarded.
    pub forwarded_number: Option<String>,
    /// In call waiting, the first caller.
    pub first_calling_number: Option<String>,
    /// In call waiting, the second caller.
    pub second_calling_number: Option<String>,
    /// The account to charge.
    pub account_code: Option<String>,
    /// The code that lifted a restriction.
    pub authorization_code: Option<String>,
    /// Why a call was blocked, or how a code was received.
    #[schema(value_type = Option<schema::TerminationCause>)]
    pub termination_cause: Option<TerminationCause>,
}

/// One look-up in a database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Query {
    /// The database's name.
    pub database: Option<String>,
    /// `toll_free`, `number_portability`, `calling_name`, or another type's number.
    #[serde(rename = "type")]
    pub query_type: Option<String>,
    /// What was looked up.
    pub number: Option<String>,
    /// What came back.
    pub returned_numbers: Vec<String>,
}

/// One service flow on the access network.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Flow {
    /// The CMTS.
    #[schema(value_type = String)]
    pub element_id: ElementId,
    /// Its number for the flow.
    pub sf_id: Option<u64>,
    /// `upstream` or `downstream`. Null in 2001, where one flow stands for both.
    pub direction: Option<&'static str>,
    /// The first reservation.
    pub reserved_at: Option<Time>,
    /// The first commitment.
    pub committed_at: Option<Time>,
    /// The release.
    pub released_at: Option<Time>,
    /// What a Multimedia gate carried.
    pub octets: Option<u64>,
    /// How long a Multimedia gate was committed, without its pauses.
    pub committed_seconds: Option<u64>,
    /// The last QoS_Descriptor: `state`, `service_class`, and each parameter by name.
    #[schema(value_type = Option<Object>)]
    pub qos: Option<QosDescriptor>,
}

/// Another leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Related {
    /// Its BCID.
    #[schema(value_type = String)]
    pub bcid: Bcid,
    /// How it stands to this one.
    pub relation: Relation,
}

/// A sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct Element {
    /// Its Element_ID.
    #[schema(value_type = String)]
    pub id: ElementId,
    /// `cms`, `mgc`, `cmts` or `policy_server`.
    #[serde(rename = "type")]
    #[schema(value_type = String)]
    pub element_type: ElementType,
}

/// One Media_Statistics event. The reports are the gateway's own text, such as `PS=1245, PL=10`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, ToSchema)]
#[non_exhaustive]
pub struct MediaStatistics {
    /// The sender.
    #[schema(value_type = String)]
    pub element_id: ElementId,
    /// When it reported.
    pub time: Time,
    /// Packet counts, loss, jitter and delay.
    pub rtcp: Option<String>,
    /// Voice quality at this end.
    pub local_xr: Option<String>,
    /// Voice quality at the far end.
    pub remote_xr: Option<String>,
}

pub(crate) fn owned(text: Option<Cow<'_, str>>) -> Option<String> {
    text.map(Cow::into_owned)
}

/// The codec's types as OpenAPI sees them.
#[allow(dead_code, reason = "only their schemas are used")]
mod schema {
    /// A group of trunks to the telephone network.
    #[derive(utoipa::ToSchema)]
    #[schema(as = TrunkGroup)]
    pub struct TrunkGroup {
        r#type: u16,
        number: String,
    }

    /// Under source 1, codes below 1,000 are the causes of ITU-T Q.850.
    #[derive(utoipa::ToSchema)]
    #[schema(as = TerminationCause)]
    pub struct TerminationCause {
        source: u16,
        #[schema(format = Int64)]
        code: u32,
        name: Option<String>,
    }
}

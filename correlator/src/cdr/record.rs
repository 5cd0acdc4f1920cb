//! The [`Cdr`] struct and its field table, both generated from one list of fields.

use std::sync::Arc;

use em_codec::{Bcid, ElementType, Feid, TerminationCause, TrunkGroup};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::field::{Comparison, FieldType, Key, Role};
use super::parts::{
    self, BillTo, Configuration, Direction, Element, Flow, MediaStatistics, Query, Related,
    Service, Status, Warning,
};
use crate::digest::Digest;
use crate::numbering::Country;
use crate::numbering::jurisdiction::Jurisdiction;
use crate::numbering::number::NumberType;
use crate::time::Time;

/// Each row is `name: Rust type => FieldType, Role, format version`, and for a searchable field
/// `, column { filter: Comparison, ... }`.
macro_rules! fields {
    (@search $name:ident $kind:expr) => { None };
    (@search $name:ident $kind:expr, $column:ident { $($filter:ident: $comparison:ident),* }) => {
        Some(Search {
            column: stringify!($column),
            filters: &[$((stringify!($filter), Comparison::$comparison)),*],
            key: |cdr| Key::new($kind, &cdr.$name),
        })
    };
    ($(
        $(#[$($attribute:tt)*])*
        $name:ident: $type:ty => $kind:expr, $role:ident, $since:literal $(, $column:ident $filters:tt)?;
    )*) => {
        /// One revision of the record of a call, a service activation or a Multimedia gate.
        /// An unknown value is null.
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
        #[non_exhaustive]
        pub struct Cdr {
            $($(#[$($attribute)*])* pub $name: $type,)*
        }

        /// The fields of the [`Cdr`], in its order.
        pub static FIELDS: &[Field] = {
            use FieldType::*;
            &[$(Field {
                name: stringify!($name),
                field_type: $kind,
                role: Role::$role,
                since: $since,
                search: fields!(@search $name $kind $(, $column $filters)?),
                json: |cdr| serde_json::json!(cdr.$name),
            },)*]
        };
    };
}

fields! {
    /// The Billing Correlation ID, in lower-case hex.
    #[schema(value_type = String)]
    bcid: Bcid => Bcid, Billing, 1;
    /// Counts from 1. Each revision is the whole record so far. Null while the call is open.
    revision: Option<i32> => Integer, Bookkeeping, 1;
    /// The place in the feed.
    position: Option<i64> => Integer, Bookkeeping, 1;
    /// Chains this record to all before it in the feed.
    #[schema(value_type = Option<String>)]
    digest: Option<Digest> => Text, Bookkeeping, 1;
    /// The previous revision's position.
    replaces: Option<i64> => Integer, Bookkeeping, 1;
    /// The change in duration since the previous revision; in the first, the whole duration.
    duration_delta_ms: Option<i64> => Integer, Bookkeeping, 1;
    /// False if only detail such as `event_count` changed, or an older record only gained fields.
    billing_changed: Option<bool> => Boolean, Bookkeeping, 1;
    /// `call`, `service`, `multimedia`, or a kind from the operator's rules.
    #[schema(value_type = String)]
    kind: Arc<str> => Text, Billing, 1, kind { kind: Is };
    /// Whether the record is final and whole.
    status: Status => Word(Status::WORDS), Billing, 1, status { status: Is };
    /// The events that the rules require and that have not come.
    missing: Vec<String> => Json, Detail, 1;
    /// What was odd about the events.
    warnings: Vec<Warning> => Json, Detail, 1;
    /// Null unless the events of this half or the other show it.
    configuration: Option<Configuration> => Word(Configuration::WORDS), Route, 1;
    /// The side of the call that this record is for.
    direction: Option<Direction> => Word(Direction::WORDS), Billing, 1, direction { direction: Is };
    /// What controlled the call: `cms`, `mgc`, `cmts` or `policy_server`.
    #[schema(value_type = String)]
    element_type: ElementType => Text, Billing, 1;
    /// Whether the rules say that someone may be charged. `bill_to` says who.
    billable: bool => Boolean, Billing, 1, billable { billable: Is };
    /// `emergency`, `freephone`, `operator`, `short_code`, `voicemail`, or the operator's own.
    category: Option<String> => Text, Billing, 1, category { category: Is };
    /// The rules that made this revision.
    #[schema(value_type = String)]
    rules_version: Arc<str> => Text, Bookkeeping, 1;
    /// The caller. On a forwarded leg, the subscriber who forwarded it.
    calling_number: Option<String> => Telephone, Billing, 1,
        calling { calling_number: Is, calling_prefix: StartsWith };
    /// The number that was dialled.
    called_number: Option<String> => Telephone, Billing, 1,
        called { called_number: Is, called_prefix: StartsWith };
    /// Who pays. If a billable call reports none: the caller, or for freephone the called party.
    charge_number: Option<String> => Telephone, Billing, 1,
        charge { charge_number: Is, charge_prefix: StartsWith };
    /// The called number after translation.
    routing_number: Option<String> => Telephone, Route, 1;
    /// The switch that serves a ported number.
    location_routing_number: Option<String> => Telephone, Route, 1;
    /// The carrier that took the call.
    carrier_code: Option<String> => Text, Route, 1, carrier_code { carrier_code: Is };
    /// The trunks that carried the call.
    #[schema(value_type = Option<parts::schema::TrunkGroup>)]
    trunk_group: Option<TrunkGroup> => TrunkGroup, Route, 1, trunk_group { trunk_group: Is };
    /// Signaling_Start, or else the first event.
    start_time: Time => Time, Billing, 1, start_time { from: AtLeast, to: Below };
    /// Signaling_Stop, or else the last event. Null while the call goes on.
    end_time: Option<Time> => Time, Billing, 1, end_time {};
    /// Call_Answer.
    answer_time: Option<Time> => Time, Billing, 1;
    /// Call_Disconnect.
    disconnect_time: Option<Time> => Time, Billing, 1;
    /// The controlling element's offset at the start, such as `-04:00`.
    utc_offset: String => Text, Billing, 1;
    /// Whether the called party answered.
    answered: bool => Boolean, Billing, 1, answered { answered: Is };
    /// From answer to disconnect, corrected for clock steps. 0 if unanswered.
    duration_ms: Option<i64> => Integer, Billing, 1,
        duration_ms { min_duration_ms: AtLeast, max_duration_ms: AtMost };
    /// Why the call ended.
    #[schema(value_type = Option<parts::schema::TerminationCause>)]
    termination_cause: Option<TerminationCause> => Cause, Billing, 1, cause { cause: Is };
    /// The features that were used, switched on or switched off.
    services: Vec<Service> => Json, Billing, 1;
    /// The databases that were asked.
    queries: Vec<Query> => Json, Billing, 1;
    /// The bandwidth that the access network gave.
    flows: Vec<Flow> => Json, Billing, 1;
    /// The other legs that this one's events name.
    related_bcids: Vec<Related> => Json, Billing, 1;
    /// The senders.
    elements: Vec<Element> => Elements, Detail, 1, elements { element_id: Is };
    /// How many distinct events there are.
    event_count: usize => Integer, Detail, 1;
    /// The highest Priority in their headers.
    priority: u8 => Priority, Detail, 1, priority { min_priority: AtLeast };
    /// The IMS charging identifier.
    icid: Option<String> => Text, Billing, 1, icid { icid: Is };
    /// The subscriber's IP address, or else user ID.
    subscriber: Option<String> => Subscriber, Billing, 1, subscriber { subscriber: Is };
    /// The priority with which an application manager reserved the gate.
    reservation_priority: Option<u32> => Priority, Billing, 1,
        reservation_priority { reservation_priority: Is, min_reservation_priority: AtLeast };
    /// The fields that the operator's rules add.
    #[schema(value_type = Object)]
    extra: serde_json::Map<String, serde_json::Value> => Json, Billing, 1;
    /// The account to which the caller charged the call.
    account_code: Option<String> => Text, Billing, 1;
    /// What the gateways reported of the call's quality.
    media_statistics: Vec<MediaStatistics> => Json, Detail, 1;

    /// The originating half's BCID, on both halves; otherwise the record's own.
    #[schema(value_type = Option<String>)]
    call_id: Option<Bcid> => Bcid, Billing, 2, call_id { call_id: Is };
    /// Who is charged. Null if the record is not billable.
    bill_to: Option<BillTo> => Word(BillTo::WORDS), Billing, 2, bill_to { bill_to: Is };
    /// The calling number in its E.164 form. Null for a short code or a withheld number.
    calling_e164: Option<String> => E164, Billing, 2, calling_e164 {};
    /// The same for the called number.
    called_e164: Option<String> => E164, Billing, 2, called_e164 {};
    /// The same for the charge number.
    charge_e164: Option<String> => E164, Billing, 2, charge_e164 {};
    /// The called number's country, as its ISO 3166-1 alpha-2 code.
    #[schema(value_type = Option<String>)]
    called_country: Option<Country> => Country, Billing, 2, called_country { called_country: Is };
    /// What the called number leads to.
    called_type: Option<NumberType> => Word(NumberType::WORDS), Billing, 2;
    /// Which borders the call crosses.
    jurisdiction: Option<Jurisdiction> => Word(Jurisdiction::WORDS), Billing, 2,
        jurisdiction { jurisdiction: Is };
    /// The country code of a call abroad, as reported.
    intl_code: Option<String> => Text, Billing, 2, intl_code {};
    /// The code with which the caller chose a carrier, as reported.
    dial_around_code: Option<String> => Text, Billing, 2;
    /// The Jurisdiction Information Parameter: the area code and exchange of the caller's switch.
    jip: Option<String> => Text, Billing, 2;
    /// The Financial Entity ID: of a call's far side, with whom it is settled, or of a gate's payer.
    #[schema(value_type = Option<parts::schema::Feid>)]
    feid: Option<Feid> => Feid, Billing, 2;
    /// `measured`, `flat`, or another type's number.
    billing_type: Option<String> => Text, Billing, 2;
    /// Whether this record stands for its call in lists and statistics. It is false only on a
    /// terminating half whose originating half is here too, or that is still ringing.
    primary: Option<bool> => Boolean, Detail, 2, is_primary { primary: Is };
}

impl Cdr {
    /// Reads a record of any release. The fields that an older one lacks are null.
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        serde_json::from_str(json)
    }

    /// Whether it was written before the fields from `call_id` on were added.
    pub fn is_format_1(&self) -> bool {
        self.call_id.is_none()
    }
}

/// One field of the [`Cdr`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Field {
    /// Its name in JSON, CSV and exports.
    pub name: &'static str,
    /// What it holds.
    pub field_type: FieldType,
    /// What a change in it means.
    pub role: Role,
    /// The format version that added it. Older records lack it.
    pub since: u8,
    /// How records are searched by it, if they are.
    pub search: Option<Search>,
    json: fn(&Cdr) -> serde_json::Value,
}

impl Field {
    /// The field that has this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        FIELDS.iter().find(|field| field.name == name)
    }

    /// Its value in a record.
    pub fn value(&self, cdr: &Cdr) -> serde_json::Value {
        (self.json)(cdr)
    }
}

/// How records are searched by a field.
#[derive(Debug)]
#[non_exhaustive]
pub struct Search {
    /// The name under which the key is stored.
    pub column: &'static str,
    /// The filters, each with its name and how it compares the key.
    pub filters: &'static [(&'static str, Comparison)],
    key: fn(&Cdr) -> Key<'_>,
}

impl Search {
    /// What a record is found under.
    pub fn key<'a>(&self, cdr: &'a Cdr) -> Key<'a> {
        (self.key)(cdr)
    }
}

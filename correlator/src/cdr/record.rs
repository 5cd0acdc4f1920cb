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

        impl Cdr {
            /// Appends the same JSON as `Serialize` gives. The names make up much of a record, and
            /// this copies them without searching them for characters to escape.
            pub(crate) fn write_json(&self, out: &mut Vec<u8>) -> serde_json::Result<()> {
                out.push(b'{');
                $(
                    out.extend_from_slice(concat!("\"", stringify!($name), "\":").as_bytes());
                    serde_json::to_writer(&mut *out, &self.$name)?;
                    out.push(b',');
                )*
                out.pop();
                out.push(b'}');
                Ok(())
            }
        }

        /// The fields of the [`Cdr`], in the order of their declaration.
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
    /// The revision number, from 1. Each revision is the whole record so far. Null while the call
    /// is open.
    revision: Option<i32> => Integer, Bookkeeping, 1;
    /// The record's position in the feed.
    position: Option<i64> => Integer, Bookkeeping, 1;
    /// A hash that chains this record to all earlier records in the feed.
    #[schema(value_type = Option<String>)]
    digest: Option<Digest> => Text, Bookkeeping, 1;
    /// The position of the previous revision, which this revision replaces. Null in a first
    /// revision.
    replaces: Option<i64> => Integer, Bookkeeping, 1;
    /// The change in duration since the previous revision. In the first revision, the whole
    /// duration.
    duration_delta_ms: Option<i64> => Integer, Bookkeeping, 1;
    /// Whether this revision can affect a bill. False if only details such as `event_count`
    /// changed, or if a record from an earlier release only gained fields.
    billing_changed: Option<bool> => Boolean, Bookkeeping, 1;
    /// `call`, `service`, `multimedia`, or a kind from the operator's rules.
    #[schema(value_type = String)]
    kind: Arc<str> => Text, Billing, 1, kind { kind: Is };
    /// Whether the record is final, and whether it is complete.
    status: Status => Word(Status::WORDS), Billing, 1, status { status: Is };
    /// The events that the rules require and that have not arrived.
    missing: Vec<String> => Json, Detail, 1;
    /// Anomalies found in the events.
    warnings: Vec<Warning> => Json, Detail, 1;
    /// Whether each party is on the cable network. Null unless the events of either half show it.
    configuration: Option<Configuration> => Word(Configuration::WORDS), Route, 1;
    /// The side of the call that this record is for.
    direction: Option<Direction> => Word(Direction::WORDS), Billing, 1, direction { direction: Is };
    /// The type of element that controlled the call: `cms`, `mgc`, `cmts` or `policy_server`.
    #[schema(value_type = String)]
    element_type: ElementType => Text, Billing, 1;
    /// Whether the record is chargeable according to the rules. `bill_to` gives the party to
    /// charge.
    billable: bool => Boolean, Billing, 1, billable { billable: Is };
    /// `emergency`, `freephone`, `operator`, `short_code`, `voicemail`, or a category from the
    /// operator's rules.
    category: Option<String> => Text, Billing, 1, category { category: Is };
    /// The version of the rules that made this revision.
    #[schema(value_type = String)]
    rules_version: Arc<str> => Text, Bookkeeping, 1;
    /// The calling number, as reported. On a forwarded leg, this is the number of the subscriber
    /// who forwarded the call.
    calling_number: Option<String> => Telephone, Billing, 1,
        calling { calling_number: Is, calling_prefix: StartsWith };
    /// The number that was dialled.
    called_number: Option<String> => Telephone, Billing, 1,
        called { called_number: Is, called_prefix: StartsWith };
    /// The number to charge. If a billable call reports no charge number, this is the calling
    /// number, or the called number for a freephone call.
    charge_number: Option<String> => Telephone, Billing, 1,
        charge { charge_number: Is, charge_prefix: StartsWith };
    /// The called number after translation.
    routing_number: Option<String> => Telephone, Route, 1;
    /// The location routing number (LRN), which identifies the switch that serves a ported number.
    location_routing_number: Option<String> => Telephone, Route, 1;
    /// The Carrier_Identification_Code of the carrier that took the call.
    carrier_code: Option<String> => Text, Route, 1, carrier_code { carrier_code: Is };
    /// The trunk group that carried the call.
    #[schema(value_type = Option<parts::schema::TrunkGroup>)]
    trunk_group: Option<TrunkGroup> => TrunkGroup, Route, 1, trunk_group { trunk_group: Is };
    /// The time of Signaling_Start, or else of the first event.
    start_time: Time => Time, Billing, 1, start_time { from: AtLeast, to: Below };
    /// The time of Signaling_Stop, or else of the last event. Null while the call is in progress.
    end_time: Option<Time> => Time, Billing, 1, end_time {};
    /// The time of Call_Answer.
    answer_time: Option<Time> => Time, Billing, 1;
    /// The time of Call_Disconnect.
    disconnect_time: Option<Time> => Time, Billing, 1;
    /// The controlling element's offset from UTC at the start of the call, such as `-04:00`.
    utc_offset: String => Text, Billing, 1;
    /// Whether the called party answered.
    answered: bool => Boolean, Billing, 1, answered { answered: Is };
    /// The time from the answer to the disconnect in milliseconds, corrected for clock steps. It is
    /// 0 for an unanswered call, and null if the duration is unknown.
    duration_ms: Option<i64> => Integer, Billing, 1,
        duration_ms { min_duration_ms: AtLeast, max_duration_ms: AtMost };
    /// Why the call ended.
    #[schema(value_type = Option<parts::schema::TerminationCause>)]
    termination_cause: Option<TerminationCause> => Cause, Billing, 1, cause { cause: Is };
    /// The features that were used, switched on or switched off.
    services: Vec<Service> => Json, Billing, 1;
    /// The database queries made for the call.
    queries: Vec<Query> => Json, Billing, 1;
    /// The service flows that the access network provided.
    flows: Vec<Flow> => Json, Billing, 1;
    /// The other call legs to which this record's events refer.
    related_bcids: Vec<Related> => Json, Billing, 1;
    /// The elements that sent the events.
    elements: Vec<Element> => Elements, Detail, 1, elements { element_id: Is };
    /// The number of distinct events.
    event_count: usize => Integer, Detail, 1;
    /// The highest Priority in the events' headers.
    priority: u8 => Priority, Detail, 1, priority { min_priority: AtLeast };
    /// The IMS charging identifier.
    icid: Option<String> => Text, Billing, 1, icid { icid: Is };
    /// The subscriber's IP address or, if none was reported, the subscriber's user ID.
    subscriber: Option<String> => Subscriber, Billing, 1, subscriber { subscriber: Is };
    /// The priority with which an application manager reserved the gate.
    reservation_priority: Option<u32> => Priority, Billing, 1,
        reservation_priority { reservation_priority: Is, min_reservation_priority: AtLeast };
    /// The fields that the operator's rules add.
    #[schema(value_type = Object)]
    extra: serde_json::Map<String, serde_json::Value> => Json, Billing, 1;
    /// The account to which the caller charged the call.
    account_code: Option<String> => Text, Billing, 1;
    /// The gateways' reports on the quality of the call.
    media_statistics: Vec<MediaStatistics> => Json, Detail, 1;

    /// The originating half's BCID, on both halves of a call. On any other record, the record's own
    /// BCID.
    #[schema(value_type = Option<String>)]
    call_id: Option<Bcid> => Bcid, Billing, 2, call_id { call_id: Is };
    /// Who is charged. Null if the record is not billable.
    bill_to: Option<BillTo> => Word(BillTo::WORDS), Billing, 2, bill_to { bill_to: Is };
    /// The calling number in its E.164 form. Null for a short code or a withheld number.
    calling_e164: Option<String> => E164, Billing, 2, calling_e164 {};
    /// The called number in its E.164 form. Null for a short code.
    called_e164: Option<String> => E164, Billing, 2, called_e164 {};
    /// The charge number in its E.164 form, if it has one.
    charge_e164: Option<String> => E164, Billing, 2, charge_e164 {};
    /// The called number's country, as its ISO 3166-1 alpha-2 code.
    #[schema(value_type = Option<String>)]
    called_country: Option<Country> => Country, Billing, 2, called_country { called_country: Is };
    /// The type of line or service of the called number.
    called_type: Option<NumberType> => Word(NumberType::WORDS), Billing, 2;
    /// Whether the call is international, national, interstate or intrastate.
    jurisdiction: Option<Jurisdiction> => Word(Jurisdiction::WORDS), Billing, 2,
        jurisdiction { jurisdiction: Is };
    /// The country code of an international call, as reported.
    intl_code: Option<String> => Text, Billing, 2, intl_code {};
    /// The code with which the caller chose a carrier, as reported.
    dial_around_code: Option<String> => Text, Billing, 2;
    /// The Jurisdiction Information Parameter: the area code and exchange of the caller's switch.
    jip: Option<String> => Text, Billing, 2;
    /// The Financial Entity ID. For a call, it identifies the operator at the far end, with whom
    /// the call is settled. For a gate, it identifies the payer.
    #[schema(value_type = Option<parts::schema::Feid>)]
    feid: Option<Feid> => Feid, Billing, 2;
    /// `measured`, `flat`, or the number of any other billing type.
    billing_type: Option<String> => Text, Billing, 2;
    /// Whether this record represents its call in lists and statistics. It is false only on a
    /// terminating half that is still ringing, or whose originating half is also on this server.
    primary: Option<bool> => Boolean, Detail, 2, is_primary { primary: Is };
}

impl Cdr {
    /// Reads a record of any release. Fields that an older record lacks are null.
    pub fn parse(json: &str) -> serde_json::Result<Self> {
        serde_json::from_str(json)
    }

    /// Whether the record is in format 1, which lacks `call_id` and all later fields.
    pub fn is_format_1(&self) -> bool {
        self.call_id.is_none()
    }

    /// Whether the record is of a PacketCable Multimedia gate.
    pub fn is_gate(&self) -> bool {
        &*self.kind == "multimedia"
    }

    /// Whether the call or gate has neither ended nor been given up, as far as the record shows.
    pub fn is_in_progress(&self) -> bool {
        // An open record that lacks nothing is only settling. An interim record never lists what
        // it lacks.
        let awaits_events = self.status == Status::Interim
            || self.status == Status::Open && !self.missing.is_empty();
        let is_released = self.is_gate()
            && !self.flows.is_empty()
            && self.flows.iter().all(|flow| flow.released_at.is_some());
        awaits_events && self.ended_at().is_none() && !is_released
    }

    /// The time of the disconnect, or else of the end of signalling.
    pub(crate) fn ended_at(&self) -> Option<Time> {
        self.disconnect_time.or(self.end_time)
    }
}

/// One field of the [`Cdr`].
#[derive(Debug)]
#[non_exhaustive]
pub struct Field {
    /// The field's name in JSON, CSV and exports.
    pub name: &'static str,
    /// The type of the field's value.
    pub field_type: FieldType,
    /// What a change in the field means for revisions and bills.
    pub role: Role,
    /// The format version that added the field. Older records lack it.
    pub since: u8,
    /// How records are searched by the field, if it is searchable.
    pub search: Option<Search>,
    json: fn(&Cdr) -> serde_json::Value,
}

impl Field {
    /// The field that has this name.
    pub fn named(name: &str) -> Option<&'static Self> {
        FIELDS.iter().find(|field| field.name == name)
    }

    /// The field's value in a record.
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
    /// The filters, each with its name and its comparison.
    pub filters: &'static [(&'static str, Comparison)],
    key: fn(&Cdr) -> Key<'_>,
}

impl Search {
    /// The search key of a record.
    pub fn key<'a>(&self, cdr: &'a Cdr) -> Key<'a> {
        (self.key)(cdr)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    const END: &str = "2026-07-01T16:00:00.000Z";

    fn record(fields: &serde_json::Value) -> Cdr {
        let minimal = json!({
            "bcid": "00".repeat(16), "kind": "call", "warnings": [], "element_type": "cms",
            "billable": false, "rules_version": "", "start_time": END, "utc_offset": "+00:00",
            "answered": false, "services": [], "queries": [], "flows": [], "related_bcids": [],
            "elements": [], "event_count": 1, "priority": 0, "extra": {}, "media_statistics": [],
        });
        let mut record = minimal.as_object().unwrap().clone();
        record.extend(fields.as_object().unwrap().clone());
        serde_json::from_value(record.into()).unwrap()
    }

    #[test]
    fn the_json_of_a_revision_is_the_serialized_record() {
        let cdr = record(&json!({"status": "complete", "missing": ["a"], "icid": "\"\\\n"}));
        let mut json = Vec::new();
        cdr.write_json(&mut json).unwrap();
        assert_eq!(String::from_utf8(json).unwrap(), serde_json::to_string(&cdr).unwrap());
    }

    #[test]
    fn a_call_is_in_progress_until_it_ends_or_has_all_its_events() {
        for (fields, expected) in [
            (json!({"status": "open", "missing": ["signaling_stop"]}), true),
            (json!({"status": "interim", "missing": []}), true),
            (json!({"status": "open", "missing": ["qos_release"], "end_time": END}), false),
            (json!({"status": "open", "missing": [], "kind": "service"}), false),
            (json!({"status": "incomplete", "missing": ["signaling_stop"]}), false),
        ] {
            assert_eq!(record(&fields).is_in_progress(), expected, "{fields}");
        }
    }
}

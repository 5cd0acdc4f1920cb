//! Builds a record's lists of detail: services, queries, related legs and quality reports.

use std::collections::BTreeSet;

use em_codec::{AttributeId as Id, EventType, Value};

use super::attributes::{cause, is_service, owned};
use crate::cdr::{Action, MediaStatistics, Query, Related, Relation, Service};
use crate::timeline::Timed;

pub(super) fn services(events: &[Timed<'_>]) -> Vec<Service> {
    let service = |event: &Timed<'_>| {
        let action = match event.header.event_type {
            EventType::SERVICE_INSTANCE => Action::Instance,
            EventType::SERVICE_ACTIVATION => Action::Activation,
            EventType::SERVICE_DEACTIVATION => Action::Deactivation,
            _ => return None,
        };
        let text = |id| owned(event.text(id));
        Some(Service {
            name: text(Id::SERVICE_NAME),
            action,
            time: event.at,
            charge_number: text(Id::CHARGE_NUMBER),
            calling_number: text(Id::CALLING_PARTY_NUMBER),
            called_number: text(Id::CALLED_PARTY_NUMBER),
            routing_number: text(Id::ROUTING_NUMBER),
            forwarded_number: text(Id::FORWARDED_NUMBER),
            first_calling_number: text(Id::FIRST_CALL_CALLING_PARTY_NUMBER),
            second_calling_number: text(Id::SECOND_CALL_CALLING_PARTY_NUMBER),
            account_code: text(Id::ACCOUNT_CODE),
            authorization_code: text(Id::AUTHORIZATION_CODE),
            termination_cause: cause(event),
        })
    };
    events.iter().filter_map(service).collect()
}

/// Lists the database queries. One event may report several, each as a Query_Type followed by its
/// Returned_Numbers.
pub(super) fn queries(events: &[Timed<'_>]) -> Vec<Query> {
    let mut queries = Vec::new();
    for event in events.iter().filter(|event| event.is(EventType::DATABASE_QUERY)) {
        let blank = Query {
            database: owned(event.text(Id::DATABASE_ID)),
            query_type: None,
            number: owned(event.text(Id::CALLED_PARTY_NUMBER)),
            returned_numbers: Vec::new(),
        };
        let mut query = blank.clone();
        for attribute in event.attributes() {
            let text = || attribute.value().to_string();
            match attribute.id {
                Id::QUERY_TYPE => {
                    if query.query_type.is_some() {
                        queries.push(std::mem::replace(&mut query, blank.clone()));
                    }
                    query.query_type = Some(text());
                }
                Id::RETURNED_NUMBER => {
                    query.returned_numbers.extend(Some(text()).filter(|n| !n.is_empty()))
                }
                _ => {}
            }
        }
        queries.push(query);
    }
    queries
}

pub(super) fn related(events: &[Timed<'_>]) -> Vec<Related> {
    let (mut all, mut seen) = (Vec::new(), BTreeSet::new());
    for event in events {
        let Some(bcid) = Related::named_by(event) else { continue };
        let relation = match () {
            () if Related::other_half_in(event).is_some() => Relation::OtherHalf,
            () if is_service(event, "Call_Forward") => Relation::ForwardedFrom,
            () if is_service(event, "Call_Waiting") => Relation::WaitedFor,
            () if is_service(event, "Three_Way_Call") => Relation::ThreeWayWith,
            () => Relation::Related,
        };
        if seen.insert((bcid, relation.as_str())) {
            all.push(Related { bcid, relation });
        }
    }
    all
}

impl Related {
    /// The BCID of the related leg that an event names. A BCID of zeros or blanks means that the
    /// sender knew of no related leg.
    pub fn named_by(event: &em_codec::EventMessage) -> Option<em_codec::Bcid> {
        let Value::Bcid(bcid) = event.get(Id::RELATED_BCID)? else { return None };
        let is_blank = bcid.as_bytes().iter().all(|byte| b"\0 0+".contains(byte));
        (!is_blank && bcid != event.header.bcid).then_some(bcid)
    }

    /// The related BCID, if the event names it as the other half of its own call.
    pub fn other_half_in(event: &em_codec::EventMessage) -> Option<em_codec::Bcid> {
        [EventType::CALL_ANSWER, EventType::SIGNALING_STOP]
            .contains(&event.header.event_type)
            .then(|| Self::named_by(event))?
    }
}

pub(super) fn media_statistics(events: &[Timed<'_>]) -> Vec<MediaStatistics> {
    let report = |event: &Timed<'_>| MediaStatistics {
        element_id: event.element_id(),
        time: event.at,
        rtcp: owned(event.text(Id::RTCP_DATA)),
        local_xr: owned(event.text(Id::LOCAL_XR_BLOCK)),
        remote_xr: owned(event.text(Id::REMOTE_XR_BLOCK)),
    };
    events.iter().filter(|event| event.is(EventType::MEDIA_STATISTICS)).map(report).collect()
}

pub(super) fn subscriber(events: &[Timed<'_>]) -> Option<String> {
    let first = |id| events.iter().find_map(|event| event.get(id));
    let ids = [Id::SUBSCRIBER_ID, Id::IPV6_SUBSCRIBER_ID, Id::USER_ID];
    ids.into_iter().find_map(first).map(|value| value.to_string())
}

//! Joins QoS events into service flows.

use std::collections::BTreeMap;

use em_codec::{AttributeId as Id, Edition, EventType, Value};

use super::attributes::side;
use crate::cdr::Flow;
use crate::timeline::Timed;

/// A 2001 event does not name its flow, so it is compared with at most this many of the latest
/// flows. A 2001 call has two flows. The limit prevents quadratic time on a BCID with abnormally
/// many events.
const MAX_COMPARED_2001: usize = 128;

/// A flow, with the events that opened and released it.
struct FlowEvents<'a> {
    flow: Flow,
    opening: Option<&'a Timed<'a>>,
    release: Option<&'a Timed<'a>>,
}

pub(super) fn read<'a>(events: &'a [Timed<'a>]) -> Vec<Flow> {
    let mut flows: Vec<FlowEvents<'a>> = Vec::new();
    let is_qos = |event: &&Timed<'_>| {
        [EventType::QOS_RESERVE, EventType::QOS_COMMIT, EventType::QOS_RELEASE]
            .contains(&event.header.event_type)
    };
    // Later editions name the flow in every event. A CMTS may reuse a flow's ID after releasing it.
    let mut latest = BTreeMap::new();
    let mut members = Vec::with_capacity(events.len());
    for event in events.iter().filter(is_qos) {
        let (sf_id, direction) = (event.unsigned(Id::SF_ID), direction(event));
        let name = (event.element_id(), sf_id, direction);
        let found = match event.header.edition() {
            Edition::Etsi2001 => (flows.len().saturating_sub(MAX_COMPARED_2001)..flows.len())
                .find(|index| flows[*index].accepts_2001(event)),
            _ => latest.get(&name).copied().filter(|index: &usize| {
                !flows[*index].release.is_some_and(|release| release.is_surely_before(event))
            }),
        };
        let index = found.unwrap_or_else(|| {
            latest.insert(name, flows.len());
            flows.push(FlowEvents::new(event));
            flows.len() - 1
        });
        flows[index].add(event, sf_id, direction);
        members.push((index, event));
    }
    // A flow has its latest descriptor, so the earlier descriptors need not be decoded.
    for (index, event) in members.into_iter().rev() {
        let flow = &mut flows[index].flow;
        if flow.qos.is_none()
            && let Some(Value::QosDescriptor(qos)) = event.get(Id::QOS_DESCRIPTOR)
        {
            flow.qos = Some(qos);
        }
    }
    flows.into_iter().map(|joined| joined.flow).collect()
}

impl<'a> FlowEvents<'a> {
    fn new(event: &Timed<'_>) -> Self {
        let flow = Flow {
            element_id: event.element_id(),
            sf_id: None,
            direction: None,
            reserved_at: None,
            committed_at: None,
            released_at: None,
            octets: None,
            committed_seconds: None,
            qos: None,
        };
        Self { flow, opening: None, release: None }
    }

    /// Whether a 2001 event belongs to this flow. A QoS_Start names a port and a QoS_Stop names a
    /// flow, so they are paired by party and by order.
    fn accepts_2001(&self, event: &Timed<'_>) -> bool {
        let Some(known) = self.opening.or(self.release) else { return false };
        let agree = |a: Option<u64>, b| a.zip(b).is_none_or(|(a, b)| a == b);
        let shares = |id| agree(known.unsigned(id), event.unsigned(id));
        let same_party = side(known).zip(side(event)).is_none_or(|(a, b)| a == b);
        let has_room = match event.header.event_type {
            EventType::QOS_RESERVE => self.opening.is_none() && event.is_numbered_before(known),
            _ => self.release.is_none(),
        };
        self.flow.element_id == event.element_id()
            && has_room
            && same_party
            && shares(Id::MTA_UDP_PORTNUM)
            && shares(Id::SF_ID)
    }

    fn add(&mut self, event: &'a Timed<'a>, sf_id: Option<u64>, direction: Option<&'static str>) {
        let flow = &mut self.flow;
        flow.sf_id = flow.sf_id.or(sf_id);
        flow.direction = flow.direction.or(direction);
        if event.is(EventType::QOS_RELEASE) {
            flow.released_at = Some(event.at);
            flow.octets = event.unsigned(Id::GATE_USAGE_INFO).or(flow.octets);
            flow.committed_seconds = event.unsigned(Id::GATE_TIME_INFO).or(flow.committed_seconds);
            self.release = Some(event);
            return;
        }
        // In 2001, type 7 marks a commitment and not a mere reservation.
        let reserves =
            event.is(EventType::QOS_RESERVE) && event.header.edition() != Edition::Etsi2001;
        let time = if reserves { &mut flow.reserved_at } else { &mut flow.committed_at };
        time.get_or_insert(event.at);
        self.opening.get_or_insert(event);
    }
}

fn direction(event: &Timed<'_>) -> Option<&'static str> {
    match event.get(Id::FLOW_DIRECTION)? {
        Value::Code(_, name) => Some(name),
        _ => None,
    }
}

//! Sends the event messages of a gate (Multimedia clause 7.4) to the RKS that the gate names.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::mpsc::{SyncSender, sync_channel};

use em_codec::{
    ApplicationManagerId, AttributeId as Id, Bcid, Edition, ElementId, ElementType, EventMessage,
    EventTime, EventType, Feid, Header, QosDescriptor, Zone,
};
use jiff::Timestamp;
use jiff::tz::Offset;
use pam::Direction;
use pam::cops::{Command, Envelope, EventInfo, Profile};

use super::equipment::Equipment;
use super::held_gate::HeldGate;
use crate::delivery::Delivery;

const CMTS: ElementType = ElementType::CMTS;
const POLICY_SERVER: ElementType = ElementType::POLICY_SERVER;

const APPROVED: u64 = 1;
const DENIED: u64 = 2;

/// While its RKS is unavailable, an element queues this many events and drops the rest.
const MAX_UNSENT: usize = 100_000;

pub(super) struct Accounting {
    equipment: Equipment,
    /// For each element and pair of servers, the last sequence number and the queue of events to
    /// send.
    queues: HashMap<(ElementType, [SocketAddr; 2]), (u32, SyncSender<EventMessage>)>,
    bcids_made: u32,
}

impl Accounting {
    pub fn new(equipment: &Equipment) -> Self {
        Self { equipment: equipment.clone(), queues: HashMap::new(), bcids_made: 0 }
    }

    /// The Event Generation Info that a new gate uses, with its BCID replaced if the equipment is
    /// set to do so.
    pub fn event_info(&mut self, given: Option<EventInfo>) -> Option<EventInfo> {
        let mut events = given?;
        if self.equipment.replaces_bcid {
            self.bcids_made += 1;
            events.bcid = Bcid::new(
                Timestamp::now(),
                element_id(POLICY_SERVER),
                Some(Zone::UTC),
                self.bcids_made,
            );
        }
        Some(events)
    }

    pub fn set(&mut self, gate: &HeldGate, old: Option<&HeldGate>) {
        const REQUESTED_BY_POLICY_SERVER: u64 = 1;
        const SEVERAL_CHANGES: u64 = 6;

        let kind = if old.is_some() { EventType::POLICY_UPDATE } else { EventType::POLICY_REQUEST };
        self.emit(gate.events, POLICY_SERVER, kind, |event| {
            let event = policy(event, gate.manager, gate.subscriber)
                .with(Id::POLICY_DECISION_STATUS, APPROVED);
            if old.is_some() {
                event.with(Id::POLICY_UPDATE_REASON, SEVERAL_CHANGES)
            } else {
                event
            }
        });
        let described = |event| flow(event, gate).with(Id::QOS_DESCRIPTOR, descriptor(gate));
        let is_resized = old.is_none_or(|old| old.profile != gate.profile);
        let has_moved = old.is_none_or(|old| old.envelope != gate.envelope);
        if gate.envelope >= Envelope::Reserved
            && (is_resized || (has_moved && gate.envelope == Envelope::Reserved))
        {
            self.emit(gate.events, CMTS, EventType::QOS_RESERVE, |event| {
                described(event).with(Id::ELEMENT_REQUESTING_QOS, REQUESTED_BY_POLICY_SERVER)
            });
        }
        if gate.envelope == Envelope::Committed && (is_resized || has_moved) {
            self.emit(gate.events, CMTS, EventType::QOS_COMMIT, described);
        }
    }

    pub fn denied(&mut self, command: &Command, code: u16) {
        let Some((manager, subscriber)) = command.managers.first().zip(command.subscriber) else {
            return;
        };
        self.emit(command.events, POLICY_SERVER, EventType::POLICY_REQUEST, |event| {
            (policy(event, *manager, subscriber).with(Id::POLICY_DECISION_STATUS, DENIED))
                .with(Id::POLICY_DENIED_REASON, u64::from(code))
        });
    }

    /// `reason` is the QoS_Release_Reason. Reason 1 means that the application manager deleted the
    /// gate.
    pub fn released(&mut self, gate: &HeldGate, reason: u64) {
        self.emit(gate.events, POLICY_SERVER, EventType::POLICY_DELETE, |event| {
            policy(event, gate.manager, gate.subscriber)
                .with(Id::POLICY_DELETED_REASON, reason.min(2))
        });
        self.emit(gate.events, CMTS, EventType::QOS_RELEASE, |event| {
            (flow(event, gate).with(Id::QOS_RELEASE_REASON, reason))
                .with(Id::GATE_USAGE_INFO, gate.octets)
                .with(Id::GATE_TIME_INFO, gate.committed.as_secs())
        });
    }

    fn emit(
        &mut self,
        to: Option<EventInfo>,
        element: ElementType,
        kind: EventType,
        fill: impl FnOnce(EventMessage) -> EventMessage,
    ) {
        let is_sent = |to: &EventInfo| {
            to.servers[0].port() != 0 && (element == CMTS || self.equipment.has_policy_server)
        };
        let Some(EventInfo { servers, bcid }) = to.filter(is_sent) else { return };
        let (sequence, queue) = self.queues.entry((element, servers)).or_insert_with(|| {
            let mut delivery =
                Delivery::to(servers.into_iter().filter(|server| server.port() != 0).collect());
            (delivery.batch, delivery.rounds) = (16, u32::MAX);
            delivery.secret.clone_from(&self.equipment.secret);
            let (queue, events) = sync_channel(MAX_UNSENT);
            std::thread::spawn(move || crate::network::relay(&events, &delivery));
            (0, queue)
        });
        *sequence = sequence.wrapping_add(1);
        let time = EventTime::new(Offset::UTC.to_datetime(Timestamp::now()));
        let mut header = Header::new(bcid, kind, element_id(element), time);
        (header.version, header.element_type, header.sequence) = (3, element, *sequence);
        let _ = queue.try_send(fill(EventMessage::new(header)));
    }
}

fn element_id(element: ElementType) -> ElementId {
    ElementId::from_bytes(if element == CMTS { *b"   22501" } else { *b"   44001" })
}

fn policy(event: EventMessage, manager: ApplicationManagerId, subscriber: IpAddr) -> EventMessage {
    let naming = if subscriber.is_ipv4() { Id::SUBSCRIBER_ID } else { Id::IPV6_SUBSCRIBER_ID };
    event
        .with(Id::APPLICATION_MANAGER_ID, manager)
        .with(naming, subscriber)
        .with(Id::FEID, Feid::new("example.net"))
}

fn flow(event: EventMessage, gate: &HeldGate) -> EventMessage {
    let direction: u64 = if gate.spec.direction == Direction::Upstream { 1 } else { 2 };
    event.with(Id::SF_ID, u64::from(gate.id)).with(Id::FLOW_DIRECTION, direction)
}

fn descriptor(gate: &HeldGate) -> QosDescriptor {
    const DEFAULT_TRAFFIC_PRIORITY: u8 = 5;

    let name = if let Profile::ServiceClass(name) = &gate.profile { name } else { "" };
    let plain = QosDescriptor::new(
        Edition::Multimedia,
        if gate.envelope == Envelope::Committed { 3 } else { 1 },
        name,
    );
    let parameters = [
        (
            "traffic_priority",
            gate.profile.traffic_priority().unwrap_or(DEFAULT_TRAFFIC_PRIORITY).into(),
        ),
        ("minimum_reserved_rate", gate.reserved_bps().min(u32::MAX.into()) as u32),
    ];
    parameters
        .into_iter()
        .try_fold(plain.clone(), |qos, (name, value)| qos.with(name, value))
        .unwrap_or(plain)
}

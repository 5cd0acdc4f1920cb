//! The events of one call, as TS 101 909-10 clause 9.1 and PacketCable 1.5 clause 8.1 list them.

use em_codec::{
    AttributeId as Id, Bcid, Edition, ElementId, ElementType, EventMessage, EventTime, EventType,
    Feid, Header, QosDescriptor, TerminationCause, TrunkGroup, Zone,
};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;

use crate::Emission;

const CMS: ElementType = ElementType::CMS;
const CMTS: ElementType = ElementType::CMTS;
const MGC: ElementType = ElementType::MGC;

const ORIGINATING: u64 = 1;
const TERMINATING: u64 = 2;
const CARRIER: &str = "0288";

/// A call, before it is told as events.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub route: Route,
    pub calling: String,
    pub called: String,
    pub start: Timestamp,
    pub ring_ms: i64,
    /// `None` if nobody answers.
    pub talk_ms: Option<i64>,
    pub cause: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    OnNet,
    Outgoing,
    /// Outgoing, to the number that a database gives.
    Freephone(String),
    Emergency,
    Incoming,
}

/// What a record should say. The fields have the names and the JSON of the CDR's.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the CDR describes each")]
pub struct Expected {
    pub bcid: Bcid,
    pub status: &'static str,
    pub direction: &'static str,
    pub billable: bool,
    pub category: Option<&'static str>,
    pub calling_number: String,
    pub called_number: String,
    pub start_time: String,
    pub answer_time: Option<String>,
    pub answered: bool,
    pub duration_ms: i64,
    pub event_count: usize,
}

/// Tells calls as the events of one edition.
#[derive(Debug)]
pub(crate) struct Script {
    edition: Edition,
    site: u8,
    /// For BCIDs and flows.
    counter: u32,
}

impl Script {
    pub fn new(edition: Edition, site: u8, first_counter: u32) -> Self {
        Self { edition, site, counter: first_counter }
    }

    pub fn play(&mut self, plan: &Plan) -> (Vec<Emission>, Vec<Expected>) {
        let origin = if plan.route == Route::Incoming { MGC } else { CMS };
        let destination =
            if matches!(plan.route, Route::OnNet | Route::Incoming) { CMS } else { MGC };
        let mut first = self.leg(plan, origin);
        let legs = if self.edition == Edition::Etsi2001 {
            first.whole_call(origin, destination);
            vec![(first, ORIGINATING)]
        } else {
            let mut second = self.leg(plan, destination);
            first.half(origin, ORIGINATING, second.bcid);
            second.half(destination, TERMINATING, first.bcid);
            vec![(first, ORIGINATING), (second, TERMINATING)]
        };
        let records = legs.iter().map(|(leg, side)| leg.expected(*side)).collect();
        (legs.into_iter().flat_map(|(leg, _)| leg.events).collect(), records)
    }

    fn leg<'a>(&mut self, plan: &'a Plan, maker: ElementType) -> Leg<'a> {
        self.counter = self.counter.wrapping_add(2);
        // A 2001 header has no zone, and a server takes it for UTC unless told otherwise.
        let is_2001 = self.edition == Edition::Etsi2001;
        let offset = if is_2001 { Offset::UTC } else { Offset::constant(-5) };
        let zone = (!is_2001).then(|| Zone::new(offset, false));
        let bcid = Bcid::new(plan.start, element_id(maker, self.site), zone, self.counter);
        Leg {
            plan,
            edition: self.edition,
            site: self.site,
            offset,
            zone,
            bcid,
            flow: self.counter.into(),
            events: Vec::new(),
        }
    }
}

fn element_id(element_type: ElementType, site: u8) -> ElementId {
    let first = match element_type {
        CMS => 11_001,
        CMTS => 22_001,
        _ => 33_001,
    };
    ElementId::from_bytes(
        format!("{:>8}", first + u32::from(site)).as_bytes().try_into().unwrap_or_default(),
    )
}

/// The events under one BCID. Times are milliseconds from the call's start.
struct Leg<'a> {
    plan: &'a Plan,
    edition: Edition,
    site: u8,
    offset: Offset,
    zone: Option<Zone>,
    bcid: Bcid,
    flow: u64,
    events: Vec<Emission>,
}

/// Signalling ends this long after the parties do.
const CLEARING_MS: i64 = 120;

impl Leg<'_> {
    fn whole_call(&mut self, origin: ElementType, destination: ElementType) {
        let plan = self.plan;
        let (routing, end_ms) = (self.routing(), self.end_ms());
        self.signaling_start(origin, ORIGINATING);
        self.query();
        if origin == MGC || destination == MGC {
            self.interconnect();
        }
        if plan.talk_ms.is_some() {
            let ends = [(ORIGINATING, origin), (TERMINATING, destination)];
            for (side, _) in ends.into_iter().filter(|(_, element)| *element == CMS) {
                let (qos, flow) = (self.qos(3), self.flow + side - 1);
                self.emit(plan.ring_ms - 40, CMTS, EventType::QOS_RESERVE, |event| {
                    event
                        .with(Id::DIRECTION_INDICATOR, side)
                        .with(Id::MTA_UDP_PORTNUM, 53_456 + side)
                        .with(Id::QOS_DESCRIPTOR, qos)
                });
                self.emit(end_ms + 60, CMTS, EventType::QOS_RELEASE, |event| {
                    event.with(Id::DIRECTION_INDICATOR, side).with(Id::SF_ID, flow)
                });
            }
            self.emit(plan.ring_ms, destination, EventType::CALL_ANSWER, |event| {
                (event
                    .with(Id::CALLED_PARTY_NUMBER, &*plan.called)
                    .with(Id::ROUTING_NUMBER, &*routing))
                .with(Id::CHARGE_NUMBER, &*plan.calling)
                .with(Id::LOCATION_ROUTING_NUMBER, &*routing)
            });
            self.disconnect(origin);
        }
        self.emit(end_ms + CLEARING_MS, origin, EventType::SIGNALING_STOP, |event| {
            let event = event.with(Id::DIRECTION_INDICATOR, ORIGINATING);
            if origin == CMS { event.with(Id::MTA_ENDPOINT_NAME, "aaln/1") } else { event }
        });
    }

    fn half(&mut self, element: ElementType, side: u64, other: Bcid) {
        let plan = self.plan;
        self.signaling_start(element, side);
        if side == ORIGINATING {
            self.query();
        }
        if element == MGC {
            self.interconnect();
        } else {
            self.flows();
        }
        let with_other_half = |event: EventMessage| {
            event.with(Id::RELATED_BCID, other).with(Id::FEID, Feid::new("example.net"))
        };
        if plan.talk_ms.is_some() {
            self.emit(plan.ring_ms, element, EventType::CALL_ANSWER, |event| {
                with_other_half(event.with(Id::CHARGE_NUMBER, &*plan.calling))
            });
            self.disconnect(element);
        }
        self.emit(self.end_ms() + CLEARING_MS, element, EventType::SIGNALING_STOP, |event| {
            with_other_half(
                event.with(Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, plan.cause)),
            )
        });
    }

    fn signaling_start(&mut self, element: ElementType, side: u64) {
        let (plan, routing, trunk) = (self.plan, self.routing(), self.trunk_group());
        let is_2001 = self.edition == Edition::Etsi2001;
        self.emit(0, element, EventType::SIGNALING_START, |mut event| {
            event = (event.with(Id::DIRECTION_INDICATOR, side))
                .with(Id::CALLING_PARTY_NUMBER, &*plan.calling)
                .with(Id::CALLED_PARTY_NUMBER, &*plan.called);
            if !is_2001 {
                event = event.with(Id::ROUTING_NUMBER, &*routing);
            }
            match element {
                CMS => event.with(Id::MTA_ENDPOINT_NAME, "aaln/1"),
                _ => event
                    .with(Id::CARRIER_IDENTIFICATION_CODE, CARRIER)
                    .with(Id::TRUNK_GROUP_ID, trunk),
            }
        });
    }

    fn query(&mut self) {
        let plan = self.plan;
        let Route::Freephone(returned) = &plan.route else { return };
        self.emit(25, CMS, EventType::DATABASE_QUERY, |event| {
            (event.with(Id::DATABASE_ID, "tollfree").with(Id::QUERY_TYPE, 1u64))
                .with(Id::CALLED_PARTY_NUMBER, &*plan.called)
                .with(Id::RETURNED_NUMBER, &**returned)
        });
    }

    fn interconnect(&mut self) {
        let (routing, trunk) = (self.routing(), self.trunk_group());
        let with_trunk = |event: EventMessage| {
            event
                .with(Id::CARRIER_IDENTIFICATION_CODE, CARRIER)
                .with(Id::TRUNK_GROUP_ID, trunk.clone())
        };
        self.emit(80, MGC, EventType::INTERCONNECT_START, |event| {
            with_trunk(event).with(Id::ROUTING_NUMBER, &*routing)
        });
        self.emit(self.end_ms() + 90, MGC, EventType::INTERCONNECT_STOP, with_trunk);
    }

    /// One flow upstream and one downstream.
    fn flows(&mut self) {
        for direction in [1, 2] {
            let flow = self.flow + direction - 1;
            let named = |event: EventMessage| {
                event.with(Id::SF_ID, flow).with(Id::FLOW_DIRECTION, direction)
            };
            let opened = |qos| {
                move |event| {
                    named(event).with(Id::MTA_UDP_PORTNUM, 53_456u64).with(Id::QOS_DESCRIPTOR, qos)
                }
            };
            self.emit(50, CMTS, EventType::QOS_RESERVE, opened(self.qos(1)));
            if self.plan.talk_ms.is_some() {
                self.emit(self.plan.ring_ms - 40, CMTS, EventType::QOS_COMMIT, opened(self.qos(3)));
            }
            self.emit(self.end_ms() + 60, CMTS, EventType::QOS_RELEASE, named);
        }
    }

    fn disconnect(&mut self, element: ElementType) {
        if self.has_disconnect(element) {
            let cause = TerminationCause::new(1, self.plan.cause);
            self.emit(self.end_ms(), element, EventType::CALL_DISCONNECT, |event| {
                event.with(Id::CALL_TERMINATION_CAUSE, cause)
            });
        }
    }

    /// A CMS reports no disconnect of an emergency call (TS 101 909-10 clause 10.13).
    fn has_disconnect(&self, element: ElementType) -> bool {
        self.plan.route != Route::Emergency || element != CMS
    }

    fn emit(
        &mut self,
        after_ms: i64,
        element: ElementType,
        event_type: EventType,
        fill: impl FnOnce(EventMessage) -> EventMessage,
    ) {
        let at = self.at(after_ms);
        let time = EventTime::new(self.offset.to_datetime(at));
        let mut header = Header::new(self.bcid, event_type, element_id(element, self.site), time);
        (header.element_type, header.zone) = (element, self.zone);
        if self.plan.route == Route::Emergency {
            header.priority = u8::MAX;
        }
        self.events.push(Emission { at, event: fill(EventMessage::new(header)) });
    }

    fn expected(&self, side: u64) -> Expected {
        let plan = self.plan;
        let shown = |after_ms| format!("{:.3}", self.at(after_ms));
        let controller = self.events.first().map_or(CMS, |first| first.event.header.element_type);
        let overrun_ms = if self.has_disconnect(controller) { 0 } else { CLEARING_MS };
        Expected {
            bcid: self.bcid,
            status: "complete",
            direction: if side == ORIGINATING { "originating" } else { "terminating" },
            billable: side == ORIGINATING && plan.talk_ms.is_some(),
            category: match plan.route {
                Route::Emergency => Some("emergency"),
                Route::Freephone(_) => Some("freephone"),
                _ => None,
            },
            calling_number: plan.calling.clone(),
            called_number: plan.called.clone(),
            start_time: shown(0),
            answer_time: plan.talk_ms.map(|_| shown(plan.ring_ms)),
            answered: plan.talk_ms.is_some(),
            duration_ms: plan.talk_ms.map_or(0, |talk_ms| talk_ms + overrun_ms),
            event_count: self.events.len(),
        }
    }

    fn at(&self, after_ms: i64) -> Timestamp {
        self.plan.start.checked_add(SignedDuration::from_millis(after_ms)).unwrap_or(Timestamp::MAX)
    }

    fn end_ms(&self) -> i64 {
        self.plan.ring_ms + self.plan.talk_ms.unwrap_or(0)
    }

    fn routing(&self) -> String {
        match &self.plan.route {
            Route::Freephone(returned) => returned.clone(),
            _ => self.plan.called.clone(),
        }
    }

    fn trunk_group(&self) -> TrunkGroup {
        let number = match self.plan.route {
            Route::Emergency => "9110",
            Route::Incoming => "2001",
            _ => "1001",
        };
        TrunkGroup::new(3, number)
    }

    /// G.711 in 20 ms packets, with an unsolicited grant for each.
    fn qos(&self, state: u8) -> QosDescriptor {
        let grant = [
            ("scheduling_type", 6),
            ("nominal_grant_interval", 20_000),
            ("unsolicited_grant_size", 232),
        ];
        let plain = QosDescriptor::new(self.edition, state, "G711");
        grant
            .into_iter()
            .try_fold(plain.clone(), |qos, (name, value)| qos.with(name, value))
            .unwrap_or(plain)
    }
}

//! The events of one call, as TS 101 909-10 clause 9.1 and PacketCable 1.5 clause 8.1 list them.

use em_codec::{
    AttributeId as Id, Bcid, Edition, ElementId, ElementType, EventMessage, EventType, Feid,
    Header, QosDescriptor, TerminationCause, Value,
};
use jiff::Timestamp;

use crate::clock::Clocks;
use crate::expected::{Expected, Reported};
use crate::plan::Side::{self, Originating, Terminating};
use crate::plan::{Plan, Route, USER_BUSY};
use crate::profile::Profile;

const CMS: ElementType = ElementType::CMS;
const CMTS: ElementType = ElementType::CMTS;
const MGC: ElementType = ElementType::MGC;

/// Converts planned calls to the events of one edition.
#[derive(Debug)]
pub(crate) struct Script {
    edition: Edition,
    site: u8,
    clocks: Clocks,
    /// The counter from which BCIDs and flow IDs are made.
    counter: u32,
}

impl Script {
    pub fn new(profile: &Profile, first_counter: u32) -> Self {
        let (edition, site, clocks) = (profile.edition, profile.site, Clocks::new(profile));
        Self { edition, site, clocks, counter: first_counter }
    }

    pub fn events_of(&mut self, plan: &Plan) -> (Vec<Emission>, Vec<Expected>) {
        let mut first = self.leg(plan, Originating);
        let call_id = first.bcid;
        let legs = if self.edition == Edition::Etsi2001 {
            first.whole_call();
            vec![first]
        } else {
            let mut second = self.leg(plan, Terminating);
            first.half(second.bcid);
            second.half(first.bcid);
            vec![first, second]
        };
        let expected = |leg: &Leg| {
            Expected::new(plan, self.edition, leg.side, leg.bcid, call_id, leg.reported)
        };
        let records = legs.iter().map(expected).collect();
        (legs.into_iter().flat_map(|leg| leg.events).collect(), records)
    }

    fn leg<'a>(&mut self, plan: &'a Plan, side: Side) -> Leg<'a> {
        self.counter = self.counter.wrapping_add(2);
        let maker = plan.controller(side);
        let clock = self.clocks.of(maker);
        let made_at = plan.at(plan.times(side).start_ms + clock.error_ms);
        Leg {
            plan,
            edition: self.edition,
            site: self.site,
            clocks: self.clocks,
            side,
            bcid: Bcid::new(made_at, element_id(maker, self.site), clock.zone, self.counter),
            flow: self.counter.into(),
            events: Vec::new(),
            reported: Reported::default(),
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

/// The events under one BCID. Times are true milliseconds from the call's start.
struct Leg<'a> {
    plan: &'a Plan,
    edition: Edition,
    site: u8,
    clocks: Clocks,
    /// The side that made the BCID.
    side: Side,
    bcid: Bcid,
    flow: u64,
    events: Vec<Emission>,
    reported: Reported,
}

/// Signalling ends this long after the parties do.
const CLEARING_MS: i64 = 120;

impl Leg<'_> {
    fn whole_call(&mut self) {
        let plan = self.plan;
        self.signaling_start();
        self.query();
        if let Some(side) = plan.off_net_side() {
            self.interconnect(side);
        }
        if plan.talk_ms.is_some() {
            for side in [Originating, Terminating] {
                if plan.controller(side) == CMS {
                    self.flow_of_2001(side);
                }
            }
            let (answer_ms, routing) = (plan.times(Terminating).answer_ms, plan.routing_number());
            self.emit(answer_ms, plan.controller(Terminating), EventType::CALL_ANSWER, |event| {
                (event.with(Id::CALLED_PARTY_NUMBER, &*plan.called))
                    .with(Id::ROUTING_NUMBER, routing)
                    .with(Id::CHARGE_NUMBER, plan.payer())
                    .with(Id::LOCATION_ROUTING_NUMBER, routing)
            });
            // Only the side that first detects the end reports it (clause 10.13).
            self.disconnect(plan.releasing_side());
        }
        let (origin, end_ms) = (plan.controller(Originating), plan.times(Originating).end_ms);
        self.emit(end_ms + CLEARING_MS, origin, EventType::SIGNALING_STOP, |event| {
            let event = event.with(Id::DIRECTION_INDICATOR, Originating as u64);
            if origin == CMS { event.with(Id::MTA_ENDPOINT_NAME, "aaln/1") } else { event }
        });
    }

    fn half(&mut self, other: Bcid) {
        let (plan, side) = (self.plan, self.side);
        let (element, times) = (plan.controller(side), plan.times(side));
        self.signaling_start();
        if side == Originating {
            self.query();
        }
        if element == MGC {
            self.interconnect(side);
        } else {
            self.flows();
        }
        let with_other_half = |event: EventMessage| {
            event.with(Id::RELATED_BCID, other).with(Id::FEID, Feid::new("example.net"))
        };
        if plan.talk_ms.is_some() {
            // Table 26 fills Charge_Number only for a collect call, a third party and the like.
            let charge_number = match &plan.numbering {
                Some(numbering) => numbering.other_payer.as_deref().unwrap_or_default(),
                None => plan.payer(),
            };
            self.emit(times.answer_ms, element, EventType::CALL_ANSWER, |event| {
                with_other_half(event.with(Id::CHARGE_NUMBER, charge_number))
            });
            self.disconnect(side);
        }
        self.emit(times.end_ms + CLEARING_MS, element, EventType::SIGNALING_STOP, |event| {
            with_other_half(
                event.with(Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, plan.cause)),
            )
        });
    }

    fn signaling_start(&mut self) {
        let (plan, side) = (self.plan, self.side);
        let (element, is_2001) = (plan.controller(side), self.edition == Edition::Etsi2001);
        self.emit(plan.times(side).start_ms, element, EventType::SIGNALING_START, |mut event| {
            event = (event.with(Id::DIRECTION_INDICATOR, side as u64))
                .with(Id::CALLING_PARTY_NUMBER, &*plan.calling)
                .with(Id::CALLED_PARTY_NUMBER, &*plan.called);
            if !is_2001 {
                event = event.with(Id::ROUTING_NUMBER, plan.routing_number());
            }
            event = match element {
                CMS => event.with(Id::MTA_ENDPOINT_NAME, "aaln/1"),
                _ => with_trunk(event, plan),
            };
            let Some(numbering) = &plan.numbering else { return event };
            // Table 20 has the JIP from every element except a terminating MGC, and the other
            // attributes from the originating side only.
            if side == Originating || element == CMS {
                let jip = numbering.jip.as_deref();
                event = with_optional(event, Id::JURISDICTION_INFORMATION_PARAMETER, jip);
            }
            if side == Originating {
                event = with_optional(event, Id::INTL_CODE, numbering.intl_code);
                event = with_optional(event, Id::DIAL_AROUND_CODE, numbering.dial_around_code);
                event = with_optional(event, Id::BILLING_TYPE, numbering.billing_type);
            }
            event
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

    fn interconnect(&mut self, side: Side) {
        let (plan, times) = (self.plan, self.plan.times(side));
        // A terminating MGC reports the start only after an ACM or ANM (1.5 clause 9.10), and a
        // busy line gives neither.
        let omits_start = plan.numbering.is_some()
            && self.edition != Edition::Etsi2001
            && side == Terminating
            && plan.cause == USER_BUSY;
        if !omits_start {
            self.emit(times.start_ms + 80, MGC, EventType::INTERCONNECT_START, |event| {
                with_trunk(event, plan).with(Id::ROUTING_NUMBER, plan.routing_number())
            });
        }
        self.emit(times.end_ms + 90, MGC, EventType::INTERCONNECT_STOP, |event| {
            with_trunk(event, plan)
        });
    }

    /// The 2001 edition reports one flow for each side, once it is committed.
    fn flow_of_2001(&mut self, side: Side) {
        let (times, direction) = (self.plan.times(side), side as u64);
        let (qos, flow) = (self.qos(3), self.flow + direction - 1);
        self.emit(times.answer_ms - 40, CMTS, EventType::QOS_RESERVE, |event| {
            event
                .with(Id::DIRECTION_INDICATOR, direction)
                .with(Id::MTA_UDP_PORTNUM, 53_456 + direction)
                .with(Id::QOS_DESCRIPTOR, qos)
        });
        self.emit(times.end_ms + 60, CMTS, EventType::QOS_RELEASE, |event| {
            event.with(Id::DIRECTION_INDICATOR, direction).with(Id::SF_ID, flow)
        });
    }

    /// One flow upstream and one downstream.
    fn flows(&mut self) {
        let times = self.plan.times(self.side);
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
            self.emit(times.start_ms + 50, CMTS, EventType::QOS_RESERVE, opened(self.qos(1)));
            if self.plan.talk_ms.is_some() {
                self.emit(times.answer_ms - 40, CMTS, EventType::QOS_COMMIT, opened(self.qos(3)));
            }
            self.emit(times.end_ms + 60, CMTS, EventType::QOS_RELEASE, named);
        }
    }

    fn disconnect(&mut self, side: Side) {
        let (plan, element) = (self.plan, self.plan.controller(side));
        // A CMS does not report that an emergency caller hung up (TS 101 909-10 clause 10.13).
        if plan.route == Route::Emergency && element == CMS && plan.releasing_side() == side {
            return;
        }
        // In 2001 both sides share a BCID, so the event may say which of them reports.
        let names_side = self.edition == Edition::Etsi2001 && plan.signaling.is_some();
        self.emit(plan.times(side).end_ms, element, EventType::CALL_DISCONNECT, |event| {
            with_optional(event, Id::DIRECTION_INDICATOR, names_side.then_some(side as u64))
                .with(Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, plan.cause))
        });
    }

    fn emit(
        &mut self,
        after_ms: i64,
        element: ElementType,
        event_type: EventType,
        fill: impl FnOnce(EventMessage) -> EventMessage,
    ) {
        let clock = self.clocks.of(element);
        let stamp_ms = after_ms + clock.error_ms;
        let time = clock.local_time(self.plan.at(stamp_ms));
        let mut header = Header::new(self.bcid, event_type, element_id(element, self.site), time);
        (header.element_type, header.zone) = (element, clock.zone);
        if self.plan.route == Route::Emergency {
            header.priority = u8::MAX;
        }
        self.reported.add(event_type, stamp_ms);
        let event = fill(EventMessage::new(header));
        self.events.push(Emission { at: self.plan.at(after_ms), event });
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

fn with_trunk(event: EventMessage, plan: &Plan) -> EventMessage {
    with_optional(event, Id::CARRIER_IDENTIFICATION_CODE, plan.carrier())
        .with(Id::TRUNK_GROUP_ID, plan.trunk_group())
}

fn with_optional<'a>(
    event: EventMessage,
    id: Id,
    value: Option<impl Into<Value<'a>>>,
) -> EventMessage {
    match value {
        Some(value) => event.with(id, value),
        None => event,
    }
}

/// An event, and when it happens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Emission {
    /// The true time. The event's own timestamp includes the error of its element's clock.
    pub at: Timestamp,
    /// The event, numbered by its element.
    pub event: EventMessage,
}

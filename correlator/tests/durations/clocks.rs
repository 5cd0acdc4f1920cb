//! The elements' clocks, with their zones, errors and steps, and the events that they stamp.

use std::collections::BTreeMap;
use std::fmt;

use em_codec::{
    AttributeId, Bcid, ElementId, ElementType, EventMessage, EventTime, EventType, Header, Zone,
};
use fastrand::Rng;
use jiff::Timestamp;
use jiff::tz::{Offset, TimeZone};

use crate::calls::{TrueCall, ZONES};

#[derive(Clone, Debug)]
struct Clock {
    id: ElementId,
    zone: &'static str,
    /// Whether the operator has told the server of its zone.
    is_configured: bool,
    /// How far ahead it is before its first step.
    error_ms: i64,
    /// Each at a time from the call's start.
    steps: Vec<(i64, i64)>,
    reports_shift: bool,
    /// 2001 does not say which clock a Time_Change is stamped on.
    stamps_old_time: bool,
}

pub struct Network(BTreeMap<ElementType, Clock>);

impl Clock {
    fn new(id: &str, call: &TrueCall, is_configured: bool, rng: &mut Rng) -> Self {
        // Without a configured zone, nothing in 2001 could tell one element's zone from another's.
        let may_be_elsewhere = is_configured || !call.is_2001;
        let zone = if may_be_elsewhere && rng.u8(..3) == 0 {
            rng.choice(ZONES).unwrap().0
        } else {
            call.zone
        };
        let step = |rng: &mut Rng| {
            let largest_ms = rng.choice([2000, 60_000, 1_200_000]).unwrap();
            let size_ms = rng.i64(largest_ms / 10..largest_ms);
            (
                rng.i64(-60_000..call.length_ms() + 60_000),
                if rng.bool() { size_ms } else { -size_ms },
            )
        };
        let count = rng.choice([0, 0, 0, 1, 1, 2, 4]).unwrap();
        let mut steps: Vec<_> = (0..count).map(|_| step(rng)).collect();
        steps.sort_unstable();
        // The clock is right before one of its steps or after the last, or else it never is.
        let right_after = rng.usize(..=steps.len());
        let skew_ms = if rng.u8(..12) == 0 { rng.i64(-300_000..300_000) } else { 0 };
        let error_ms = skew_ms - steps[..right_after].iter().map(|(_, ms)| ms).sum::<i64>();
        let reports_shift =
            (call.is_2001 && !is_configured) || zone.ends_with("Howe") || rng.u8(..8) > 0;
        let stamps_old_time = call.is_2001 && rng.u8(..4) == 0;
        Self {
            id: id.parse().unwrap(),
            zone,
            is_configured,
            error_ms,
            steps,
            reports_shift,
            stamps_old_time,
        }
    }

    fn zone(&self) -> TimeZone {
        TimeZone::get(self.zone).unwrap()
    }

    fn error_at(&self, ms: i64) -> i64 {
        self.error_ms + self.steps.iter().filter(|(at, _)| *at <= ms).map(|(_, ms)| ms).sum::<i64>()
    }

    fn offset_at(&self, call: &TrueCall, ms: i64) -> Offset {
        self.zone().to_offset(instant(call, ms))
    }

    fn header(&self, call: &TrueCall, ms: i64, bcid: Bcid, event_type: EventType) -> Header {
        let offset = self.offset_at(call, ms);
        let time = EventTime::new(offset.to_datetime(instant(call, ms + self.error_at(ms))));
        let mut header = Header::new(bcid, event_type, self.id, time);
        let seasons = ["2026-01-15T00:00:00Z", "2026-07-15T00:00:00Z"];
        let standard =
            seasons.map(|day| self.zone().to_offset(day.parse().unwrap())).into_iter().min();
        header.zone = standard.filter(|_| !call.is_2001).map(|own| Zone::new(own, own != offset));
        header
    }

    /// When its clocks change, if that is within three hours of the call.
    fn shift(&self, call: &TrueCall) -> Option<(i64, i64)> {
        let (_, changes) = ZONES.into_iter().find(|(zone, _)| *zone == self.zone)?;
        let ms = |change: &str| {
            change.parse::<Timestamp>().unwrap().as_millisecond() - call.start.as_millisecond()
        };
        let at = changes
            .map(ms)
            .into_iter()
            .find(|at| (-10_800_000..call.length_ms() + 10_800_000).contains(at))?;
        Some((
            at,
            i64::from(self.offset_at(call, at).seconds() - self.offset_at(call, at - 1).seconds())
                * 1000,
        ))
    }
}

fn instant(call: &TrueCall, ms: i64) -> Timestamp {
    Timestamp::from_millisecond(call.start.as_millisecond() + ms).unwrap()
}

impl Network {
    pub fn around(call: &TrueCall, rng: &mut Rng) -> Self {
        let is_configured = rng.u8(..3) > 0;
        let [cms, cmts, mgc] = ["1", "2", "3"].map(|id| Clock::new(id, call, is_configured, rng));
        // A combined CMS and MGC has one ID and one clock.
        let mgc = if rng.u8(..5) == 0 { cms.clone() } else { mgc };
        Self([(ElementType::CMS, cms), (ElementType::CMTS, cmts), (ElementType::MGC, mgc)].into())
    }

    pub fn configured_zones(&self) -> BTreeMap<ElementId, TimeZone> {
        let configured = self.0.values().filter(|clock| clock.is_configured);
        configured.map(|clock| (clock.id, clock.zone())).collect()
    }

    /// The call's events and the Time_Changes, numbered as they happen among other calls' events.
    pub fn stamp(&self, call: &TrueCall, rng: &mut Rng) -> Vec<EventMessage> {
        let mut all = Vec::new();
        for (role, clock) in &self.0 {
            let mut own = Vec::new();
            let reports = clock
                .steps
                .iter()
                .copied()
                .chain(clock.shift(call).filter(|_| clock.reports_shift));
            for (number, (ms, size_ms)) in (10..).zip(reports) {
                let bcid =
                    Bcid::new(call.start, clock.id, (!call.is_2001).then_some(Zone::UTC), number);
                let header = clock.header(
                    call,
                    ms - i64::from(clock.stamps_old_time),
                    bcid,
                    EventType::TIME_CHANGE,
                );
                own.push((
                    ms,
                    EventMessage::new(header).with(AttributeId::TIME_ADJUSTMENT, size_ms),
                ));
            }
            for moment in call.moments.iter().filter(|moment| moment.sender == *role) {
                let header =
                    clock.header(call, moment.ms, call.bcids[moment.half], moment.event_type);
                let add = |event: EventMessage, (id, value): &(_, em_codec::Value<'_>)| {
                    event.with(*id, value.clone())
                };
                own.push((
                    moment.ms,
                    moment.attributes.iter().fold(EventMessage::new(header), add),
                ));
            }
            own.sort_by_key(|(ms, _)| *ms);
            let mut sequence = if rng.u8(..10) == 0 { u32::MAX - 100 } else { rng.u32(..) };
            for (_, mut event) in own {
                sequence = sequence.wrapping_add(rng.u32(1..50));
                (event.header.element_type, event.header.sequence) = (*role, sequence);
                all.push(event);
            }
        }
        all
    }

    /// Whether the billed stamps come from two clocks, of which either was ever wrong.
    pub fn may_differ(&self, call: &TrueCall) -> bool {
        let [first, second] = call.stamped_by;
        let is_ever_wrong = |role| {
            let Clock { error_ms, steps, zone, is_configured, .. } = &self.0[&role];
            // Its shift is half an hour, and a header alone implies a whole one.
            *error_ms != 0 || !steps.is_empty() || (zone.ends_with("Howe") && !is_configured)
        };
        first != second && (is_ever_wrong(first) || is_ever_wrong(second))
    }

    /// Whether those two clocks are equally wrong at none of the moments that they stamp.
    pub fn never_agree(&self, call: &TrueCall) -> bool {
        let [first, second] = call.stamped_by.map(|role| {
            let own =
                call.moments.iter().filter(|moment| moment.sender == role && moment.half == 0);
            let clock = &self.0[&role];
            // With no zone to go by, summer time is one more error.
            let offset =
                |ms| (call.is_2001 && !clock.is_configured).then(|| clock.offset_at(call, ms));
            Vec::from_iter(own.map(|moment| (clock.error_at(moment.ms), offset(moment.ms))))
        });
        !first.iter().any(|error_ms| second.contains(error_ms))
    }

    /// Whether an element with no zone in its headers has not reported its change of clocks.
    pub fn leaves_hour_open(&self, call: &TrueCall) -> bool {
        call.is_2001 && self.0.values().any(|clock| !clock.reports_shift)
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(role, clock)| writeln!(f, "{role}: {clock:?}"))
    }
}

//! What really happens in a call, and which element reports each moment of it.

use std::fmt;

use em_codec::{
    AttributeId as Id, Bcid, ElementType, EventType as T, TerminationCause, TrunkGroup, Value, Zone,
};
use fastrand::Rng;
use jiff::Timestamp;

const CMS: ElementType = ElementType::CMS;
const CMTS: ElementType = ElementType::CMTS;
const MGC: ElementType = ElementType::MGC;

/// A zone, and the instants in 2026 at which its clocks change.
pub const ZONES: [(&str, [&str; 2]); 5] = [
    ("America/New_York", ["2026-03-08T07:00:00Z", "2026-11-01T06:00:00Z"]),
    ("Europe/Berlin", ["2026-03-29T01:00:00Z", "2026-10-25T01:00:00Z"]),
    ("Australia/Sydney", ["2026-04-04T16:00:00Z", "2026-10-03T16:00:00Z"]),
    ("America/Santiago", ["2026-04-05T03:00:00Z", "2026-09-06T04:00:00Z"]),
    ("Australia/Lord_Howe", ["2026-04-04T15:00:00Z", "2026-10-03T15:30:00Z"]),
];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Service {
    None,
    Emergency,
    Freephone,
    Forward,
    ReturnCall,
    RepeatCall,
    ThreeWay,
    AccountCode,
    /// This call waits while the called party is in another.
    Waits,
    /// Another call waits while this one is up.
    IsWaitedFor,
    Blocked,
    TimeIsUp,
    /// It is still up, and the last sign of it is a Media_Alive.
    Alive,
}

pub struct Moment {
    /// From the call's start.
    pub ms: i64,
    /// Which of the call's BCIDs it is under.
    pub half: usize,
    pub sender: ElementType,
    pub event_type: T,
    pub attributes: Vec<(Id, Value<'static>)>,
}

pub struct TrueCall {
    pub name: String,
    pub is_2001: bool,
    pub zone: &'static str,
    pub start: Timestamp,
    /// The originating half's first. 2001 uses that alone.
    pub bcids: [Bcid; 2],
    pub moments: Vec<Moment>,
    pub duration_ms: i64,
    /// The senders whose stamps of the answer and of the end are billed.
    pub stamped_by: [ElementType; 2],
    pub is_going_on: bool,
    half: usize,
}

impl TrueCall {
    pub fn new(rng: &mut Rng) -> Self {
        use Service::*;
        let is_2001 = rng.bool();
        let [origin, destination] = rng.choice([[CMS, CMS], [CMS, MGC], [MGC, CMS]]).unwrap();
        let mut services = vec![None, None, IsWaitedFor, Blocked, TimeIsUp, ThreeWay];
        services
            .extend((origin == CMS).then_some([Forward, ReturnCall, AccountCode]).iter().flatten());
        services.extend(
            (destination == MGC).then_some([Emergency, Freephone, RepeatCall]).iter().flatten(),
        );
        services.extend((destination == CMS).then_some([Waits, Waits]).iter().flatten());
        services.extend((!is_2001).then_some(Alive));
        let service = rng.choice(services).unwrap();

        let longest_ms = rng.choice([120_000, 900_000, 7_200_000, 170_000_000]).unwrap();
        let talk_ms = rng.i64(30_000..longest_ms);
        let answer_ms = rng.i64(8000..30_000) + if service == RepeatCall { 120_000 } else { 0 };
        // The change of clocks falls in the call, or up to 90 minutes from it.
        let (zone, changes) = rng.choice(ZONES).unwrap();
        let change: Timestamp = rng.choice(changes).unwrap().parse().unwrap();
        let margin_ms = rng.choice([0, 5_400_000]).unwrap();
        let lead_ms = rng.i64(-margin_ms..answer_ms + talk_ms + margin_ms);
        let start = Timestamp::from_millisecond(change.as_millisecond() - lead_ms).unwrap();
        let bcid = |counter| {
            Bcid::new(start, "1".parse().unwrap(), (!is_2001).then_some(Zone::UTC), counter)
        };
        let mut call = Self {
            name: format!(
                "{} {origin} to {destination} {service:?}",
                if is_2001 { "2001" } else { "1.5" }
            ),
            is_2001,
            zone,
            start,
            bcids: [bcid(1), bcid(2)],
            moments: Vec::new(),
            duration_ms: talk_ms,
            stamped_by: [origin, origin],
            is_going_on: service == Alive,
            half: 0,
        };
        call.play([origin, destination], service, answer_ms, rng);
        call.moments.sort_by_key(|moment| moment.ms);
        call
    }

    pub fn length_ms(&self) -> i64 {
        self.moments.last().unwrap().ms
    }

    /// Whether the element that stamps the answer reports neither the start nor the end.
    pub fn has_lone_answer(&self) -> bool {
        let mut own = self.moments.iter().filter(|moment| moment.sender == self.stamped_by[0]);
        own.all(|moment| [T::CALL_ANSWER, T::SERVICE_INSTANCE].contains(&moment.event_type))
    }

    fn play(&mut self, ends: [ElementType; 2], service: Service, answer_ms: i64, rng: &mut Rng) {
        let (end_ms, has_cmts) = (answer_ms + self.duration_ms, self.is_2001 || rng.bool());
        let called = if service == Service::Emergency { "911" } else { "3125550199" };
        // In 2001 the far side reports the answer, and whichever side notices the disconnect.
        let has_own_answer = rng.bool() || ends[0] == ends[1];
        let hangs_up = rng.usize(..2);
        if self.is_2001 {
            self.stamped_by = [ends[usize::from(!has_own_answer)], ends[hangs_up]];
        }
        for (side, element) in ends.into_iter().enumerate() {
            self.half = if self.is_2001 { 0 } else { side };
            let (delay_ms, direction) = (side as i64 * rng.i64(20..400), side as u64 + 1);
            let trunk = |number| (Id::TRUNK_GROUP_ID, TrunkGroup::new(3, number).into());
            let reports_signalling = side == 0 || !self.is_2001 || rng.bool();
            let (is_answered, is_over) = (service != Service::Blocked, service != Service::Alive);
            if !is_answered && side == 1 {
                continue;
            }
            let other = (Id::RELATED_BCID, self.bcids[1 - side].into());
            let link = Vec::from_iter((!self.is_2001).then_some(other));
            let end_ms = if is_answered { end_ms } else { 12_000 };
            if reports_signalling {
                let mut all = vec![(Id::DIRECTION_INDICATOR, direction.into())];
                all.push((Id::CALLED_PARTY_NUMBER, called.into()));
                all.extend((element == MGC).then(|| trunk("1001")));
                self.add(delay_ms, element, T::SIGNALING_START, all);
            }
            if reports_signalling && is_over {
                self.add(end_ms + 200 + delay_ms, element, T::SIGNALING_STOP, link.clone());
            }
            if element == MGC {
                let seized_ms = if service == Service::RepeatCall { 120_000 } else { 450 };
                self.add(seized_ms, MGC, T::INTERCONNECT_START, vec![trunk("1001")]);
                if is_over {
                    self.add(end_ms + 150, MGC, T::INTERCONNECT_STOP, vec![trunk("1001")]);
                }
            }
            if element == CMS && has_cmts && is_answered {
                let flow = vec![(Id::SF_ID, direction.into())];
                if !self.is_2001 {
                    self.add(500, CMTS, T::QOS_RESERVE, flow.clone());
                }
                let commit = if self.is_2001 { T::QOS_RESERVE } else { T::QOS_COMMIT };
                self.add(answer_ms - 60, CMTS, commit, flow.clone());
                if is_over {
                    self.add(end_ms + 100, CMTS, T::QOS_RELEASE, flow);
                }
            }
            if !is_answered {
                continue;
            }
            // The true duration is that of the stamps which are billed.
            let is_second_report = side == 1 && (has_own_answer || !self.is_2001);
            if side == 1 || has_own_answer || !self.is_2001 {
                let early_ms = if is_second_report && ends[0] != ends[1] { delay_ms } else { 0 };
                self.add(answer_ms - early_ms, element, T::CALL_ANSWER, link);
            }
            if !is_over {
                let sender = if element == CMS && has_cmts && rng.bool() { CMTS } else { element };
                self.stamped_by[1] = if side == 0 { sender } else { self.stamped_by[1] };
                self.add(end_ms, sender, T::MEDIA_ALIVE, Vec::new());
            } else if !self.is_2001 || side == hangs_up {
                self.disconnect(end_ms + if self.is_2001 { 0 } else { delay_ms / 4 }, element);
            }
        }
        self.play_service(ends, service, (answer_ms, end_ms), rng);
    }

    fn play_service(
        &mut self,
        ends: [ElementType; 2],
        service: Service,
        (answer_ms, end_ms): (i64, i64),
        rng: &mut Rng,
    ) {
        let subscriber = if ends[0] == CMS && service != Service::Waits { 0 } else { 1 };
        self.half = if self.is_2001 || service == Service::Blocked { 0 } else { subscriber };
        let during_ms = rng.i64(answer_ms + 6000..end_ms - 15_000);
        let (name, at_ms) = match service {
            Service::Forward => ("Call_Forward", 30),
            Service::ReturnCall => ("Return_Call", 30),
            Service::RepeatCall => ("Repeat_Call", 30),
            Service::AccountCode => ("Acct_Auth_Code", 30),
            Service::ThreeWay => ("Three_Way_Call", during_ms),
            Service::Waits => ("Call_Waiting", 500),
            Service::IsWaitedFor => ("Call_Waiting", during_ms),
            Service::Blocked => ("Call_Block", 500),
            Service::TimeIsUp => ("Call_Block", end_ms - 10),
            Service::Freephone => return self.add(30, CMS, T::DATABASE_QUERY, Vec::new()),
            Service::None | Service::Emergency | Service::Alive => return,
        };
        self.add(at_ms, CMS, T::SERVICE_INSTANCE, vec![(Id::SERVICE_NAME, name.into())]);
        match service {
            Service::Waits | Service::IsWaitedFor if rng.bool() => {
                // A waiting call's tone may end before its answer, or just after it.
                let length_ms = if service == Service::Waits { answer_ms + 2000 } else { 8000 };
                self.tone(at_ms + 400, rng.i64(1500..length_ms));
            }
            Service::Blocked => {
                self.duration_ms = 0;
                self.tone(at_ms + 400, 10_000);
            }
            Service::RepeatCall => {
                self.half = usize::from(!self.is_2001);
                for at_ms in [450, 60_000] {
                    self.add(at_ms, MGC, T::INTERCONNECT_START, Vec::new());
                    self.add(at_ms + 900, MGC, T::INTERCONNECT_STOP, Vec::new());
                }
            }
            _ => {}
        }
    }

    /// A tone or an announcement from a server in the telephone network.
    fn tone(&mut self, at_ms: i64, length_ms: i64) {
        let trunk = || vec![(Id::TRUNK_GROUP_ID, TrunkGroup::new(3, "9000").into())];
        self.add(at_ms, MGC, T::INTERCONNECT_START, trunk());
        self.add(at_ms + 500, MGC, T::CALL_ANSWER, Vec::new());
        self.disconnect(at_ms + length_ms, MGC);
        self.add(at_ms + length_ms + 100, MGC, T::INTERCONNECT_STOP, trunk());
    }

    fn disconnect(&mut self, ms: i64, sender: ElementType) {
        let cause = (Id::CALL_TERMINATION_CAUSE, TerminationCause::new(1, 16).into());
        self.add(ms, sender, T::CALL_DISCONNECT, vec![cause]);
    }

    fn add(
        &mut self,
        ms: i64,
        sender: ElementType,
        event_type: T,
        attributes: Vec<(Id, Value<'static>)>,
    ) {
        self.moments.push(Moment { ms, half: self.half, sender, event_type, attributes });
    }
}

impl fmt::Display for TrueCall {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{} from {}, truly {} ms", self.name, self.start, self.duration_ms)?;
        self.moments.iter().try_for_each(|Moment { ms, half, sender, event_type, .. }| {
            writeln!(
                f,
                "{ms:>12} {half} {sender:<4} {:?}",
                event_type.name(em_codec::Edition::PacketCable15)
            )
        })
    }
}

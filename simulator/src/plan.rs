//! The plan of a simulated call, from which both its events and its expected records are derived.

use em_codec::{ElementType, TrunkGroup};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

/// Termination causes, from ITU-T Q.850.
pub(crate) const NORMAL_CLEARING: u32 = 16;
pub(crate) const USER_BUSY: u32 = 17;
pub(crate) const NO_ANSWER: u32 = 19;
pub(crate) const CALL_REJECTED: u32 = 21;

/// The carrier of every off-net call whose caller chooses none.
const DEFAULT_CARRIER: &str = "0288";

/// A call, before it is converted to events.
#[derive(Clone, Debug)]
pub(crate) struct Plan {
    pub route: Route,
    /// The calling number, as the elements report it.
    pub calling: String,
    /// The called number, as the elements report it.
    pub called: String,
    pub start: Timestamp,
    pub ring_ms: i64,
    /// `None` if nobody answers.
    pub talk_ms: Option<i64>,
    pub cause: u32,
    /// Present with `standard_numbers`.
    pub numbering: Option<Numbering>,
    /// Present with `varied_elements`.
    pub signaling: Option<Signaling>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Route {
    OnNet,
    Outgoing,
    /// An outgoing freephone call. Holds the number that the database query returns.
    Freephone(String),
    Emergency,
    Incoming,
}

/// A side of a call. The values are those of Direction_Indicator.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Side {
    Originating = 1,
    Terminating = 2,
}

/// What a call's numbers mean, and the attributes that go with them.
#[derive(Clone, Debug, Default)]
pub(crate) struct Numbering {
    pub calling_e164: Option<String>,
    /// `None` for a short code.
    pub called_e164: Option<String>,
    pub called_country: Option<&'static str>,
    pub intl_code: Option<&'static str>,
    /// 101, then the code of the carrier that the caller chose.
    pub dial_around_code: Option<&'static str>,
    /// Who pays for a collect or third-party call.
    pub other_payer: Option<String>,
    pub jip: Option<String>,
    pub billing_type: Option<u64>,
    /// Whether the MGC omits Carrier_Identification_Code.
    pub omits_carrier: bool,
}

/// Which side ends a call, and how long each message takes to reach the other side.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Signaling {
    releasing_side: Side,
    setup_delay_ms: i64,
    answer_delay_ms: i64,
    release_delay_ms: i64,
}

/// When one side learns of each step of a call, in true milliseconds from the call's start.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Times {
    pub start_ms: i64,
    /// Meaningless if the call is not answered.
    pub answer_ms: i64,
    pub end_ms: i64,
}

impl Signaling {
    pub fn random(plan: &Plan, rng: &mut Rng) -> Self {
        let is_ended_by_called_side = match plan.talk_ms {
            // The operator controls the length of an emergency call (TS 101 909-10 clause 10.13).
            Some(_) => plan.route == Route::Emergency || rng.bool(),
            None => plan.cause != NORMAL_CLEARING,
        };
        Self {
            releasing_side: if is_ended_by_called_side {
                Side::Terminating
            } else {
                Side::Originating
            },
            // Setup includes routing, so its delay is the longest. It is still well below the
            // shortest ring time.
            setup_delay_ms: rng.i64(40..250),
            answer_delay_ms: rng.i64(10..120),
            release_delay_ms: rng.i64(10..120),
        }
    }
}

impl Plan {
    /// The element that controls a side.
    pub fn controller(&self, side: Side) -> ElementType {
        match (&self.route, side) {
            (Route::Incoming, Side::Originating) => ElementType::MGC,
            (Route::OnNet | Route::Incoming, _) | (_, Side::Originating) => ElementType::CMS,
            (_, Side::Terminating) => ElementType::MGC,
        }
    }

    /// The side on the telephone network, if the call has one.
    pub fn off_net_side(&self) -> Option<Side> {
        [Side::Originating, Side::Terminating]
            .into_iter()
            .find(|side| self.controller(*side) == ElementType::MGC)
    }

    pub fn releasing_side(&self) -> Side {
        self.signaling.map_or(Side::Originating, |signaling| signaling.releasing_side)
    }

    pub fn times(&self, side: Side) -> Times {
        let end_ms = self.ring_ms + self.talk_ms.unwrap_or(0);
        let mut times = Times { start_ms: 0, answer_ms: self.ring_ms, end_ms };
        if let Some(signaling) = self.signaling {
            match side {
                Side::Originating => times.answer_ms += signaling.answer_delay_ms,
                Side::Terminating => times.start_ms += signaling.setup_delay_ms,
            }
            if side != signaling.releasing_side {
                times.end_ms += signaling.release_delay_ms;
            }
        }
        times
    }

    pub fn at(&self, after_ms: i64) -> Timestamp {
        self.start.checked_add(SignedDuration::from_millis(after_ms)).unwrap_or(Timestamp::MAX)
    }

    /// The number that pays for the call, if it is answered.
    pub fn payer(&self) -> &str {
        match (&self.numbering, &self.route) {
            (Some(Numbering { other_payer: Some(payer), .. }), _) => payer,
            (Some(_), Route::Freephone(_)) => &self.called,
            _ => &self.calling,
        }
    }

    pub fn routing_number(&self) -> &str {
        match (&self.numbering, &self.route) {
            (_, Route::Freephone(returned)) => returned,
            // A number abroad is routable only with its country code.
            (Some(Numbering { intl_code: Some(_), called_e164: Some(number), .. }), _) => {
                number.trim_start_matches('+')
            }
            _ => &self.called,
        }
    }

    /// The carrier that the MGC reports, if the call is off-net.
    pub fn carrier(&self) -> Option<&'static str> {
        match self.numbering {
            Some(Numbering { omits_carrier: true, .. }) => None,
            Some(Numbering { dial_around_code: Some(code), .. }) => code.strip_prefix("101"),
            _ => Some(DEFAULT_CARRIER),
        }
    }

    /// The trunk group that the MGC reports, if the call is off-net.
    pub fn trunk_group(&self) -> TrunkGroup {
        let number = match self.route {
            Route::Emergency => "9110",
            Route::Incoming => "2001",
            _ => "1001",
        };
        TrunkGroup::new(3, number)
    }
}

//! Makes up calls, and merges their events into one stream in order of time.

use std::collections::{BTreeMap, HashMap};

use em_codec::{Edition, ElementType, EventMessage};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use crate::script::{Expected, Plan, Route, Script};

/// What traffic to make. The same profile always gives the same bytes.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Profile {
    /// Decides every choice.
    pub seed: u64,
    /// 2001, or else PacketCable 1.5.
    pub edition: Edition,
    /// How many calls.
    pub calls: u64,
    /// How many start each second, on the elements' clocks.
    pub calls_per_second: f64,
    /// When the first starts.
    pub start: Timestamp,
    /// The first sequence number of each element.
    pub first_sequence: u32,
    /// Is added to the elements' IDs, so that several runs at once do not share a sequence.
    pub site: u8,
    /// Makes every call part of a fraud.
    pub fraud: Option<Fraud>,
}

/// A pattern that fraud rules should catch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fraud {
    /// One subscriber's line makes many long calls at once to a range abroad.
    RevenueShare,
    /// One number abroad rings many subscribers once, so that they call it back.
    OneRing,
}

impl Profile {
    /// So many PacketCable 1.5 calls, ten a second from `start`.
    pub fn new(calls: u64, start: Timestamp) -> Self {
        Self {
            seed: 1,
            edition: Edition::PacketCable15,
            calls,
            calls_per_second: 10.0,
            start,
            first_sequence: 1,
            site: 0,
            fraud: None,
        }
    }

    /// From the first call's start until the last call is surely over.
    pub fn length(&self) -> SignedDuration {
        let longest_s = if self.fraud == Some(Fraud::RevenueShare) { 3630 } else { 630 };
        self.offset_of(self.calls).saturating_add(SignedDuration::from_secs(longest_s))
    }

    fn offset_of(&self, call: u64) -> SignedDuration {
        SignedDuration::from_millis((call as f64 * 1000.0 / self.calls_per_second) as i64)
    }
}

/// An event, and when it happens.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Emission {
    /// When.
    pub at: Timestamp,
    /// The event, numbered by its element.
    pub event: EventMessage,
}

/// The events of a [`Profile`]'s calls, in order of time.
#[derive(Debug)]
pub struct Traffic {
    profile: Profile,
    rng: Rng,
    script: Script,
    started: u64,
    /// By time, then by order of making.
    waiting: BTreeMap<(Timestamp, u64), EventMessage>,
    made: u64,
    sequences: HashMap<ElementType, u32>,
}

impl Traffic {
    /// Starts at the first call.
    pub fn new(profile: Profile) -> Self {
        let mut rng = Rng::with_seed(profile.seed);
        let script = Script::new(profile.edition, profile.site, rng.u32(..1 << 30));
        Self {
            profile,
            rng,
            script,
            started: 0,
            waiting: BTreeMap::new(),
            made: 0,
            sequences: HashMap::new(),
        }
    }

    /// The records that a profile's calls should become, known from how they were made up.
    pub fn expected(profile: &Profile) -> impl Iterator<Item = Expected> + use<> {
        let mut traffic = Self::new(profile.clone());
        std::iter::from_fn(move || traffic.make_call().map(|(_, records)| records)).flatten()
    }

    fn next_start(&self) -> Option<Timestamp> {
        let start = self.profile.start.checked_add(self.profile.offset_of(self.started)).ok();
        start.filter(|_| self.started < self.profile.calls)
    }

    fn make_call(&mut self) -> Option<(Vec<Emission>, Vec<Expected>)> {
        let start = self.next_start()?;
        let plan = match self.profile.fraud {
            None => ordinary_call(start, &mut self.rng),
            Some(fraud) => fraudulent_call(fraud, start, &mut self.rng),
        };
        self.started += 1;
        Some(self.script.play(&plan))
    }
}

impl Iterator for Traffic {
    type Item = Emission;

    fn next(&mut self) -> Option<Emission> {
        while let Some(start) = self.next_start()
            && self.waiting.first_key_value().is_none_or(|((at, _), _)| start <= *at)
        {
            for Emission { at, event } in self.make_call()?.0 {
                self.made += 1;
                self.waiting.insert((at, self.made), event);
            }
        }
        let ((at, _), mut event) = self.waiting.pop_first()?;
        let next =
            self.sequences.entry(event.header.element_type).or_insert(self.profile.first_sequence);
        event.header.sequence = std::mem::replace(next, next.wrapping_add(1));
        Some(Emission { at, event })
    }
}

/// Every number is in the 555 exchange, so that none is a real subscriber's.
fn ordinary_call(start: Timestamp, rng: &mut Rng) -> Plan {
    let mut number =
        |areas: std::ops::Range<u32>| format!("{}555{:04}", rng.u32(areas), rng.u32(..10_000));
    let (subscriber, neighbour, stranger) = (number(201..220), number(201..220), number(301..800));
    let (route, calling, called) = match rng.u8(..100) {
        0..25 => (Route::OnNet, subscriber, neighbour),
        25..58 => (Route::Outgoing, subscriber, stranger),
        58..60 => (Route::Outgoing, subscriber, format!("01144{stranger}")),
        60..64 => (Route::Freephone(stranger), subscriber, format!("80055501{:02}", rng.u8(..100))),
        64 => (Route::Emergency, subscriber, "911".to_owned()),
        _ => (Route::Incoming, stranger, subscriber),
    };
    let is_answered = route == Route::Emergency || rng.u8(..100) < 75;
    // Most calls are short, and a few are long.
    let talk_ms = 5000 + (rng.f64().powi(3) * 595_000.0) as i64;
    Plan {
        route,
        calling,
        called,
        start,
        ring_ms: rng.i64(2000..25_000),
        talk_ms: is_answered.then_some(talk_ms),
        cause: if is_answered { 16 } else { [17, 19, 19, 21][rng.usize(..4)] },
    }
}

/// No country has the code 999.
fn fraudulent_call(fraud: Fraud, start: Timestamp, rng: &mut Rng) -> Plan {
    match fraud {
        Fraud::RevenueShare => Plan {
            route: Route::Outgoing,
            calling: "2015550166".to_owned(),
            called: format!("011999555{:04}", rng.u32(..10_000)),
            start,
            ring_ms: rng.i64(500..2000),
            talk_ms: Some(rng.i64(1_800_000..3_600_000)),
            cause: 16,
        },
        Fraud::OneRing => Plan {
            route: Route::Incoming,
            calling: "+9995550142".to_owned(),
            called: format!("{}555{:04}", rng.u32(201..220), rng.u32(..10_000)),
            start,
            ring_ms: rng.i64(800..2500),
            talk_ms: None,
            cause: 16,
        },
    }
}

//! Starts a profile's calls, and merges their events into one stream in order of time.

use std::collections::{BTreeMap, HashMap};

use em_codec::{Edition, ElementType, EventMessage};
use fastrand::Rng;
use jiff::{SignedDuration, Timestamp};

use crate::plan::Signaling;
use crate::script::Script;
use crate::standard_calls::StandardCalls;
use crate::{Expected, calls};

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
    /// Reports numbers as PacketCable 1.5 clause 9 says: no dialling prefix, Intl_Code and
    /// Dial_Around_Code where they apply, and a blank Charge_Number unless somebody else pays. A
    /// busy outgoing call has no Interconnect_Start. [`Expected`] gains the fields that follow.
    ///
    /// The 2001 edition has neither code, so a number abroad has a `+`. Its Charge_Number always
    /// names the payer.
    pub standard_numbers: bool,
    /// Lets either side hang up first, delays signalling between the sides, and gives each element
    /// its own time zone and a fixed clock error. The 2001 edition has no zones, and stays in UTC.
    pub varied_elements: bool,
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
            standard_numbers: false,
            varied_elements: false,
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
    /// The true time. The event's own stamp includes the error of its element's clock.
    pub at: Timestamp,
    /// The event, numbered by its element.
    pub event: EventMessage,
}

/// The events of a [`Profile`]'s calls, in order of time.
#[derive(Debug)]
pub struct Traffic {
    profile: Profile,
    rng: Rng,
    /// Is separate so that `varied_elements` does not change which calls are made.
    signaling_rng: Rng,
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
        let script = Script::new(&profile, rng.u32(..1 << 30));
        let signaling_rng = Rng::with_seed(!profile.seed);
        Self {
            profile,
            rng,
            signaling_rng,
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
        let (edition, rng) = (self.profile.edition, &mut self.rng);
        let mut plan = match (self.profile.fraud, self.profile.standard_numbers) {
            (None, false) => calls::ordinary(start, rng),
            (None, true) => StandardCalls { edition, rng }.ordinary(start),
            (Some(fraud), false) => calls::fraudulent(fraud, start, rng),
            (Some(fraud), true) => StandardCalls { edition, rng }.fraudulent(fraud, start),
        };
        if self.profile.varied_elements {
            plan.signaling = Some(Signaling::random(&plan, &mut self.signaling_rng));
        }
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

//! Starts a profile's calls, and merges their events into one stream in order of time.

use std::collections::{BTreeMap, HashMap};

use em_codec::{ElementType, EventMessage};
use fastrand::Rng;
use jiff::Timestamp;

use crate::calls;
use crate::expected::Expected;
use crate::plan::Signaling;
use crate::profile::Profile;
use crate::script::{Emission, Script};
use crate::standard_calls::StandardCalls;

/// The events of a [`Profile`]'s calls, in order of time.
#[derive(Debug)]
pub struct Traffic {
    profile: Profile,
    rng: Rng,
    /// A separate generator, so that `varied_elements` does not change which calls are made.
    signaling_rng: Rng,
    script: Script,
    started: u64,
    /// The events not yet emitted, by time and then by order of generation.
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

    /// The records that a profile's calls should become, derived from the calls' plans.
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
        Some(self.script.events_of(&plan))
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

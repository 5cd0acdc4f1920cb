//! Calls are made up on a true timeline, and converted to what each element would send. The record
//! must have the true duration, or else a warning.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod calls;
mod clocks;

use std::collections::BTreeMap;

use correlator::cdr::Status;
use correlator::{
    Call, Cdr, ClockStep, ClockSteps, Context, EventSet, Received, Rules, Source, Time, Zones,
};
use em_codec::ElementId;
use fastrand::Rng;
use jiff::tz::TimeZone;

use self::calls::TrueCall;
use self::clocks::Network;

/// `DURATION_CASES` asks for more.
const CASES: u64 = 6000;

/// Two clocks that differ by less than this look like a signalling delay: the correlator's own
/// tolerance, and the longest delay in these calls.
const UNNOTICED_MS: i64 = 2000 + 1000;

struct Configured(BTreeMap<ElementId, TimeZone>);

impl Zones for Configured {
    fn zone(&self, received: &Received) -> Option<&TimeZone> {
        self.0.get(&received.event.header.element_id)
    }
}

fn record(call: &TrueCall, network: &Network, rules: &Rules, rng: &mut Rng) -> Cdr {
    let events = network.stamp(call, rng);
    let mut steps = ClockSteps::default();
    steps.extend(events.iter().filter_map(ClockStep::of));
    let sets = call.bcids.map(|bcid| {
        let own = events.iter().filter(|event| event.header.bcid == bcid).cloned();
        let source = Source::Radius([127, 0, 0, 1].into());
        EventSet::from_iter(own.map(|event| Received::new(event, source, Time::default())))
    });
    let zones = Configured(network.configured_zones());
    let read = Call::read_joined(&sets[0], &[&sets[1]], Context::new(rules, &zones, &steps));
    read.unwrap().into_cdr(Status::Complete)
}

#[test]
fn a_call_gets_its_true_duration_or_a_warning() {
    let rules = Rules::builtin();
    let seeds = std::env::var("DURATION_CASES").map_or(CASES, |cases| cases.parse().unwrap());
    let (mut counts, mut failures) = (BTreeMap::<_, u64>::new(), Vec::new());
    for seed in 0..seeds {
        let mut rng = Rng::with_seed(seed);
        let call = TrueCall::new(&mut rng);
        let network = Network::around(&call, &mut rng);
        let cdr = record(&call, &network, &rules, &mut rng);

        let warns = |code| cdr.warnings.iter().any(|warning| warning.code == code);
        let error_ms = cdr.duration_ms.map(|ms| (ms - call.duration_ms).abs());
        // One clock and all its reports leave nothing in doubt.
        let may_differ = network.may_differ(&call);
        let outcome = match error_ms {
            Some(0) if !warns("clock_skew") => "exact",
            _ if network.leaves_hour_open(&call)
                && (warns("repeated_hour") || warns("clock_skew")) =>
            {
                "unreported shift"
            }
            Some(_) if may_differ && (warns("clock_skew") || warns("negative_duration")) => "skew",
            Some(..=UNNOTICED_MS) if network.never_agree(&call) => "too small to notice",
            Some(_) if network.never_agree(&call) && call.has_lone_answer() => {
                "nothing to compare with"
            }
            _ => "wrong",
        };
        let is_billed_whole =
            (call.is_going_on || cdr.missing.is_empty()) && cdr.billable == (call.duration_ms > 0);
        if outcome == "wrong" || !(is_billed_whole || outcome == "unreported shift") {
            let Cdr { duration_ms, warnings, missing, .. } = cdr;
            let codes = warnings.iter().map(|warning| warning.code);
            let codes: Vec<_> = codes.filter(|code| *code != "missing_attribute").collect();
            failures.push(format!(
                "seed {seed} gives {duration_ms:?} {missing:?} {codes:?}\n{call}{network}"
            ));
        }
        *counts.entry(outcome).or_default() += 1;
    }
    println!("{counts:?}");
    assert!(failures.is_empty(), "{} fail:\n{}", failures.len(), failures.join("\n"));
    // A warning on every call would pass too.
    assert!(counts["exact"] * 100 > seeds * 85, "{counts:?}");
}

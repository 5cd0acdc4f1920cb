//! Sequence tracking, as a table of what elements send and the gaps that should stay open.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use std::collections::{BTreeMap, BTreeSet};

use correlator::Period;
use correlator::sequence::{GapState, MAX_HOLES, Numbered, Sequences};
use em_codec::{Bcid, ElementType, EventTime, EventType, Header};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

const GAP_AFTER: Period = Period::from_seconds(2);

/// One element, and its gaps as the database would hold them.
#[derive(Default)]
struct Element {
    sequences: Sequences,
    now_ms: i64,
    open: BTreeMap<i64, (u32, u32)>,
    abandoned: usize,
}

impl Element {
    /// A 2001 event that was stamped `second` seconds into the day.
    fn hear(&mut self, role: ElementType, port: u16, sequence: u32, second: i64) {
        let stamp =
            jiff::civil::date(2026, 7, 1).at(0, 0, 0, 0) + jiff::SignedDuration::from_secs(second);
        let bcid = Bcid::from_bytes(&[0; 16]).unwrap();
        let mut header =
            Header::new(bcid, EventType::MEDIA_ALIVE, "1".parse().unwrap(), EventTime::new(stamp));
        (header.element_type, header.sequence) = (role, sequence);
        self.sequences
            .observe(&Numbered::new(&header, Some(([127, 0, 0, 1], port).into())), self.now_ms);
    }

    /// Lets time pass, and stores and reloads the state as a pass does.
    fn wait(&mut self, ms: i64) {
        self.now_ms += ms;
        for report in self.sequences.review(self.now_ms, GAP_AFTER) {
            match report.state {
                GapState::Open(missing) => {
                    self.open.insert(report.number, (missing.first, missing.last));
                }
                state => {
                    self.abandoned += usize::from(state == GapState::Abandoned);
                    assert!(
                        self.open.remove(&report.number).is_some(),
                        "gap {} was not open",
                        report.number
                    );
                }
            }
        }
        self.sequences =
            serde_json::from_str(&serde_json::to_string(&self.sequences).unwrap()).unwrap();
    }

    /// Each word is a sequence number, stamped a second after the word before unless `@second`
    /// follows. `m` before it is the MGC, and `s` the secondary address. `wait` is two seconds.
    fn play(script: &str) -> Self {
        let (mut element, mut second) = (Self::default(), 0);
        for word in script.split_whitespace().chain(["wait"]) {
            if word == "wait" {
                element.wait(GAP_AFTER.ms());
                continue;
            }
            let (number, stamp) =
                word.split_once('@').map_or((word, None), |(number, at)| (number, at.parse().ok()));
            second = stamp.unwrap_or(second + 1);
            let role = if number.starts_with('m') { ElementType::MGC } else { ElementType::CMS };
            let port = if number.starts_with('s') { 2 } else { 1 };
            element.hear(
                role,
                port,
                number.trim_start_matches(['m', 's']).parse().unwrap(),
                second,
            );
        }
        element
    }
}

#[test]
fn the_table() {
    type Case = (&'static str, &'static str, &'static [(u32, u32)], i64);
    #[rustfmt::skip]
    let cases: &[Case] = &[
        // what happens, the events, the open gaps, the reboots
        ("a first number that is not 1", "5000 5001 5002", &[], 0),
        ("a loss", "1 2 6 7 9", &[(3, 5), (8, 8)], 0),
        ("disorder", "1@1 4@4 2@2 3@3 5@5", &[], 0),
        ("disorder at the very start", "4@4 1@1 2@2", &[(3, 3)], 0),
        ("a gap narrows", "1@1 6@6 wait 2@2 5@5", &[(3, 4)], 0),
        ("a gap is filled", "1@1 4@4 wait 3@3 2@2", &[], 0),
        ("the wrap", "4294967294 4294967295 0 1", &[], 0),
        ("a loss across the wrap", "4294967294 1", &[(u32::MAX, 0)], 0),
        ("a reboot", "1 2 3 1 2 3 4", &[], 1),
        ("a reboot from far up", "4000000000 4000000001 1 2", &[], 1),
        ("a reboot from near the wrap", "4294900000 1 2", &[], 1),
        ("a reboot below the first number heard", "20 21 1 2", &[], 1),
        ("a reboot to a random number", "7 8 3000000000 3000000001", &[], 1),
        ("a reboot that resets the clock", "500@900000 501 1@0 2 3", &[], 0),
        ("a loss just after a reboot", "1 2 3 1@60 2 5", &[(3, 4)], 1),
        ("a reboot does not fill an old gap", "1 2 4 wait 1@60 2 3 4", &[(3, 3)], 1),
        ("... even if that number comes first", "1 3 4 wait 2@90000 1@89999 3@90001", &[(2, 2)], 1),
        ("an old event fills it after the reboot", "1 2 4@4 wait 1@60 2 3@3 3@62", &[], 1),
        ("a step back of an hour", "1@7200 2 3@3602 4 6", &[(5, 5)], 0),
        ("CMS and MGC share a counter", "1 m2 3 m4 m5 6", &[], 0),
        ("... and lose an event", "1 m2 m4 5", &[(3, 3)], 0),
        ("... and reboot", "1 m2 3 m1 2 m3 4", &[], 1),
        ("... and the MGC is first heard far ahead", "1 m50 51 m52", &[(2, 49)], 0),
        ("CMS and MGC count apart", "1 m1 2 m2 m3 m4 3", &[], 0),
        ("... and reboot once", "1 m1 2 m2 1 m1 2 m2", &[], 1),
        ("... far apart", "100 m5000 101 m5001", &[], 0),
        ("... and one loses an event", "1 m1 2 m2 m3 4 m4", &[(3, 3)], 0),
        ("failover with one counter", "1 2 s3 s4 5", &[], 0),
        ("... and a loss as it happens", "1 2 s5 s6", &[(3, 4)], 0),
        ("failover with a counter for each address", "1 2 3 s1 s2 4 5", &[], 0),
        ("... far apart", "10 11 s700 s701 12", &[], 0),
        ("... where a retry keeps its number", "1 2 3 4 5 6 s7 s1 s2 8 9 s3", &[], 0),
    ];
    for (what, script, open, reboots) in cases {
        let element = Element::play(script);
        assert_eq!(
            (&element.open.into_values().collect::<Vec<_>>()[..], element.sequences.reboots()),
            (*open, *reboots),
            "{what}"
        );
    }
}

#[test]
fn a_hole_is_no_gap_until_its_time() {
    let mut element = Element::default();
    [1, 3].into_iter().for_each(|sequence| element.hear(ElementType::CMS, 1, sequence, 0));
    element.wait(1999);
    assert_eq!((element.open.len(), element.sequences.next_review_ms(GAP_AFTER)), (0, Some(2000)));
    element.wait(1);
    assert_eq!((element.open.len(), element.sequences.next_review_ms(GAP_AFTER)), (1, None));
}

#[test]
fn past_the_limit_the_oldest_gaps_are_given_up_and_reported() {
    let mut element = Element::default();
    (0..=MAX_HOLES as u32 + 5).for_each(|index| element.hear(ElementType::CMS, 1, 2 * index, 0));
    element.wait(GAP_AFTER.ms());
    assert_eq!((element.open.len(), element.abandoned), (MAX_HOLES, 5));
    assert_eq!(element.open.values().next(), Some(&(11, 11)));
}

#[test]
fn stored_state_of_version_1_still_opens() {
    let stored = r#"{"counters":[{"span":{"first":1,"last":3,"first_ms":0,"last_ms":0},"holes":[{"first":2,"last":2,
        "before_ms":0,"after_ms":0,"element_type":1,"noticed_ms":0,"gap":null}],"element_types":[1],
        "servers":["127.0.0.1:1813"],"ended_ms":null}],"gaps_opened":6,"reboots":2}"#;
    let mut element =
        Element { sequences: serde_json::from_str(stored).unwrap(), ..Element::default() };
    element.wait(GAP_AFTER.ms());
    assert_eq!((element.open, element.sequences.reboots()), ([(7, (2, 2))].into(), 2));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2866), failure_persistence: None, ..ProptestConfig::default() })]

    /// Each event is lost or not, delayed by some places, and from either role of a shared counter.
    #[test]
    fn the_gaps_are_exactly_the_numbers_that_never_came(
        first in prop_oneof![Just(1), Just(u32::MAX - 30), any::<u32>()],
        outcomes in vec((prop::bool::weighted(0.15), 0..10i64, any::<bool>()), 2..120),
    ) {
        let mut arrivals: Vec<_> = (0..).zip(&outcomes).filter(|(_, outcome)| !outcome.0).collect();
        let came: BTreeSet<i64> = arrivals.iter().map(|(index, _)| *index).collect();
        arrivals.sort_by_key(|(index, outcome)| index + outcome.1);
        let mut element = Element::default();
        for (index, (_, _, is_mgc)) in arrivals {
            let role = if *is_mgc { ElementType::MGC } else { ElementType::CMS };
            element.hear(role, 1, first.wrapping_add(index as u32), index);
            element.wait(0);
        }
        element.wait(GAP_AFTER.ms());

        let index = |sequence: u32| i64::from(sequence.wrapping_sub(first));
        let in_gaps: BTreeSet<_> = element.open.values().flat_map(|(from, to)| index(*from)..=index(*to)).collect();
        let span = came.first().copied().unwrap_or(0)..came.last().copied().unwrap_or(0);
        prop_assert_eq!(in_gaps, span.filter(|index| !came.contains(index)).collect::<BTreeSet<_>>());
        prop_assert_eq!(element.sequences.reboots(), 0);
    }

    #[test]
    fn no_stream_of_numbers_upsets_the_reports(
        events in vec((prop_oneof![0..40u32, any::<u32>()], 0..200i64, 1..3u16, 1..4u16, 0..1500i64), 0..200),
    ) {
        let mut element = Element::default();
        for (sequence, second, port, role, pause_ms) in events {
            element.hear(ElementType(role), port, sequence, second);
            element.wait(pause_ms);
        }
        element.wait(40 * 86_400_000);
        prop_assert_eq!(element.open.len(), 0);
    }
}

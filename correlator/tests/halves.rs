//! Whichever events are lost, and in whatever order the rest come, a call is billed once.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use correlator::cdr::Status;
use correlator::numbering::Plan;
use correlator::{Call, Cdr, ClockSteps, Context, EventSet, Received, Rules, Source, Time};
use em_codec::{Bcid, EventMessage, EventType};
use fastrand::Rng;
use simulator::{Profile, Traffic};

/// The BCIDs of one simulated call's halves, the originating one first, and its events.
fn simulate(seed: u64) -> ([Bcid; 2], Vec<EventMessage>) {
    let mut profile = Profile::new(1, "2026-07-01T12:00:00Z".parse().unwrap());
    (profile.seed, profile.standard_numbers, profile.varied_elements) =
        (seed, true, seed.is_multiple_of(2));
    let bcids = Vec::from_iter(Traffic::expected(&profile).map(|record| record.bcid));
    let mut events: Vec<_> = Traffic::new(profile).map(|emission| emission.event).collect();
    // Either half may leave out the other's BCID (1.5 tables 21 and 26).
    let silent = bcids.get(seed as usize % 5).copied();
    for event in events.iter_mut().filter(|event| Some(event.header.bcid) == silent) {
        let kept = event.attributes().filter(|one| one.id != em_codec::AttributeId::RELATED_BCID);
        let mut header = event.header;
        header.attribute_count = 0;
        *event = kept.fold(EventMessage::new(header), |new, one| new.with(one.id, one.bytes));
    }
    (bcids.try_into().unwrap(), events)
}

fn records(bcids: [Bcid; 2], events: &[EventMessage], rules: &Rules) -> [Cdr; 2] {
    let sets = bcids.map(|bcid| {
        let own = events.iter().filter(|event| event.header.bcid == bcid).cloned();
        let source = Source::Radius([127, 0, 0, 1].into());
        EventSet::from_iter(own.map(|event| Received::new(event, source, Time::default())))
    });
    let (steps, plan) = (ClockSteps::default(), Some(Plan::new("US".parse().unwrap())));
    let context = Context::new(rules, &None, &steps).with_plans(&plan);
    [0, 1].map(|own| {
        let call = Call::read_joined(&sets[own], &[&sets[1 - own]], context).unwrap();
        let is_whole = call.summary().missing.is_empty();
        call.into_cdr(if is_whole { Status::Complete } else { Status::Incomplete })
    })
}

#[test]
fn with_any_one_event_lost_exactly_the_originating_half_is_billed() {
    let (rules, mut answered) = (Rules::builtin(), 0);
    for seed in 0..300 {
        let ((bcids, events), mut rng) = (simulate(seed), Rng::with_seed(seed));
        let [whole, _] = records(bcids, &events, &rules);
        answered += u32::from(whole.answered);
        for lost in 0..events.len() {
            let mut rest = events.clone();
            let header = rest.remove(lost).header;
            let which =
                format!("seed {seed} without {:?} of {}", header.event_name(), header.element_type);
            let [originating, terminating] = records(bcids, &rest, &rules);
            assert_eq!(
                [originating.billable, terminating.billable],
                [whole.answered, false],
                "{which}"
            );

            let is_own_loss = header.bcid == bcids[0];
            if whole.answered {
                assert_eq!(terminating.call_id, Some(bcids[0]), "{which}");
                assert_eq!([originating.primary, terminating.primary], [Some(true), Some(false)]);
                let bill =
                    |cdr: &Cdr| (cdr.bill_to, cdr.trunk_group.clone(), cdr.charge_e164.clone());
                let mut expected = bill(&whole);
                // Only the originating half's own answer can make the called party pay.
                let is_collect = whole.charge_e164 == whole.called_e164
                    && whole.category.as_deref() != Some("freephone");
                if is_collect && originating.missing == ["call_answer"] {
                    expected.2 = whole.calling_e164.clone();
                }
                assert_eq!(bill(&originating), expected, "{which}");
                // A record whose duration had to come from other events says so.
                let error_ms =
                    (originating.duration_ms.unwrap() - whole.duration_ms.unwrap()).abs();
                let is_excused = originating.status == Status::Incomplete
                    || originating.category.as_deref() == Some("emergency");
                assert!(error_ms == 0 || (is_own_loss && is_excused && error_ms < 1000), "{which}");
            }
            rest.extend(rest.clone().into_iter().filter(|_| rng.u8(..4) == 0));
            rng.shuffle(&mut rest);
            assert_eq!(records(bcids, &rest, &rules), [originating, terminating], "{which}");
        }
    }
    assert!(answered > 150);
}

#[test]
fn with_many_events_lost_linked_halves_never_make_two_bills_or_none() {
    let (rules, mut linked) = (Rules::builtin(), 0);
    for seed in 0..3000 {
        let ((bcids, mut events), mut rng) = (simulate(seed % 300), Rng::with_seed(seed));
        events.retain(|_| rng.u8(..3) > 0);
        let names_other = |event| correlator::cdr::Related::other_half_in(event).is_some();
        let is_here = |bcid: &Bcid| events.iter().any(|event| event.header.bcid == *bcid);
        if !events.iter().any(names_other) || !bcids.iter().all(is_here) {
            continue;
        }
        linked += 1;
        let both = records(bcids, &events, &rules);
        let has_answer =
            events.iter().any(|event| event.header.event_type == EventType::CALL_ANSWER);
        assert_eq!(
            both.iter().filter(|cdr| cdr.billable).count(),
            usize::from(has_answer),
            "seed {seed}"
        );
        assert_eq!(both.iter().filter(|cdr| cdr.primary == Some(true)).count(), 1, "seed {seed}");
        assert_eq!(both[0].call_id, both[1].call_id, "seed {seed}");
    }
    assert!(linked > 2000);
}

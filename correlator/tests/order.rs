//! Any order and any duplication of a call's events give the same record.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

use std::net::Ipv4Addr;

use correlator::cdr::Status;
use correlator::{Call, ClockStep, ClockSteps, Context, EventSet, Received, Rules, Source, Time};
use em_codec::{Edition, EventMessage, Framing};
use jiff::tz::TimeZone;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;
use serde_json::{Value, json};
use simulator::{Profile, Traffic};

fn profile(seed: u64, edition: Edition) -> Profile {
    // In the hour that New York repeats, for elements that name no zone.
    let mut profile = Profile::new(1, "2026-11-01T01:58:00Z".parse().unwrap());
    (profile.seed, profile.edition) = (seed, edition);
    profile
}

fn any_profile() -> impl Strategy<Value = Profile> {
    (any::<u64>(), select(vec![Edition::Etsi2001, Edition::PacketCable15]))
        .prop_map(|(seed, edition)| profile(seed, edition))
}

/// The events of the call's first BCID.
fn first_leg(profile: &Profile) -> Vec<EventMessage> {
    let bcid = Traffic::expected(profile).next().unwrap().bcid;
    Traffic::new(profile.clone())
        .map(|emission| emission.event)
        .filter(|event| event.header.bcid == bcid)
        .collect()
}

/// The events again, some of them twice, in another order.
fn disorder(events: Vec<EventMessage>) -> impl Strategy<Value = Vec<EventMessage>> {
    vec(any::<Index>(), 0..8).prop_flat_map(move |repeats| {
        let repeats =
            repeats.iter().filter(|_| !events.is_empty()).map(|index| index.get(&events).clone());
        Just(events.iter().cloned().chain(repeats).collect::<Vec<_>>()).prop_shuffle()
    })
}

/// A call with some events missing, and with copies in which a few bytes are changed.
fn mangled() -> impl Strategy<Value = Vec<EventMessage>> {
    let edits = vec(
        (any::<Index>(), any::<Index>(), prop_oneof![0..40u8, b'0'..=b'9', any::<u8>()]),
        0..10,
    );
    (any_profile(), edits, vec(any::<Index>(), 0..3)).prop_map(|(profile, edits, losses)| {
        let mut events = first_leg(&profile);
        let bcid = events[0].header.bcid;
        for (which, at, byte) in edits {
            let mut bytes = Vec::new();
            Framing::Narrow.encode(which.get(&events), &mut bytes).unwrap();
            *at.get_mut(&mut bytes) = byte;
            events.extend(
                Framing::Narrow.events(&bytes).flatten().filter(|event| event.header.bcid == bcid),
            );
        }
        for loss in losses {
            events.remove(loss.index(events.len()));
        }
        events
    })
}

/// As the server does it: the set is stored and read back after each event.
fn record(events: &[EventMessage], zone: Option<TimeZone>) -> Value {
    let mut stored = vec![];
    EventSet::default().encode(&mut stored);
    for (event, arrival) in events.iter().zip(0..) {
        let mut set = EventSet::decode(&stored).unwrap();
        let source = Source::Radius(Ipv4Addr::from_bits(arrival).into());
        set.insert(Received::new(event.clone(), source, Time::from_unix_ms(arrival.into())));
        stored.clear();
        set.encode(&mut stored);
    }
    let (set, mut steps) = (EventSet::decode(&stored).unwrap(), ClockSteps::default());
    steps.extend(events.iter().filter_map(ClockStep::of));
    static RULES: std::sync::LazyLock<Rules> = std::sync::LazyLock::new(Rules::builtin);
    let call = Call::read(&set, Context::new(&RULES, &zone, &steps));
    json!(call.map(|call| {
        let status =
            if call.summary().missing.is_empty() { Status::Complete } else { Status::Incomplete };
        call.into_cdr(status)
    }))
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 500,
        rng_seed: RngSeed::Fixed(1813),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_simulated_call_gives_its_expected_record_in_any_order(
        (profile, events) in any_profile().prop_flat_map(|profile| (Just(profile.clone()), disorder(first_leg(&profile))))
    ) {
        let found = record(&events, None);
        let expected = json!(Traffic::expected(&profile).next().unwrap());
        for (field, value) in expected.as_object().unwrap() {
            prop_assert_eq!(&found[field], value, "{}", field);
        }
        prop_assert_eq!(found, record(&first_leg(&profile), None));
    }

    #[test]
    fn even_contradictory_events_give_one_record_in_any_order(
        (events, again) in mangled().prop_flat_map(|events| (Just(events.clone()), disorder(events)))
    ) {
        let zone = TimeZone::get("America/New_York").ok();
        let found = record(&events, zone.clone());
        prop_assert!(found["duration_ms"].as_i64().is_none_or(|ms| ms >= 0));
        if !found.is_null() {
            let text = found.to_string();
            prop_assert_eq!(json!(correlator::Cdr::parse(&text).unwrap()).to_string(), text);
        }
        prop_assert_eq!(found, record(&again, zone));
    }
}

#[test]
fn a_stored_set_of_version_1_still_opens() {
    let header = "0001ee0b2a6c202020203131303100000009000100012020202031313031000000073230323630373031313230303030\
                  2e3030300000000080000100";
    let stored =
        hex::decode(format!("010104c000020100000000000000053c{header}0425020001")).unwrap();
    let set = EventSet::decode(&stored).unwrap();
    let only = set.iter().next().unwrap();
    assert_eq!(
        (only.source.to_string(), only.at.unix_ms(), only.event.header.sequence),
        ("192.0.2.1".into(), 5, 7)
    );
    let mut written = Vec::new();
    set.encode(&mut written);
    assert_eq!(written, stored);
    assert_eq!(EventSet::decode(&[&[2], &stored[1..]].concat()), None);
}

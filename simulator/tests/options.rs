//! The options of a profile, checked by reading the events back.

use std::collections::{BTreeMap, BTreeSet};

use em_codec::Edition::{self, Etsi2001, PacketCable15};
use em_codec::{AttributeId as Id, Bcid, ElementType, EventMessage, EventType as Type, Value};
use jiff::tz::Offset;
use jiff::{SignedDuration, Timestamp};
use simulator::{Emission, Expected, Fraud, Profile, Traffic};

/// An expected record, and the events under its BCID.
struct Record {
    expected: Expected,
    emissions: Vec<Emission>,
}

impl Record {
    fn find(&self, event_type: Type) -> Option<&Emission> {
        self.emissions.iter().find(|emission| emission.event.header.event_type == event_type)
    }

    /// A blank value is `Some` and empty.
    fn text(&self, event_type: Type, id: Id) -> Option<String> {
        self.find(event_type)?.event.get(id).map(|value| value.to_string())
    }

    fn stamp(&self, event_type: Type) -> Option<Timestamp> {
        stamp(&self.find(event_type)?.event)
    }

    fn events(&self) -> impl Iterator<Item = &EventMessage> {
        self.emissions.iter().map(|emission| &emission.event)
    }
}

/// Event_Time in UTC, as 1.5 table 38 defines it.
fn stamp(event: &EventMessage) -> Option<Timestamp> {
    let offset = match event.header.zone {
        Some(zone) => {
            let shift = SignedDuration::from_hours(zone.is_daylight_saving().into());
            zone.standard_offset()?.checked_add(shift).ok()?
        }
        None => Offset::UTC,
    };
    offset.to_timestamp(event.header.time.civil().ok()?).ok()
}

fn profile(edition: Edition, standard_numbers: bool, varied_elements: bool) -> Profile {
    let mut profile = Profile::new(2000, Timestamp::constant(1_780_000_000, 0));
    (profile.standard_numbers, profile.varied_elements) = (standard_numbers, varied_elements);
    profile.edition = edition;
    profile
}

/// Both editions and both frauds, with each option alone and with both.
fn every_profile() -> Vec<Profile> {
    let mut profiles = Vec::new();
    for edition in [PacketCable15, Etsi2001] {
        for (standard_numbers, varied_elements) in [(true, false), (false, true), (true, true)] {
            for fraud in [None, Some(Fraud::RevenueShare), Some(Fraud::OneRing)] {
                let mut profile = profile(edition, standard_numbers, varied_elements);
                (profile.fraud, profile.calls) = (fraud, if fraud.is_some() { 50 } else { 1000 });
                profiles.push(profile);
            }
        }
    }
    profiles
}

/// In the order of the calls. In 1.5, each originating half is followed by its terminating half.
fn records(profile: &Profile) -> Vec<Record> {
    let mut by_bcid = BTreeMap::<Bcid, Vec<Emission>>::new();
    for emission in Traffic::new(profile.clone()) {
        by_bcid.entry(emission.event.header.bcid).or_default().push(emission);
    }
    let with_events = |expected: Expected| {
        let emissions = by_bcid.remove(&expected.bcid).unwrap_or_default();
        Record { expected, emissions }
    };
    let records = Traffic::expected(profile).map(with_events).collect();
    assert!(by_bcid.is_empty(), "events without a record");
    records
}

#[test]
fn events_conform_and_each_element_stamps_them_in_order() {
    for profile in every_profile() {
        let (end, mut latest) = (profile.start + profile.length(), BTreeMap::new());
        for Emission { at, event, .. } in Traffic::new(profile.clone()) {
            assert_eq!(event.deviations(), [], "{event:?}");
            assert!((profile.start..end).contains(&at));
            let before = latest.insert(event.header.element_id, event.header.time);
            assert!(before <= Some(event.header.time));
            if profile.edition == Etsi2001 {
                let is_of_2001 = |id| matches!(id, 3..=18 | 22..=38);
                assert!(event.attributes().all(|attribute| is_of_2001(attribute.id.0)));
            }
        }
    }
}

#[test]
fn expected_times_and_numbers_are_those_reported() {
    for record in every_profile().iter().flat_map(records) {
        let (expected, shown) = (&record.expected, |time| format!("{time:.3}"));
        let answer = record.stamp(Type::CALL_ANSWER);
        let end = record.stamp(Type::CALL_DISCONNECT).or(record.stamp(Type::SIGNALING_STOP));
        let duration_ms = answer.map_or(0, |at| end.unwrap().duration_since(at).as_millis());
        assert_eq!(expected.start_time, shown(record.stamp(Type::SIGNALING_START).unwrap()));
        assert_eq!(expected.answer_time, answer.map(shown));
        assert_eq!(i128::from(expected.duration_ms), duration_ms);
        assert_eq!(expected.event_count, record.emissions.len());
        let reported = |id| record.text(Type::SIGNALING_START, id).unwrap();
        assert_eq!(expected.calling_number, reported(Id::CALLING_PARTY_NUMBER));
        assert_eq!(expected.called_number, reported(Id::CALLED_PARTY_NUMBER));
    }
}

#[test]
fn an_originating_record_has_the_payer_and_the_route_of_the_whole_call() {
    for profile in every_profile().iter().filter(|profile| profile.standard_numbers) {
        for call in records(profile).chunks(if profile.edition == Etsi2001 { 1 } else { 2 }) {
            let (first, expected) = (&call[0], &call[0].expected);
            for Record { expected: half, .. } in call {
                let parties = half.parties.as_ref().unwrap();
                assert_eq!(parties.call_id, expected.bcid);
                assert_eq!(parties.bill_to.is_some(), half.billable);
                assert_eq!(half.origination.is_some(), half.direction == "originating");
            }
            let origination = expected.origination.as_ref().unwrap();
            let at_start = |id| first.text(Type::SIGNALING_START, id);
            assert_eq!(origination.intl_code, at_start(Id::INTL_CODE).as_deref());
            assert_eq!(origination.dial_around_code, at_start(Id::DIAL_AROUND_CODE).as_deref());

            let stop = call.iter().find_map(|half| half.find(Type::INTERCONNECT_STOP));
            let carrier = stop.and_then(|stop| stop.event.text(Id::CARRIER_IDENTIFICATION_CODE));
            let trunk_group = stop.and_then(|stop| stop.event.get(Id::TRUNK_GROUP_ID));
            assert_eq!(origination.carrier_code, carrier.as_deref());
            assert_eq!(origination.trunk_group.clone().map(Value::TrunkGroup), trunk_group);

            let payer = first.text(Type::CALL_ANSWER, Id::CHARGE_NUMBER).map(|reported| {
                match (&*reported, expected.category) {
                    ("", Some("freephone")) => expected.called_number.clone(),
                    ("", _) => expected.calling_number.clone(),
                    _ => reported,
                }
            });
            assert_eq!(origination.charge_number, payer);
        }
    }
}

/// How each originating record's called number is reported, with its country and Intl_Code.
fn called_forms(profile: &Profile) -> BTreeSet<String> {
    let form = |expected: Expected| {
        let (parties, origination) = (expected.parties?, expected.origination?);
        let (e164, reported) = (parties.called_e164?, expected.called_number);
        let omitted = e164.strip_suffix(&reported).unwrap_or("a different number");
        let (country, code) = (parties.called_country, origination.intl_code);
        Some(format!("{} code {} omits [{omitted}]", country.unwrap_or("-"), code.unwrap_or("-")))
    };
    Traffic::expected(profile).filter_map(form).collect()
}

#[test]
fn a_number_abroad_has_intl_code_with_or_without_the_country_code() {
    let mut profile = profile(PacketCable15, true, false);
    let mut forms = BTreeSet::from(["US", "CA", "JM"].map(|at| format!("{at} code - omits [+1]")));
    for (country, code) in [("AU", 61), ("DE", 49), ("FR", 33), ("GB", 44)] {
        forms.insert(format!("{country} code {code} omits [+]"));
        forms.insert(format!("{country} code {code} omits [+{code}]"));
    }
    assert_eq!(called_forms(&profile), forms);

    profile.fraud = Some(Fraud::RevenueShare);
    let forms = ["- code 999 omits [+]", "- code 999 omits [+999]"];
    assert_eq!(called_forms(&profile), forms.map(String::from).into());
}

#[test]
fn in_2001_a_number_abroad_is_in_e164_form() {
    let north_america = ["US", "CA", "JM"].map(|at| format!("{at} code - omits [+1]"));
    let elsewhere = ["AU", "DE", "FR", "GB"].map(|at| format!("{at} code - omits []"));
    let forms = north_america.into_iter().chain(elsewhere).collect();
    assert_eq!(called_forms(&profile(Etsi2001, true, false)), forms);
}

#[test]
fn optional_attributes_and_other_payers_are_on_some_calls() {
    let records = records(&profile(PacketCable15, true, false));
    let calls = || records.iter().step_by(2);
    for id in [Id::DIAL_AROUND_CODE, Id::JURISDICTION_INFORMATION_PARAMETER, Id::BILLING_TYPE] {
        let with_id = calls().filter(|call| call.events().any(|event| event.get(id).is_some()));
        assert!((20..1000).contains(&with_id.count()), "{id}");
    }
    let (mut blank, mut collect, mut third_party) = (0, 0, 0);
    for call in calls() {
        match call.text(Type::CALL_ANSWER, Id::CHARGE_NUMBER) {
            Some(payer) if payer.is_empty() => blank += 1,
            Some(payer) if payer == call.expected.called_number => collect += 1,
            Some(payer) if payer != call.expected.calling_number => third_party += 1,
            payer => assert_eq!(payer, None),
        }
    }
    assert!(blank > 1000 && collect > 0 && third_party > 0);
}

#[test]
fn only_a_busy_outgoing_call_lacks_interconnect_start() {
    let mut busy_calls = 0;
    for record in records(&profile(PacketCable15, true, false)) {
        if record.find(Type::INTERCONNECT_STOP).is_some() {
            let stop = &record.find(Type::SIGNALING_STOP).unwrap().event;
            let cause = stop.get(Id::CALL_TERMINATION_CAUSE);
            let is_busy = matches!(cause, Some(Value::TerminationCause(cause)) if cause.code == 17)
                && record.expected.direction == "terminating";
            assert_eq!(record.find(Type::INTERCONNECT_START).is_none(), is_busy);
            busy_calls += u32::from(is_busy);
        }
    }
    assert!(busy_calls > 0);
}

#[test]
fn each_element_has_its_own_zone_and_a_fixed_clock_error() {
    let zones = [Some("1-050000"), Some("0+000000"), Some("0-070000")];
    for (edition, zones) in [(PacketCable15, zones), (Etsi2001, [None; 3])] {
        let clock = |Emission { at, event, .. }| {
            let error_ms = stamp(&event).unwrap().duration_since(at).as_millis();
            (event.header.element_type.0, event.header.zone.map(|zone| zone.to_string()), error_ms)
        };
        let clocks: BTreeSet<_> = Traffic::new(profile(edition, false, true)).map(clock).collect();
        let clocks: Vec<_> =
            clocks.iter().map(|(_, zone, error)| (zone.as_deref(), *error)).collect();
        assert_eq!(clocks, [(zones[0], 37), (zones[1], -18), (zones[2], -54)]);
    }
}

#[test]
fn either_half_may_disconnect_first_and_the_other_follows() {
    let mut caller_was_first = BTreeSet::new();
    for call in records(&profile(PacketCable15, false, true)).chunks(2) {
        let lag_ms = |event_type| {
            let (first, second) = (call[0].find(event_type)?, call[1].find(event_type)?);
            Some(second.at.duration_since(first.at).as_millis())
        };
        assert!((1..250).contains(&lag_ms(Type::SIGNALING_START).unwrap()));
        if let Some(answer_lag_ms) = lag_ms(Type::CALL_ANSWER) {
            let release_lag_ms = lag_ms(Type::CALL_DISCONNECT).unwrap();
            assert!((-250..0).contains(&answer_lag_ms));
            assert!((1..250).contains(&release_lag_ms.abs()));
            caller_was_first.insert(release_lag_ms > 0);
        }
    }
    assert_eq!(caller_was_first.len(), 2);
}

#[test]
fn in_2001_only_one_side_reports_the_disconnect() {
    let mut reporters = BTreeSet::new();
    for record in records(&profile(Etsi2001, false, true)) {
        let disconnects =
            record.events().filter(|event| event.header.event_type == Type::CALL_DISCONNECT);
        assert_eq!(disconnects.count(), usize::from(record.expected.answered));
        let is_from_mgc = |event_type| {
            Some(record.find(event_type)?.event.header.element_type == ElementType::MGC)
        };
        reporters.extend(is_from_mgc(Type::CALL_ANSWER).zip(is_from_mgc(Type::CALL_DISCONNECT)));
        if record.expected.category == Some("emergency") {
            assert_eq!(is_from_mgc(Type::CALL_DISCONNECT), Some(true));
        }
    }
    assert_eq!(reporters.len(), 4, "either element may answer, and either may disconnect");
}

#[test]
fn varied_elements_make_the_same_calls() {
    let calls = |varied_elements| {
        Traffic::expected(&profile(PacketCable15, true, varied_elements))
            .map(|record| (record.calling_number, record.called_number, record.answered))
    };
    assert!(calls(false).eq(calls(true)));
}

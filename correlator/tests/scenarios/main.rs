//! Runs the scenario tables in this folder against the correlator, with the events in many orders.
//! `calls.toml` explains the format of a table.

#![allow(clippy::unwrap_used, reason = "a failed unwrap fails the test")]

mod json;
#[allow(dead_code, reason = "some of the notation is used only by the end-to-end tests")]
mod notation;
mod tables;

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use correlator::numbering::Plan;
use correlator::{
    Call, ClockStep, ClockSteps, Context, EventSet, Received, Rules, Source, Step, Time,
};
use em_codec::Edition;
use jiff::tz::TimeZone;
use serde_json::{Value, json};

use crate::json::narrowed;
use crate::notation::Network;
use crate::tables::{actual_and_expected, arrivals, scenarios};

/// The first record that a call would get, with the quiet time before that record in `waits`.
fn correlate(set: &EventSet, others: &[&EventSet], context: Context<'_>) -> Value {
    let Some(call) = Call::read_joined(set, others, context) else { return json!("no record") };
    let Step::Wait(quiet) = call.step(0) else { panic!("no call closes at once") };
    assert_eq!(call.step(quiet.ms() - 1), Step::Wait(quiet));
    let status = match call.step(quiet.ms()) {
        Step::Close(status) => status,
        Step::Interim(_) => correlator::cdr::Status::Interim,
        Step::Wait(_) => panic!("the timer has run out"),
    };
    let mut record = json!(call.into_cdr(status));
    record["waits"] = json!(quiet.to_string());
    record
}

#[test]
fn every_scenario_holds_in_any_order() {
    let rules = Rules::builtin();
    for (scenario, order) in
        scenarios().iter().flat_map(|scenario| (0..50).map(move |order| (scenario, order)))
    {
        let mut network = Network::new(scenario.edition, 1);
        let events = arrivals(scenario, &mut network, order);
        let zone = scenario.time_zone.as_deref().map(|name| TimeZone::get(name).unwrap());
        let mut steps = ClockSteps::default();
        steps.extend(events.iter().filter_map(ClockStep::of));
        let plan = scenario.country.map(Plan::new).map(|plan| {
            scenario.area_code.as_ref().map_or(plan, |code| plan.with_area_code(code).unwrap())
        });
        let context = Context::new(&rules, &zone, &steps).with_plans(&plan);
        let mut sets = BTreeMap::<_, EventSet>::new();
        for event in events {
            let source = Source::Radius(Ipv4Addr::LOCALHOST.into());
            let set = sets.entry(event.header.bcid).or_default();
            set.insert(Received::new(event, source, Time::default()));
        }
        for leg in scenario.expect.keys() {
            let (own, others): (Vec<_>, Vec<_>) =
                sets.values().partition(|set| set.bcid() == Some(network.bcid(leg)));
            assert!(!own.is_empty(), "{leg} of \"{}\" has no events", scenario.name);
            let (actual, expected) =
                actual_and_expected(scenario, &network, leg, &correlate(own[0], &others, context));
            assert_eq!(narrowed(&actual, &expected), expected, "{leg} of \"{}\"", scenario.name);
        }
    }
}

#[test]
fn a_session_with_as_many_flows_as_gates_may_have_is_complete() {
    for count in [33, 64, 500] {
        let mut network = Network::new(Edition::Multimedia, 1);
        let stages = [("00", "qos_reserve"), ("03", "qos_commit"), ("30", "qos_release")];
        let rows = stages.into_iter().flat_map(|(second, event)| {
            (0..count).map(move |flow| {
                format!("A 12:00:{second}.000 cmts {event} flow={flow} way=upstream")
            })
        });
        let received =
            |row: String| Received::new(network.event(&row), Source::Pam, Time::default());
        let (set, rules, steps) =
            (rows.map(received).collect(), Rules::builtin(), ClockSteps::default());
        let record = correlate(&set, &[], Context::new(&rules, &None, &steps));
        assert_eq!(
            (record["flows"].as_array().unwrap().len(), &record["status"]),
            (count, &json!("complete"))
        );
    }
}

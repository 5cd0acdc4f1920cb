//! Runs the tables in `tests/scenarios`: in many orders against the correlator, and in several
//! against the real server, where every event but the first arrives after its call's record.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use correlator::numbering::{Country, Plan};
use correlator::{
    Call, ClockStep, ClockSteps, Context, EventSet, Received, Rules, Source, Step, Time,
};
use em_codec::{Edition, EventMessage};
use jiff::tz::TimeZone;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::audit::{import_feed, narrowed};
use crate::harness::Rks;
use crate::notation::{DAY, Network, SENDERS};
use crate::wire::Wire;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    scenario: Vec<Scenario>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Scenario {
    name: String,
    edition: Edition,
    /// The zone that is configured for every sender.
    time_zone: Option<String>,
    /// The country of every sender's numbering plan.
    country: Option<Country>,
    area_code: Option<String>,
    events: String,
    /// Legs of which each must lead to all the others.
    #[serde(default)]
    linked: BTreeSet<String>,
    expect: BTreeMap<String, Value>,
}

fn scenarios() -> Vec<Scenario> {
    let files = [
        include_str!("../scenarios/calls.toml"),
        include_str!("../scenarios/halves.toml"),
        include_str!("../scenarios/numbers.toml"),
        include_str!("../scenarios/services.toml"),
        include_str!("../scenarios/multimedia.toml"),
        include_str!("../scenarios/time.toml"),
    ];
    files.into_iter().flat_map(|text| toml::from_str::<File>(text).unwrap().scenario).collect()
}

/// Order 0 is as written and order 1 is backwards. The others are shuffled, with duplicates.
fn arrivals(scenario: &Scenario, network: &mut Network, order: u64) -> Vec<EventMessage> {
    let mut events = network.events(&scenario.events);
    let mut rng = fastrand::Rng::with_seed(order);
    match order {
        0 => {}
        1 => events.reverse(),
        _ => {
            events.extend(events.clone().into_iter().filter(|_| rng.u8(..4) == 0));
            rng.shuffle(&mut events);
        }
    }
    events
}

/// Compares a record with the table's row, in the table's own notation.
#[track_caller]
fn check(scenario: &Scenario, network: &Network, leg: &str, record: &Value) {
    let mut text =
        record.to_string().replace(&format!("\"{DAY}T"), "\"").replace(":null", ":\"null\"");
    for letter in 'A'..='Z' {
        text = text.replace(&network.bcid(&letter.to_string()).to_string(), &letter.to_string());
    }
    for (name, sender) in SENDERS {
        text = text
            .replace(&format!("from {}:", network.element_id(sender)), &format!("from {name}:"));
    }
    let mut actual: Value = serde_json::from_str(&text).unwrap();
    trim_times(&mut actual);

    let mut expected = scenario.expect[leg].clone();
    if let Some(warnings) = actual.get_mut("warnings").and_then(Value::as_array_mut) {
        // The rows leave out the attributes that do not matter.
        warnings.retain(|warning| warning["code"] != "missing_attribute");
        if !expected["warnings"][0].is_object() {
            *warnings = warnings.iter().map(|warning| warning["code"].clone()).collect();
        }
        expected.as_object_mut().unwrap().entry("warnings").or_insert(json!([]));
    }
    assert_eq!(narrowed(&actual, &expected), expected, "{leg} of \"{}\"", scenario.name);
}

fn trim_times(value: &mut Value) {
    match value {
        Value::String(text) if text.len() == "12:00:00.000Z".len() && text.ends_with('Z') => {
            _ = text.pop()
        }
        Value::Array(items) => items.iter_mut().for_each(trim_times),
        Value::Object(fields) => fields.values_mut().for_each(trim_times),
        _ => {}
    }
}

/// The first record that a call would get, and how long it would be quiet before that.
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
            check(scenario, &network, leg, &correlate(own[0], &others, context));
        }
    }
}

#[test]
fn every_scenario_holds_on_the_server_with_each_event_late() {
    let scenarios = scenarios();
    let mut config = String::from(
        "[correlation]\nsettle = \"0s\"\nincomplete_after = \"0s\"\nunanswered_after = \"0s\"\n",
    );
    let mut runs = Vec::new();
    for (scenario, order) in
        scenarios.iter().flat_map(|scenario| (0..4).map(move |order| (scenario, order)))
    {
        let mut network = Network::new(scenario.edition, runs.len() as u32 + 1);
        let ids = SENDERS.map(|(_, sender)| network.element_id(sender).to_string());
        let zone = scenario.time_zone.as_deref().unwrap_or("UTC");
        config +=
            &format!("[[element]]\naddress = \"127.0.0.1\"\nids = {ids:?}\ntime_zone = {zone:?}\n");
        config.extend(scenario.country.map(|country| format!("country = '{country}'\n")));
        config.extend(scenario.area_code.as_ref().map(|code| format!("area_code = '{code}'\n")));
        runs.push((scenario, arrivals(scenario, &mut network, order), network));
    }
    let rks = Rks::start(&config);
    let wire = Wire::to(&rks);
    for round in 0..runs.iter().map(|(_, events, _)| events.len()).max().unwrap() {
        let events: Vec<_> =
            runs.iter().filter_map(|(_, events, _)| events.get(round).cloned()).collect();
        events.chunks(8).for_each(|batch| _ = wire.send(batch));
        rks.catch_up(0);
    }
    // A late Time_Change takes effect in the pass after its own.
    rks.catch_up(0);

    let mut records = import_feed(&rks);
    for (scenario, _, network) in &runs {
        for (leg, expected) in &scenario.expect {
            let bcid = network.bcid(leg).to_string();
            let mut record = records.remove(&bcid).unwrap_or(json!("no record"));
            if expected["waits"] == "49h" {
                let waiting =
                    rks.list(&format!("/v1/calls?element_id={}", record_element(&rks, &bcid)));
                assert!(
                    waiting.iter().any(|call| call["bcid"] == bcid),
                    "{leg} of \"{}\" was closed",
                    scenario.name
                );
                continue;
            }
            if let Some(waits) = expected.get("waits") {
                record["waits"] = waits.clone();
            }
            check(scenario, network, leg, &record);
        }
        for leg in &scenario.linked {
            let legs = rks.list(&format!("/v1/cdrs/{}/related", network.bcid(leg)));
            assert_eq!(legs[0]["bcid"], network.bcid(leg).to_string());
            let found: BTreeSet<_> =
                legs.iter().map(|leg| leg["bcid"].as_str().unwrap().to_owned()).collect();
            assert_eq!(
                found,
                scenario.linked.iter().map(|leg| network.bcid(leg).to_string()).collect()
            );
        }
    }
    // Replaying under the same rules is an audit of what is stored.
    assert_eq!(rks.cli(&["replay", "--from", "2000-01-01", "--dry-run"])["items"], json!([]));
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

fn record_element(rks: &Rks, bcid: &str) -> String {
    rks.list(&format!("/v1/cdrs/{bcid}/events"))[0]["element_id"].as_str().unwrap().to_owned()
}

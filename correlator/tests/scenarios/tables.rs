//! Loads the scenario tables. The end-to-end tests include this file too, to run the same tables
//! against the server.

use std::collections::{BTreeMap, BTreeSet};

use correlator::numbering::Country;
use em_codec::{Edition, EventMessage};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::notation::{DAY, Network, SENDERS};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    scenario: Vec<Scenario>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Scenario {
    pub name: String,
    pub edition: Edition,
    /// The zone that is configured for every sender.
    pub time_zone: Option<String>,
    /// The country of every sender's numbering plan.
    pub country: Option<Country>,
    pub area_code: Option<String>,
    /// One event in each row, in the notation of [`Network::event`].
    events: String,
    /// Legs for each of which the server's API must list all the others as related.
    #[serde(default)]
    #[allow(dead_code, reason = "only the end-to-end test has an API to ask")]
    pub linked: BTreeSet<String>,
    /// The expected fields of each leg's record.
    pub expect: BTreeMap<String, Value>,
}

/// The scenarios of all the tables.
pub fn scenarios() -> Vec<Scenario> {
    let files = [
        include_str!("calls.toml"),
        include_str!("halves.toml"),
        include_str!("numbers.toml"),
        include_str!("services.toml"),
        include_str!("multimedia.toml"),
        include_str!("time.toml"),
    ];
    files.into_iter().flat_map(|text| toml::from_str::<File>(text).unwrap().scenario).collect()
}

/// A scenario's events in one order of arrival. Order 0 is as written, and order 1 is reversed.
/// Every other order is shuffled, with duplicates.
pub fn arrivals(scenario: &Scenario, network: &mut Network, order: u64) -> Vec<EventMessage> {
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

/// Rewrites a leg's record in the tables' notation. Returns that record, and the fields that the
/// scenario expects it to have.
pub fn actual_and_expected(
    scenario: &Scenario,
    network: &Network,
    leg: &str,
    record: &Value,
) -> (Value, Value) {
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
    (actual, expected)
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

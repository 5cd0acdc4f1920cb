//! Runs the tables in `correlator/tests/scenarios` against the real server, in several orders.
//! Every event but the first arrives after its call's record has been published.

#[path = "../../correlator/tests/scenarios/tables.rs"]
mod tables;

use std::collections::BTreeSet;

use serde_json::json;

use self::tables::{actual_and_expected, arrivals, scenarios};
use crate::audit::{import_feed, narrowed};
use crate::harness::Rks;
use crate::notation::{Network, SENDERS};
use crate::wire::Wire;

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
            let (actual, expected) = actual_and_expected(scenario, network, leg, &record);
            assert_eq!(narrowed(&actual, &expected), expected, "{leg} of \"{}\"", scenario.name);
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

fn record_element(rks: &Rks, bcid: &str) -> String {
    rks.list(&format!("/v1/cdrs/{bcid}/events"))[0]["element_id"].as_str().unwrap().to_owned()
}

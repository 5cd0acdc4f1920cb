//! Checks a server's records against what was sent.

#[path = "../../correlator/tests/scenarios/json.rs"]
mod partial_json;

use std::collections::HashMap;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use simulator::{Profile, Traffic};

pub use self::partial_json::narrowed;
use crate::harness::Rks;

/// Short timers, so that a finished call has its record at once.
pub const SHORT_TIMERS: &str = "[correlation]\nsettle = \"50ms\"\ngap_after = \"100ms\"\n";

/// A profile of `count` calls, all in the past.
pub fn calls(count: u64) -> Profile {
    Profile::new(count, "2026-07-01T12:00:00Z".parse().unwrap())
}

/// The numbering plan of the simulator's telephone numbers.
pub const US: &str = "[numbering]\ncountry = \"US\"\n";

/// Like [`calls`], but numbers are reported as the standard specifies, and the elements' clocks
/// differ. The server needs [`US`].
pub fn standard_calls(count: u64) -> Profile {
    let mut profile = calls(count);
    (profile.standard_numbers, profile.varied_elements) = (true, true);
    profile
}

/// Asserts that `actual` has every field of `expected`. Lists must be equally long.
#[track_caller]
pub fn assert_has(actual: &Value, expected: Value) {
    assert_eq!(narrowed(actual, &expected), expected, "in {actual:#}");
}

/// Reads the feed as an importer would, checks that no position is missing or repeated and that the
/// digests chain, and returns each call's latest revision.
pub fn import_feed(rks: &Rks) -> HashMap<String, Value> {
    verify_feed(&rks.try_get("/v1/feed?format=ndjson&limit=1000000").body, 0, &[0; 32])
}

/// Like [`import_feed`], for the lines that follow a position and its digest.
pub fn verify_feed(feed: &str, after: usize, digest: &[u8]) -> HashMap<String, Value> {
    let mut latest: HashMap<String, Value> = HashMap::new();
    let mut chain = digest.to_vec();
    for (line, position) in feed.lines().zip(after + 1..) {
        let record: Value = serde_json::from_str(line).unwrap();
        let digest = record["digest"].as_str().unwrap();
        chain =
            Sha256::digest([&chain, line.replacen(digest, &"0".repeat(64), 1).as_bytes()].concat())
                .to_vec();
        let bcid = record["bcid"].as_str().unwrap().to_owned();
        let previous = latest.get(&bcid).unwrap_or(&Value::Null);
        let number = |record: &Value, field| record[field].as_i64().unwrap_or(0);
        let expected = json!({
            "position": position,
            "digest": hex::encode(&chain),
            "revision": number(previous, "revision") + 1,
            "replaces": previous["position"],
            "duration_delta_ms": number(&record, "duration_ms") - number(previous, "duration_ms"),
        });
        assert_has(&record, expected);
        latest.insert(bcid, record);
    }
    latest
}

/// Each call's final record, without the fields that depend on the order and timing of its events.
pub fn final_records(rks: &Rks) -> HashMap<String, Value> {
    let mut records = import_feed(rks);
    let bookkeeping =
        ["revision", "position", "digest", "replaces", "duration_delta_ms", "billing_changed"];
    for record in records.values_mut().filter_map(Value::as_object_mut) {
        record.retain(|field, _| !bookkeeping.contains(&field.as_str()));
    }
    records
}

/// Asserts that the final records are exactly those of the profile's calls.
pub fn assert_billed_as_simulated(rks: &Rks, profile: &Profile) {
    let mut latest = import_feed(rks);
    for expected in Traffic::expected(profile) {
        let record = latest
            .remove(&expected.bcid.to_string())
            .unwrap_or_else(|| panic!("no record of {expected:?}"));
        assert_has(&record, json!(expected));
        assert_eq!(record["warnings"], json!([]));
    }
    assert_eq!(latest.len(), 0, "records of calls that were never made");
    assert_eq!(reconciliation(rks)["difference"], 0);
}

/// The daily reconciliation, summed, since a test may run past midnight.
pub fn reconciliation(rks: &Rks) -> Value {
    let days = rks.list("/v1/reconciliation");
    let sum = |column: &String| days.iter().filter_map(|day| day[column].as_i64()).sum::<i64>();
    days[0].as_object().unwrap().keys().map(|column| (column.clone(), sum(column))).collect()
}

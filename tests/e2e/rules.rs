//! The operator's rules, reloading them, and replaying calls under them.

use serde_json::json;
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, import_feed};
use crate::harness::{Rks, run, run_failing};
use crate::notation::Network;
use crate::support::{records, with_calls};
use crate::wire::Wire;

const WITH_RULES: &str = "[correlation]\nsettle = \"50ms\"\nrules = \"rules.toml\"\n";

const VIDEO: &str = r#"
version = "video-1"

[[event]]
name = "video_start"
number = 200

[[attribute]]
name = "video_quality"
number = 201
format = "text"

[[field]]
name = "quality"
attribute = "video_quality"
events = "video_start"

[[kind]]
name = "video"
when = { has = "video_start", lacks = "signaling_start" }
"#;

fn start_with_rules(rules: &str) -> Rks {
    let mut rks = Rks::prepare(WITH_RULES);
    rks.write("rules.toml", rules);
    rks.resume();
    rks
}

#[test]
fn a_new_event_type_and_field_come_from_the_rules_alone_and_replay_revises_earlier_calls() {
    let (rks, mut network) = (start_with_rules(""), Network::modern());
    let wire = Wire::to(&rks);
    wire.send(
        &[
            network.call("A"),
            network.call("B"),
            network.events("A 12:00:06.000 cms 200 201=hd\nC 12:00:07.000 cms 200 201=sd"),
        ]
        .concat(),
    );
    rks.drain();
    assert_eq!(rks.feed().len(), 2);

    rks.write("rules.toml", VIDEO);
    rks.reload();
    // The range overlaps call A but holds none of its events. The replay still uses all of A's
    // events.
    let replay = ["replay", "--from", "2026-07-01T12:00:06.500Z", "--to", "2026-07-01T12:00:30Z"];
    let differences = json!({"examined": 3, "revised": 2, "items": [
        {"bcid": network.bcid("C"), "revision": 1},
        {"bcid": network.bcid("A"), "revision": 2, "changes": [{"field": "extra", "from": {}, "to": {"quality": "hd"}}]},
    ]});
    assert_has(&rks.cli(&[&replay[..], &["--dry-run"]].concat()), differences.clone());
    let shown = run(rks.command(&replay).arg("--dry-run"));
    assert!(
        shown.contains(r#"extra  {} -> {"quality":"hd"}"#) && shown.contains("Nothing was changed"),
        "{shown}"
    );
    assert_eq!(rks.feed().len(), 2);
    assert_eq!(rks.cli(&["replay", "--from", "2026-07-01T12:01:06Z"])["examined"], 0);

    assert_has(&rks.cli(&replay), differences);
    let records = import_feed(&rks);
    let revised = json!({"revision": 2, "extra": {"quality": "hd"}, "rules_version": "video-1", "duration_delta_ms": 0});
    assert_has(&records[&network.bcid("A").to_string()], revised);
    assert_has(&records[&network.bcid("B").to_string()], json!({"revision": 1}));
    assert_has(
        &records[&network.bcid("C").to_string()],
        json!({"kind": "video", "status": "complete", "extra": {"quality": "sd"}}),
    );
    let events = rks.list(&format!("/v1/cdrs/{}/events", network.bcid("C")));
    assert_has(
        &events[0],
        json!({"type": "video_start", "attributes": [{"name": "video_quality", "value": "sd"}]}),
    );
    assert_has(&rks.cli(&replay), json!({"examined": 3, "revised": 0}));
}

#[test]
fn replay_releases_rejects_that_now_pass_and_applies_a_corrected_zone() {
    let config = |rest: &str| {
        format!(
            "{SHORT_TIMERS}incomplete_after = \"50ms\"\n[[element]]\naddress = \"127.0.0.1\"\n{rest}"
        )
    };
    let (rks, mut network) =
        (Rks::start(&config("ids = [11]")), Network::new(em_codec::Edition::Etsi2001, 1));
    Wire::to(&rks).send(&network.events(
        "A 12:00:00.000 cms signaling_start side=originating
         A 12:00:01.000 mgc interconnect_start trunk=1001
         A 12:00:08.000 mgc interconnect_stop
         A 12:00:09.000 cms signaling_stop
         B 12:00:10.000 mgc signaling_start side=originating
         B 12:00:19.000 mgc signaling_stop
         C 12:00:20.000 cmts qos_start",
    ));
    assert_has(&rks.revision(network.bcid("A"), 1), json!({"trunk_group": null, "event_count": 2}));
    assert_has(
        &rks.cli(&["replay", "--from", "2026-07-01"]),
        json!({"examined": 3, "revised": 0, "released": 0}),
    );

    rks.configure(&config("ids = [11, 13]\ntime_zone = \"Europe/Berlin\""));
    rks.reload();
    assert_has(
        &rks.cli(&["replay", "--from", "2026-07-01", "--dry-run"]),
        json!({"revised": 1, "released": 4}),
    );
    assert_eq!(rks.list("/v1/rejects").len(), 5);
    assert_has(&rks.cli(&["replay", "--from", "2026-07-01"]), json!({"released": 4}));
    let revised = json!({"trunk_group": {"number": "1001"}, "event_count": 4, "start_time": "2026-07-01T10:00:00.000Z"});
    assert_has(&rks.revision(network.bcid("A"), 2), revised);
    assert_eq!(rks.revision(network.bcid("B"), 1)["status"], "complete");
    assert_has(&json!(rks.list("/v1/rejects")), json!([{"element_id": "12"}]));
    assert_eq!(rks.list("/v1/rejects?released=true").len(), 4);
}

#[test]
fn a_dry_run_goes_through_every_page_and_finds_a_record_that_was_tampered_with() {
    let rks = with_calls("", 1100);
    records::rewrite(&rks, 2100, |record| record["duration_ms"] = json!(1));
    let expected = json!({"examined": 2200, "revised": 1, "items": [{"changes": [{"field": "duration_ms", "from": 1}]}]});
    assert_has(&rks.cli(&["replay", "--from", "2026-01-01", "--dry-run"]), expected);
    assert_eq!(rks.get("/v1/status")["position"], 2200);
}

#[test]
fn reloads_under_load_drop_no_packet_and_a_bad_file_changes_nothing() {
    let (rks, profile) = (start_with_rules("version = \"first\""), calls(400));
    let mut delivery = Delivery::to(vec![rks.radius]);
    // With no retry, one dropped packet fails the test.
    (delivery.retries, delivery.timeout) = (0, crate::harness::TIMEOUT);
    let mut count = 0;
    let sent = deliver(Traffic::new(profile.clone()), &delivery, |_| {
        count += 1;
        if count % 200 == 0 {
            rks.signal(nix::sys::signal::Signal::SIGHUP);
        }
    });
    sent.unwrap();
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);

    rks.write("rules.toml", "version = \"second\"\n\n[[require]]\nname = \"x\"\nevents = [\n  \"call_answer\",\n  \"call_anser\",\n]");
    let error = "rules.toml, line 7: unknown event \"call_anser\"";
    assert!(run_failing(&mut rks.command(&["check"])).contains(error));
    rks.configure(&format!("{WITH_RULES}[[element]]\naddress = \"127.0.0.1\"\nsecret = \"new\"\n[log]\nlevel = \"debug\""));
    rks.reload();
    assert!(rks.log().contains(error));
    let mut wire = Wire::to(&rks);
    wire.send(&[]);
    assert_eq!(rks.cli(&["status"])["rules_version"], "first");

    rks.write("rules.toml", "version = \"second\"");
    rks.reload();
    wire.secret = b"new".to_vec();
    wire.send(&[]);
    assert_eq!(rks.cli(&["status"])["rules_version"], "second");
    assert!(rks.log().contains("`log` has changed, and takes effect only at a restart"));
}

#[test]
fn a_late_clock_step_revises_only_the_calls_that_it_concerns() {
    let (rks, mut network) = (start_with_rules(""), Network::modern());
    let (wire, before) = (Wire::to(&rks), network.call("A"));
    let mut during = network.events(
        "B 12:01:06.000 cms signaling_start side=originating
         B 12:01:07.000 cms call_answer
         T 12:01:08.250 cms time_change time_adjustment=250
         B 12:01:17.250 cms call_disconnect
         B 12:01:17.300 cms signaling_stop",
    );
    let step = during.remove(2);
    wire.send(&[before, during].concat());
    rks.drain();
    rks.write("rules.toml", "disable = [\"billable.answered\"]");
    rks.reload();
    wire.send(&[step]);
    assert_has(
        &rks.revision(network.bcid("B"), 2),
        json!({"duration_ms": 10_000, "duration_delta_ms": -250}),
    );
    assert_has(&rks.revision(network.bcid("A"), 1), json!({"revision": 1, "billable": true}));
}

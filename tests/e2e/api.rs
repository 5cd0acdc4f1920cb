//! The HTTP API.

use serde_json::{Value, json};

use crate::audit::assert_has;
use crate::harness::Rks;
use crate::notation::Network;
use crate::support::with_calls;
use crate::wire::Wire;

#[track_caller]
fn assert_problem(rks: &Rks, path: &str, status: u16, words: &str) {
    let reply = rks.try_get(path);
    assert_eq!(
        (reply.status, reply.headers["content-type"].to_str().unwrap()),
        (status, "application/problem+json"),
        "{path}"
    );
    assert_eq!(reply.json()["status"], status);
    assert!(reply.json()["detail"].as_str().unwrap().contains(words), "{path}: {}", reply.body);
}

#[test]
fn the_openapi_document_defines_every_schema_that_it_names() {
    let document = Rks::start("").request("GET", "/openapi.json", None, "").json();
    let text = document.to_string();
    for name in
        text.split("#/components/schemas/").skip(1).map(|rest| rest.split('"').next().unwrap())
    {
        assert!(
            document["components"]["schemas"][name].is_object(),
            "the document lacks the schema {name}"
        );
    }
}

#[test]
fn the_admin_token_can_come_from_the_environment() {
    let mut rks = Rks::prepare("");
    let mut serve = rks.command(&["serve"]);
    serve.env("RKS_ADMIN_TOKEN", "from-the-environment");
    rks.launch(serve);
    assert_eq!(
        rks.request("GET", "/v1/feed", Some("from-the-environment"), "").json(),
        json!({"items": [], "next": 0})
    );
    assert!(!rks.path("data/admin-token").exists() && !rks.log().contains("from-the-environment"));
}

#[test]
fn mistakes_are_problem_documents_that_name_the_cause() {
    let rks = with_calls("", 1);
    let unknown = "ab".repeat(24);
    let cases = [
        ("/v1/cdrs?caling_number=1", 400, "unknown parameter `caling_number`"),
        ("/v1/cdrs?status=done", 400, "parameter `status`"),
        ("/v1/cdrs?from=yesterday", 400, "not a time"),
        ("/v1/cdrs?calling_number=", 400, "is empty"),
        ("/v1/cdrs?calling_number=%00", 400, "control character"),
        ("/v1/cdrs?called_prefix=%2B", 400, "no digit"),
        ("/v1/cdrs?limit=1001", 400, "from 1 to 1000"),
        ("/v1/cdrs?limit=1&limit=2", 400, "duplicate"),
        ("/v1/calls?after=x", 400, "not the `next`"),
        ("/v1/cdrs/xyz", 400, "not a BCID"),
        (&format!("/v1/cdrs/{unknown}"), 404, &unknown),
        (&format!("/v1/cdrs/{unknown}/events?x=1"), 400, "unknown parameter `x`"),
        (&format!("/v1/cdrs/{unknown}/revisions"), 404, &unknown),
        (&format!("/v1/cdrs/{unknown}/related"), 404, &unknown),
        ("/v1/feed?after=-1", 400, "negative"),
        ("/v1/feed?after=3", 409, "ends at 2"),
        (&format!("/v1/feed?after=1&digest={}", "0".repeat(64)), 409, "another digest"),
        ("/v1/replay", 405, "method"),
        ("/v2/cdrs", 404, "no such route"),
    ];
    cases.into_iter().for_each(|(path, status, words)| assert_problem(&rks, path, status, words));
}

#[test]
fn the_feed_gives_the_same_records_in_any_page_size_and_format() {
    let rks = with_calls("", 600);
    let all = rks.feed();
    assert_eq!(all.len(), 1200);
    assert_eq!(rks.get("/v1/feed?limit=5000"), json!({"items": all, "next": 1200}));
    let digest = all[6]["digest"].as_str().unwrap().to_uppercase();
    assert_eq!(
        rks.get(&format!("/v1/feed?after=7&limit=2&digest={digest}")),
        json!({"items": all[7..9], "next": 9})
    );
    assert_eq!(rks.get("/v1/feed?after=1200"), json!({"items": [], "next": 1200}));

    let reply = rks.try_get("/v1/feed?format=csv&after=100&limit=1050");
    assert_eq!(reply.headers["rks-next"], "1150");
    let rows: Vec<std::collections::HashMap<String, String>> =
        csv::Reader::from_reader(reply.body.as_bytes()).deserialize().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 1050);
    for (row, record) in rows.iter().zip(&all[100..]) {
        assert_eq!(
            (&row["bcid"], &row["duration_ms"]),
            (&record["bcid"].as_str().unwrap().into(), &record["duration_ms"].to_string())
        );
        assert_eq!(serde_json::from_str::<Value>(&row["flows"]).unwrap(), record["flows"]);
    }
}

#[test]
fn each_filter_finds_just_its_calls_newest_first() {
    let rks = with_calls("", 200);
    let mut all = rks.feed();
    all.sort_by_key(|record| {
        std::cmp::Reverse(json!([record["start_time"], record["bcid"]]).to_string())
    });
    let sample = all.iter().find(|record| record["billable"] == true).unwrap();
    let text = |record: &Value, field: &str| record[field].as_str().unwrap_or_default().to_owned();
    let (calling, called) = (text(sample, "calling_number"), text(sample, "called_number"));
    let typed = format!("%2B{}+{}-{}", &calling[..3], &calling[3..6], &calling[6..]);
    type Test<'a> = &'a dyn Fn(&Value) -> bool;
    let cases: [(String, Test<'_>); 12] = [
        (format!("calling_number={typed}"), &|r| r["calling_number"] == calling),
        (format!("called_number={called}"), &|r| r["called_number"] == called),
        (format!("charge_number={calling}"), &|r| r["charge_number"] == calling),
        ("called_prefix=20".into(), &|r| text(r, "called_number").starts_with("20")),
        ("from=2026-07-01T07:00:05-05:00&to=2026-07-01T12:00:07Z".into(), &|r| {
            ("05".."07").contains(&&text(r, "start_time")[17..19])
        }),
        ("billable=true&status=complete".into(), &|r| r["billable"] == true),
        ("answered=false&direction=terminating".into(), &|r| {
            r["answered"] == false && r["direction"] == "terminating"
        }),
        ("category=freephone&kind=call".into(), &|r| r["category"] == "freephone"),
        ("min_duration_ms=60000&max_duration_ms=120000".into(), &|r| {
            (60_000..=120_000).contains(&r["duration_ms"].as_i64().unwrap())
        }),
        ("cause=17".into(), &|r| r["termination_cause"]["code"] == 17),
        ("trunk_group=2001".into(), &|r| r["trunk_group"]["number"] == "2001"),
        ("element_id=0022001".into(), &|r| r["element_type"] == "cms"),
    ];
    for (query, test) in cases {
        let expected: Vec<_> = all.iter().filter(|record| test(record)).cloned().collect();
        assert!(!expected.is_empty() && expected.len() < all.len(), "{query} tests nothing");
        assert_eq!(rks.list(&format!("/v1/cdrs?limit=7&{query}")), expected, "{query}");
    }
    assert_eq!(rks.list("/v1/cdrs?status=incomplete").len(), 0);
}

#[test]
fn an_open_call_shows_with_its_decoded_events() {
    let (rks, mut network) = (Rks::start(""), Network::modern());
    let mut events = network.call("A")[..2].to_vec();
    events.push(network.event("A 12:00:06.000 cms 200 201=hi"));
    Wire::to(&rks).send(&events);
    rks.catch_up(0);
    let bcid = network.bcid("A").to_string();
    assert_has(
        &json!(rks.list("/v1/calls?calling_number=201-555-0101")),
        json!([{"bcid": bcid, "status": "open"}]),
    );
    assert_eq!((rks.list("/v1/calls?called_number=1").len(), rks.list("/v1/cdrs").len()), (0, 0));
    assert_eq!(rks.list(&format!("/v1/cdrs/{bcid}/revisions")).len(), 0);
    let expected = json!([
        {"type": "signaling_start", "sequence": 1, "source": "127.0.0.1", "time": "2026-07-01T12:00:00.000Z"},
        {"type": "call_answer", "attributes": [{"name": "charge_number", "value": "2015550101"}]},
        {"type": "type_200", "attributes": [{"id": 201, "name": "attribute_201", "value": "6869"}]},
    ]);
    assert_has(&json!(rks.list(&format!("/v1/cdrs/{}/events", bcid.to_uppercase()))), expected);
}

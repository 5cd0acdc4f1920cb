//! A database that an earlier release wrote.
//!
//! `format-1.sql.gz` is `pg_dump --no-owner` of a database that commit 2a8a824 wrote under its
//! built-in rules. It was sent `rks simulate --calls 24 --start 2026-07-01T11:00:00Z` and the calls
//! that are named here. It has a consumer called `bills` that has read every billable record, and
//! its statistics are summed.

use std::collections::BTreeSet;

use flate2::read::GzDecoder;
use serde_json::{Value, json};

use crate::audit::{SHORT_TIMERS, US, assert_has, import_feed, reconciliation};
use crate::harness::{Postgres, Rks, psql_command, run};
use crate::notation::Network;
use crate::wire::Wire;

/// Each call whose bill was wrong, and a field that the replay corrects.
const CORRECTED: [(&str, &str); 4] = [
    // A terminating half that lost its Signaling_Start.
    ("AT", "billable"),
    // A blank Charge_Number, on a call to Singapore.
    ("B", "charge_number"),
    // A Call_Block nine minutes after the answer.
    ("C", "duration_ms"),
    // An answer in the year 2000.
    ("D", "billable"),
];

fn restore() -> Postgres {
    let (postgres, mut file) = (Postgres::start(&[]), tempfile::NamedTempFile::new().unwrap());
    std::io::copy(&mut GzDecoder::new(&include_bytes!("format-1.sql.gz")[..]), &mut file).unwrap();
    run(psql_command(&postgres.url("postgres")).arg("-f").arg(file.path()));
    postgres
}

#[test]
fn a_database_of_format_1_opens_unchanged_and_a_replay_corrects_its_bills() {
    let postgres = restore();
    let stored = postgres.sql("postgres", "SELECT record FROM cdrs ORDER BY position");
    let rks = Rks::start(&format!("{}{SHORT_TIMERS}{US}", postgres.config()));
    let mut network = Network::modern();

    // Searches and statistics cover the old records at once, and change none of them.
    let count = |query: &str| rks.list(&format!("/v1/cdrs?{query}")).len();
    assert_eq!(count("number=%2B1%20201%20555%200101"), 4);
    assert_eq!([count("number=%2B6562345678"), count("number=%2B16562345678")], [1, 0]);
    assert_eq!([count("called_country=SG"), count("primary=true")], [1, 28]);
    assert_eq!(count(&format!("call_id={}", network.bcid("A"))), 2);
    let by_payer =
        ["subscriber", "carrier", "called_party"].map(|who| count(&format!("bill_to={who}")));
    assert!(by_payer[1] > 0 && by_payer.iter().sum::<usize>() == count("billable=true"));
    let calls = |query: &str| -> u64 {
        let rows = rks.list(&format!("/v1/stats?interval=day&{query}"));
        rows.iter().map(|row| row["calls"].as_u64().unwrap()).sum()
    };
    let sums = || ["", "by=trunk_group&key=1001", "by=called_country&key=SG"].map(calls);
    let outgoing = count("trunk_group=1001&direction=originating") as u64;
    assert!(outgoing > 5 && sums() == [28, outgoing, 1], "{:?}", sums());
    assert_eq!(rks.try_get("/v1/feed?format=ndjson").body.trim_end(), stored);
    assert_eq!(rks.cli(&["export"])["items"][0]["records"], stored.lines().count());

    let replay = rks.cli(&["replay", "--from", "2000-01-01", "--dry-run"]);
    let items = replay["items"].as_array().unwrap();
    let bcid = |item: &Value| item["bcid"].as_str().unwrap().to_owned();
    let corrected: Vec<_> = items.iter().filter(|item| item["billing_changed"] == true).collect();
    let expected = BTreeSet::from(CORRECTED.map(|(name, _)| network.bcid(name).to_string()));
    assert_eq!(BTreeSet::from_iter(corrected.iter().copied().map(bcid)), expected);
    assert_eq!(items.len(), stored.lines().count());
    let printed = run(&mut rks.command(&["replay", "--from", "2000-01-01", "--dry-run"]));
    assert_eq!(printed.matches("  revision 2").count(), CORRECTED.len(), "{printed}");
    assert!(
        printed.contains(&format!("{} of the revisions only gain", items.len() - CORRECTED.len()))
    );
    for (name, field) in CORRECTED {
        let item = corrected.iter().find(|item| bcid(item) == network.bcid(name).to_string());
        assert!(
            item.unwrap()["changes"]
                .as_array()
                .unwrap()
                .iter()
                .any(|change| change["field"] == field)
        );
    }

    rks.cli(&["replay", "--from", "2000-01-01"]);
    let sent = rks.get("/v1/consumers/bills/cdrs")["items"].take();
    assert_eq!(BTreeSet::from_iter(sent.as_array().unwrap().iter().map(bcid)), expected);
    assert_eq!(sums(), [28, outgoing, 1]);

    // Call E was in progress during the upgrade.
    assert_eq!(rks.list("/v1/calls?bill_to=subscriber&called_country=US").len(), 1);
    Wire::to(&rks).send(&network.events(
        "E 15:01:05.000 cms call_disconnect cause=16 sequence=900
         E 15:01:05.100 cms signaling_stop cause=16",
    ));
    assert_has(
        &rks.revision(network.bcid("E"), 1),
        json!({"duration_ms": 60_000, "bill_to": "subscriber"}),
    );
    assert_eq!(import_feed(&rks).len(), stored.lines().count() + 1);
    assert_eq!(reconciliation(&rks)["difference"], 0);
}

#[test]
fn a_filter_on_new_keys_is_refused_while_older_records_lack_them() {
    let postgres = restore();
    // The backfill needs the statistics cursor, so this lock blocks the backfill.
    let holder =
        crate::harness::hold(&postgres.url("postgres"), "SELECT 1 FROM stats_cursor FOR UPDATE");
    let rks = Rks::start(&format!("{}{SHORT_TIMERS}{US}", postgres.config()));
    rks.send("PUT", "/v1/consumers/new", json!({"filter": {"bill_to": "subscriber"}}));
    let reply = rks.try_get("/v1/consumers/new/cdrs");
    assert!(reply.status == 503 && reply.body.contains("still being filled in"), "{}", reply.body);
    assert_eq!(rks.list("/v1/cdrs?bill_to=subscriber&from=2026-07-02").len(), 0);
    assert_eq!(rks.list("/v1/cdrs?number=%2B12015550101").len(), 4);

    drop(holder);
    assert!(rks.get("/v1/consumers/new/cdrs")["items"].as_array().unwrap().len() > 10);
}

//! Records in blocks and in many weekly partitions, and the view for SQL users.

use em_codec::{Bcid, EventMessage};
use serde_json::{Value, json};

use crate::audit::{SHORT_TIMERS, US, assert_has, import_feed};
use crate::harness::{Postgres, Rks, output, psql_command, wait_for};
use crate::notation::Network;
use crate::support::markdown::Page;
use crate::support::records::start_next_week;
use crate::support::{outgoing, with_calls};
use crate::wire::Wire;

fn call_on(network: &mut Network, name: &str, day: &str) -> Vec<EventMessage> {
    network.events(&format!(
        "{name} {day}T12:00:00.000 cms signaling_start side=originating calling=2015550101 called=2015550102
         {name} {day}T12:00:05.000 cms call_answer charge=2015550101
         {name} {day}T12:01:05.000 cms call_disconnect cause=16
         {name} {day}T12:01:05.100 cms signaling_stop cause=16"
    ))
}

#[test]
fn no_statement_of_the_server_locks_every_week() {
    const WEEKS: usize = 120;
    let postgres = Postgres::start(&["max_locks_per_transaction=10", "max_connections=30"]);
    let rks = Rks::start(&format!("{}{SHORT_TIMERS}", postgres.config()));
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    // The calls do not start in the order of their weeks, and the first week has the newest call.
    let day_of = |week: usize| {
        let days = if week == 0 { 999 } else { (week * 37 % WEEKS) as i64 };
        (jiff::civil::date(2020, 1, 1) + jiff::Span::new().days(days)).to_string()
    };
    for week in 0..WEEKS {
        let name = format!("{week:03}");
        let mut call = call_on(&mut network, &name, &day_of(week));
        // A BCID starts with its time of creation.
        let mut bytes = network.bcid(&name).as_bytes().to_vec();
        bytes[1] = week as u8;
        call.iter_mut().for_each(|event| event.header.bcid = Bcid::from_bytes(&bytes).unwrap());
        wire.send(&call);
        rks.revision(call[0].header.bcid, 1);
        start_next_week(&rks);
    }
    let everything =
        output(psql_command(&rks.connection()).args(["-c", "SELECT count(*) FROM latest_cdrs"]));
    assert!(String::from_utf8_lossy(&everything.stderr).contains("out of shared memory"));

    let mut days = Vec::from_iter((0..WEEKS).map(day_of));
    days.sort_by(|a, b| b.cmp(a));
    for query in
        ["limit=1000", "limit=7", "number=2015550101&limit=50", "calling_prefix=201&limit=50"]
    {
        let found = rks.list(&format!("/v1/cdrs?{query}"));
        let found = found.iter().map(|cdr| &cdr["start_time"].as_str().unwrap()[..10]);
        assert_eq!(Vec::from_iter(found), days, "{query}");
    }
    assert_eq!(rks.list("/v1/cdrs?from=2020-01-11&to=2020-01-21").len(), 10);
    assert_eq!(import_feed(&rks).len(), WEEKS);
    rks.send("PUT", "/v1/consumers/bills", json!({"filter": {"billable": true}}));
    assert_eq!(
        rks.get("/v1/consumers/bills/cdrs?limit=1000")["items"].as_array().unwrap().len(),
        WEEKS
    );
    assert_has(
        &rks.cli(&["replay", "--from", "2020-01-01", "--to", "2020-01-09", "--dry-run"]),
        json!({"examined": 7, "revised": 0}),
    );
}

#[test]
fn a_late_event_finds_its_record_whatever_time_its_bcid_claims() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let mut rng = fastrand::Rng::with_seed(1);
    let starts = [[0; 4], [0xff; 4], [0x69, 0, 0, 0], [0; 4]]
        .into_iter()
        .chain([(); 4].map(|()| rng.u32(..).to_be_bytes()));
    let mut late = Vec::new();
    for (index, start) in starts.enumerate() {
        let mut events = network.call("A");
        events.extend(network.events("A 12:01:09.000 cms media_statistics rtcp_data=PS=3000"));
        let bcid = Bcid::from_bytes(&[&start[..], &[index as u8 / 4; 19], &[index as u8]].concat())
            .unwrap();
        events.iter_mut().for_each(|event| event.header.bcid = bcid);
        wire.send(&events[..4]);
        rks.revision(bcid, 1);
        start_next_week(&rks);
        late.push((bcid, events));
    }
    for (bcid, events) in &late {
        wire.send(events);
        assert_has(&rks.revision(bcid, 2), json!({"event_count": 5, "billing_changed": false}));
    }
    assert_eq!((rks.list("/v1/cdrs").len(), rks.feed().len()), (8, 16));
}

#[test]
fn the_pieces_of_a_block_are_merged_and_a_damaged_block_is_never_skipped() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let mut add = |first: usize, last: usize| {
        (first..=last).for_each(|call| _ = wire.send(&network.call(&format!("{call:03}"))));
        wait_for("the records", || rks.get("/v1/status")["position"] == last);
    };
    let pieces = || {
        rks.sql("SELECT string_agg(first_position || '-' || last_position, ' ' ORDER BY first_position) FROM cdr_blocks")
    };
    add(1, 1);
    add(2, 2);
    assert_eq!(pieces(), "1-1 2-2");
    let early = rks.try_get("/v1/feed?format=ndjson").body;
    add(3, 129);
    assert_eq!(pieces(), "1-128 129-129");
    assert!(rks.try_get("/v1/feed?format=ndjson").body.starts_with(&early));
    assert_eq!(import_feed(&rks).len(), 129);

    // A damaged piece is reported to its readers, and does not stop the block from filling.
    rks.sql("UPDATE cdr_blocks SET records = set_byte(records, 40, get_byte(records, 40) # 1) WHERE block = 1");
    add(130, 257);
    let damaged = rks.try_get(&format!("/v1/cdrs/{}", Network::modern().bcid("129")));
    assert!(damaged.status == 503 && damaged.body.contains("stored data cannot be read"));
    wait_for("the log", || {
        rks.log().contains("cannot read positions 129 to 129: a block of records is damaged")
    });
    assert_eq!(rks.get("/v1/feed?after=129&limit=1000")["items"].as_array().unwrap().len(), 128);
    rks.sql("DELETE FROM cdr_blocks WHERE first_position = 129");
    assert!(!output(&mut rks.command(&["export"])).status.success());
    wait_for("the log", || rks.log().contains("the record at position 129 is missing"));
}

#[test]
fn halves_that_name_each_other_are_found_by_call_id_without_a_stored_link() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    wire.send(&outgoing(&mut network, "A", "1001").concat());
    rks.revision(network.bcid("AT"), 1);
    assert_eq!(rks.sql("SELECT count(*) FROM call_links"), "0");
    assert_eq!(rks.list(&format!("/v1/cdrs?call_id={}", network.bcid("A"))).len(), 2);

    // A late event of either half still brings in the other half.
    start_next_week(&rks);
    wire.send(&network.events("A 12:01:09.000 cms media_statistics rtcp_data=PS=3000"));
    assert_has(
        &rks.revision(network.bcid("A"), 2),
        json!({"trunk_group": {"number": "1001"}, "billing_changed": false}),
    );
}

#[test]
fn the_view_agrees_with_the_api_and_the_manuals_role_can_read_nothing_else() {
    let rks = with_calls(US, 150);
    let (wire, mut network) = (Wire::to(&rks), Network::new(em_codec::Edition::PacketCable15, 7));
    wire.send(&network.call("A"));
    rks.revision(network.bcid("A"), 1);
    wire.send(&network.events("A 12:01:09.000 cms media_statistics rtcp_data=PS=3000"));
    rks.revision(network.bcid("A"), 2);

    let page = Page::read("docs/reference/sql.md");
    let (recipes, queries): (Vec<_>, Vec<_>) =
        page.blocks_marked("sql").partition(|block| block.code.starts_with("CREATE ROLE reports"));
    rks.sql(&recipes[0].code);
    let as_role = |statement: &str| format!("SET ROLE reports; SET timezone = 'UTC'; {statement}");
    assert!(queries.len() >= 2);
    queries.iter().for_each(|query| _ = rks.sql(&as_role(&query.code)));
    for statement in ["SELECT * FROM tokens", "SELECT * FROM cdr_rows", "DELETE FROM cdr_keys"] {
        let refused = output(psql_command(&rks.connection()).args(["-c", &as_role(statement)]));
        assert!(
            String::from_utf8_lossy(&refused.stderr).contains("permission denied"),
            "{statement}"
        );
    }

    let rows = rks.sql(&as_role("SELECT to_json(row) FROM latest_cdrs AS row"));
    let mut records = import_feed(&rks);
    for row in rows.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok()) {
        let record = records.remove(row["bcid"].as_str().unwrap()).unwrap();
        for (column, value) in row.as_object().unwrap() {
            assert!(page.prose.contains(&format!("`{column}`")), "the manual lacks {column}");
            let instant = |time: &Value| {
                json!(time.as_str().map(|text| text.parse::<jiff::Timestamp>().unwrap()))
            };
            let expected = match column.as_str() {
                "is_primary" => record["primary"].clone(),
                "cause" => record["termination_cause"]["code"].clone(),
                "trunk_group" => record["trunk_group"]["number"].clone(),
                "elements" => {
                    record["elements"].as_array().unwrap().iter().map(|e| e["id"].clone()).collect()
                }
                "bcid_bytes" => json!(format!("\\x{}", record["bcid"].as_str().unwrap())),
                time if time.ends_with("_time") => instant(&record[time]),
                same => record.get(same).unwrap().clone(),
            };
            let value = if column.ends_with("_time") { instant(value) } else { value.clone() };
            assert_eq!(value, expected, "{column}");
        }
    }
    assert_eq!(records.len(), 0);
}

#[test]
fn a_number_with_many_calls_is_paged_like_any_other() {
    let rks = Rks::start(SHORT_TIMERS);
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    let events = Vec::from_iter((0..1100).flat_map(|call| network.call(&format!("{call:04}"))));
    events.chunks(16).for_each(|packet| _ = wire.send(packet));
    rks.drain();
    let all = rks.list("/v1/cdrs?limit=1000");
    assert_eq!(all.len(), 1100);
    assert!(rks.list("/v1/cdrs?number=2015550102&limit=400") == all);
}

//! The background conversion of the table `cdrs`, on a database that commit 2a8a824 wrote.
//!
//! `format-1-weeks.sql.gz` is `pg_dump --no-owner` of that database, without the `\restrict` lines.
//! The server and PostgreSQL ran under libfaketime, and no row was changed by hand. The server had
//! the built-in rules, `settle = "300ms"`, `incomplete_after = "400ms"`, the rule [`PREMIUM`] and
//! the sample rule `revenue-share`. On each day it was sent `rks simulate --site N --seed N` with a
//! `--start` at noon, and the named calls of [`Network::modern`]:
//!
//! | Day in 2026 | N | Calls | Also |
//! |---|---|---|---|
//! | 06-30 | 1 | 50 | |
//! | 07-08 | 2 | 450 | L0 to L3 and R0 to R3 close without a Call_Disconnect, which then arrives for R0 to R3. M0 to M3 and N0 to N3 get interim records |
//! | 07-15 | 3 | 450 | N0 to N3 end, and R0 to R3 get a third revision. Twelve calls of `--fraud revenue-share` raise two alerts, and the first is acknowledged. The consumer `bills` acknowledges one page |
//! | 07-21 | 5 | 350 | R0 to R3 get a fourth revision |
//! | 07-22 | 6 | 200 | These calls use `--edition 2001`. Retention (`events = "7d"`, `cdrs = "16d"`) purges the first week |
//! | 07-23 | 7 | 20 | O0 to O3 are answered, F0 and F1 call a premium number, a Time_Change is parked, and `rks simulate rx --icid upgrade` starts a session. The 20 calls come last, while the correlator is blocked, and the server is killed |

use std::collections::{BTreeMap, BTreeSet};

use flate2::read::GzDecoder;
use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Emission, Profile, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, US, assert_has, reconciliation, verify_feed};
use crate::harness::{Postgres, Rks, free_port, psql_command, run, wait_for};
use crate::notation::Network;
use crate::support::markdown::checkout;
use crate::wire::Wire;

const PREMIUM: &str = "[[fraud.rule]]\nname = 'premium'\nmetric = 'total_calls'\n\
                       called_prefix = '900555'\nwindow = '6h'\nwarning = 3\n";

/// The last position that the fixture's purge removed.
const PURGED_TO: usize = 100;

/// The position that the consumer `bills` has acknowledged.
const BILLED_TO: i64 = 502;

/// The latest revision of each BCID.
type Latest = BTreeMap<String, Value>;

/// The restored database, and what it held before the upgrade.
struct Fixture {
    postgres: Postgres,
    /// The stored text of the records, with a newline after each.
    stored: String,
    purged_digest: Vec<u8>,
}

impl Fixture {
    /// Restores the dump, and applies the SQL in `change`.
    fn restore(change: &str) -> Self {
        let (postgres, mut file) = (Postgres::start(&[]), tempfile::NamedTempFile::new().unwrap());
        let dump = include_bytes!("format-1-weeks.sql.gz");
        std::io::copy(&mut GzDecoder::new(&dump[..]), &mut file).unwrap();
        run(psql_command(&postgres.url("postgres")).args(["-1", "-f"]).arg(file.path()));
        let sql = |statement| postgres.sql("postgres", statement);
        sql(change);
        let stored = sql("SELECT record FROM cdrs ORDER BY position") + "\n";
        let purged_digest = sql("SELECT encode(purged_digest, 'hex') FROM correlator");
        Self { stored, purged_digest: hex::decode(purged_digest).unwrap(), postgres }
    }

    fn sql(&self, statement: &str) -> String {
        self.postgres.sql("postgres", statement)
    }

    /// The RADIUS port is fixed, so that a sender can continue after a restart.
    fn start(&self) -> Rks {
        let (database, port) = (self.postgres.config(), free_port());
        Rks::start(&format!(
            "{database}{SHORT_TIMERS}{US}{PREMIUM}[radius]\nlisten = '127.0.0.1:{port}'\n"
        ))
    }

    fn last_position(&self) -> i64 {
        (PURGED_TO + self.stored.lines().count()) as i64
    }

    /// The whole feed, which must begin with the stored bytes.
    fn feed(&self, rks: &Rks) -> String {
        let reply = rks.try_get(&format!("/v1/feed?format=ndjson&limit=1000000&after={PURGED_TO}"));
        assert_eq!(reply.status, 200, "{}", reply.body);
        for (served, stored) in reply.body.lines().zip(self.stored.lines()) {
            assert_eq!(served, stored);
        }
        assert!(reply.body.starts_with(&self.stored), "the feed lacks stored records");
        reply.body
    }

    fn has_table(&self, name: &str) -> bool {
        self.sql(&format!("SELECT to_regclass('{name}') IS NOT NULL")) == "t"
    }

    /// Lets `steps` conversion steps commit. Later steps wait if `stall` is set, and otherwise fail.
    fn allow(&self, steps: u32, stall: bool) {
        self.sql(&format!("UPDATE step_limit SET steps = {steps}, stall = {stall}"));
    }

    /// Runs the conversion one step at a time, until at most `left` records remain.
    fn convert_until(&self, rks: &Rks, left: i64) {
        while records_to_convert(rks) > left {
            self.allow(1, false);
            wait_for("a conversion step", || self.sql("SELECT steps FROM step_limit") == "0");
        }
    }

    fn stall_a_step(&self) {
        self.allow(0, true);
        let sleeping = "SELECT EXISTS (SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep')";
        wait_for("a conversion step to stall", || self.sql(sleeping) == "t");
    }
}

/// SQL that puts the conversion under the control of [`Fixture::allow`]. Each step updates the table
/// `backfill`. The fixture is older than that table, so the last migration installs the trigger.
fn step_limit() -> String {
    let last_migration = checkout("migrations").read_dir().unwrap().count();
    format!(
        "CREATE TABLE step_limit AS SELECT 0 AS steps, false AS stall, 0::bigint AS last_step;
         CREATE FUNCTION limit_steps() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             UPDATE step_limit SET steps = steps - 1, last_step = txid_current()
                 WHERE steps > 0 AND last_step <> txid_current();
             IF (SELECT last_step FROM step_limit) = txid_current() THEN RETURN NULL; END IF;
             WHILE (SELECT stall FROM step_limit) LOOP PERFORM pg_sleep(0.05); END LOOP;
             RAISE 'the test has paused the conversion';
         END $$;
         CREATE FUNCTION install_limit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             CREATE TRIGGER limit_steps AFTER UPDATE ON backfill FOR EACH ROW
                 WHEN (OLD.numbering IS NOT DISTINCT FROM NEW.numbering) EXECUTE FUNCTION limit_steps();
             RETURN NULL;
         END $$;
         CREATE TRIGGER install_limit AFTER INSERT ON _sqlx_migrations FOR EACH ROW
             WHEN (NEW.version = {last_migration}) EXECUTE FUNCTION install_limit()"
    )
}

fn records_to_convert(rks: &Rks) -> i64 {
    rks.get("/v1/status")["records_to_convert"].as_i64().unwrap()
}

fn parse(lines: &str) -> Vec<Value> {
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn text<'a>(record: &'a Value, field: &str) -> &'a str {
    record[field].as_str().unwrap_or_default()
}

fn number(record: &Value, field: &str) -> i64 {
    record[field].as_i64().unwrap_or(0)
}

/// Compares the positions first, so that a failure does not print thousands of records.
#[track_caller]
fn assert_same<'a>(what: &str, actual: &[Value], expected: impl IntoIterator<Item = &'a Value>) {
    let expected = Vec::from_iter(expected);
    let position = |record: &Value| number(record, "position");
    assert!(!expected.is_empty(), "{what} selects nothing");
    assert_eq!(
        Vec::from_iter(actual.iter().map(position)),
        Vec::from_iter(expected.iter().copied().map(position)),
        "{what}"
    );
    actual
        .iter()
        .zip(expected)
        .for_each(|(actual, expected)| assert_eq!(actual, expected, "{what}"));
}

/// The calls of `rks simulate --site N --seed N`, from noon on a day in 2026.
fn profile(site: u8, day: &str, calls: u64) -> Profile {
    let mut profile = Profile::new(calls, format!("2026-{day}T12:00:00Z").parse().unwrap());
    (profile.site, profile.seed) = (site, site.into());
    profile
}

fn new_calls(round: u8) -> Profile {
    let mut profile = profile(8 + round, "07-24", 100);
    profile.standard_numbers = true;
    profile
}

/// New calls, mixed with copies of events from the purged week and from each stored week.
fn load(round: u8) -> Vec<Emission> {
    let old = [(1, "06-30", 50), (2, "07-08", 450), (3, "07-15", 450), (5, "07-21", 350)];
    let mut old = old.map(|(site, day, calls)| {
        Traffic::new(profile(site, day, calls)).skip(round.into()).step_by(4).take(150)
    });
    let copies = (0..).map_while(|turn| old[turn % 4].next());
    let mut new = Traffic::new(new_calls(round));
    let mut load = Vec::from_iter(copies.flat_map(|copy| [Some(copy), new.next()]).flatten());
    load.extend(new);
    load
}

/// Sends the round's load, late events for two closed calls, and the ends of two open calls.
/// `halfway` runs in the middle of the load, while requests are outstanding.
fn send_round(rks: &mut Rks, round: u8, halfway: impl FnOnce(&mut Rks)) {
    let late = Network::modern().events(&format!(
        "L{round} 2026-07-08T12:01:05.000 cms call_disconnect cause=16 sequence=1{round}0
         R{round} 2026-07-08T12:00:03.000 cms database_query
         M{round} 2026-07-08T12:20:05.000 cms call_disconnect cause=16
         M{round} 2026-07-08T12:20:06.000 cms signaling_stop cause=16
         O{round} 2026-07-23T12:02:05.000 cms call_disconnect cause=16
         O{round} 2026-07-23T12:02:06.000 cms signaling_stop cause=16"
    ));
    Wire::to(rks).send(&late);

    let mut delivery = Delivery::to(vec![rks.radius]);
    (delivery.batch, delivery.window, delivery.retries) = (8, 4, 90);
    let load = load(round);
    let (middle, mut acknowledged, mut halfway) = (load.len() / 2, 0, Some(halfway));
    let count = |_: &_| {
        acknowledged += 1;
        if let Some(halfway) = halfway.take_if(|_| acknowledged == middle) {
            halfway(rks);
        }
    };
    deliver(load.into_iter(), &delivery, count).unwrap();
    assert!(halfway.is_none());

    // The later rounds' calls stay open, and so does the application manager's session.
    await_open_calls(rks, 7 - 2 * round);
    Wire::to(rks).send(&late);
    await_open_calls(rks, 7 - 2 * round);
}

fn await_open_calls(rks: &Rks, count: u8) {
    rks.catch_up(0);
    wait_for("the ended calls to close", || rks.get("/v1/status")["open_calls"] == count);
}

/// Checks the positions, the revision numbers and the digest chain.
fn verify_chain(feed: &str, purged_digest: &[u8]) -> Latest {
    verify_feed(feed, PURGED_TO, purged_digest).into_iter().collect()
}

/// Checks every kind of read against the feed, and returns the latest revisions.
fn assert_reads(fixture: &Fixture, rks: &Rks) -> Latest {
    let feed = fixture.feed(rks);
    let (records, latest) = (parse(&feed), verify_chain(&feed, &fixture.purged_digest));
    assert_eq!(rks.try_get("/v1/feed?after=0").status, 410);
    for (index, page) in records.chunks(333).enumerate() {
        let path = format!("/v1/feed?limit=333&after={}", PURGED_TO + index * 333);
        assert_same(&path, rks.get(&path)["items"].as_array().unwrap(), page);
    }

    let view =
        fixture.sql("SELECT bcid, position, revision, status FROM latest_cdrs ORDER BY bcid");
    let rows = latest.iter().map(|(bcid, record)| {
        format!("{bcid}|{}|{}|{}", record["position"], record["revision"], text(record, "status"))
    });
    let (rows, view) = (BTreeSet::from_iter(rows), Vec::from_iter(view.lines().map(str::to_owned)));
    let distinct = BTreeSet::from_iter(view.iter().cloned());
    assert_eq!(Vec::from_iter(rows.symmetric_difference(&distinct)), [""; 0], "latest_cdrs");
    assert_eq!(view.len(), rows.len(), "latest_cdrs repeats rows");

    assert_searches(rks, &latest);
    assert_consumers(rks, &records);

    let named = |record: &&Value| record["elements"][0]["id"] == "11";
    let sample = latest.values().filter(named).chain(latest.values().step_by(200));
    for record in sample {
        let path = format!("/v1/cdrs/{}", text(record, "bcid"));
        let revisions = records.iter().filter(|other| other["bcid"] == record["bcid"]);
        assert_eq!(&rks.get(&path), record);
        assert_same(&path, &rks.list(&format!("{path}/revisions")), revisions);
        assert_eq!(rks.list(&format!("{path}/events")).len(), record["event_count"], "{path}");
    }
    latest
}

fn assert_searches(rks: &Rks, latest: &Latest) {
    let check = |query: &str, matches: &dyn Fn(&Value) -> bool| {
        let mut found = rks.list(&format!("/v1/cdrs?{query}"));
        assert!(
            found.iter().rev().is_sorted_by_key(|record| text(record, "start_time")),
            "{query}"
        );
        found.sort_by(|a, b| text(a, "bcid").cmp(text(b, "bcid")));
        assert_same(query, &found, latest.values().filter(|record| matches(record)));
    };
    check("limit=450", &|_| true);
    let (from, to) = ("2026-07-08T12:00:30.000Z", "2026-07-21T12:00:20.000Z");
    check(&format!("from={from}&to={to}&limit=170"), &|record| {
        (from..to).contains(&text(record, "start_time"))
    });
    // Some of these calls have several complete revisions, and only the latest may be found.
    check("status=complete&element_id=11&limit=3", &|record| {
        record["status"] == "complete" && record["elements"][0]["id"] == "11"
    });
    check("calling_number=2015550101&limit=12", &|record| record["calling_number"] == "2015550101");
}

fn unacknowledged(consumer: &str) -> String {
    format!("/v1/consumers/{consumer}/cdrs?format=ndjson&limit=100000")
}

fn assert_consumers(rks: &Rks, records: &[Value]) {
    let read = |consumer| parse(&rks.try_get(&unacknowledged(consumer)).body);
    let terminating = records.iter().filter(|record| record["direction"] == "terminating");
    assert_same("the consumer terminating", &read("terminating"), terminating);

    let mut billed = BTreeSet::new();
    let bills = records.iter().filter(|record| {
        if record["billable"] == true {
            billed.insert(text(record, "bcid"));
        }
        billed.contains(text(record, "bcid"))
            && record["billing_changed"] == true
            && number(record, "position") > BILLED_TO
    });
    assert_eq!(rks.get("/v1/consumers/bills")["position"], BILLED_TO);
    assert_same("the consumer bills", &read("bills"), bills);
}

/// The old records that a filter on a field that format 1 lacks selects, unless it is refused.
fn old_subscriber_bills(fixture: &Fixture, rks: &Rks) -> Option<Vec<Value>> {
    let reply = rks.try_get(&unacknowledged("subscribers"));
    assert!([200, 503].contains(&reply.status), "{}", reply.body);
    let mut records = (reply.status == 200).then(|| parse(&reply.body))?;
    records.retain(|record| number(record, "position") <= fixture.last_position());
    Some(records)
}

/// Each call has the bill that its events give, and no other call has gained a revision.
fn assert_billed_once(old: &Latest, mut latest: Latest) {
    let uncorrelated = profile(7, "07-23", 20);
    for profile in (0..4).map(new_calls).chain([uncorrelated]) {
        for expected in Traffic::expected(&profile) {
            assert_has(&latest.remove(&expected.bcid.to_string()).unwrap(), json!(expected));
        }
    }
    let (network, mut old) = (Network::modern(), old.clone());
    let calls = [("L", 60_000, 4), ("R", 60_000, 7), ("M", 1_200_000, 5), ("O", 120_000, 4)];
    for (letter, duration_ms, events) in calls {
        for bcid in (0..4).map(|round| network.bcid(&format!("{letter}{round}")).to_string()) {
            let (before, record) =
                (old.remove(&bcid).unwrap_or_default(), latest.remove(&bcid).unwrap());
            let expected =
                json!({"status": "complete", "duration_ms": duration_ms, "event_count": events});
            assert_has(&record, expected);
            // An interim record may also have been revised to gain the fields that format 1 lacks.
            let revisions = number(&record, "revision") - number(&before, "revision");
            assert!(revisions == 1 || (letter, revisions) == ("M", 2), "{record}");
            assert_eq!(record["billing_changed"], true, "{record}");
        }
    }
    assert_same("the other calls", &Vec::from_iter(latest.into_values()), old.values());
}

fn assert_statistics(rks: &Rks, latest: &Latest) {
    let is_primary = |record: &&Value| {
        record["primary"].as_bool().unwrap_or(record["direction"] != "terminating")
    };
    let mut expected = BTreeMap::<_, [i64; 3]>::new();
    for record in latest.values().filter(is_primary) {
        let [calls, answered, duration_ms] =
            expected.entry(&text(record, "start_time")[..10]).or_default();
        *calls += 1;
        *answered += i64::from(record["answered"] == true);
        *duration_ms += number(record, "duration_ms");
    }
    let rows = rks.list("/v1/stats?interval=day&from=2026-07-06");
    let sums = |row| ["calls", "answered", "total_duration_ms"].map(|field| number(row, field));
    let days = rows.iter().map(|row| (&text(row, "start")[..10], sums(row)));
    assert_eq!(BTreeMap::from_iter(days), expected);
}

/// The fixture's history of the line holds two closed calls, so a third call raises the alert.
fn assert_fraud_history_counts(fixture: &Fixture, rks: &mut Rks) {
    // The history is stored under the reported number. With a numbering plan, the line would have a
    // separate history under its E.164 form.
    rks.stop(Signal::SIGKILL);
    rks.configure(&format!("{}{SHORT_TIMERS}{PREMIUM}", fixture.postgres.config()));
    rks.resume();
    let mut network = Network::modern();
    Wire::to(rks).send(&network.events(
        "F2 2026-07-23T12:10:00.000 cms signaling_start side=originating calling=2015550188 called=9005550100 sequence=200",
    ));
    rks.catch_up(0);
    let bcids = ["F0", "F1", "F2"].map(|name| network.bcid(name));
    assert_has(
        &rks.get("/v1/alerts?rule=premium")["items"],
        json!([{"id": 3, "level": "warning", "value": 3, "bcids": bcids}]),
    );
}

#[test]
fn the_conversion_survives_load_and_kills_and_changes_no_record() {
    let fixture = Fixture::restore(&step_limit());
    let old = verify_chain(&fixture.stored, &fixture.purged_digest);
    let session = fixture.sql("SELECT id FROM pam_sessions");
    let mut rks = fixture.start();
    let filter = json!({"filter": {"direction": "terminating"}, "all_revisions": true});
    rks.send("PUT", "/v1/consumers/terminating", filter);
    rks.send("PUT", "/v1/consumers/subscribers", json!({"filter": {"bill_to": "subscriber"}}));

    // No step has committed yet, so these answers come from the old table.
    await_open_calls(&rks, 9);
    assert_eq!(records_to_convert(&rks), fixture.stored.lines().count() as i64);
    assert_reads(&fixture, &rks);
    let details = |rks: &Rks| {
        let simulated = old.values().filter(|record| record["elements"][0]["id"] != "11");
        let paths = simulated.step_by(150).flat_map(|record| {
            ["events", "related"].map(|part| format!("/v1/cdrs/{}/{part}", text(record, "bcid")))
        });
        Vec::from_iter(paths.map(|path| rks.get(&path)))
    };
    let details_before = details(&rks);

    // The conversion stops once in each of the three weeks.
    let mut early_answers = Vec::new();
    for (round, left) in (0..).zip([2400, 1500, 800]) {
        send_round(&mut rks, round, |rks| {
            fixture.convert_until(rks, left);
            let before = records_to_convert(rks);
            fixture.stall_a_step();
            rks.stop(Signal::SIGKILL);
            fixture.allow(0, false);
            rks.resume();
            assert!(before > 0 && records_to_convert(rks) == before);
        });
        std::thread::scope(|scope| {
            // A filter on a new field waits for some seconds before it is refused.
            scope.spawn(|| early_answers.extend(old_subscriber_bills(&fixture, &rks)));
            assert_reads(&fixture, &rks);
        });
        assert_eq!(details(&rks), details_before);
        assert!(records_to_convert(&rks) > 0 && fixture.has_table("cdrs"));
    }

    fixture.allow(1_000_000, false);
    send_round(&mut rks, 3, |rks| {
        wait_for("the conversion", || records_to_convert(rks) == 0);
        wait_for("the old table to be dropped", || !fixture.has_table("cdrs"));
        rks.stop(Signal::SIGKILL);
        rks.resume();
    });
    assert_eq!(records_to_convert(&rks), 0);
    for week in ["20260706", "20260713", "20260720"] {
        assert!(!fixture.has_table(&format!("cdrs_{week}")), "{week}");
    }
    assert!(!rks.log().contains("does not match its digest"));

    let latest = assert_reads(&fixture, &rks);
    assert_eq!(details(&rks), details_before);
    let bills = old_subscriber_bills(&fixture, &rks).unwrap();
    assert!(bills.len() > 500 && bills.iter().all(|record| record["billable"] == true));
    early_answers.iter().for_each(|early| assert_same("the consumer subscribers", early, &bills));
    assert_statistics(&rks, &latest);
    assert_billed_once(&old, latest);
    let balance = reconciliation(&rks);
    assert_has(&balance, json!({"difference": 0, "unread": 0, "no_cdr": 1}));
    assert!(
        number(&balance, "duplicates") >= 1800 && number(&balance, "rejects") >= 600,
        "{balance}"
    );
    assert!(rks.list("/v1/rejects?limit=1000").iter().all(|reject| reject["reason"] == "too_old"));

    assert_has(
        &rks.get("/v1/alerts")["items"],
        json!([
            {"id": 2, "rule": "revenue-share", "level": "critical", "note": null},
            {"id": 1, "rule": "revenue-share", "level": "warning", "note": "line barred"},
        ]),
    );
    let gate = json!({"state": "committed"});
    assert_has(
        &rks.get("/v1/pam/sessions")["items"],
        json!([{"session_id": session, "icid": "upgrade", "gates": [gate, gate]}]),
    );
    assert_fraud_history_counts(&fixture, &mut rks);
}

#[test]
fn a_record_that_does_not_match_its_digest_is_converted_and_its_week_is_kept() {
    let fixture = Fixture::restore(
        r#"UPDATE cdrs SET record = replace(record::text, '"priority":128', '"priority":129')::json
           WHERE position = 1234"#,
    );
    assert_eq!(fixture.stored.matches(r#""priority":129"#).count(), 1);
    let rks = fixture.start();
    wait_for("the conversion", || records_to_convert(&rks) == 0);
    wait_for("the other weeks to be dropped", || {
        !fixture.has_table("cdrs_20260706") && !fixture.has_table("cdrs_20260720")
    });

    fixture.feed(&rks);
    let log = rks.log();
    let warnings =
        Vec::from_iter(log.lines().filter(|line| line.contains("does not match its digest")));
    let names_it = |line: &&str| line.contains("WARN") && line.contains("1234");
    assert!(!warnings.is_empty() && warnings.iter().all(names_it), "{warnings:?}");
    assert_eq!(fixture.sql("SELECT count(*) FROM cdrs_20260713"), "932");
}

//! Crashes, outages, restarts and second instances.

use std::collections::{HashMap, HashSet};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::process::CommandExt;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::unistd::{Uid, User};
use serde_json::json;
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{SHORT_TIMERS, assert_billed_as_simulated, assert_has, calls, import_feed};
use crate::harness::{
    Background, Postgres, Rks, TIMEOUT, psql_command, rks_command, run, run_failing, signal,
    wait_for,
};
use crate::notation::Network;
use crate::wire::Wire;

fn readiness(rks: &Rks) -> u16 {
    rks.request("GET", "/readyz", None, "").status
}

fn with_retries(rks: &Rks) -> Delivery {
    let mut delivery = Delivery::to(vec![rks.radius]);
    delivery.retries = 60;
    delivery
}

#[test]
fn after_kill_9_under_load_every_acknowledged_event_is_in_exactly_one_call() {
    let (mut rks, profile) = (Rks::start(SHORT_TIMERS), calls(1500));
    let mut acknowledged: HashMap<String, HashSet<_>> = HashMap::new();
    // Each round restarts from the first call and gets further. The second round kills the database
    // too.
    for (kill_at, kills_database) in [(6000, false), (14_000, true)] {
        let mut delivery = Delivery::to(vec![rks.radius]);
        (delivery.timeout, delivery.retries) = (Duration::from_secs(1), 2);
        let mut count = 0;
        let cut_short = deliver(Traffic::new(profile.clone()), &delivery, |event| {
            let header = event.header;
            acknowledged
                .entry(header.bcid.to_string())
                .or_default()
                .insert((header.element_id.to_string(), header.sequence));
            count += 1;
            if count == kill_at {
                rks.signal(Signal::SIGKILL);
                rks.postmaster()
                    .filter(|_| kills_database)
                    .into_iter()
                    .for_each(|pid| signal(pid, Signal::SIGKILL));
            }
        });
        assert!(cut_short.is_err() && count >= kill_at);
        rks.stop(Signal::SIGKILL);
        rks.resume();
        rks.catch_up(0);

        for (bcid, sent) in &acknowledged {
            let events = rks.list(&format!("/v1/cdrs/{bcid}/events"));
            let key = |event: &serde_json::Value| {
                (
                    event["element_id"].as_str().unwrap().to_owned(),
                    event["sequence"].as_u64().unwrap() as u32,
                )
            };
            let stored: HashSet<_> = events.iter().map(key).collect();
            assert!(stored.is_superset(sent) && stored.len() == events.len(), "{bcid}");
        }
        import_feed(&rks);
    }
    assert_eq!(rks.log().matches("adopting the PostgreSQL server").count(), 1);

    deliver(Traffic::new(profile.clone()), &with_retries(&rks), |_| {}).unwrap();
    rks.drain();
    assert_billed_as_simulated(&rks, &profile);
}

#[test]
fn sigterm_under_load_exits_0_and_stops_the_database() {
    let (mut rks, profile) = (Rks::start(SHORT_TIMERS), calls(300));
    let mut acknowledged = 0;
    let _ = deliver(Traffic::new(profile), &Delivery::to(vec![rks.radius]), |_| {
        acknowledged += 1;
        if acknowledged == 1000 {
            rks.signal(Signal::SIGTERM);
        }
    });
    assert_eq!(rks.stop(Signal::SIGTERM).code(), Some(0));
    assert_eq!(rks.postmaster(), None);
    rks.resume();
    rks.catch_up(0);
    // A graceful shutdown acknowledges every event that it stores, so the counts are equal.
    assert_eq!(rks.get("/v1/status")["events"], acknowledged);
}

#[test]
fn while_the_database_is_unavailable_nothing_is_acknowledged_and_then_all_recovers() {
    let mut postgres = Postgres::start(&[]);
    let (rks, mut network) =
        (Rks::start(&format!("{SHORT_TIMERS}{}", postgres.config())), Network::modern());
    let (wire, call) = (Wire::to(&rks), network.call("A"));
    wire.send(&call[..2]);

    postgres.crash();
    let request = wire.request(&call[2..]);
    wire.post(&request);
    wait_for("the request to be shed", || {
        rks.metric("rks_radius_datagrams_total{outcome=\"not_stored\"}") == 1.0
    });
    assert_eq!(wire.listen(Duration::from_millis(200)), None);
    assert_eq!((readiness(&rks), rks.request("GET", "/healthz", None, "").status), (503, 200));
    assert_eq!(rks.try_get("/v1/feed").status, 503);

    postgres.resume();
    wait_for("readiness", || readiness(&rks) == 200);
    wire.exchange(&request);
    assert_has(
        &rks.revision(network.bcid("A"), 1),
        json!({"status": "complete", "event_count": 4}),
    );
    assert!(rks.log().contains("cannot store events") && rks.log().contains("being stored again"));
}

#[test]
fn the_reply_waits_for_the_commit() {
    let postgres = Postgres::start(&[]);
    let rks = Rks::start(&postgres.config());
    // A deferred trigger runs at the commit, after the row is inserted.
    postgres.sql(
        "postgres",
        "CREATE TABLE gate (is_open boolean); INSERT INTO gate VALUES (false);
         CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
             WHILE NOT (SELECT is_open FROM gate) LOOP PERFORM pg_sleep(0.01); END LOOP; RETURN NULL; END $$;
         CREATE CONSTRAINT TRIGGER hold AFTER INSERT ON journal INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION hold()",
    );
    let wire = Wire::to(&rks);
    let request = wire.request(&Network::modern().call("A"));
    wire.post(&request);
    assert_eq!(wire.listen(Duration::from_millis(500)), None);
    postgres.sql("postgres", "UPDATE gate SET is_open = true");
    assert!(wire.answers(&wire.listen(TIMEOUT).unwrap().0, &request));
}

#[test]
fn a_killed_embedded_database_is_started_again() {
    let (rks, mut network) = (Rks::start(SHORT_TIMERS), Network::modern());
    let (wire, call) = (Wire::to(&rks), network.call("A"));
    wire.send(&call[..2]);
    let killed = rks.postmaster().unwrap();
    signal(killed, Signal::SIGKILL);
    wait_for("a new server", || {
        rks.postmaster().is_some_and(|pid| pid != killed) && readiness(&rks) == 200
    });
    wire.send(&call[2..]);
    assert_eq!(rks.revision(network.bcid("A"), 1)["status"], "complete");
}

#[test]
fn ten_minutes_down_close_no_call() {
    let postgres = Postgres::start(&[]);
    let (mut rks, mut network) =
        (Rks::start(&format!("{SHORT_TIMERS}{}", postgres.config())), Network::modern());
    let call = network.call("A");
    Wire::to(&rks).send(&call[..3]);
    rks.catch_up(0);
    rks.stop(Signal::SIGTERM);
    postgres.sql("postgres", "UPDATE correlator SET reached = reached - interval '10 minutes'");
    rks.resume();
    rks.catch_up(300);
    assert_eq!(rks.feed().len(), 0);
    Wire::to(&rks).send(&call[3..]);
    assert_has(&rks.revision(network.bcid("A"), 1), json!({"revision": 1, "status": "complete"}));
}

#[test]
fn two_instances_make_one_record_and_either_can_lead() {
    let postgres = Postgres::start(&[]);
    let config = format!("{SHORT_TIMERS}{}", postgres.config());
    let mut first = Rks::start(&config);
    first.catch_up(0);
    let (second, mut network) = (Rks::start(&config), Network::modern());
    let call = network.call("A");
    Wire::to(&first).send(&call[..2]);
    Wire::to(&second).send(&call[2..]);
    assert_has(
        &second.revision(network.bcid("A"), 1),
        json!({"status": "complete", "duration_ms": 60_000}),
    );
    assert_eq!([&first, &second].map(|rks| rks.metric("rks_correlator_leader")), [1.0, 0.0]);

    // The elements fail over in mid-stream when the leader is killed.
    let (mut profile, mut count) = (calls(200), 0);
    profile.seed = 7;
    let mut delivery = Delivery::to(vec![first.radius, second.radius]);
    (delivery.batch, delivery.retries) = (3, 2);
    let report = deliver(Traffic::new(profile.clone()), &delivery, |_| {
        count += 1;
        if count == 1000 {
            first.signal(Signal::SIGKILL);
        }
    });
    assert_eq!(report.unwrap().failovers, 3);
    first.stop(Signal::SIGKILL);
    second.drain();
    let records = import_feed(&second);
    assert_eq!(records.len(), 401);
    Traffic::expected(&profile)
        .for_each(|expected| assert_has(&records[&expected.bcid.to_string()], json!(expected)));
    assert_eq!(second.get("/v1/status")["gaps"]["open"], 0);
}

#[test]
fn unsafe_database_settings_are_warned_of_and_a_list_of_urls_finds_the_live_one() {
    let postgres = Postgres::start(&["fsync=off", "synchronous_commit=off"]);
    let nobody_there =
        format!("postgres://rks:hunter2@127.0.0.1:{}/x", crate::harness::free_port());
    let rks = Rks::start(&format!(
        "[database]\nurl = [{nobody_there:?}, {:?}]",
        postgres.url("postgres")
    ));
    assert_eq!(rks.get("/v1/feed")["next"], 0);
    let log = rks.log();
    assert!(
        log.contains("fsync OFF")
            && log.contains("synchronous_commit OFF")
            && !log.contains("hunter2"),
        "{log}"
    );

    let mut wrong = Rks::prepare("").command(&["serve"]);
    let folder = tempfile::tempdir().unwrap();
    wrong.env_remove("RKS_CONFIG").current_dir(&folder).env("DATABASE_URL", postgres.url("absent"));
    wrong.args([
        "--data-dir",
        ".",
        "--radius-listen",
        "127.0.0.1:0",
        "--http-listen",
        "127.0.0.1:0",
    ]);
    assert!(run_failing(&mut wrong).contains("database \"absent\" does not exist"));
}

#[test]
fn the_embedded_database_is_private_and_durable_in_a_closed_and_deep_folder() {
    let mut rks = Rks::prepare("");
    std::fs::set_permissions(&rks.folder, std::fs::Permissions::from_mode(0o700)).unwrap();
    // Longer than a Unix socket's path may be.
    let deep = rks.path(&"a folder with a long name/".repeat(6));
    std::fs::create_dir_all(&deep).unwrap();
    std::os::unix::fs::symlink(&deep, rks.path("data")).unwrap();
    rks.launch(rks.command(&["serve", "--data-dir", deep.to_str().unwrap()]));

    let settings = "SELECT current_setting('fsync'), current_setting('synchronous_commit'), current_setting('listen_addresses')";
    assert_eq!(rks.sql(settings), "on|on|");
    assert_ne!(deep.join("postgres/data").metadata().unwrap().uid(), 0);
    let mode = |name: &str| deep.join(name).metadata().unwrap().mode() & 0o777;
    assert_eq!((mode("postgres"), mode("admin-token")), (0o700, 0o600));
    assert!(run_failing(&mut rks.command(&["serve"])).contains("another rks is already serving"));
}

#[test]
fn an_ordinary_user_needs_no_settings() {
    let mut rks = Rks::prepare("");
    let (program, home) = (rks.path("rks"), rks.path("home"));
    std::fs::copy(env!("CARGO_BIN_EXE_rks"), &program).unwrap();
    std::fs::create_dir(&home).unwrap();
    std::os::unix::fs::symlink(home.join(".local/share/rks"), rks.path("data")).unwrap();
    std::fs::set_permissions(&rks.folder, std::fs::Permissions::from_mode(0o755)).unwrap();
    let user = User::from_name("nobody").unwrap().filter(|_| Uid::effective().is_root());
    std::os::unix::fs::chown(&home, user.as_ref().map(|user| user.uid.as_raw()), None).unwrap();
    let as_user = |arguments: &[&str]| {
        let mut command = rks_command(Some(&program));
        command.args(arguments).current_dir(&home).env("HOME", &home).env_remove("XDG_DATA_HOME");
        if let Some(user) = &user {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        command
    };
    // Another test's child may still hold the copy open for writing.
    wait_for("the copy to be free", || as_user(&["--version"]).output().is_ok());
    rks.launch(as_user(&[
        "serve",
        "--radius-listen",
        "127.0.0.1:0",
        "--http-listen",
        "127.0.0.1:0",
    ]));
    assert!(run(&mut as_user(&["simulate", "--calls", "3"])).starts_with("Sent 3 calls"));
    wait_for("records", || run(&mut as_user(&["cdrs"])).matches(" complete ").count() == 6);
    assert_eq!(rks.stop(Signal::SIGINT).code(), Some(0));
}

#[test]
fn a_leader_that_freezes_is_replaced_and_wakes_unable_to_write() {
    let postgres = Postgres::start(&[]);
    let config = format!("{SHORT_TIMERS}{}", postgres.config());
    let first = Rks::start(&config);
    first.catch_up(0);
    let (second, profile) = (Rks::start(&config), calls(200));
    let mut count = 0;
    let freeze = |_: &_| {
        count += 1;
        if count == 1000 {
            first.signal(Signal::SIGSTOP);
        }
    };
    deliver(Traffic::new(profile.clone()), &with_retries(&second), freeze).unwrap();
    second.drain();
    first.signal(Signal::SIGCONT);
    wait_for("the old leader to notice", || first.log().contains("stands by"));
    assert_eq!([&first, &second].map(|rks| rks.metric("rks_correlator_leader")), [0.0, 1.0]);
    assert_billed_as_simulated(&first, &profile);
}

#[test]
fn a_leader_that_falls_silent_within_a_statement_is_fenced() {
    let postgres = Postgres::start(&[]);
    let mut psql = psql_command(&postgres.url("postgres"));
    psql.args([
        "-c",
        "CREATE TABLE t (n int); SELECT pg_advisory_lock(4491, 1); COPY t FROM STDIN",
    ]);
    let _leader = Background::start(psql.stdin(Stdio::piped()).stdout(Stdio::null()));
    wait_for("the leader's lock", || {
        postgres.sql("postgres", "SELECT count(*) FROM pg_stat_progress_copy") == "1"
    });
    let rks = Rks::start(&postgres.config());
    wait_for("the takeover", || rks.metric("rks_correlator_leader") == 1.0);
}

#[test]
fn systemd_is_told_of_readiness_and_of_stopping() {
    let mut rks = Rks::prepare("");
    let socket = std::os::unix::net::UnixDatagram::bind(rks.path("notify")).unwrap();
    socket.set_nonblocking(true).unwrap();
    let mut command = rks.command(&["serve"]);
    command.env("NOTIFY_SOCKET", rks.path("notify"));
    rks.launch(command);
    rks.stop(Signal::SIGTERM);
    let mut buffer = [0; 256];
    let messages = std::iter::from_fn(|| {
        socket
            .recv(&mut buffer)
            .ok()
            .map(|length| String::from_utf8_lossy(&buffer[..length]).trim().to_owned())
    });
    assert_eq!(messages.collect::<Vec<_>>(), ["READY=1", "STOPPING=1"]);
}

#[test]
fn a_start_waits_for_a_promotion_and_an_absent_standby_takes_few_connections() {
    let (mut primary, mut standby) = (Postgres::start(&[]), Postgres::prepare(&[]));
    standby.follow(&primary);
    primary.kill();
    let mut rks = Rks::prepare(&format!(
        "[database]\nurl = {:?}",
        [primary.url("postgres"), standby.url("postgres")]
    ));
    let log = rks.path("log");
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_for("rks to wait for a primary", || {
                std::fs::read_to_string(&log).is_ok_and(|log| log.contains("waiting up to"))
            });
            standby.sql("postgres", "SELECT pg_promote()");
        });
        rks.resume();
    });

    standby.sql("postgres", "ALTER SYSTEM SET synchronous_standby_names = 'absent'");
    standby.sql("postgres", "SELECT pg_reload_conf()");
    wait_for("rks to be unready, though no event has come", || readiness(&rks) == 503);
    let stuck = (0..8).map(|number| {
        let statement = format!("SELECT pg_sleep(1); CREATE TABLE t{number} ()");
        Background::start(
            psql_command(&standby.url("postgres")).args(["-c", &statement]).stdout(Stdio::null()),
        )
    });
    let _stuck: Vec<_> = stuck.collect();
    let waiting = "SELECT count(*) >= 8 FROM pg_stat_activity WHERE wait_event = 'SyncRep' AND state_change < now() - interval '3s'";
    wait_for("the commits to wait", || standby.sql("postgres", waiting) == "t");
    // Ending these connections saves waiting for their timeouts.
    standby.sql(
        "postgres",
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'rks'",
    );
    let wire = Wire::to(&rks);
    wire.post(&wire.request(&Network::modern().call("A")));
    wait_for("the cause to be logged", || rks.log().contains("waiting for a synchronous standby"));
    assert_eq!((readiness(&rks), wire.listen(Duration::from_millis(1))), (503, None));
}

#[test]
fn a_primary_that_returns_as_a_standby_answers_no_query() {
    let mut postgres = Postgres::start(&[]);
    let rks = Rks::start(&postgres.config());
    let folder = postgres.sql("postgres", "SHOW data_directory");
    postgres.sql("postgres", &format!("COPY (SELECT) TO '{folder}/standby.signal'"));
    postgres.crash();
    postgres.resume();
    assert_eq!(postgres.sql("postgres", "SELECT pg_is_in_recovery()"), "t");
    assert_eq!(rks.try_get("/v1/status").status, 503);
    postgres.sql("postgres", "SELECT pg_promote()");
    wait_for("an answer", || rks.try_get("/v1/status").status == 200);
}

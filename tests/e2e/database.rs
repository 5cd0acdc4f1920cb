//! The connection to PostgreSQL: poolers, the server's defaults, URLs, and `rks check --database`.

use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use simulator::{Delivery, Traffic, deliver};

use crate::audit::{assert_billed_as_simulated, assert_has, calls};
use crate::harness::pgbouncer::PgBouncer;
use crate::harness::{
    Background, Postgres, Rks, hold, output, psql_command, run, run_failing, until, wait_for,
};
use crate::notation::Network;
use crate::support::database::{assert_finding, check, config, findings, reconfigure, refusal};
use crate::wire::Wire;

fn send_calls(rks: &Rks, count: u64) {
    let mut delivery = Delivery::to(vec![rks.radius]);
    delivery.retries = 60;
    deliver(Traffic::new(calls(count)), &delivery, |_| {}).unwrap();
    rks.drain();
    assert_billed_as_simulated(rks, &calls(count));
}

#[test]
fn a_pooler_that_shares_backends_is_refused_by_name() {
    let postgres = Postgres::start(&[]);
    for (settings, clients) in [
        ("pool_mode = transaction", 0),
        ("pool_mode = statement", 0),
        ("pool_mode = transaction\ndefault_pool_size = 1", 0),
        ("pool_mode = transaction\nserver_reset_query_always = 1", 0),
        ("pool_mode = transaction\nserver_round_robin = 1\ndefault_pool_size = 2", 2),
        ("pool_mode = transaction\ndefault_pool_size = 3", 4),
    ] {
        let pooler = PgBouncer::start(&postgres, settings);
        let busy = Rks::prepare("");
        let script = busy.write("busy.sql", "SELECT pg_sleep(0.02) \\watch 0.01\n");
        let mut client = psql_command(&pooler.url());
        client.arg("-f").arg(script).stdout(Stdio::null());
        let _clients: Vec<_> = (0..clients).map(|_| Background::start(&mut client)).collect();
        for _ in 0..3 {
            let log = refusal(&pooler.url());
            assert!(log.contains("pool_mode = session") && !log.contains("panicked"), "{log}");
        }
        assert_finding(&check(&pooler.url())["pooler"], "unsafe", "transaction or statement mode");
    }
    assert_eq!(postgres.sql("postgres", "SELECT to_regclass('journal')"), "");
}

#[test]
fn a_stock_session_pooler_works_until_it_is_switched_to_transactions() {
    let postgres = Postgres::start(&[]);
    let mut pooler = PgBouncer::start(&postgres, "");
    assert_finding(&check(&pooler.url())["pooler"], "ok", "session mode");
    let rks = Rks::start(&config(&pooler.url()));
    send_calls(&rks, 200);

    // However many API queries run, they leave pooler connections free for writers.
    let lock = hold(&postgres.url("postgres"), "LOCK batches; SELECT 1");
    std::thread::scope(|scope| {
        let queries: Vec<_> = (0..20).map(|_| scope.spawn(|| rks.try_get("/v1/exports"))).collect();
        wait_for("a query to find no connection", || {
            queries.iter().any(|query| query.is_finished())
        });
        let waiting = "SELECT count(*) <= 8 FROM pg_locks WHERE NOT granted AND relation = 'batches'::regclass";
        assert_eq!(postgres.sql("postgres", waiting), "t");
        drop(lock);
    });

    pooler.restart("pool_mode = transaction");
    let (wire, mut network) = (Wire::to(&rks), Network::new(em_codec::Edition::PacketCable15, 7));
    let call = network.call("A");
    let is_refusal = |line: &str| line.contains("cannot store") && line.contains("pool_mode");
    wait_for("the cause to be logged", || {
        wire.post(&wire.request(&call));
        assert_eq!(wire.listen(Duration::from_millis(300)), None);
        rks.log().lines().any(is_refusal)
    });
    assert_eq!(rks.request("GET", "/readyz", None, "").status, 503);

    pooler.restart("");
    wait_for("an acknowledgement", || {
        wire.post(&wire.request(&call));
        wire.listen(Duration::from_millis(300)).is_some()
    });
    assert_eq!(rks.revision(network.bcid("A"), 1)["status"], "complete");
    assert!(!rks.log().contains("panicked"));
}

#[test]
fn no_default_and_no_reload_changes_the_settings_of_a_session() {
    let postgres = Postgres::start(&[]);
    let sql = |statement: &str| postgres.sql("postgres", statement);
    sql("CREATE ROLE app LOGIN; GRANT CREATE ON SCHEMA public TO app");
    for default in [
        "statement_timeout = 1",
        "lock_timeout = 1",
        "idle_session_timeout = '2s'",
        "default_transaction_isolation = 'repeatable read'",
        "client_min_messages = error",
        "TimeZone = 'Pacific/Kiritimati'",
        "DateStyle = 'SQL, DMY'",
        "IntervalStyle = sql_standard",
        "standard_conforming_strings = off",
        "quote_all_identifiers = on",
        "array_nulls = off",
    ] {
        sql(&format!("ALTER ROLE app SET {default}"));
    }
    let mut rks = Rks::start(&config(&postgres.url("postgres").replace("rks@", "app@")));
    send_calls(&rks, 20);
    // A column's default shows the settings of the session that writes the row.
    let names = "synchronous_commit statement_timeout lock_timeout idle_session_timeout \
                 transaction_isolation client_min_messages TimeZone";
    let values: Vec<_> =
        names.split(' ').map(|name| format!("current_setting('{name}')")).collect();
    sql(&format!(
        "ALTER TABLE journal ADD seen text; ALTER TABLE journal ALTER seen SET DEFAULT concat_ws('|', {})",
        values.join(", ")
    ));
    let mut network = Network::new(em_codec::Edition::PacketCable15, 7);
    let mut seen = |rks: &Rks, call: &str| {
        Wire::to(rks).send(&network.call(call));
        let row = sql("SELECT seen FROM journal ORDER BY stream DESC, number DESC LIMIT 1");
        let mut values: Vec<_> = row.split('|').map(str::to_owned).collect();
        assert!(!["0", "1ms"].contains(&values.remove(2).as_str()), "lock_timeout in {row}");
        assert_ne!(values.remove(1), "1ms", "statement_timeout in {row}");
        values.join("|")
    };
    for (call, weaker) in [("A", "off"), ("B", "local"), ("C", "remote_write")] {
        reconfigure(&postgres, &[&format!("synchronous_commit = {weaker}")]);
        assert_eq!(seen(&rks, call), "on|0|read committed|warning|UTC");
    }
    for (call, default, own) in [("D", "local", "on|"), ("E", "remote_apply", "remote_apply|")] {
        rks.stop(Signal::SIGTERM);
        reconfigure(&postgres, &[&format!("synchronous_commit = {default}")]);
        rks.resume();
        assert!(seen(&rks, call).starts_with(own), "{default}");
    }

    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..10).for_each(|_| _ = rks.send("PUT", "/v1/consumers/b", json!({}))));
        }
    });
    assert!(!rks.log().contains("canceling statement"), "{}", rks.log());
}

#[test]
fn a_statement_that_rks_has_given_up_on_leaves_no_backend_behind() {
    let postgres = Postgres::start(&[]);
    let rks = Rks::start(&postgres.config());
    let (wire, mut network) = (Wire::to(&rks), Network::modern());
    wire.send(&network.call("A"));
    let _lock = hold(&postgres.url("postgres"), "LOCK journal IN SHARE MODE; SELECT 1");
    wire.post(&wire.request(&network.call("B")));
    let waiting =
        "SELECT min(pid) FROM pg_locks WHERE NOT granted AND relation = 'journal'::regclass";
    let backend = until("the commit to wait", || {
        Some(postgres.sql("postgres", waiting)).filter(|pid| !pid.is_empty())
    });
    let is_there = format!("SELECT count(*) FROM pg_stat_activity WHERE pid = {backend}");
    wait_for("its backend to end", || postgres.sql("postgres", &is_there) == "0");
}

#[test]
fn a_database_that_was_made_read_only_is_not_written_to() {
    let (frozen, live) = (Postgres::start(&[]), Postgres::start(&[]));
    reconfigure(&frozen, &["default_transaction_read_only = on"]);
    let finding = &check(&frozen.url("postgres"))["connection"];
    assert_finding(finding, "unsafe", "default_transaction_read_only");
    let _rks =
        Rks::start(&format!("[database]\nurl = {:?}", [&frozen, &live].map(|p| p.url("postgres"))));
    let has_tables =
        |postgres: &Postgres| postgres.sql("postgres", "SELECT to_regclass('journal')");
    assert_eq!([&frozen, &live].map(has_tables), ["", "journal"]);
}

#[test]
fn sql_ascii_works_with_a_warning_and_other_encodings_are_refused() {
    let postgres = Postgres::start(&[]);
    for (name, encoding) in [("ascii", "SQL_ASCII"), ("latin", "LATIN1")] {
        let create = format!("CREATE DATABASE {name} ENCODING '{encoding}' TEMPLATE template0");
        postgres.sql("postgres", &create);
    }
    assert!(refusal(&postgres.url("latin")).contains("encoding is LATIN1"));
    assert_finding(&check(&postgres.url("latin"))["encoding"], "unsafe", "LATIN1");

    let destinations = |rks: &Rks| {
        let rows = rks.list("/v1/stats?by=destination&interval=day");
        rows.iter()
            .map(|row| (row["key"].as_str().unwrap(), row["calls"].clone()))
            .collect::<Value>()
    };
    for database in ["postgres", "ascii"] {
        let (mut rks, mut network) =
            (Rks::start(&config(&postgres.url(database))), Network::modern());
        for (call, number) in [("A", "20é5550102"), ("B", "011€€€€"), ("C", "20")] {
            Wire::to(&rks).send(&network.events(&format!(
                "{call} 12:00:00.000 cms signaling_start side=originating calling=2015550101 called={number} routing=1 mta_endpoint_name=aaln/1
                 {call} 12:00:05.000 cms signaling_stop cause=17"
            )));
            rks.revision(network.bcid(call), 1);
        }
        wait_for("the statistics", || destinations(&rks).as_object().unwrap().len() == 3);
        assert_eq!(destinations(&rks), json!({"20é": 1, "011€€€": 1, "20": 1}));
        assert_eq!(rks.log().contains("encoding is SQL_ASCII"), database == "ascii");
        if database == "ascii" {
            // An earlier release stored keys that were truncated by bytes.
            rks.stop(Signal::SIGTERM);
            let cut = "UPDATE stats SET key = left(key, 3) WHERE key LIKE '20_%'";
            postgres.sql(database, &format!("{cut} AND dimension = 'destination'"));
            rks.resume();
            assert_eq!(destinations(&rks), json!({"011€€€": 1, "20": 2}));
        }
    }
}

#[test]
fn a_url_is_never_taken_less_safely_than_it_asks() {
    let url = |rest: &str| format!("postgres://rks@127.0.0.1:1/rks?{rest}");
    for (url, words) in [
        (url("sslmode=requir"), "must be disable, allow"),
        (url("sslmod=require"), "\"sslmod\" is unknown"),
        (url("SSLMODE=verify-full"), "\"SSLMODE\" is unknown"),
        (url("slmode=require"), "\"slmode\" is unknown"),
        (url("channel_binding=require"), "channel_binding"),
        (url("gssencmode=require"), "gssencmode"),
        (url("sslcrl=revoked.pem"), "sslcrl"),
        (url("sslmode=require&sslrootcert=absent.pem"), "cannot read the file that sslrootcert"),
        (url("sslmode=require&sslrootcert=rks.toml"), "holds no certificate"),
        (url("sslmode=require&sslrootcert=system"), "needs sslmode=verify-full"),
        (url("sslkey=locked.pem&sslpassword=hunter2"), "encrypted sslkey"),
        ("postgres://rks:12/hunter2@127.0.0.1/rks".to_owned(), "percent-encoded"),
        ("postgres://rks:12?hunter2@127.0.0.1/rks".to_owned(), "percent-encoded"),
        ("postgres://rks:12#hunter2@127.0.0.1/rks".to_owned(), "percent-encoded"),
    ] {
        let rks = Rks::prepare(&config(&url));
        let key = "genpkey -algorithm ed25519 -aes128 -pass pass:hunter2 -out locked.pem";
        run(Command::new("openssl").args(key.split(' ')).current_dir(&rks.folder));
        let error = run_failing(&mut rks.command(&["check"]));
        assert!(error.contains(words) && !error.contains("hunter2"), "{url}: {error}");
    }
    let rks = Rks::prepare(&config(&url("channel_binding=prefer&target_session_attrs=primary")));
    assert_eq!(rks.cli(&["check"])["warnings"], json!([]));
    for (name, value) in [("PGSSLMODE", "requir"), ("PGREQUIREAUTH", "scram-sha-256")] {
        assert!(run_failing(rks.command(&["check"]).env(name, value)).contains(name));
    }
}

#[test]
fn an_unknown_parameter_gets_a_warning_and_no_secret_reaches_the_log() {
    let postgres = Postgres::start(&[]);
    let query = "conect_timeout=hunter2&sslpassword=hunter2&hunter2=rest&hunter2";
    let mut rks = Rks::prepare(&config(&format!("{}?{query}", postgres.url("postgres"))));
    let passwords = rks.write("pgpass", "hunter2\n");
    run(Command::new("chmod").arg("600").arg(&passwords));
    let mut serve = rks.command(&["serve"]);
    serve.env("RUST_LOG", "info,sqlx_postgres=trace").env("PGPASSFILE", passwords);
    rks.launch(serve);
    rks.reload();
    let log = rks.log();
    for parameter in ["\"conect_timeout\"", "\"sslpassword\"", "number 3", "number 4"] {
        assert_eq!(log.matches(&format!("parameter {parameter} is ignored")).count(), 2, "{log}");
    }
    let report = run(&mut rks.command(&["check", "--database"]));
    assert!(report.contains("conect_timeout") && !(log + &report).contains("hunter2"));
}

#[test]
fn an_ordinary_database_passes_every_check_and_starts_without_a_warning() {
    let postgres = Postgres::start(&[]);
    let found = check(&postgres.url("postgres"));
    let names: Vec<_> = found.as_object().unwrap().keys().cloned().collect();
    assert_eq!(
        names.join(" "),
        "connection pooler fsync full_page_writes synchronous_commit replication encoding lock_table tls clock"
    );
    assert!(names.iter().all(|name| found[name]["level"] == "ok"), "{found}");
    assert_has(&found, json!({"pooler": {"detail": "none"}}));
    assert_finding(&found["tls"], "ok", "not encrypted");
    assert_eq!(postgres.sql("postgres", "SELECT to_regclass('_sqlx_migrations')"), "");

    let rks = Rks::start(&config(&postgres.url("postgres")));
    send_calls(&rks, 20);
    // A busy machine can cause warnings about timeouts.
    let is_late = |line: &str| ["answer", "time", "paused"].iter().any(|word| line.contains(word));
    let log = rks.log();
    assert!(!log.contains("Remedy"), "{log}");
    assert!(log.lines().all(|line| !line.contains("WARN") || is_late(line)), "{log}");
    assert_finding(&check(&postgres.url("absent"))["connection"], "unsafe", "does not exist");
}

#[test]
fn the_check_and_the_log_name_what_is_unsafe_or_slow() {
    let settings =
        ["fsync=off", "full_page_writes=off", "max_locks_per_transaction=10", "max_connections=40"];
    let postgres = Postgres::start(&settings);
    // The host name is not a loopback name, but `hostaddr` keeps the connection on loopback.
    let url = postgres.url("postgres").replace("127.0.0.1", "db.invalid") + "?hostaddr=127.0.0.1";
    let mut rks = Rks::start(&config(&url));
    let weeks = "SELECT add_partition('cdr_rows', date '2001-01-01' + 7 * n, 7) FROM generate_series(1, 25) AS n";
    postgres.sql("postgres", weeks);

    let library = run(Command::new("sh").args(["-c", "ls /usr/lib/*/faketime/libfaketimeMT.so.1"]));
    let mut ahead = rks.command(&[]);
    ahead.env("LD_PRELOAD", library.trim()).env("FAKETIME", "+1h");
    let found = findings(ahead.env("FAKETIME_DONT_FAKE_MONOTONIC", "1"));
    assert_finding(&found["clock"], "warning", "s behind this host's");

    rks.stop(Signal::SIGTERM);
    rks.resume();
    for (name, level, words) in [
        ("fsync", "unsafe", "fsync OFF"),
        ("full_page_writes", "warning", "full_page_writes off"),
        ("lock_table", "warning", "the lock table is small"),
        ("tls", "warning", "is not encrypted"),
    ] {
        assert_finding(&found[name], level, words);
        assert!(rks.log().contains(words), "{words}");
    }
    let text = output(&mut rks.command(&["check", "--database"]));
    assert!(String::from_utf8_lossy(&text.stdout).contains("Remedy: set fsync = on"));
    assert!(String::from_utf8_lossy(&text.stderr).contains("failed these checks: fsync"));
}

#[test]
fn the_check_tells_asynchronous_and_absent_standbys() {
    let (primary, mut standby) = (Postgres::start(&[]), Postgres::prepare(&[]));
    primary.sql("postgres", "CREATE ROLE app LOGIN");
    standby.follow(&primary);
    let await_standby = |state: &str| {
        let query = "SELECT sync_state FROM pg_stat_replication WHERE state = 'streaming'";
        wait_for("the standby", || primary.sql("postgres", query) == state);
    };
    let replication = |user: &str| {
        check(&primary.url("postgres").replace("rks@", &format!("{user}@")))["replication"].take()
    };
    await_standby("async");
    for user in ["rks", "app"] {
        assert_finding(&replication(user), "warning", "asynchronous");
    }
    assert_finding(&check(&standby.url("postgres"))["connection"], "unsafe", "it is a standby");

    reconfigure(&primary, &["synchronous_standby_names = '*'"]);
    await_standby("sync");
    assert_finding(&replication("rks"), "ok", "1 synchronous");
    assert_finding(&replication("app"), "ok", "grant pg_monitor");

    reconfigure(&primary, &["synchronous_standby_names = 'ANY 2 (*)'"]);
    for user in ["rks", "app"] {
        assert_finding(&replication(user), "warning", "standby is absent");
    }
}

#[test]
fn the_check_measures_the_disk_of_the_embedded_database() {
    let mut rks = Rks::prepare("");
    let error = run_failing(&mut rks.command(&["check", "--database"]));
    assert!(error.contains("no embedded database is running"), "{error}");
    rks.resume();
    for (size, level) in [("64MB", "ok"), ("1000TB", "warning")] {
        rks.sql(&format!("ALTER SYSTEM SET max_wal_size = '{size}'"));
        rks.stop(Signal::SIGTERM);
        rks.resume();
        assert_finding(&findings(&mut rks.command(&[]))["disk"], level, "MB free");
    }
    assert!(rks.log().contains("max_wal_size is 1048576000 MB"), "{}", rks.log());
}

//! Batch files.

use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::audit::{SHORT_TIMERS, assert_has};
use crate::harness::{Background, Postgres, Rks, free_port, run, run_failing, tool, wait_for};
use crate::notation::Network;
use crate::wire::Wire;

/// Starts a server with two calls whose numbers a spreadsheet would corrupt.
fn with_awkward_calls(config: &str) -> Rks {
    let mut rks = Rks::prepare(&format!("{SHORT_TIMERS}{config}"));
    rks.make_certificate();
    rks.resume();
    let mut network = Network::modern();
    Wire::to(&rks).send(&network.events(
        "A 12:00:00.000 cms signaling_start side=originating calling=+15550100 called=0112345678901234 zone=0-050000
         A 12:00:05.000 cms call_answer zone=0-050000
         A 12:00:36.200 cms call_disconnect cause=16 zone=0-050000
         A 12:00:36.300 cms signaling_stop cause=16 zone=0-050000
         B 18:00:00.000 cms signaling_start side=originating calling==1+1 called=a;b
         B 18:00:09.000 cms signaling_stop cause=17",
    ));
    rks.drain();
    rks
}

/// Exports a profile, and returns the path of its one new file.
fn export(rks: &Rks, profile: &str) -> String {
    let made = rks.cli(&["export", profile]);
    assert_eq!(made["items"].as_array().unwrap().len(), 1, "{made}");
    made["items"][0]["delivered_to"].as_str().unwrap().to_owned()
}

fn text(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap()
}

#[test]
fn with_no_profile_every_field_goes_to_the_data_directory_once() {
    let rks = with_awkward_calls("");
    let path = rks.path("data/exports/default/default-00000001.csv");
    assert!(run(&mut rks.command(&["export"])).contains(path.to_str().unwrap()));
    assert_eq!(text(&path), rks.try_get("/v1/feed?format=csv").body);
    assert!(run(&mut rks.command(&["export"])).contains("nothing new"));
    assert_has(
        &rks.cli(&["export", "--after", "1"]),
        json!({"items": [{"number": 2, "records": 1}]}),
    );
    assert!(
        run_failing(&mut rks.command(&["export", "--after", "3"])).contains("the feed ends at 2")
    );
    assert!(
        run_failing(&mut rks.command(&["export", "typo"])).contains("The profiles are: default")
    );
}

#[test]
fn a_profile_shapes_its_text() {
    let rks = with_awkward_calls(
        r#"
        [[export]]
        name = "german"
        columns = [{ field = "calling_number", name = "A" }, "called_number", "start_time", "duration_ms", "rounded_duration_s", "termination_cause.code"]
        separator = ";"
        time_zone = "Europe/Berlin"
        date_format = "%d.%m.%Y %H:%M"
        rounding = { increment = "6s", minimum = "30s" }

        [[export]]
        name = "mainframe"
        format = "fixed"
        columns = [{ field = "called_number", width = 12 }, { field = "duration_ms", width = 7 }, { field = "billable", width = 1 }]

        [[export]]
        name = "analysts"
        format = "ndjson"
        filter = { billable = true }
        columns = ["calling_number", "answer_time"]
        time_zone = "element"
        mask = 4
        "#,
    );
    assert_eq!(
        text(export(&rks, "german")),
        "A;called_number;start_time;duration_ms;rounded_duration_s;termination_cause.code\r\n\
         +15550100;0112345678901234;01.07.2026 19:00;31200;36;16\r\n\
         '=1+1;\"a;b\";01.07.2026 20:00;0;0;17\r\n"
    );
    assert_eq!(text(export(&rks, "mainframe")), "############  31200Y\na;b               0N\n");
    assert_eq!(
        text(export(&rks, "analysts")),
        "{\"calling_number\":\"+1555XXXX\",\"answer_time\":\"2026-07-01T12:00:05.000-05:00\"}\n"
    );
}

#[test]
fn pyarrow_and_openpyxl_read_numbers_as_they_were_sent() {
    let rks = with_awkward_calls(
        "[[export]]\nname = 'parquet'\nformat = 'parquet'\n[[export]]\nname = 'xlsx'\nformat = 'xlsx'",
    );
    for (format, answered_at) in
        [("parquet", "2026-07-01T17:00:05+00:00"), ("xlsx", "2026-07-01T17:00:05.000Z")]
    {
        let rows =
            run(tool("python").args(["-c", include_str!("read_table.py"), &export(&rks, format)]));
        let expected = json!([
            {"calling_number": "+15550100", "called_number": "0112345678901234", "duration_ms": 31_200, "billable": true, "answer_time": answered_at},
            {"calling_number": "=1+1", "duration_ms": 0, "billable": false, "answer_time": null, "missing": "[]"},
        ]);
        assert_has(&serde_json::from_str::<Value>(&rows).unwrap(), expected);
    }
}

#[test]
fn a_failed_push_is_repeated_with_the_same_name_and_bytes_whatever_happens_meanwhile() {
    for (scheme, mode) in [("ftp", "plain"), ("ftps", "tls")] {
        let port = free_port();
        let config = |columns: &str| {
            format!(
                "[[export]]\nname = 'push'\ncolumns = {columns}\n\
                 ftp = {{ url = '{scheme}://127.0.0.1:{port}/inbox', user = 'rks', password = 'right', ca_file = 'cert.pem' }}"
            )
        };
        let mut rks = with_awkward_calls(&config("['position']"));
        assert!(run_failing(&mut rks.command(&["export", "push"])).contains("Connection refused"));

        Wire::to(&rks).send(&Network::new(em_codec::Edition::PacketCable15, 2).call("C"));
        rks.drain();
        rks.stop(nix::sys::signal::Signal::SIGKILL);
        rks.configure(&format!("{SHORT_TIMERS}{}", config("['revision']")));
        rks.resume();
        std::fs::create_dir(rks.path("inbox")).unwrap();
        let mut python = tool("python");
        python
            .args(["-c", include_str!("ftp_server.py"), &port.to_string(), mode])
            .current_dir(&rks.folder);
        let _server =
            Background::start(python.stdout(std::fs::File::create(rks.path("commands")).unwrap()));
        wait_for("the delivery", || !rks.get("/v1/exports")["items"][0]["delivered_at"].is_null());

        assert_eq!(text(rks.path("inbox/push-00000001.csv")), "position\r\n1\r\n2\r\n");
        assert_eq!(
            text(rks.path("commands")),
            "STOR push-00000001.csv.part\nRNTO push-00000001.csv\n\
             STOR push-00000001.csv.control.json.part\nRNTO push-00000001.csv.control.json\n"
        );
        wait_for("the next batch", || {
            rks.request("POST", "/v1/exports/push", Some(&rks.token), "").status == 200
        });
        assert_eq!(text(rks.path("inbox/push-00000002.csv")), "revision\r\n1\r\n");
        assert!(!rks.log().contains("right"));
    }
}

#[test]
fn a_file_of_the_same_name_is_never_overwritten() {
    let rks = with_awkward_calls("[[export]]\nname = 'b'\nfolder = '.'");
    let earlier = rks.write("b-00000001.csv", "from before the database was restored");
    assert!(run_failing(&mut rks.command(&["export", "b"])).contains("another file has its name"));
    assert_eq!(text(earlier), "from before the database was restored");
}

#[test]
fn files_and_their_new_folders_are_synced_before_they_count_as_written() {
    let postgres = Postgres::start(&[]);
    let mut rks = Rks::prepare(&format!("{}{SHORT_TIMERS}", postgres.config()));
    // With -D, rks itself is the child process.
    let mut strace = Command::new("strace");
    strace.args("-D -f -y -s 300 -o trace -e trace=fsync,/^rename,sendto".split(' '));
    strace.args([env!("CARGO_BIN_EXE_rks"), "serve", "--config", "rks.toml"]);
    strace.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).current_dir(&rks.folder);
    rks.launch(strace);
    Wire::to(&rks).send(&Network::modern().call("A"));
    rks.drain();
    let path = export(&rks, "default");

    let root = rks.folder.path().canonicalize().unwrap();
    let synced = |name: &str| ("fsync(", format!("<{}{name}>", root.display()));
    let file = |folder: &str, name: &str| {
        let draft = format!("{folder}/{name}.part");
        [synced(&draft), ("rename", format!("{draft}\"")), synced(folder)]
    };
    let steps = [
        &[synced("")][..],
        &file("/data", "admin-token"),
        &file("/data", "server.json"),
        &[synced("/data"), synced("/data/exports")],
        &file("/data/exports/default", "default-00000001.csv"),
        &file("/data/exports/default", "default-00000001.csv.control.json"),
        // The database records the file's location only after all of the above.
        &[("sendto(", path)],
    ];
    let trace = text(rks.path("trace"));
    let mut lines = trace.lines();
    for (call, words) in steps.concat() {
        assert!(lines.any(|line| line.contains(call) && line.contains(&words)), "{call} {words}");
    }
}

#[test]
fn errors_of_background_tasks_are_logged_and_counted_and_hold_up_no_other_profile() {
    let rks = Rks::start(&format!(
        "{SHORT_TIMERS}[[export]]\nname = 'a'\nevery = '1s'\n[[export]]\nname = 'b'\nevery = '1s'\n\
         [fraud.webhook]\nurl = 'http://127.0.0.1:{}/'\nsecret = 's'",
        free_port()
    ));
    wait_for("both profiles to run", || rks.sql("SELECT count(moved_at) FROM readers") == "2");
    rks.sql("UPDATE readers SET filters = jsonb_set(filters, '{version}', '99') WHERE name = 'a'");
    rks.sql("ALTER TABLE alerts RENAME deliver_at TO damaged");
    Wire::to(&rks).send(&Network::modern().call("A"));
    wait_for("the other profile", || rks.path("data/exports/b/b-00000001.csv").exists());
    rks.sql("ALTER TABLE stats_cursor RENAME TO damaged");

    for (task, cause, times) in [
        ("export_schedule", "the export a: a reader's filter is from a later release", 3.0),
        ("webhook", "deliver_at", 3.0),
        ("statistics", "stats_cursor", 1.0),
    ] {
        let series = format!("rks_task_failures_total{{task=\"{task}\"}}");
        wait_for(&series, || {
            rks.request("GET", "/metrics", None, "").body.contains(&series)
                && rks.metric(&series) >= times
        });
        let (log, words) = (rks.log(), format!("the task {task} has failed"));
        let lines: Vec<_> = log.lines().filter(|line| line.contains(&words)).collect();
        assert!(lines[0].contains(cause) && lines.len() <= 2, "{lines:?}");
    }
}

#[test]
fn a_length_of_time_with_a_capital_m_gets_a_warning() {
    let mut rks = Rks::prepare(
        "[[export]]\nname = 'a'\nevery = '1M'\n\
         [[export]]\nname = 'b'\nevery = '1m'\nrounding = { increment = 'PT1M', minimum = '2 M' }\n\
         [[fraud.rule]]\nname = '3M'\nmetric = 'call_duration'\nwarning = '4M'\nquiet = '5MIN'\n\
         [fraud.webhook]\nurl = 'http://127.0.0.1:1/'\nsecret = '6M'\n\
         [correlation]\nrules = 'rules.toml'",
    );
    rks.write("rules.toml", "[timers]\nanswered_after = '7M'");
    rks.resume();
    wait_for("the warnings", || rks.log().contains("'7M'"));
    for printed in [run(&mut rks.command(&["check"])), rks.log()] {
        assert_eq!(printed.matches("M means minutes").count(), 4, "{printed}");
        for words in
            ["rks.toml, line 4: in '1M'", "\"1m\"", "'2 M'", "'4M'", "rules.toml, line 2: in '7M'"]
        {
            assert!(printed.contains(words), "{words}: {printed}");
        }
    }
}

#[test]
fn mistakes_in_profiles_and_fraud_rules_are_named_with_their_line() {
    let rks = Rks::prepare("");
    let (export, rule) =
        ("[[export]]\nname = 'a'\n", "[[fraud.rule]]\nname = 'r'\nmetric = 'total_calls'\n");
    let cases = [
        (export, "columns = ['duration']", "no field \"duration\""),
        (export, "format = 'fixed'", "needs a `width`"),
        (export, "columns = ['bcid']\nrounding = {}", "go together"),
        (export, "time_zone = 'Mars/Olympus'", "no time zone"),
        (export, "date_format = 'dd/mm/yyyy'", "has no field"),
        (export, "filter = { billabel = true }", "unknown key `billabel`"),
        (
            export,
            "ftp = { url = 'ftp://u:hunter2@h', user = 'u', password = 'p' }",
            "no login in it",
        ),
        (export, export, "another profile has the same name"),
        (rule, "", "needs `warning`"),
        (rule, "warning = 5\ncritical = 4", "is above"),
        (rule, "warning = '1h'", "is a count"),
        (rule, "warning = 1\ncalled_prefix = '+'", "is not digits"),
        (rule, "warning = 1\nhours = '22 to 6'", "range of hours"),
        (rule, "warning = 1\nweekdays = ['s']", "not a weekday"),
    ];
    for (start, rest, words) in cases {
        rks.configure(&format!("{start}{rest}"));
        let error = run_failing(&mut rks.command(&["check"]));
        assert!(
            error.contains(words) && error.contains(", line ") && !error.contains("hunter2"),
            "{error}"
        );
    }
}

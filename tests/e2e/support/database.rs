//! Points `rks` at a database URL, and reads the findings of `rks check --database`.

use std::process::Command;

use serde_json::{Value, json};

use crate::audit::SHORT_TIMERS;
use crate::harness::{Postgres, Rks, output, until, wait_for};

pub fn config(url: &str) -> String {
    format!("{SHORT_TIMERS}[numbering]\ncountry = 'US'\n[database]\nurl = '{url}'\n")
}

/// Runs `rks check --database`, and returns its findings by name.
#[track_caller]
pub fn findings(command: &mut Command) -> Value {
    let output = output(command.args(["check", "--database", "--json"]));
    let report: Value = serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)));
    let checks = report["checks"].as_array().unwrap();
    let is_safe = checks.iter().all(|finding| finding["level"] != "unsafe");
    assert_eq!((output.status.success(), &report["safe"]), (is_safe, &json!(is_safe)));
    for finding in checks {
        assert_eq!(finding["remedy"].is_null(), finding["level"] == "ok", "{finding}");
    }
    checks.iter().map(|finding| (finding["check"].as_str().unwrap(), finding.clone())).collect()
}

#[track_caller]
pub fn check(url: &str) -> Value {
    let rks = Rks::prepare(&config(url));
    findings(&mut rks.command(&[]))
}

#[track_caller]
pub fn assert_finding(finding: &Value, level: &str, words: &str) {
    let has_words = finding["detail"].as_str().is_some_and(|detail| detail.contains(words));
    assert!(finding["level"] == level && has_words, "{finding}");
}

/// Starts a server that must exit with an error, and returns its log.
#[track_caller]
pub fn refusal(url: &str) -> String {
    let mut rks = Rks::prepare(&config(url));
    let log = std::fs::File::create(rks.path("log")).unwrap();
    rks.process = Some(rks.command(&["serve"]).stderr(log).spawn().unwrap());
    let status = until("rks to give up", || rks.process.as_mut().unwrap().try_wait().unwrap());
    rks.process = None;
    assert_eq!(status.code(), Some(1));
    rks.log()
}

/// Changes the server's defaults, and waits until new sessions have them.
pub fn reconfigure(postgres: &Postgres, settings: &[&str]) {
    let loaded = || postgres.sql("postgres", "SELECT pg_conf_load_time()");
    let before = loaded();
    for setting in settings {
        postgres.sql("postgres", &format!("ALTER SYSTEM SET {setting}"));
    }
    postgres.sql("postgres", "SELECT pg_reload_conf()");
    wait_for("the reload", || loaded() != before);
}

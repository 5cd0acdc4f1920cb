//! What `deploy/` ships: the Debian package, the alert rules and the demo.

use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::{Background, Rks, rks_command, run, until};
use crate::manager::{config, start_cmts};

fn deploy(path: &str) -> String {
    format!("{}/../deploy/{path}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn the_package_has_a_working_binary_configuration_and_manuals() {
    let folder = tempfile::tempdir().unwrap();
    let mut build = Command::new(deploy("debian/build"));
    let package = run(build
        .arg(env!("CARGO_BIN_EXE_rks"))
        .arg(folder.path())
        .env("DPKG_DEB_COMPRESSOR_TYPE", "none"));
    run(Command::new("dpkg-deb").args(["-x", package.trim()]).arg(folder.path()));
    let installed = |path: &str| folder.path().join(path);
    run(rks_command(Some(&installed("usr/bin/rks")))
        .args(["check", "--config"])
        .arg(installed("etc/rks/rks.toml")));
    let settings: toml::Table =
        std::fs::read_to_string(installed("etc/rks/rks.toml")).unwrap().parse().unwrap();
    assert!(settings.is_empty(), "a new server must be closed");
    assert!(
        run(Command::new("zcat").arg(installed("usr/share/man/man1/rks-serve.1.gz")))
            .contains("radius\\-listen")
    );
    let complete =
        "source $0; COMP_WORDS=(rks sim); COMP_CWORD=1; _rks rks sim rks; echo $COMPREPLY";
    assert_eq!(
        run(Command::new("bash")
            .args(["-c", complete])
            .arg(installed("usr/share/bash-completion/completions/rks"))),
        "simulate\n"
    );
}

#[test]
fn every_metric_in_the_alert_rules_exists() {
    let cmts = start_cmts(Default::default());
    let rks = Rks::start(&config(cmts.address(), ""));
    rks.send("PUT", "/v1/consumers/bills", serde_json::json!({}));
    run(&mut rks.command(&["simulate", "--calls", "1", "--retries", "60"]));
    rks.catch_up(0);
    let (rules, metrics) = (
        include_str!("../../deploy/prometheus.yml"),
        rks.request("GET", "/metrics", None, "").body,
    );
    let words = rules.split(|letter: char| !letter.is_ascii_lowercase() && letter != '_');
    let names: Vec<_> = words.filter(|word| word.starts_with("rks_")).collect();
    assert!(names.len() > 10);
    // It has no series until a batch is delivered, which `exports.rs` covers.
    for name in names.into_iter().filter(|name| *name != "rks_export_batches_total") {
        assert!(metrics.lines().any(|line| line.split([' ', '{']).next() == Some(name)), "{name}");
    }
}

#[test]
fn the_demo_prints_a_link_that_signs_in() {
    let printed = tempfile::NamedTempFile::new().unwrap();
    let mut demo = Command::new(deploy("demo"));
    demo.arg(env!("CARGO_BIN_EXE_rks")).env("DEMO_CALLS", "100").stdout(printed.reopen().unwrap());
    let _demo = Background::start(&mut demo).stopped_by(Signal::SIGTERM);
    let link = until("the link", || {
        let text = std::fs::read_to_string(&printed).unwrap();
        text.split_whitespace().find(|word| word.contains("/console/enter")).map(str::to_owned)
    });
    let page = run(Command::new("curl").args(["-sfL", "--noproxy", "*", "-b", "", &link]));
    for concern in ["critical fraud", "held back from billing", "refused in the last hour"] {
        assert!(page.contains(concern), "{concern}: {page}");
    }
}

//! What `deploy/` ships: the Debian package, the alert rules and the demo.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::Signal;

use crate::harness::{
    Background, Rks, psql_command, rks_command, run, run_failing, until, wait_for,
};
use crate::pam_server::{config, start_cmts};
use crate::support::with_calls;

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
    run_failing(&mut Command::new(installed("usr/lib/rks/upgrade-postgresql")));
    assert_apt_keeps_postgresql(folder.path());
}

/// Simulates `apt autoremove` on a system at `root`, where nothing needs two packages any more.
fn assert_apt_keeps_postgresql(root: &Path) {
    let write = |name: &str, text: String| std::fs::write(root.join(name), text).unwrap();
    let both = |fields: &str| {
        ["postgresql-15", "unused"].map(|name| format!("Package: {name}\n{fields}\n\n")).concat()
    };
    write("status", both("Status: install ok installed\nVersion: 1\nArchitecture: all"));
    write("extended_states", both("Auto-Installed: 1"));
    let settings =
        "Dir \"@\"; Dir::State \"@\"; Dir::State::status \"@/status\"; Dir::Cache \"@\";";
    write("apt.conf", settings.replace('@', root.to_str().unwrap()) + "\n");
    let mut apt = Command::new("apt-get");
    let plan = run(apt.args(["--simulate", "autoremove"]).env("APT_CONFIG", root.join("apt.conf")));
    assert!(plan.contains("Remv unused") && !plan.contains("postgresql"), "{plan}");
}

#[test]
fn the_unit_reloads_with_no_program_but_rks_and_the_shell() {
    let rks = Rks::start("");
    let unit = include_str!("../../deploy/debian/rks.service")
        .replace("/usr/bin/rks", env!("CARGO_BIN_EXE_rks"))
        .replace("/etc/rks", rks.folder.path().to_str().unwrap())
        .replace("${MAINPID}", &rks.process.as_ref().unwrap().id().to_string());
    for line in unit.lines().filter_map(|line| line.strip_prefix("ExecReload=")) {
        assert!(line.starts_with("/bin/sh ") || line.starts_with(env!("CARGO_BIN_EXE_rks")));
        run(Command::new("/bin/sh").args(["-c", line]).env("PATH", "/nonexistent"));
    }
    wait_for("the reload", || rks.log().contains("reloaded"));
}

#[test]
fn a_missing_major_version_is_explained_and_the_upgrade_script_keeps_every_record() {
    let mut rks = with_calls("", 10);
    rks.sql("ALTER SYSTEM SET work_mem = '7MB'");
    let (feed, cluster) = (rks.feed(), rks.path("data/postgres"));
    let psql = psql_command("");
    let programs = Path::new(psql.get_program()).parent().unwrap();
    let mut upgrade = Command::new(deploy("debian/upgrade-postgresql"));
    // Debian packages one major version at a time, so the test upgrades that version to itself.
    upgrade.arg(rks.path("data")).args([programs, programs]);
    assert!(run_failing(&mut upgrade).contains("stop rks first"));
    rks.stop(Signal::SIGTERM);

    let version = std::fs::read_to_string(cluster.join("data/PG_VERSION")).unwrap();
    std::fs::write(cluster.join("data/PG_VERSION"), "9\n").unwrap();
    let error = run_failing(&mut rks.command(&["serve"]));
    assert!(error.contains("Install the package postgresql-9 again"), "{error}");
    std::fs::write(cluster.join("data/PG_VERSION"), &version).unwrap();

    run(&mut upgrade);
    assert!(cluster.join(format!("data-{}/PG_VERSION", version.trim())).exists());
    std::fs::rename(cluster.join("data"), cluster.join("data.upgraded")).unwrap();
    assert!(run_failing(&mut rks.command(&["serve"])).contains("interrupted"));
    std::fs::rename(cluster.join("data.upgraded"), cluster.join("data")).unwrap();
    rks.resume();
    assert_eq!(rks.feed(), feed);
    assert_eq!([rks.sql("SHOW work_mem"), rks.sql("SHOW max_wal_size")], ["7MB", "4GB"]);
    run(&mut rks.command(&["simulate", "--calls", "1", "--retries", "60"]));
    wait_for("a new record", || rks.feed().len() > feed.len());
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
    // This metric has no series until a batch is delivered, which `exports.rs` covers.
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
    for warning in ["critical fraud", "held back from billing", "refused in the last hour"] {
        assert!(page.contains(warning), "{warning}: {page}");
    }
}

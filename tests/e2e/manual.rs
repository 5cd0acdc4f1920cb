//! Checks README.md and every page under docs/ against the real binary.
//!
//! The marker of a fenced block decides how the block is checked:
//!
//! - `toml` is a part of `rks.toml`, and must pass `rks check` on its own.
//! - `toml rules` is a rules file. It must pass `rks check --rules`, and is saved as `rules.toml`.
//! - `sh` is run by `bash -e -o pipefail`, in the page's order, beside a server that holds
//!   simulated calls and has the page's earlier `toml` blocks in force. `RKS_URL` and `RKS_TOKEN`
//!   are set, variables and functions carry over to later blocks, and curl fails on an HTTP error.
//! - `sh manual` is not run, but its `rks` commands must use existing subcommands and flags.
//! - The markers in [`UNCHECKED`] are for output and for other programs' files.

use std::process::Command;
use std::sync::Mutex;

use nix::sys::signal::Signal;
use toml::{Table, Value};

use crate::audit::{SHORT_TIMERS, US};
use crate::harness::{Postgres, Rks, TIMEOUT, output, rks_command};
use crate::pam_server::start_cmts;
use crate::support::markdown::{Page, anchor, checkout, inline_code, pages};
use crate::support::with_calls;

const TUTORIAL: &str = "docs/getting-started/tutorial.md";
const CHECKED: [&str; 4] = ["toml", "toml rules", "sh", "sh manual"];
const UNCHECKED: [&str; 8] = ["text", "json", "csv", "sql", "ini", "yaml", "python", "rust"];

/// Precedes each script. A server gets free ports instead of the default ones, and the simulator
/// retries for long enough to work on a heavily loaded machine.
const PRELUDE: &str = r#"
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT
rks() {
    case "$*" in
    serve*) exec rks "$@" --radius-listen 127.0.0.1:0 --http-listen 127.0.0.1:0 ;;
    *--retries*) command rks "$@" ;;
    simulate | 'simulate --'*) command rks "$@" --retries 60 ;;
    *) command rks "$@" ;;
    esac
}
"#;

#[track_caller]
fn assert_no_errors(errors: Vec<String>) {
    assert!(errors.is_empty(), "\n{}\n", errors.join("\n"));
}

/// Returns what a command printed, as an error if the command failed.
fn try_run(command: &mut Command) -> Result<String, String> {
    let done = output(command);
    let printed = String::from_utf8_lossy(&[done.stdout, done.stderr].concat()).into_owned();
    if done.status.success() { Ok(printed) } else { Err(format!("{}\n{printed}", done.status)) }
}

/// A shell that runs a script in the server's folder, which is also the home directory.
fn bash(rks: &Rks, script: &str) -> Command {
    for word in ["://", "--server ", "sudo "] {
        assert!(!script.contains(word), "a block with {word:?} must be `sh manual`:\n{script}");
    }
    rks.write(".curlrc", "fail\n");
    let programs = env!("CARGO_BIN_EXE_rks").strip_suffix("/rks").unwrap();
    let mut shell = Command::new("timeout");
    shell.arg((2 * TIMEOUT).as_secs().to_string());
    shell.args(["bash", "-e", "-o", "pipefail", "-c", &format!("{PRELUDE}{script}")]);
    shell.env_clear().env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()));
    shell.env("HOME", rks.folder.path()).env("RKS_DATA_DIR", rks.path("data"));
    shell.current_dir(&rks.folder);
    shell
}

#[test]
fn the_tutorial_ends_with_the_billing_file_that_it_shows() {
    let (page, home) = (Page::read(TUTORIAL), Rks::prepare(""));
    let script: String = page.blocks_marked("sh").map(|block| &*block.code).collect();
    try_run(&mut bash(&home, &script)).unwrap_or_else(|error| panic!("{error}"));

    let read =
        |name: &str| std::fs::read_to_string(home.path("rks-tutorial/billing").join(name)).unwrap();
    // The order of the rows depends on the order in which the calls closed.
    let sorted = |text: &str| {
        let mut rows: Vec<_> = text.lines().map(str::to_owned).collect();
        rows.sort();
        rows
    };
    let shown = &page.blocks_marked("csv").next().unwrap().code;
    assert_eq!(sorted(&read("billing-00000001.csv")), sorted(shown));
    let control = read("billing-00000001.csv.control.json");
    let control: serde_json::Value = serde_json::from_str(&control).unwrap();
    assert_eq!(control["records"], shown.lines().count() - 1);
}

#[test]
fn every_example_is_valid_and_runs() {
    let queue =
        Mutex::new(Vec::from_iter(pages().into_iter().filter(|page| page.name != TUTORIAL)));
    // One PostgreSQL server for all pages is much quicker than an embedded server for each.
    let (postgres, errors) = (Postgres::start(&[]), Mutex::new(Vec::new()));
    let worker = || {
        for page in std::iter::from_fn(|| queue.lock().unwrap().pop()) {
            let result = run_examples(&page, &postgres);
            errors.lock().unwrap().extend(result.err());
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(worker)));
    assert_no_errors(errors.into_inner().unwrap());
}

/// Checks or runs each block of a page in order, and stops at the first that fails.
fn run_examples(page: &Page, postgres: &Postgres) -> Result<(), String> {
    let name = page.name.replace(|c: char| !c.is_alphanumeric(), "_").to_lowercase();
    let database = format!("[database]\nurl = '{}'\n", postgres.url(&name));
    let mut rks = if page.blocks_marked("sh").next().is_some() {
        postgres.sql("postgres", &format!("CREATE DATABASE {name}"));
        with_calls(&format!("{US}{database}"), 30)
    } else {
        Rks::prepare("")
    };
    let cmts = start_cmts(Default::default());
    let mut settings: Table = format!("{SHORT_TIMERS}{US}").parse().unwrap();
    let mut applied = settings.clone();
    rks.write(".state", "");
    for block in &page.blocks {
        let located = |error: String| format!("{}: {error}", block.location);
        match block.marker.as_str() {
            "toml" => {
                let file = rks.write("example.toml", &block.code);
                try_run(rks_command(None).arg("check").arg(file)).map_err(located)?;
                merge(&mut settings, block.code.parse().unwrap());
            }
            "toml rules" => {
                let file = rks.write("rules.toml", &block.code);
                try_run(rks_command(None).args(["check", "--rules"]).arg(file)).map_err(located)?;
            }
            "sh" => {
                if applied != settings {
                    applied = settings.clone();
                    rks.stop(Signal::SIGTERM);
                    let confined = confine(settings.clone(), &cmts.address().to_string());
                    rks.configure(&format!("{confined}{database}"));
                    rks.resume();
                    if settings.contains_key("pam") {
                        crate::pam_server::connect(&rks);
                    }
                }
                let script = format!(
                    "set -a; . ~/.state; RKS_URL=$0\n{}{{ export -p; declare -f; }} >~/.state",
                    block.code
                );
                let mut shell = bash(&rks, &script);
                shell.arg(&rks.url).env("RKS_TOKEN", &rks.token);
                shell.env("RKS_CONFIG", rks.path("rks.toml"));
                let printed = try_run(&mut shell).map_err(located)?;
                println!("--- {}\n{printed}", block.location);
                rks.catch_up(100);
            }
            _ => {}
        }
    }
    Ok(())
}

/// Adds an example to the settings. An entry such as `[[export]]` replaces one of the same name.
fn merge(settings: &mut Table, example: Table) {
    for (key, value) in example {
        match (settings.get_mut(&key), value) {
            (Some(Value::Table(old)), Value::Table(new)) => merge(old, new),
            (Some(Value::Array(old)), Value::Array(new)) => {
                old.retain(|old| new.iter().all(|new| new.get("name") != old.get("name")));
                old.extend(new);
            }
            (_, value) => _ = settings.insert(key, value),
        }
    }
}

/// Rewrites a page's settings so that the server listens on free loopback ports, contacts no other
/// host, writes only in its own folder, and accepts the simulator's events.
fn confine(mut settings: Table, cmts: &str) -> String {
    fn strip(table: &mut Table) {
        let keys = "data_dir database radius http passive_ports webhook peer rks policy_server";
        // The `ftp` of an export has a URL. The `[ftp]` section does not.
        table.retain(|key, value| !keys.split(' ').any(|k| k == key) && value.get("url").is_none());
        for (key, value) in table.iter_mut() {
            match value {
                Value::String(path) if key == "folder" => *path = format!("./{path}"),
                Value::Table(inner) => strip(inner),
                Value::Array(all) => all.iter_mut().filter_map(Value::as_table_mut).for_each(strip),
                _ => {}
            }
        }
    }
    strip(&mut settings);
    let mut own = "element = [{ name = 'simulator', address = '127.0.0.0/8' }]\n".to_owned();
    if settings.contains_key("ftp") {
        own += "ftp.listen = '127.0.0.1:0'\n";
    }
    if settings.contains_key("pam") {
        own += "pam.listen = '127.0.0.1:0'\npam.timeout = '10s'\n";
        own += &format!("pam.policy_server = [{{ address = '{cmts}' }}]");
    }
    merge(&mut settings, own.parse().unwrap());
    settings.to_string()
}

#[test]
fn every_fence_has_a_known_marker() {
    let blocks = pages().into_iter().flat_map(|page| page.blocks);
    let known = [&CHECKED[..], &UNCHECKED].concat();
    let unknown = blocks.filter(|block| !known.contains(&block.marker.as_str()));
    assert_no_errors(unknown.map(|b| format!("{}: marker {:?}", b.location, b.marker)).collect());
}

#[test]
fn every_command_that_is_not_run_names_existing_subcommands_and_flags() {
    let (mut errors, mut checked) = (Vec::new(), 0);
    for page in pages() {
        let blocks = page.blocks_marked("sh manual").map(|block| block.code.replace("\\\n", " "));
        let spans = inline_code(&page.prose).map(|span| span.replace('\n', " "));
        for script in blocks.chain(spans) {
            let lines = script.lines().map(|line| line.split('#').next().unwrap());
            for command in lines.flat_map(|line| line.split(['|', '&', ';', '(', ')'])) {
                let Some(arguments) = rks_arguments(command) else { continue };
                let result = check_arguments(&arguments);
                errors.extend(result.err().map(|why| format!("{}: `{command}`: {why}", page.name)));
                checked += 1;
            }
        }
    }
    assert_no_errors(errors);
    assert!(checked > 50, "only {checked} commands were found");
}

/// The arguments of a shell command, if the command runs `rks` with any.
fn rks_arguments(command: &str) -> Option<Vec<&str>> {
    let words: Vec<_> = command.split_whitespace().collect();
    let mut rest = &words[..];
    loop {
        rest = match rest {
            ["sudo", "-u", _, rest @ ..] | ["sudo" | "until" | "while" | "do", rest @ ..] => rest,
            [variable, rest @ ..] if variable.contains('=') => rest,
            [program, rest @ ..] if program.rsplit('/').next() == Some("rks") => {
                return Some(rest.to_vec()).filter(|rest| !rest.is_empty());
            }
            _ => return None,
        };
    }
}

/// Compares arguments with the output of `--help`. The command itself is never run.
fn check_arguments(arguments: &[&str]) -> Result<(), String> {
    let help_of = |depth| try_run(rks_command(None).args(&arguments[..depth]).arg("--help"));
    let (mut depth, mut help) = (0, help_of(0)?);
    while help.contains("\nCommands:\n")
        && arguments.get(depth).is_some_and(|word| word.starts_with(char::is_lowercase))
    {
        depth += 1;
        help = help_of(depth).map_err(|_| "there is no such subcommand")?;
    }
    fn flags<'a>(words: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let is_flag = |word: &&str| word.starts_with('-') && word.contains(char::is_alphabetic);
        words.filter(is_flag).map(|word| word.split(['=', '[', ',']).next().unwrap()).collect()
    }
    let option_lines = help.lines().filter(|line| line.trim_start().starts_with('-'));
    let known = flags(option_lines.flat_map(|line| line.split_whitespace().take(2)));
    let required = flags(help.lines().find(|line| line.starts_with("Usage:")).unwrap().split(' '));
    let given = flags(arguments.iter().copied());
    if let Some(flag) = given.iter().find(|flag| !known.contains(flag)) {
        return Err(format!("there is no flag {flag}"));
    }
    // Without any flag, the text only names the subcommand.
    match required.iter().find(|flag| !given.contains(flag)) {
        Some(flag) if !given.is_empty() && !given.contains(&"--help") => {
            Err(format!("{flag} is required"))
        }
        _ => Ok(()),
    }
}

#[test]
fn every_relative_link_and_anchor_resolves() {
    let mut errors = Vec::new();
    for page in pages() {
        for link in page.links().filter(|link| !link.contains("://")) {
            let (path, wanted) = link.split_once('#').unwrap_or((link, ""));
            let folder = page.name.rsplit_once('/').map_or(".", |(folder, _)| folder);
            let target =
                if path.is_empty() { page.name.clone() } else { format!("{folder}/{path}") };
            let has_anchor =
                || Page::read(&target).prose.lines().filter_map(anchor).any(|a| a == wanted);
            if !checkout(&target).exists() || !wanted.is_empty() && !has_anchor() {
                errors.push(format!("{}: the link {link} is broken", page.name));
            }
        }
    }
    assert_no_errors(errors);
}

#[test]
fn the_troubleshooting_page_covers_every_prometheus_alert() {
    let rules = std::fs::read_to_string(checkout("deploy/prometheus.yml")).unwrap();
    let alerts: Vec<_> = rules.lines().filter_map(|line| line.split("- alert: ").nth(1)).collect();
    assert!(alerts.len() > 10);
    let page = Page::read("docs/operators/troubleshooting.md");
    let words: Vec<_> = page.prose.split(|c: char| !c.is_alphanumeric()).collect();
    let missing = alerts.into_iter().filter(|alert| !words.contains(alert));
    assert_no_errors(missing.map(|alert| format!("{} lacks {alert}", page.name)).collect());
}

#[test]
fn every_test_that_the_conformance_page_cites_exists() {
    let page = Page::read("docs/reference/conformance.md");
    // A citation is a file's path, followed by the names of tests in that file.
    let (mut errors, mut source, mut cited) = (Vec::new(), None, 0);
    for span in inline_code(&page.prose) {
        // Keys and fields may follow a citation too, but their names are shorter.
        let is_name = span.matches('_').count() > 2 && !span.contains([' ', '.']);
        if span.ends_with(".rs") || span.contains("tests/") {
            errors.extend((!checkout(span).exists()).then(|| format!("there is no file {span}")));
            source = std::fs::read_to_string(checkout(span)).ok().filter(|_| span.ends_with(".rs"));
        } else if let Some(source) = source.as_ref().filter(|_| is_name) {
            let exists = source.contains(&format!("fn {span}("));
            errors.extend((!exists).then(|| format!("there is no test {span} in the cited file")));
            cited += 1;
        } else {
            source = None;
        }
    }
    assert_no_errors(errors);
    assert!(cited > 100, "only {cited} citations were found");
}

#[test]
fn the_configuration_page_lists_every_key() {
    let (page, rks) = (Page::read("docs/reference/configuration.md"), Rks::prepare(""));
    let keys = accepted_keys(&rks, "@", "");
    assert!(keys.contains(&"pam.policy_server.address".to_owned()), "{keys:?}");
    let is_listed = |key: &String| {
        let (top, last) = (key.split('.').next().unwrap(), key.rsplit('.').next().unwrap());
        // Many sections have a `name` or a `listen`, so a key counts only in its own section.
        let text = section(&page.prose, top).unwrap_or_else(|| page.prose.clone());
        inline_code(&text).any(|span| span.split(['.', '[', ']', ' ']).any(|word| word == last))
    };
    let missing = keys.iter().filter(|key| !is_listed(key));
    assert_no_errors(missing.map(|key| format!("{} lacks {key}", page.name)).collect());
}

/// The dotted name of every key at and below the `@` in `template`, whose own name is `prefix`.
/// The error for an unknown key lists the keys that its table accepts.
fn accepted_keys(rks: &Rks, template: &str, prefix: &str) -> Vec<String> {
    rks.write("rks.toml", template.replace('@', "no_such_key = 1"));
    let error = try_run(&mut rks.command(&["check"])).err().unwrap_or_default();
    let Some((_, expected)) = error.split_once("unknown key `no_such_key`") else {
        return Vec::new();
    };
    let with_children = |key: &str| {
        // A key may hold a table, or a list of tables.
        let mut probes = ["{ @ }", "[{ @ }]"].into_iter().map(|value| {
            let template = template.replace('@', &format!("{key} = {value}"));
            accepted_keys(rks, &template, &format!("{prefix}{key}."))
        });
        let children = probes.find(|keys| !keys.is_empty()).unwrap_or_default();
        [vec![format!("{prefix}{key}")], children].concat()
    };
    inline_code(expected).flat_map(with_children).collect()
}

/// The section whose heading has this anchor, with its subsections.
fn section(prose: &str, wanted: &str) -> Option<String> {
    let level = |line: &str| anchor(line).map(|_| line.find(' '));
    let mut lines = prose.lines().skip_while(|line| anchor(line).as_deref() != Some(wanted));
    let heading = lines.next()?;
    let body = lines.take_while(|line| level(line).is_none() || level(line) > level(heading));
    Some(std::iter::once(heading).chain(body).flat_map(|line| [line, "\n"]).collect())
}

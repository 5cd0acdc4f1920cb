//! `rks status`: prints a running server's state, its elements and its consumers.

use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::Value;

use super::client::Target;
use super::output::{self, text};

const ELEMENTS: [(&str, &str); 8] = [
    ("ELEMENT", "element_id"),
    ("TYPE", "element_types"),
    ("ADDRESS", "address"),
    ("LAST EVENT", "last_heard"),
    ("EVENTS", "events"),
    ("OPEN GAPS", "open_gaps"),
    ("REBOOTS", "reboots"),
    ("SKEW MS", "clock_skew_ms"),
];
const CONSUMERS: [(&str, &str); 4] = [
    ("CONSUMER", "name"),
    ("POSITION", "position"),
    ("LAG", "lag"),
    ("LAST ACKNOWLEDGED", "acknowledged_at"),
];
const REFUSED: [(&str, &str); 4] =
    [("NO REPLY TO", "address"), ("COUNT", "count"), ("LAST", "last_time"), ("REASON", "detail")];

#[derive(Args)]
pub(super) struct Status {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Status {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let status = client.get("/v1/status", &[])?;
        if self.json {
            output::print_json(&status)?;
        } else {
            print_summary(&status)?;
            let (elements, _) = client.list("/v1/elements", &[], 1000)?;
            if elements.is_empty() {
                writeln!(stdout(), "\nNo element has sent events yet.")?;
            }
            print_section(ELEMENTS, &elements)?;
            print_section(CONSUMERS, &client.list("/v1/consumers", &[], 1000)?.0)?;
            print_section(REFUSED, output::items(&status["refused"]))?;
        }
        ensure!(
            status["ready"] == true,
            "the server cannot store events at the moment; see its log for the reason"
        );
        Ok(())
    }
}

fn print_summary(status: &Value) -> Result<()> {
    let field = |name: &str| text(&status[name]);
    let [version, lag, rules] = ["version", "correlator_lag_ms", "rules_version"].map(field);
    let [events, duplicates, rejects] = ["events", "duplicates", "rejects"].map(field);
    let [calls, records] = ["open_calls", "position"].map(field);
    let [open, filled, lost] = ["open", "filled", "lost"].map(|name| text(&status["gaps"][name]));
    let uptime = jiff::SignedDuration::from_secs(status["uptime_s"].as_i64().unwrap_or(0));
    let who = if status["correlating"] == true { "this instance" } else { "not this instance" };

    let mut out = output::table();
    writeln!(out, "Server\trks {version}, up {uptime:#}")?;
    writeln!(out, "Storing\t{}", if status["ready"] == true { "yes" } else { "NO" })?;
    writeln!(out, "Correlator\t{who}, {lag} ms behind, rules {rules}")?;
    writeln!(out, "Events\t{events} counted, {duplicates} duplicates, {rejects} rejects held")?;
    writeln!(out, "Calls\t{calls} open, {records} records in the feed")?;
    writeln!(out, "Gaps\t{open} open, {filled} filled, {lost} lost")?;
    if status["files_waiting"] != 0 {
        writeln!(out, "Files\t{} still being correlated", field("files_waiting"))?;
    }
    if status["records_to_convert"].as_i64() > Some(0) {
        writeln!(out, "Upgrade\t{} older records still to convert", field("records_to_convert"))?;
    }
    if status["interception_dropped"] != 0 {
        let dropped = field("interception_dropped");
        writeln!(out, "Interception\t{dropped} events or attributes dropped")?;
    }
    Ok(out.flush()?)
}

fn print_section<const N: usize>(columns: [(&str, &str); N], items: &[Value]) -> Result<()> {
    if items.is_empty() {
        return Ok(());
    }
    writeln!(stdout())?;
    output::print_fields(columns, items)
}

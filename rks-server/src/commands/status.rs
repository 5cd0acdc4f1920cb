use std::io::{Write, stdout};

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::Value;

use super::client::Target;
use super::output::{self, text};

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
            print_elements(&client.list("/v1/elements", &[], 1000)?.0)?;
            print_consumers(&client.list("/v1/consumers", &[], 1000)?.0)?;
            print_refused(status["refused"].as_array().map_or(&[], Vec::as_slice))?;
        }
        ensure!(
            status["ready"] == true,
            "the server cannot store events just now; its log says why"
        );
        Ok(())
    }
}

fn print_summary(status: &Value) -> Result<()> {
    let field = |pointer: &str| status.pointer(pointer).map(text).unwrap_or_default();
    let uptime = jiff::SignedDuration::from_secs(status["uptime_s"].as_i64().unwrap_or(0));
    let who = if status["correlating"] == true { "this instance" } else { "not this instance" };
    let mut out = output::table();
    writeln!(out, "Server\trks {}, up {uptime:#}", field("/version"))?;
    writeln!(out, "Storing\t{}", if status["ready"] == true { "yes" } else { "NO" })?;
    writeln!(
        out,
        "Correlator\t{who}, {} ms behind, rules {}",
        field("/correlator_lag_ms"),
        field("/rules_version")
    )?;
    writeln!(
        out,
        "Events\t{} counted, {} duplicates, {} rejects held",
        field("/events"),
        field("/duplicates"),
        field("/rejects")
    )?;
    writeln!(
        out,
        "Calls\t{} open, {} records in the feed",
        field("/open_calls"),
        field("/position")
    )?;
    writeln!(
        out,
        "Gaps\t{} open, {} filled, {} lost",
        field("/gaps/open"),
        field("/gaps/filled"),
        field("/gaps/lost")
    )?;
    if status["files_waiting"] != 0 {
        writeln!(out, "Files\t{} still being correlated", field("/files_waiting"))?;
    }
    if status["interception_dropped"] != 0 {
        writeln!(
            out,
            "Interception\t{} events or attributes dropped",
            field("/interception_dropped")
        )?;
    }
    Ok(out.flush()?)
}

fn print_elements(elements: &[Value]) -> Result<()> {
    if elements.is_empty() {
        return Ok(writeln!(stdout(), "\nNo element has been heard yet.")?);
    }
    writeln!(stdout())?;
    let heading =
        ["ELEMENT", "TYPE", "ADDRESS", "LAST HEARD", "EVENTS", "OPEN GAPS", "REBOOTS", "SKEW MS"];
    let fields = [
        "element_id",
        "element_types",
        "address",
        "last_heard",
        "events",
        "open_gaps",
        "reboots",
        "clock_skew_ms",
    ];
    output::print_rows(heading, elements, |element| fields.map(|field| text(&element[field])))
}

fn print_consumers(consumers: &[Value]) -> Result<()> {
    if consumers.is_empty() {
        return Ok(());
    }
    writeln!(stdout())?;
    let fields = ["name", "position", "lag", "acknowledged_at"];
    output::print_rows(
        ["CONSUMER", "POSITION", "LAG", "LAST ACKNOWLEDGED"],
        consumers,
        |consumer| fields.map(|field| text(&consumer[field])),
    )
}

fn print_refused(refused: &[Value]) -> Result<()> {
    if refused.is_empty() {
        return Ok(());
    }
    writeln!(stdout())?;
    let fields = ["address", "count", "last_time", "detail"];
    output::print_rows(["NO REPLY TO", "COUNT", "LAST", "WHY"], refused, |sender| {
        fields.map(|field| text(&sender[field]))
    })
}

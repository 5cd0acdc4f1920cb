use std::io::{Write, stdout};

use anyhow::Result;
use clap::Args;
use correlator::Time;
use serde_json::{Value, json};

use super::client::Target;
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Replay {
    /// The start of the range, such as 2026-07-01 or 2026-07-01T16:00:00Z
    #[arg(long, value_name = "TIME")]
    from: Time,
    /// Its end [default: none]
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
    /// Show the differences, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Release too_old rejects too. A call that was billed and purged is then billed again
    #[arg(long)]
    too_old: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Replay {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let to = self.to.unwrap_or(jiff::Timestamp::MAX.into());
        let mut request =
            json!({"from": self.from, "to": to, "dry_run": self.dry_run, "too_old": self.too_old});
        let (mut examined, mut revised, mut released, mut kept) = (0, 0, 0, Vec::new());
        loop {
            let mut page = client.post("/v1/replay", &request)?;
            examined += page["examined"].as_u64().unwrap_or(0);
            for difference in page["items"].as_array_mut().map(std::mem::take).unwrap_or_default() {
                revised += u64::from(!difference["revision"].is_null());
                released += difference["released"].as_u64().unwrap_or(0);
                if self.json { kept.push(difference) } else { print_difference(&difference)? }
            }
            request["after"] = page["next"].take();
            if request["after"].is_null() {
                break;
            }
        }
        if self.json {
            let dry_run = self.dry_run;
            return output::print_json(
                &json!({"dry_run": dry_run, "examined": examined, "revised": revised, "released": released, "items": kept}),
            );
        }
        let (would, end) =
            if self.dry_run { ("would be ", " Nothing was changed.") } else { ("", "") };
        Ok(writeln!(
            stdout(),
            "{examined} calls examined, {revised} {would}revised, {released} rejects {would}released.{end}"
        )?)
    }
}

fn print_difference(difference: &Value) -> Result<()> {
    let mut out = output::table();
    match &difference["revision"] {
        Value::Null => writeln!(out, "{}  waits for its timer", text(&difference["bcid"]))?,
        revision => writeln!(out, "{}  revision {revision}", text(&difference["bcid"]))?,
    }
    if difference["released"] != 0 {
        writeln!(out, "  rejects released\t{}", difference["released"])?;
    }
    for change in difference["changes"].as_array().into_iter().flatten() {
        let shown = |value: &Value| em_codec::escape(value.to_string().as_bytes()).into_owned();
        writeln!(
            out,
            "  {}\t{} -> {}",
            text(&change["field"]),
            shown(&change["from"]),
            shown(&change["to"])
        )?;
    }
    Ok(out.flush()?)
}

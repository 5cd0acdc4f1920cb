//! `rks replay`: has the server correlate stored calls again, and prints the changes to their CDRs.

use std::io::{Write, stdout};

use anyhow::Result;
use clap::Args;
use correlator::Time;
use correlator::cdr::Field;
use serde_json::{Value, json};

use super::client::Target;
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Replay {
    /// The start of the time range to replay, such as 2026-07-01 or 2026-07-01T16:00:00Z
    #[arg(long, value_name = "TIME")]
    from: Time,
    /// The end of the time range [default: no end]
    #[arg(long, value_name = "TIME")]
    to: Option<Time>,
    /// Show how the CDRs would change, without changing them
    #[arg(long)]
    dry_run: bool,
    /// Also release the events that were rejected as too_old. A call that was already billed and
    /// purged is then billed again
    #[arg(long)]
    too_old: bool,
    /// Also list the revisions that do not affect billing
    #[arg(long)]
    all: bool,
    /// Print JSON, which includes every revision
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
        let (mut same_bill, mut recovered) = (0, 0);
        loop {
            let mut page = client.post("/v1/replay", &request)?;
            examined += page["examined"].as_u64().unwrap_or(0);
            recovered += page["recovered"].as_u64().unwrap_or(0);
            for difference in page["items"].as_array_mut().map(std::mem::take).unwrap_or_default() {
                revised += u64::from(!difference["revision"].is_null());
                released += difference["released"].as_u64().unwrap_or(0);
                let has_same_bill = difference["billing_changed"] == false;
                same_bill += u64::from(has_same_bill);
                if self.json {
                    kept.push(difference);
                } else if self.all || !has_same_bill || difference["released"] != 0 {
                    print_difference(&difference, self.all)?;
                }
            }
            request["after"] = page["next"].take();
            if request["after"].is_null() {
                break;
            }
        }
        if self.json {
            let dry_run = self.dry_run;
            return output::print_json(
                &json!({"dry_run": dry_run, "examined": examined, "revised": revised, "billing_changed": revised - same_bill, "released": released, "recovered": recovered, "items": kept}),
            );
        }
        let (would, end) =
            if self.dry_run { ("would be ", " Nothing was changed.") } else { ("", "") };
        writeln!(
            stdout(),
            "{examined} calls examined, {revised} {would}revised, {released} rejects {would}released.{end}"
        )?;
        if recovered > 0 {
            let when = if self.dry_run { "would be" } else { "are now being" };
            writeln!(
                stdout(),
                "{recovered} events in the journal were never read, and {when} correlated."
            )?;
        }
        if same_bill > 0 && !self.all {
            writeln!(
                stdout(),
                "{same_bill} of the revisions only gain fields or detail, and are not sent to billing. --all lists them too."
            )?;
        }
        Ok(())
    }
}

fn print_difference(difference: &Value, shows_all: bool) -> Result<()> {
    let mut out = output::table();
    match &difference["revision"] {
        Value::Null => {
            writeln!(out, "{}  open until its timer expires", text(&difference["bcid"]))?
        }
        revision => writeln!(out, "{}  revision {revision}", text(&difference["bcid"]))?,
    }
    if difference["released"] != 0 {
        writeln!(out, "  rejects released\t{}", difference["released"])?;
    }
    // Every CDR from an earlier release gains the newer fields. Listing those changes would hide
    // the corrections.
    let changes = output::items(&difference["changes"]);
    let is_older =
        changes.iter().any(|change| change["field"] == "call_id" && change["from"].is_null());
    let is_new_field = |change: &Value| {
        is_older && Field::named(&text(&change["field"])).is_some_and(|field| field.since > 1)
    };
    for change in changes.iter().filter(|change| shows_all || !is_new_field(change)) {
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

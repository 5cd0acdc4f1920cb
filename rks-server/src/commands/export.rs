//! `rks export`: has the server write batch files, or lists the batches.

use std::io::{Write, stdout};

use anyhow::{Result, bail};
use clap::Args;
use config::Name;
use serde_json::{Value, json};

use super::client::{Client, Target};
use super::output::{self, text};

#[derive(Args)]
pub(super) struct Export {
    /// The name of an export profile, which is an [[export]] in the server's configuration
    /// [default: all fields as CSV, in the data directory]
    profile: Option<Name>,
    /// Continue after this feed position instead of after the last batch, to repeat or skip CDRs
    #[arg(long, value_name = "POSITION")]
    after: Option<u64>,
    /// List the latest batches instead of exporting
    #[arg(long, conflicts_with = "after")]
    list: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    target: Target,
}

impl Export {
    pub fn run(self) -> Result<()> {
        let client = self.target.connect()?;
        let batches = if self.list {
            let query =
                Vec::from_iter(self.profile.as_ref().map(|name| ("profile", name.to_string())));
            client.list("/v1/exports", &query, 100)?.0
        } else {
            self.export(&client)?
        };
        if self.json {
            output::print_json(&json!({"items": batches}))?;
        } else if batches.is_empty() {
            writeln!(
                stdout(),
                "{}",
                if self.list { "There are no batches." } else { "There is nothing new to export." }
            )?;
        } else {
            output::print_rows(["RECORDS", "DURATION", "POSITIONS", "FILE"], &batches, |batch| {
                let [records, first, last, file] =
                    ["records", "first_position", "last_position", "file"]
                        .map(|field| text(&batch[field]));
                let place = match &batch["delivered_to"] {
                    Value::Null => format!("{file} (not delivered)"),
                    place => text(place),
                };
                [
                    records,
                    output::duration(&batch["total_duration_ms"]),
                    format!("{first}-{last}"),
                    place,
                ]
            })?;
        }
        match batches.last().filter(|last| !self.list && last["delivered_at"].is_null()) {
            Some(failed) => bail!("{}; the server will try again", text(&failed["last_error"])),
            None => Ok(()),
        }
    }

    /// Requests batches until the end of the feed is reached or a delivery fails.
    fn export(&self, client: &Client) -> Result<Vec<Value>> {
        let path = format!("/v1/exports/{}", self.profile.as_ref().map_or("default", Name::as_str));
        let (mut batches, mut after) = (Vec::<Value>::new(), self.after);
        loop {
            let mut run = client.post(&path, &json!({"after": after.take()}))?;
            batches.extend(run["items"].as_array_mut().into_iter().flat_map(std::mem::take));
            if run["more"] != true || batches.iter().any(|batch| batch["delivered_at"].is_null()) {
                return Ok(batches);
            }
        }
    }
}
